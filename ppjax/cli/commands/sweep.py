"""`ppjax sweep`."""

import collections
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppjax.cli import options
from ppjax.cli.accuracy import explain_worst, spot_check
from ppjax.cli.reporting import note, print_json, progress
from ppjax.cli.runtime import computing
from ppjax.errors import ComputationError, InputError
from ppjax.files import check_writable, write_csv

if TYPE_CHECKING:
    import xarray

_MEMBERS_AT_ONCE = 2**18
_SETTINGS = ("start", "end", "step", "rtol", "atol", "method", "transient", "precision")


def sweep(
    name: options.ModelName,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="NAME=LO:HI:COUNT or NAME=1,2,5; with --samples, NAME=LO:HI. Repeatable.",
        ),
    ],
    out: Annotated[
        Path | None,
        options.path_option("FILE", "A .csv table, or a .zarr store that can be resumed."),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Draw a Sobol design of N members.")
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
    transient: options.Transient = None,
    event: options.Events = None,
    every: options.Every = None,
    times: options.Times = None,
    precision: options.Precision = "float64",
    check: options.Check = None,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Solve every combination of the varied values, and summarise each run."""
    store = out if out is not None and out.suffix.lower() == ".zarr" else None
    if out is not None and store is None:
        check_writable(out, ".csv", ".zarr")
    if store is None and (every is not None or times is not None):
        raise InputError("--every and --times keep trajectories, which need --out FILE.zarr.")
    options.check_plot(plot)
    import ppjax
    from ppjax.ensemble.table import check_columns, member_table

    model = options.chosen_model(
        name, values, start=start, end=end, step=step, method=method, rtol=rtol, atol=atol
    )
    entries = options.assignments("--vary", vary, "NAME=LO:HI:COUNT or NAME=1,2,5")
    read = options.value_list if samples is None else options.interval
    axes: dict[str, Any] = {key: read(f"--vary {key}", text) for key, text in entries}
    settings: dict[str, Any] = {
        "transient": options.optional_number("--transient", transient),
        "reductions": options.events(model, event),
        "check": bool(check),
        "max_steps": max_steps,
        "precision": precision,
    }
    try:
        with computing(), progress("members") as report:
            if out is not None and store is None:
                check_columns(model, axes, samples, **settings)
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
    except (KeyboardInterrupt, OSError):
        if store is not None and store.exists():
            note(f"The finished members are kept in {store}. Run the same command to resume.")
        raise
    if out is not None and store is None:
        write_csv(out, member_table(result))
    if plot is not None:
        from ppjax.plots.style import save
        from ppjax.plots.sweep import plot_sweep

        save(plot_sweep(result, model.description or name), plot)
    summary, worst = _summarise(result)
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
    if summary["failed"] == summary["members"]:
        raise ComputationError(
            f"every member failed{' or missed the tolerance' * ('rtol' in summary)}."
        )


def _summarise(result: "xarray.Dataset") -> tuple[dict[str, Any], dict[str, float]]:
    """Count the outcomes, a slab of a store at a time, and warn of all but plain success.

    Also the values of the member with the largest error, where errors are known.
    """
    import numpy as np

    from ppjax.engine.status import Status
    from ppjax.ensemble.store import block_shape

    members, sizes = result["status"].size, result["status"].sizes
    block = block_shape(result["status"].shape, _MEMBERS_AT_ONCE)
    cuts = [
        [slice(first, first + length) for first in range(0, size, length)]
        for size, length in zip(sizes.values(), block, strict=True)
    ]
    statuses: collections.Counter[int] = collections.Counter()
    negative, unchecked, largest, worst, earliest = 0, 0, 0.0, {}, np.inf
    for region in itertools.product(*cuts):
        slab = result.isel(dict(zip(sizes, region, strict=True)))
        status = slab["status"].values.ravel()
        statuses.update(dict(zip(*np.unique(status, return_counts=True), strict=True)))
        negative += int(slab["negative"].sum())
        if "error" in slab:
            error = slab["error"].values.reshape(len(status), -1).max(axis=1)
            unchecked += int(np.isnan(error[status == 0]).sum())
            if np.nanmax(error, initial=0) > largest:
                largest, place = float(np.nanmax(error)), int(np.nanargmax(error))
                member = slab["status"][np.unravel_index(place, slab["status"].shape)]
                worst = {str(name): float(value) for name, value in member.coords.items()}
        if "stiff" in slab and "rtol" in result.attrs:
            until = slab["agrees_until"].values.ravel()
            earliest = until[status == Status.CHAOTIC].min(initial=earliest)
    failed = members - int(statuses.pop(0, 0))
    for code, count in statuses.items():
        note(f"warning: {count:,} members have status {code}: {Status(int(code)).message}.")
    if earliest < np.inf:
        note(f"The first of them part after t = {earliest:.3g}; agrees_until has each one's time.")
    if negative:
        note(f"warning: a population went negative in {negative:,} members. None was clamped.")
    if unchecked:
        note(f"warning: {unchecked:,} members failed at half the step, so their error is unknown.")
    summary = {"members": members, "failed": failed, "negative": negative}
    checked = {"largest_error": largest} if "error" in result else {}
    settings = {key: result.attrs[key] for key in _SETTINGS if key in result.attrs}
    return summary | checked | settings, worst


def register(app: typer.Typer) -> None:
    app.command()(sweep)
