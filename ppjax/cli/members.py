"""What the commands that sweep share: their output, and their account of the members."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppjax.cli.accuracy import spot_check_start
from ppjax.cli.flags import ModelFlags
from ppjax.cli.reporting import note, progress
from ppjax.cli.runtime import computing
from ppjax.errors import ComputationError
from ppjax.files import check_writable

if TYPE_CHECKING:
    import xarray

_SETTINGS = ("start", "end", "step", "rtol", "atol", "method", "transient", "precision")


def table_or_store(out: Path | None) -> tuple[Path | None, Path | None]:
    """`--out` as one of the two. A store is checked by the sweep that writes it."""
    if out is None or out.suffix.lower() == ".zarr":
        return None, out
    check_writable(out, ".csv", ".zarr")
    return out, None


@contextmanager
def sweeping(store: Path | None = None, scheduler: str | None = None) -> Iterator[dict[str, Any]]:
    """Yield the arguments that say where a sweep runs. If it is stopped, say how to resume."""
    try:
        with computing(), progress("members") as report:
            yield {"out": store, "scheduler": scheduler, "progress": report}
    except (KeyboardInterrupt, OSError):
        if store is not None and store.exists():
            note(f"The finished members are kept in {store}. Run the same command to resume.")
        raise


def check_some_have_results(result: "xarray.Dataset") -> None:
    """Fail if no member has numbers. In a study of chaos, a missed tolerance is no failure."""
    from ppjax.engine.status import has_result

    if not has_result(result["status"].values).any():
        raise ComputationError("every member failed.")


def review_study(
    run: ModelFlags, vary: Mapping[str, Any], runs: "xarray.Dataset", no_check: bool, **design: Any
) -> dict[str, Any]:
    """Summarise the runs of a study of attractors, and check the step at their start."""
    summary, _ = summarise(runs)
    if not no_check:
        spot_check_start(run.model, vary, runs.attrs, **design, **run.settings)
    return summary


def summarise(result: "xarray.Dataset") -> tuple[dict[str, Any], dict[str, float]]:
    """Count the outcomes, a slab of a store at a time, and warn of all but plain success.

    Also the values of the member with the largest error, where errors are known.
    """
    import numpy as np

    from ppjax.engine.status import DOUBTS, Status, has_result
    from ppjax.ensemble.store import count_statuses, slabs

    negative, unchecked, largest, worst, earliest = 0, 0, 0.0, {}, np.inf
    for slab in slabs(result):
        status = slab["status"].values.ravel()
        negative += int(slab["negative"].sum())
        if "error" in slab:
            error = slab["error"].values.reshape(len(status), -1).max(axis=1)
            unchecked += int(np.isnan(error[has_result(status)]).sum()) * ("step" in result.attrs)
            if np.nanmax(error, initial=0) > largest:
                largest, place = float(np.nanmax(error)), int(np.nanargmax(error))
                member = slab["status"][np.unravel_index(place, slab["status"].shape)]
                worst = {str(name): float(value) for name, value in member.coords.items()}
        if "stiff" in slab and "rtol" in result.attrs:
            until = slab["agrees_until"].values.ravel()
            earliest = until[status == Status.CHAOTIC].min(initial=earliest)
    statuses = count_statuses(result)
    # The sweep itself has warned of its doubts.
    doubtful = sum(statuses.pop(doubt, 0) for doubt in DOUBTS)
    del statuses[Status.SUCCESS]
    for code, count in statuses.items():
        note(f"warning: {count:,} members have status {code}: {Status(code).message}.")
    if earliest < np.inf:
        note(f"The first of them part after t = {earliest:.3g}; agrees_until has each one's time.")
    if negative:
        note(f"warning: a population went negative in {negative:,} members. None was clamped.")
    if unchecked:
        note(f"warning: {unchecked:,} members failed at half the step, so their error is unknown.")
    summary = {"members": result["status"].size, "failed": statuses.total()}
    summary |= {"doubtful": doubtful, "negative": negative}
    checked = {"largest_error": largest} if "error" in result else {}
    settings = {key: result.attrs[key] for key in _SETTINGS if key in result.attrs}
    return summary | checked | settings, worst
