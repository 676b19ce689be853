"""What the commands that sweep share: their output, and their account of the members."""

import collections
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppjax.cli.reporting import note, progress
from ppjax.cli.runtime import computing
from ppjax.errors import ComputationError
from ppjax.files import check_writable

if TYPE_CHECKING:
    import xarray

_MEMBERS_AT_ONCE = 2**18
_SETTINGS = ("start", "end", "step", "rtol", "atol", "method", "transient", "precision")


def table_or_store(out: Path | None) -> tuple[Path | None, Path | None]:
    """`--out` as one of the two. A store is checked by the sweep that writes it."""
    if out is None or out.suffix.lower() == ".zarr":
        return None, out
    check_writable(out, ".csv", ".zarr")
    return out, None


@contextmanager
def sweeping(store: Path | None) -> Iterator[Callable[[int, int], None]]:
    """Gives the callback for progress. If the sweep is stopped, says how to resume."""
    try:
        with computing(), progress("members") as report:
            yield report
    except (KeyboardInterrupt, OSError):
        if store is not None and store.exists():
            note(f"The finished members are kept in {store}. Run the same command to resume.")
        raise


def check_some_succeeded(summary: Mapping[str, Any]) -> None:
    if summary["failed"] == summary["members"]:
        raise ComputationError(
            f"every member failed{' or missed the tolerance' * ('rtol' in summary)}."
        )


def check_some_have_results(result: "xarray.Dataset") -> None:
    """For studies of chaos, in which missing a tolerance is no failure."""
    from ppjax.engine.status import Status

    if not result["status"].isin([code for code in Status if code.has_result]).any():
        raise ComputationError("every member failed.")


def summarise(result: "xarray.Dataset") -> tuple[dict[str, Any], dict[str, float]]:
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
