"""`ppjax basins`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import spot_check_start
from ppjax.cli.members import check_some_have_results, summarise, sweeping, table_or_store
from ppjax.cli.reporting import print_json, print_table
from ppjax.files import write_csv

if TYPE_CHECKING:
    from ppjax.analysis.basins import Basins

_MOST_ROWS = 24


def basins(
    name: options.ModelName,
    vary: options.Vary,
    out: options.TableOrStore = None,
    within: Annotated[
        str, typer.Option(metavar="SHARE", help="How much a settled run may still change.")
    ] = "0.01",
    samples: options.Samples = None,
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
    transient: options.Transient = None,
    precision: options.Precision = "float64",
    no_check: options.NoCheck = False,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Vary initial values, and find which attractor each start reaches."""
    table, store = table_or_store(out)
    options.check_plot(plot)
    import ppjax
    from ppjax.analysis.basins import basin_headings, basin_table

    model = options.chosen_model(
        name, values, start=start, end=end, step=step, method=method, rtol=rtol, atol=atol
    )
    axes = options.varied(vary, samples)
    if table is not None:
        basin_headings(list(axes), list(model.states))
    with sweeping(store) as report:
        found = ppjax.basins(
            model,
            axes,
            within=options.number("--within", within),
            samples=samples,
            seed=seed,
            transient=options.optional_number("--transient", transient),
            max_steps=max_steps,
            max_delay=options.optional_number("--max-delay", max_delay),
            precision=precision,
            out=store,
            scheduler=scheduler,
            progress=report,
        )
    if table is not None:
        write_csv(table, basin_table(found))
    if plot is not None:
        from ppjax.plots.basins import plot_basins
        from ppjax.plots.style import save

        save(plot_basins(found, model.description or name), plot)
    summary, _ = summarise(found.starts)
    if not no_check:
        spot_check_start(model, axes, found.starts.attrs, samples, seed)
    if as_json:
        print_json(found.to_dict() | summary)
    else:
        _print(found)
    check_some_have_results(found.starts)


def _print(found: "Basins") -> None:
    from ppjax.analysis.basins import WITHOUT_ATTRACTOR

    numbers = found.starts["attractor"].values
    rows = [(k, each.name, each.members) for k, each in enumerate(found.attractors)]
    hidden = len(rows) - _MOST_ROWS
    rows = sorted(sorted(rows, key=lambda row: -row[2])[:_MOST_ROWS])
    rows += [(k, text, int((numbers == k).sum())) for k, text in WITHOUT_ATTRACTOR.items()]
    print_table(
        ("number", "attractor", "starts", "share"),
        [(k, text, f"{n:,}", f"{n / numbers.size:.1%}") for k, text, n in rows if n],
    )
    if hidden > 0:
        print(f"{hidden:,} smaller basins are not listed. --json has them all.")


def register(app: typer.Typer) -> None:
    app.command()(basins)
