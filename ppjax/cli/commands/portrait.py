"""`ppjax portrait`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import spot_check_start
from ppjax.cli.members import check_some_have_results, summarise, sweeping
from ppjax.cli.reporting import print_json, print_table
from ppjax.errors import unknown
from ppjax.files import check_writable, write_csv

_DRAWINGS = ("both", "portrait", "series")


def portrait(
    name: options.ModelName,
    states: Annotated[
        str | None,
        typer.Option(metavar="A,B,C", help="The states on the axes. Default: the first three."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUES", help="Overlay these: NAME=1,2,5. Repeatable."),
    ] = None,
    out: Annotated[
        Path | None, options.path_option("FILE.csv", "The paths after the transient.")
    ] = None,
    seed: options.Seed = 0,
    values: options.Assignments = None,
    start: options.Start = None,
    end: options.End = None,
    step: options.Step = None,
    method: options.Method = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_steps: options.MaxSteps = None,
    max_delay: options.MaxDelay = None,
    transient: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Time left out of it. Default: half.")
    ] = None,
    no_check: options.NoCheck = False,
    plot: options.Plot = None,
    draw: Annotated[
        str, typer.Option(metavar="WHAT", help="What --plot shows: portrait, series or both.")
    ] = "both",
    as_json: options.Json = False,
) -> None:
    """Draw a phase portrait and time series, with several cases overlaid."""
    if out is not None:
        check_writable(out, ".csv")
    options.check_plot(plot)
    if draw not in _DRAWINGS:
        raise unknown("--draw", draw, _DRAWINGS)
    import ppjax
    from ppjax.analysis.portrait import portrait_headings, portrait_table

    model = options.chosen_model(
        name, values, start=start, end=end, step=step, method=method, rtol=rtol, atol=atol
    )
    axes = options.varied(vary)
    shown = model.states[:3] if states is None else options.names(states)
    if out is not None:
        portrait_headings(list(axes), list(dict.fromkeys(shown)))
    with sweeping(None) as report:
        found = ppjax.portrait(
            model,
            axes,
            shown,
            seed=seed,
            transient=options.optional_number("--transient", transient),
            max_steps=max_steps,
            max_delay=options.optional_number("--max-delay", max_delay),
            progress=report,
        )
    if out is not None:
        write_csv(out, portrait_table(found))
    if plot is not None:
        from ppjax.plots.portrait import plot_portrait
        from ppjax.plots.style import save

        save(plot_portrait(found, model.description or name, draw), plot)
    summary, _ = summarise(found.runs)
    if not no_check:
        spot_check_start(model, axes, found.runs.attrs)
    document = found.to_dict()
    if as_json:
        print_json(document | summary)
    else:
        print(f"From t = {summary['start'] + summary['transient']:g} to {summary['end']:g}:")
        print_table((*axes, *found.states, "stable equilibria"), map(_row, document["cases"]))
    check_some_have_results(found.runs)


def _row(case: dict[str, Any]) -> list[Any]:
    ranges = [f"{low:.4g} to {case['max'][state]:.4g}" for state, low in case["min"].items()]
    stable = sum(each["stable"] is True for each in case["equilibria"])
    cells = ["failed" if "nan" in text else text for text in ranges]
    return [*case["values"].values(), *cells, f"{stable} of {len(case['equilibria'])}"]


def register(app: typer.Typer) -> None:
    app.command()(portrait)
