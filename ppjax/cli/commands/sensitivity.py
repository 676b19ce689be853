"""`ppjax sensitivity`."""

from typing import Annotated, Any

import ppjax
from ppjax.cli import options
from ppjax.cli.accuracy import spot_check
from ppjax.cli.flags import ModelFlags, takes_model
from ppjax.cli.members import sweeping
from ppjax.cli.reporting import print_by_state, print_json
from ppjax.engine.setup.settings import Settings
from ppjax.files import write_figure


@takes_model(Settings, "transient")
def sensitivity(
    run: ModelFlags,
    vary: options.Ranges,
    summary: Annotated[
        str, options.option("NAME", "final, min, max, mean, amplitude, or an event.")
    ] = "final",
    samples: Annotated[int, options.option("N", "A power of two.")] = 1024,
    seed: options.Seed = 0,
    no_check: options.NoCheck = False,
    event: options.Events = None,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Share a summary's variance among the varied names, by Sobol's indices."""
    model, ranges, settings = run.model, options.intervals("--vary", vary), run.settings
    settings["reductions"] = options.events(model, event)
    with sweeping(scheduler=scheduler) as where:
        result = ppjax.sensitivity(
            model, ranges, summary, samples=samples, seed=seed, **where, **settings
        )
    if not no_check:
        spot_check(model, ranges, samples=int(result.attrs["members"]), **settings)
    if plot is not None:
        from ppjax.plots.sensitivity import plot_sensitivity

        write_figure(plot, plot_sensitivity(result, run.title()))
    table = result if "state" in result.dims else result.expand_dims(state=[summary])
    arrays = {kind: own.transpose("state", "name", ...).values for kind, own in table.items()}
    entries: list[dict[Any, Any]] = [
        {"of": state, "name": key} | {kind: array[row, column] for kind, array in arrays.items()}
        for row, state in enumerate(table["state"].values.tolist())
        for column, key in enumerate(table["name"].values.tolist())
    ]
    if as_json:
        print_json({"indices": entries, **result.attrs})
        return
    kinds = ("first_order", "total")
    rows = [
        [e["of"], e["name"]]
        + ["{:.3f} ({:.3f} to {:.3f})".format(e[k], *e[f"{k}_interval"]) for k in kinds]
        for e in entries
    ]
    print_by_state((f"{summary} of", "name", "first order (95%)", "total (95%)"), rows, "--json")
