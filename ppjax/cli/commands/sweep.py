"""`ppjax sweep`."""

from typing import Annotated, Any

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import explain_worst, spot_check
from ppjax.cli.members import check_some_succeeded, summarise, sweeping, table_or_store
from ppjax.cli.reporting import print_json
from ppjax.errors import InputError, located
from ppjax.files import write_csv


def sweep(
    name: options.ModelName,
    vary: options.Vary,
    out: options.TableOrStore = None,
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
    transient: options.Transient = None,
    event: options.Events = None,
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
    table, store = table_or_store(out)
    if store is None and (every is not None or times is not None):
        raise InputError("--every and --times keep trajectories, which need --out FILE.zarr.")
    if show is not None and plot is None:
        raise InputError("--show chooses what is drawn, so it needs --plot FILE.png.")
    options.check_plot(plot)
    import ppjax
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
        "precision": precision,
    }
    with sweeping(store) as report:
        if table is not None:
            member_table(blank_result(model, axes, samples, **settings))
        if show is not None:
            from ppjax.plots.sweep import check_shown

            blank = blank_result(model, axes, samples, **settings)
            with located("--show"):
                check_shown(blank, show)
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
        )
    if table is not None:
        write_csv(table, member_table(result))
    if plot is not None:
        from ppjax.plots.style import save
        from ppjax.plots.sweep import plot_sweep

        save(plot_sweep(result, model.description or name, show), plot)
    summary, worst = summarise(result)
    if check is None:
        spot_check(model, axes, samples=samples, seed=seed, **settings)
    elif check and worst and "step" in result.attrs:
        explain_worst(model.with_values(**worst))
    if as_json:
        print_json(summary)
    else:
        after = result.attrs["start"] + result.attrs["transient"]
        print(f"{summary['members']:,} members, {summary['failed']:,} failed.", end=" ")
        print(f"The extremes and the mean cover t = {after:g} to {result.attrs['end']:g}.")
        if "largest_error" in summary:
            print(f"The largest estimated error is {summary['largest_error']:.2g}.")
    check_some_succeeded(summary)


def register(app: typer.Typer) -> None:
    app.command()(sweep)
