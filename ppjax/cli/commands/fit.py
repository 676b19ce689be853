"""`ppjax fit`."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ppjax
from ppjax.cli import options
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.options import option
from ppjax.cli.reporting import note, print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import ToleranceSettings
from ppjax.errors import ComputationError, InputError
from ppjax.files import check_writable, write_figure

if TYPE_CHECKING:
    from ppjax.calibration.result import Fit

_FORM = "STATE=COLUMN"
# A wider table cannot be read on a screen. The JSON report has them all.
_MOST_CORRELATIONS = 24


@takes_model(ToleranceSettings, apart=["start", "end"])
def fit(
    run: ModelFlags,
    table: Annotated[Path, options.path_argument("DATA", "A CSV, TSV or Excel file.")],
    free: Annotated[list[str] | None, option("NAMES", "What to estimate: a,prey,A,r[0].")] = None,
    noise: Annotated[
        str, option("KIND", "normal, lognormal, poisson or negative-binomial.")
    ] = "normal",
    detection_limit: Annotated[
        list[str] | None, option("[STATE=]VALUE", "Values below it count only as being below.")
    ] = None,
    separate_noise: Annotated[
        bool, typer.Option("--separate-noise", help="A scale of noise for each state.")
    ] = False,
    process_noise: Annotated[
        bool | None,
        typer.Option(
            "--process-noise/--no-process-noise",
            help="Estimate noise in the process too. By default, only with --memory.",
            show_default=False,
        ),
    ] = None,
    bound: Annotated[list[str] | None, option("NAME=LO:HI", "Either end may be empty.")] = None,
    time: Annotated[list[str] | None, option("[STATE=]COLUMN", "The column of times.")] = None,
    column: Annotated[list[str] | None, option(_FORM, "Repeat a state for replicates.")] = None,
    error: Annotated[list[str] | None, option(_FORM, "Known standard errors.")] = None,
    where: Annotated[
        list[str] | None, option("COLUMN=VALUE", "Use only these rows. Also !=, <, <=, >, >=.")
    ] = None,
    group: Annotated[list[str] | None, option("COLUMN", "One experiment for each value.")] = None,
    separate: Annotated[list[str] | None, option("NAMES", "Estimate these for each group.")] = None,
    condition: Annotated[
        list[str] | None, option("NAME=COLUMN", "A known value of each experiment.")
    ] = None,
    key: Annotated[str | None, option("COLUMN", "Long form: the column of names.")] = None,
    value: Annotated[str | None, option("COLUMN", "Long form: the column of values.")] = None,
    sheet: Annotated[str | None, option("NAME", "The workbook's sheet.")] = None,
    time_unit: Annotated[
        str | None, option("UNIT", "For dates: years, weeks, days, hours.")
    ] = None,
    decimal: Annotated[str | None, option("MARK", "The decimal mark, if unclear: . or ,")] = None,
    no_check: options.NoCheck = False,
    starts: Annotated[int, option("N", "Starting points of the search.")] = 16,
    surrogate: Annotated[
        Path | None, options.path_option("FILE", "Take the starts from a surrogate.")
    ] = None,
    max_iterations: Annotated[int, option("N", "Of the last descent.")] = 200,
    seed: options.Seed = 0,
    memory: Annotated[
        bool, typer.Option("--memory", help="Free the order, and compare with order 1.")
    ] = False,
    profile: Annotated[bool, typer.Option("--profile", help="Add profile intervals.")] = False,
    bootstrap: Annotated[
        int | None, typer.Option(metavar="N", min=10, help="Add intervals from N refits.")
    ] = None,
    out: Annotated[
        Path | None, options.output_option("FILE.toml", "Write the fitted model.", ".toml")
    ] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Estimate rates, initial values, orders or delays from a table of observations."""
    if not (free or separate):
        raise InputError("--free: name what to estimate, such as --free a,b,prey.")
    from ppjax.model.model import internals

    model = run.model
    definition = internals(model).definition
    data = ppjax.read_data(
        table,
        model,
        time=_times(time, (*definition.places, *dict(definition.terms))),
        columns=_columns("--column", column),
        errors=_columns("--error", error),
        where=where,
        group=group,
        conditions=dict(options.assignments("--condition", condition, "NAME=COLUMN")),
        key=key,
        value=value,
        sheet=sheet,
        time_unit=time_unit,
        decimal=decimal,
    )
    last = run.settings.get("end")
    note(str(data if last is None else data._until(last)))
    files = {} if out is None else _model_files(out, data.labels, bool(separate or data.conditions))
    with computing():
        result = ppjax.fit(
            model,
            data,
            ",".join(free or ()),
            separate=",".join(separate or ()),
            noise=noise,
            separate_noise=separate_noise,
            detection_limit=_limits(detection_limit),
            process_noise=process_noise,
            bounds=_bounds(bound),
            starts=starts,
            surrogate=None if surrogate is None else ppjax.load_surrogate(surrogate),
            memory=memory,
            check=not no_check,
            max_iterations=max_iterations,
            seed=seed,
            **run.settings,
        )
        profiles = result.profile() if profile and result.converged else {}
        refits = result.bootstrap(bootstrap, seed=seed) if bootstrap and result.converged else None
        if plot is not None:
            from ppjax.plots.fit import plot_fit

            write_figure(plot, plot_fit(result, run.title(), profiles))
    if refits is not None and refits.failed:
        note(f"warning: {refits.failed} bootstrap refits did not converge, and were left out.")
    if as_json:
        more: dict[str, Any] = {"profiles": {k: dataclasses.asdict(p) for k, p in profiles.items()}}
        more["bootstrap"] = refits and {k: v for k, v in vars(refits).items() if k != "samples"}
        print_json(result.to_dict() | more)
    else:
        intervals = {
            "95% interval": result.intervals,
            "by profile": {key: own.interval for key, own in profiles.items()},
            "by bootstrap": refits.intervals if refits else {},
        }
        _print(result, {heading: ends for heading, ends in intervals.items() if ends})
    if not result.converged:
        raise ComputationError("the fit did not converge." + " No model was written." * bool(out))
    for label, path in files.items():
        ppjax.save_model(result.models.get(label, result.model), path)
    if len(files) > 1:
        note(f"Each experiment has a model of its own: {', '.join(map(str, files.values()))}.")


def _model_files(out: Path, labels: tuple[str, ...], they_differ: bool) -> dict[str, Path]:
    """Each experiment's model file, by label. Only a label's plain characters name a file."""
    if len(labels) < 2 or not they_differ:
        return {"": out}
    parts = [re.sub(r"[^\w.+-]+", "_", label)[:40] for label in labels]
    if len({part.casefold() for part in parts}) < len(parts):
        parts = [f"{number}-{part}" for number, part in enumerate(parts, 1)]
    paths = (check_writable(out.with_stem(f"{out.stem}-{part}"), ".toml") for part in parts)
    return dict(zip(labels, paths, strict=True))


def _times(entries: list[str] | None, names: tuple[str, ...]) -> dict[str, str] | str | None:
    """Read `--time`. A heading may hold an = of its own, as in "day (0=start)"."""
    from ppjax.model.arrays import whole_name

    if entries and any(
        whole_name(entry.partition("=")[0].strip()) in names for entry in entries if "=" in entry
    ):
        return dict(options.assignments("--time", entries, _FORM))
    if entries and len(set(entries)) > 1:
        raise InputError(
            f"--time: give one COLUMN, or {_FORM} for each state. For a year and a month apart, "
            "name the year."
        )
    return entries[0] if entries else None


def _limits(entries: list[str] | None) -> dict[str, float] | float | None:
    flag = "--detection-limit"
    if not entries:
        return None
    if len(entries) == 1 and "=" not in entries[0]:
        return options.number(flag, entries[0])
    pairs = options.assignments(flag, entries, "STATE=VALUE, or give one VALUE alone")
    return {state: options.number(f"{flag} {state}", text) for state, text in pairs}


def _columns(flag: str, entries: list[str] | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for entry in entries or ():
        ((state, heading),) = options.assignments(flag, [entry], _FORM)
        found.setdefault(state, []).append(heading)
    return found


def _bounds(entries: list[str] | None) -> dict[str, Any]:
    bounds = {}
    for name, text in options.assignments("--bound", entries, "NAME=LO:HI", as_typed=True):
        if text.count(":") != 1:
            raise InputError(f"--bound {name}: write LO:HI, leaving an end empty for no limit.")
        ends = (end.strip() or None for end in text.split(":"))
        bounds[name] = tuple(options.optional_number(f"--bound {name}", end) for end in ends)
    return bounds


def _print(result: "Fit", intervals: dict[str, dict[str, tuple[float, float]]]) -> None:
    rows = [
        [name, f"{value:.6g}", f"{result.standard_errors[name]:.3g}"]
        + ["{:.4g} to {:.4g}".format(*ends[name]) for ends in intervals.values()]
        for name, value in result.estimates.items()
    ]
    print_table(("name", "estimate", "standard error", *intervals), rows)
    if 1 < len(rows) <= _MOST_CORRELATIONS:
        print()
        pairs = zip(result.estimates, result.correlations, strict=True)
        table = ([name, *(f"{r:5.2f}" for r in row)] for name, row in pairs)
        print_table(("correlations", *result.estimates), table)
    scales = ", ".join(f"{scale:.4g} ({group})" for group, scale in result.noise_scales.items())
    size = f", of scale {scales}" if scales else ", as stated" * (result.noise != "poisson")
    below = f"; {result.censored:,} below the detection limit" * bool(result.censored)
    print(f"\nNoise: {result.noise}{size}{below}.", end=" ")
    print(f"Log likelihood {result.log_likelihood:.2f}, AIC {result.aic:.2f}.")
    if result.process_noise:
        _print_process_noise(result)
    print(f"Starts: {result.starts}, of which {result.failed_starts} failed and were dropped.")
    if result.process_noise:
        print(f"The filter took steps of about {result.step:.3g}.")
    if result.solver_error:
        largest = max(result.solver_error.values())
        print(f"The solver took a step of {result.step:.3g}, for an error under {largest:.2g}.")
    if result.step_bias:
        moved = max(abs(bias) / result.standard_errors[k] for k, bias in result.step_bias.items())
        print(f"The step's error moves an estimate by at most {moved:.2g} standard errors.")
    if compared := result.memory:
        print()
        fits = (compared.estimates_at_order_one, result.estimates)
        sides = [[key, *(f"{own[key]:.6g}" for own in fits)] for key in result.estimates]
        scores = ["AIC", f"{compared.aic_at_order_one:.2f}", f"{compared.aic:.2f}"]
        print_table(("", "at order 1", "with a free order"), [*sides, scores])
        verdict = "These data show no gain from memory"
        if not compared.interval[0] <= 1 <= compared.interval[1]:
            verdict = "The evidence is too weak to claim memory"
        if compared.helps:
            unless = "A free order fits better, but noise in the process was not allowed for"
            verdict = "Memory helps" if compared.process_noise else unless
        ends = "{:.4g} to {:.4g}".format(*compared.interval)
        print(f"{verdict}: the order is {compared.order:.4g}, with a 95% interval of {ends}.")


def _print_process_noise(result: "Fit") -> None:
    found = result.process_noise
    assert found is not None
    for group, scale in found.scales.items():
        ends = "{:.3g} to {:.3g}".format(*found.intervals[group])
        print(f"Process noise: of scale {scale:.4g} ({group}), with a 95% interval of {ends}.")
    print()
    heading = "one step ahead: RMS error" + " of logarithms" * (result.noise == "lognormal")
    errors = found.one_step_errors.items()
    rows = [[name, f"{own.model:.4g}", f"{own.persistence:.4g}"] for name, own in errors]
    print_table((heading, "the model", "next equals current"), rows)
    print()
