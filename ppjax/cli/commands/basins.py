"""`ppjax basins`."""

from typing import TYPE_CHECKING, Annotated, Any

import ppjax
from ppjax.cli import options
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.members import (
    check_some_have_results,
    review_study,
    sweeping,
    table_or_store,
)
from ppjax.cli.reporting import print_json, print_table
from ppjax.engine.setup.settings import Settings
from ppjax.files import write_csv, write_figure

if TYPE_CHECKING:
    from ppjax.analysis.basins import Basins

_MOST_ROWS = 24


@takes_model(Settings, "transient")
def basins(
    run: ModelFlags,
    vary: Annotated[list[str], options.VARY],
    out: options.TableOrStore = None,
    within: Annotated[
        str, options.option("SHARE", "How much a settled run may still change.")
    ] = "0.01",
    samples: options.Samples = None,
    seed: options.Seed = 0,
    no_check: options.NoCheck = False,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Vary initial values, and find which attractor each start reaches."""
    table, store = table_or_store(out)
    from ppjax.analysis.basins import basin_headings, basin_table

    model, axes = run.model, options.varied(vary, samples)
    if table is not None:
        basin_headings(list(axes), list(model.states))
    design: dict[str, Any] = {"samples": samples, "seed": seed}
    share = options.number("--within", within)
    with sweeping(store, scheduler) as where:
        found = ppjax.basins(model, axes, within=share, **design, **where, **run.settings)
    if table is not None:
        write_csv(table, basin_table(found))
    summary = review_study(run, axes, found.starts, no_check, **design)
    if plot is not None:
        from ppjax.plots.basins import plot_basins

        write_figure(plot, plot_basins(found, run.title(summary["doubtful"])))
    if as_json:
        print_json(found.to_dict() | summary)
    else:
        _print(found)
    check_some_have_results(found.starts)


def _print(found: "Basins") -> None:
    from ppjax.analysis.basins import WITHOUT_ATTRACTOR

    numbers = found.starts["attractor"].values
    rows = [
        (k, each.name + f", {each.doubtful:,} in doubt" * bool(each.doubtful), each.members)
        for k, each in enumerate(found.attractors)
    ]
    hidden = len(rows) - _MOST_ROWS
    rows = sorted(sorted(rows, key=lambda row: -row[2])[:_MOST_ROWS])
    rows += [(k, text, int((numbers == k).sum())) for k, text in WITHOUT_ATTRACTOR.items()]
    print_table(
        ("number", "attractor", "starts", "share"),
        [(k, text, f"{n:,}", f"{n / numbers.size:.1%}") for k, text, n in rows if n],
    )
    if hidden > 0:
        print(f"{hidden:,} smaller basins are not listed. --json has them all.")
