"""`ppjax sweep`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ppjax
from ppjax.cli import options
from ppjax.cli.accuracy import SMALLER_STEP, explain_worst, spot_check, spot_check_start
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.members import summarise, sweeping, table_or_store
from ppjax.cli.reporting import print_json, print_table
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import Settings
from ppjax.errors import ComputationError, InputError, PpjaxWarning, located
from ppjax.files import write_csv, write_figure

if TYPE_CHECKING:
    import xarray

_MOST_RISKS_LISTED = 24
_FAN_PATHS, _FAN_TIMES, _FAN_NUMBERS = 1000, 400, 50_000_000


@takes_model(Settings, "transient")
def sweep(
    run: ModelFlags,
    vary: Annotated[list[str] | None, options.VARY] = None,
    out: options.TableOrStore = None,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    replicates: Annotated[
        int | None, options.option("N", "Run each member N times, with other noise.")
    ] = None,
    pool: Annotated[
        bool, typer.Option("--pool", help="Keep only the replicates' means, variances and risks.")
    ] = False,
    event: options.Events = None,
    lyapunov: Annotated[
        bool, typer.Option("--lyapunov", help="Also give the largest Lyapunov exponent.")
    ] = False,
    every: options.Every = None,
    times: options.Times = None,
    check: options.Check = None,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    show: Annotated[
        str | None,
        options.option("SUMMARY", "What --plot draws: amplitude, final, mean, an event..."),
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
    from ppjax.ensemble.pooling import with_probabilities
    from ppjax.ensemble.table import blank_result, member_table

    model, axes, settings = run.model, options.varied(vary, samples), run.settings
    settings.update(reductions=options.events(model, event), samples=samples, seed=seed)
    extras: dict[str, Any] = {"replicates": replicates, "pool": pool, "lyapunov": lyapunov}
    extras["check"] = bool(check)
    events = list(settings["reductions"]) if replicates else []
    risks = [f"{event}_probability" for event in events]
    is_fan = not vary and show is None
    show = show or ("lyapunov" if lyapunov else next(iter(risks), None))
    with sweeping(store, scheduler) as where:
        # What cannot be written or drawn is refused before it is computed.
        if table is not None:
            member_table(blank_result(model, axes, **settings, **extras))
        if plot is not None and show is not None and show not in risks:
            from ppjax.plots.sweep import check_shown

            blank = blank_result(model, axes, **settings, **extras)
            with located("--show"):
                check_shown(blank, show)
        kept = options.kept_times(times)
        result = ppjax.sweep(model, axes, times=kept, every=every, **where, **settings, **extras)
    if table is not None:
        write_csv(table, member_table(result))
    result = with_probabilities(result, events)
    summary, worst = summarise(result)
    if plot is not None and is_fan and replicates:
        _draw_fan(run, run.title(summary["doubtful"]), plot, replicates, seed)
    elif plot is not None:
        from ppjax.plots.sweep import plot_sweep

        write_figure(plot, plot_sweep(result, run.title(), show))
    if pool:
        summary |= {"replicates": replicates, "failed_replicates": int(result["failed"].sum())}
    if events and result[risks[0]].size * len(events) <= _MOST_RISKS_LISTED:
        summary["probabilities"] = _listed_risks(result, events, list(axes))
    if check is None and lyapunov:
        spot_check_start(model, axes, result.attrs, remedy=SMALLER_STEP, **settings)
    elif check is None:
        spot_check(model, axes, **settings)
    elif check and worst and "step" in result.attrs:
        explain_worst(model.with_values(**{key: worst[key] for key in axes}), settings)
    if as_json:
        print_json(summary)
    else:
        after = result.attrs["start"] + result.attrs["transient"]
        doubtful = f", {summary['doubtful']:,} doubtful" * bool(summary["doubtful"])
        print(f"{summary['members']:,} members, {summary['failed']:,} failed{doubtful}.", end=" ")
        print(f"The extremes and the mean cover t = {after:g} to {result.attrs['end']:g}.")
        if "largest_error" in summary:
            print(f"The largest estimated error is {summary['largest_error']:.2g}.")
        if rows := summary.get("probabilities"):
            print_table(list(rows[0]), [row.values() for row in rows])
    # Paths that died out and then failed have still answered the question.
    has_risks = any(result[risk].notnull().any() for risk in risks)
    if summary["failed"] == summary["members"] and not has_risks:
        missed = " or missed the tolerance" * ("rtol" in summary)
        raise ComputationError(f"every member failed{missed}.")


def _draw_fan(run: ModelFlags, title: str, path: Path, replicates: int, seed: int) -> None:
    """Solve the first replicates again and draw them, since a sweep keeps no paths."""
    from ppjax.engine.setup.planning import make_plan, state_size
    from ppjax.plots.fan import plot_fan

    model, settings = run.model, run.settings
    settings.pop("transient", None)
    count = min(replicates, _FAN_PATHS, max(1, _FAN_NUMBERS // (_FAN_TIMES * state_size(model))))
    with computing(), warnings.catch_warnings(action="ignore", category=PpjaxWarning):
        every = -(-make_plan(model, changing=(), **settings).grid.steps // _FAN_TIMES)
        paths = ppjax.sweep(model, replicates=count, every=every, seed=seed, **settings)
    write_figure(path, plot_fan(paths["trajectory"], title))


def _listed_risks(
    result: "xarray.Dataset", events: list[str], varied: list[str]
) -> list[dict[str, Any]]:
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
