"""`ppjax orbits`."""

import collections
from typing import Annotated

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import spot_check_start
from ppjax.cli.members import check_some_have_results, summarise, sweeping, table_or_store
from ppjax.cli.reporting import print_json
from ppjax.files import write_csv

_WORDS = {
    "steady": "are at rest, and give their final value",
    "drifting": "move without a maximum, and give their final value",
    "failed": "failed",
}


def orbits(
    name: options.ModelName,
    vary: Annotated[
        list[str], typer.Option(metavar="NAME=VALUES", help="NAME=LO:HI:COUNT or NAME=1,2,5.")
    ],
    state: Annotated[
        str | None, typer.Option(metavar="NAME", help="The state to follow. Default: the first.")
    ] = None,
    out: options.TableOrStore = None,
    period: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH", help="Sample a forced model this often: a number, or a parameter."
        ),
    ] = None,
    keep: Annotated[int, typer.Option(metavar="N", help="Keep each run's last N points.")] = 500,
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
    precision: options.Precision = "float64",
    no_check: options.NoCheck = False,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find a state's local maxima along one name: an orbit diagram."""
    table, store = table_or_store(out)
    options.check_plot(plot)
    import numpy as np

    import ppjax
    from ppjax.analysis.orbits import orbit_headings, orbit_table

    model = options.chosen_model(
        name, values, start=start, end=end, step=step, method=method, rtol=rtol, atol=atol
    )
    axes, state = options.varied(vary), model.states[0] if state is None else options.spelt(state)
    varied = next(iter(axes))
    if table is not None:
        orbit_headings(varied, state)
    length = period if period in model.parameters else options.optional_number("--period", period)
    with sweeping(store) as report:
        found = ppjax.orbits(
            model,
            axes,
            state,
            period=length,
            keep=keep,
            transient=options.optional_number("--transient", transient),
            max_steps=max_steps,
            max_delay=options.optional_number("--max-delay", max_delay),
            precision=precision,
            out=store,
            scheduler=scheduler,
            progress=report,
        )
    if table is not None:
        write_csv(table, orbit_table(found))
    if plot is not None:
        from ppjax.plots.orbits import plot_orbits
        from ppjax.plots.style import save

        save(plot_orbits(found, model.description or name), plot)
    summary, _ = summarise(found)
    if not no_check:
        spot_check_start(model, axes, found.attrs)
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


def register(app: typer.Typer) -> None:
    app.command()(orbits)
