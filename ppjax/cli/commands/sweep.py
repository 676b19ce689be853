"""`ppjax sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import explain_worst, spot_check, spot_check_start
from ppjax.cli.members import check_some_succeeded, summarise, sweeping, table_or_store
from ppjax.cli.reporting import print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.errors import InputError, located
from ppjax.files import write_csv

if TYPE_CHECKING:
    from ppjax.model.model import Model

_Vary = Annotated[list[str] | None, options.Vary.__metadata__[0]]  # type: ignore[attr-defined]
_MOST_RISKS_LISTED = 24
_FAN_PATHS, _FAN_TIMES, _FAN_NUMBERS = 1000, 400, 50_000_000


def sweep(
    name: options.ModelName,
    vary: _Vary = None,
    out: options.TableOrStore = None,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="Run each member N times, with other noise.")
    ] = None,
    pool: Annotated[
        bool, typer.Option("--pool", help="Keep only the replicates' means, variances and risks.")
    ] = False,
    values: options.Assignments = None,
    start: options.Start = None,
    end: options.End = None,
    step: options.Step = None,
    method: options.Method = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_steps: options.MaxSteps = None,
    max_delay: options.MaxDelay = None,
    transient: options.Transient = None,
    event: options.Events = None,
    lyapunov: Annotated[
        bool, typer.Option("--lyapunov", help="Also give the largest Lyapunov exponent.")
    ] = False,
    every: options.Every = None,
    times: options.Times = None,
    precision: options.Precision = "float64",
    check: options.Check = None,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    show: Annotated[
        str | None,
        typer.Option(
            metavar="SUMMARY", help="What --plot draws: amplitude, final, mean, an event..."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Solve every combination of the varied values, and summarise each run."""
    if not vary and replicates is None:
        raise InputError("give --vary NAME=LO:HI:COUNT, or --replicates N, or both.")
    table, store = table_or_store(out)
    if store is None and (every is not None or times is not None):
        raise InputError("--every and --times keep trajectories, which need --out FILE.zarr.")
    if show is not None and plot is None:
        raise InputError("--show chooses what is drawn, so it needs --plot FILE.png.")
    options.check_plot(plot)
    import ppjax
    from ppjax.ensemble.pooling import with_probabilities
    from ppjax.ensemble.table import blank_result, member_table

    model = options.chosen_model(
        name, values, start=start, end=end, step=step, method=method, rtol=rtol, atol=atol
    )
    axes = options.varied(vary, samples)
    settings: dict[str, Any] = {
        "transient": options.optional_number("--transient", transient),
        "reductions": options.events(model, event),
        "check": bool(check),
        "max_steps": max_steps,
        "max_delay": options.optional_number("--max-delay", max_delay),
        "precision": precision,
    }
    extras: dict[str, Any] = {"replicates": replicates, "pool": pool, "lyapunov": lyapunov}
    events = list(settings["reductions"]) if replicates else []
    risks = [f"{event}_probability" for event in events]
    is_fan = not vary and show is None
    show = show or ("lyapunov" if lyapunov else next(iter(risks), None))
    with sweeping(store) as report:
        if table is not None:
            member_table(blank_result(model, axes, samples, **settings, **extras))
        if plot is not None and show not in (None, *risks):
            from ppjax.plots.sweep import check_shown

            blank = blank_result(model, axes, samples, **settings, **extras)
            with located("--show"):
                check_shown(blank, str(show))
        result = ppjax.sweep(
            model,
            axes,
            samples=samples,
            seed=seed,
            times=None if times is None else options.value_list("--times", times),
            every=every,
            out=store,
            scheduler=scheduler,
            progress=report,
            **settings,
            **extras,
        )
    if table is not None:
        write_csv(table, member_table(result))
    result = with_probabilities(result, events)
    if plot is not None and is_fan:
        _draw_fan(model, model.description or name, plot, result.attrs, replicates, max_steps)
    elif plot is not None:
        from ppjax.plots.style import save
        from ppjax.plots.sweep import plot_sweep

        save(plot_sweep(result, model.description or name, show), plot)
    summary, worst = summarise(result)
    if pool:
        summary |= {"replicates": replicates, "failed_replicates": int(result["failed"].sum())}
    if events and result[risks[0]].size * len(events) <= _MOST_RISKS_LISTED:
        summary["probabilities"] = _listed_risks(result, events, list(axes))
    if check is None and lyapunov:
        spot_check_start(model, axes, result.attrs, samples, seed)
    elif check is None:
        spot_check(model, axes, samples=samples, seed=seed, **settings)
    elif check and worst and "step" in result.attrs:
        explain_worst(model.with_values(**{key: worst[key] for key in axes}))
    if as_json:
        print_json(summary)
    else:
        after = result.attrs["start"] + result.attrs["transient"]
        print(f"{summary['members']:,} members, {summary['failed']:,} failed.", end=" ")
        print(f"The extremes and the mean cover t = {after:g} to {result.attrs['end']:g}.")
        if "largest_error" in summary:
            print(f"The largest estimated error is {summary['largest_error']:.2g}.")
        if rows := summary.get("probabilities"):
            print_table(list(rows[0]), [row.values() for row in rows])
    # Paths that died out and then failed have still answered the question.
    if not any(result[risk].notnull().any() for risk in risks):
        check_some_succeeded(summary)


def _draw_fan(
    model: "Model", title: str, path: Path, run: Any, replicates: Any, max_steps: int | None
) -> None:
    """The first replicates are solved again, since a sweep keeps no paths."""
    import numpy as np

    import ppjax
    from ppjax.engine.setup.planning import make_plan, state_size
    from ppjax.plots.fan import plot_fan
    from ppjax.plots.style import save

    count = np.clip(
        _FAN_NUMBERS // (_FAN_TIMES * state_size(model)), 1, min(replicates, _FAN_PATHS)
    )
    settings = {"seed": run["seed"], "precision": run["precision"], "max_steps": max_steps}
    every = -(-make_plan(model).grid.steps // _FAN_TIMES)
    with computing():
        paths = ppjax.sweep(model, replicates=int(count), every=every, **settings)
    save(plot_fan(paths["trajectory"], title), path)


def _listed_risks(result: Any, events: list[str], varied: list[str]) -> list[dict[str, Any]]:
    import numpy as np

    rows = []
    first = result.isel(replicate=0, drop=True, missing_dims="ignore")
    for event in events:
        risk = first[f"{event}_probability"]
        for place in np.ndindex(risk.shape):
            member = first.isel(dict(zip(risk.dims, place, strict=True)))
            numbers = {name: float(member[name]) for name in varied} | {
                "probability": float(member[risk.name]),
                "standard_error": float(member[f"{risk.name}_error"]),
            }
            rows.append({"event": event} | numbers)
    return rows


def register(app: typer.Typer) -> None:
    app.command()(sweep)
