"""`ppjax orbits`."""

import collections
from typing import Annotated

import ppjax
from ppjax.cli import options
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.members import (
    check_some_have_results,
    review_study,
    sweeping,
    table_or_store,
)
from ppjax.cli.reporting import print_json
from ppjax.engine.setup.settings import Settings
from ppjax.files import write_csv, write_figure

_WORDS = {
    "steady": "are at rest, and give their final value",
    "drifting": "move without a maximum, and give their final value",
    "failed": "failed",
}


@takes_model(Settings, "transient")
def orbits(
    run: ModelFlags,
    vary: Annotated[list[str], options.option("NAME=VALUES", "NAME=LO:HI:COUNT or NAME=1,2,5.")],
    state: Annotated[
        str | None, options.option("NAME", "The state to follow. Default: the first.")
    ] = None,
    out: options.TableOrStore = None,
    period: Annotated[
        str | None,
        options.option("LENGTH", "Sample a forced model this often: a number, or a parameter."),
    ] = None,
    keep: Annotated[int, options.option("N", "Keep each run's last N points.")] = 500,
    no_check: options.NoCheck = False,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find a state's local maxima along one name: an orbit diagram."""
    table, store = table_or_store(out)
    import numpy as np

    from ppjax.analysis.orbits import orbit_headings, orbit_table

    model, axes = run.model, options.varied(vary)
    state = model.states[0] if state is None else options.tidy_name(state)
    varied = next(iter(axes))
    if table is not None:
        orbit_headings(varied, state)
    length = period if period in model.parameters else options.optional_number("--period", period)
    with sweeping(store, scheduler) as where:
        found = ppjax.orbits(model, axes, state, period=length, keep=keep, **where, **run.settings)
    if table is not None:
        write_csv(table, orbit_table(found))
    summary = review_study(run, axes, found, no_check)
    if plot is not None:
        from ppjax.plots.orbits import plot_orbits

        write_figure(plot, plot_orbits(found, run.title(summary["doubtful"])))
    if as_json:
        columns = (found[key].values for key in (varied, "kind", "status", "count", "value"))
        runs = [
            {"value": at, "kind": kind, "status": status, "count": n, "points": y[np.isfinite(y)]}
            for at, kind, status, n, y in zip(*columns, strict=True)
        ]
        print_json({"name": varied, "state": state, **summary, "orbits": runs})
    else:
        after, what = summary["start"] + summary["transient"], "samples" if period else "maxima"
        print(f"{summary['members']:,} members had {int(found['count'].sum()):,} {what}", end=" ")
        print(f"of {state} from t = {after:g} to {summary['end']:g}.")
        for kind, count in collections.Counter(found["kind"].values.tolist()).items():
            if kind in _WORDS:
                print(f"{count:,} of them {_WORDS[kind]}.")
    check_some_have_results(found)
