"""`ppjax portrait`."""

from pathlib import Path
from typing import Annotated, Any

import ppjax
from ppjax.cli import options
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.members import check_some_have_results, review_study
from ppjax.cli.reporting import print_json, print_table, progress
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import Settings
from ppjax.errors import unknown
from ppjax.files import write_csv, write_figure

_DRAWINGS = ("both", "portrait", "series")


@takes_model(Settings, "transient")
def portrait(
    run: ModelFlags,
    states: Annotated[
        str | None, options.option("A,B,C", "The states on the axes. Default: the first three.")
    ] = None,
    vary: Annotated[
        list[str] | None, options.option("NAME=VALUES", "Overlay these: NAME=1,2,5. Repeatable.")
    ] = None,
    out: Annotated[Path | None, options.table_option("The paths after the transient.")] = None,
    seed: options.Seed = 0,
    no_check: options.NoCheck = False,
    plot: options.Plot = None,
    draw: Annotated[
        str, options.option("WHAT", "What --plot shows: portrait, series or both.")
    ] = "both",
    as_json: options.Json = False,
) -> None:
    """Draw a phase portrait and time series, with several cases overlaid."""
    if draw not in _DRAWINGS:
        raise unknown("--draw", draw, _DRAWINGS)
    from ppjax.analysis.portrait import portrait_headings, portrait_table

    model, axes = run.model, options.varied(vary)
    shown = model.states[:3] if states is None else options.names(states)
    if out is not None:
        portrait_headings(list(axes), list(dict.fromkeys(shown)))
    with computing(), progress("members") as report:
        found = ppjax.portrait(model, axes, shown, seed=seed, progress=report, **run.settings)
    if out is not None:
        write_csv(out, portrait_table(found))
    summary = review_study(run, axes, found.runs, no_check, seed=seed)
    if plot is not None:
        from ppjax.plots.portrait import plot_portrait

        write_figure(plot, plot_portrait(found, run.title(summary["doubtful"]), draw))
    document = found.to_dict()
    if as_json:
        print_json(document | summary)
    else:
        print(f"From t = {summary['start'] + summary['transient']:g} to {summary['end']:g}:")
        print_table((*axes, *found.states, "stable equilibria"), map(_row, document["cases"]))
    check_some_have_results(found.runs)


def _row(case: dict[str, Any]) -> list[Any]:
    from ppjax.engine.status import DOUBTS

    ranges = [f"{low:.4g} to {case['max'][state]:.4g}" for state, low in case["min"].items()]
    stable = sum(each["stable"] is True for each in case["equilibria"])
    doubt = " (doubtful)" * (case["status"] in DOUBTS)
    cells = ["failed" if "nan" in text else text + doubt for text in ranges]
    return [*case["values"].values(), *cells, f"{stable} of {len(case['equilibria'])}"]
