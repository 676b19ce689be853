"""A sweep as a Zarr store that plain xarray reads, written a chunk of members at a time.

A chunk's `status` is written last, and reads as NOT_COMPUTED until then. Every file appears whole
or not at all. So whenever a run is stopped, the chunks that have a status are complete, and the
others are computed by the next run. That run also takes the status from any chunk that was damaged
since.
"""

import collections
import itertools
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray

from ppjax.ensemble import labels, metadata
from ppjax.ensemble.chunks import ChunkedArray, Index, is_sound
from ppjax.ensemble.design import Design
from ppjax.ensemble.devices import Span
from ppjax.ensemble.identity import identity
from ppjax.ensemble.task import Results, Task
from ppjax.errors import InputError, require, shorten, warn
from ppjax.model.model import internals

# Format 2 is a sweep under a tolerance, and format 3 one of a random model or with exponents.
# Others are still written as format 1.
FORMAT_VERSION = 3
_ELSEWHERE = "It was left untouched. Choose another name, or delete it to start again."


class Store:
    def __init__(self, arrays: dict[str, ChunkedArray], design: Design) -> None:
        self.arrays, self.design, self.status = arrays, design, arrays["status"]
        self.shape = tuple(design.sizes.values())

    def missing(self) -> Iterator[Span]:
        """The members of each chunk that has no status yet."""
        return (span for index, span in self._chunks() if not self.status.file(index).exists())

    def write(self, span: Span, results: Results) -> None:
        corner = np.unravel_index(span[0], self.shape)
        index = tuple(np.floor_divide(corner, self.status.block).tolist())
        for name in sorted(self.arrays, key=lambda name: name == "status"):
            self.arrays[name].write(index, results[name])

    def discard_damaged(self) -> int:
        """Take the status from each chunk that is not sound, and count their members."""
        count = 0
        for index, (first, stop) in self._chunks():
            if self.status.file(index).exists():
                known = labels.member_values(self.design, first, stop)
                if not is_sound(self.arrays, index, stop - first, known):
                    self.status.file(index).unlink()
                    count += stop - first
        return count

    def _chunks(self) -> Iterator[tuple[Index, Span]]:
        block = self.status.block
        for index in np.ndindex(*(-np.floor_divide(np.negative(self.shape), block))):
            first = np.multiply(index, block)
            last = np.minimum(first + block, self.shape) - 1
            start, end = np.ravel_multi_index(np.transpose([first, last]), self.shape).tolist()
            yield index, (start, end + 1)


def check_store(path: Path, task: Task, design: Design) -> metadata.Document | None:
    """The attributes of this sweep's store, if it exists. Anything else at the path is refused."""
    require("zarr", "zarr")
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    root = metadata.root_attributes(path)
    stored = root | metadata.spare_attributes(path)
    try:
        version = root.get("ppjax_sweep_format") or stored["ppjax_sweep_format"]
        theirs = dict(json.loads(stored["identity"]))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{path}: exists, and is not a ppjax sweep, or one whose {metadata.DOCUMENT} is too "
            f"damaged to tell which. {_ELSEWHERE}"
        ) from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: this ppjax knows sweeps of formats up to {FORMAT_VERSION}, "
            f"not {shorten(version)}. Upgrade ppjax."
        )
    ours = identity(task, design)
    differing = [part for part in ours | theirs if theirs.get(part) != ours.get(part)]
    if differing:
        raise InputError(f"{path}: holds a sweep with other {', '.join(differing)}. {_ELSEWHERE}")
    return stored


@contextmanager
def open_store(path: Path, task: Task, design: Design, members_per_chunk: int) -> Iterator[Store]:
    """The sweep's store, new or mended and ready to resume, locked against any other writer."""
    filelock = require("filelock", "zarr")
    block = block_shape(tuple(design.sizes.values()), members_per_chunk)
    attributes = check_store(path, task, design) or _create(path, task, design, block)
    try:
        lock = filelock.FileLock(path / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{path}: another sweep is writing to it. Wait for that one, or choose another name."
        ) from None
    with lock:
        for leftover in path.rglob(".*.partial*"):
            leftover.unlink()
        mended = metadata.mend(path, task, design, attributes, block)
        if mended.changed:
            warn(f"{path}: damaged metadata or coordinates were written again.")
        store = Store(mended.arrays, design)
        if count := store.discard_damaged():
            warn(f"{path}: {count:,} members are computed again, as their files may be damaged.")
        yield store


def read_store(path: Path) -> xarray.Dataset:
    """Open a store lazily, with every array under its own name."""
    folder = require("zarr.storage", "zarr").LocalStore(path, read_only=True)
    stored = xarray.open_zarr(folder, chunks=None)
    stored.encoding["source"] = str(path)
    return stored.rename({other: name for name, other in metadata.renamed(stored.attrs).items()})


def slabs(result: xarray.Dataset, members: int = 2**18) -> Iterator[xarray.Dataset]:
    """Cut a sweep's result into blocks of members, so that a store is never read whole."""
    sizes = result["status"].sizes
    if (block := block_shape(tuple(sizes.values()), members)) == tuple(sizes.values()):
        return iter([result])
    cuts = [
        [slice(first, first + length) for first in range(0, size, length)]
        for size, length in zip(sizes.values(), block, strict=True)
    ]
    return (result.isel(dict(zip(sizes, cut, strict=True))) for cut in itertools.product(*cuts))


def count_statuses(result: xarray.Dataset) -> collections.Counter[int]:
    """How many of a sweep's members have each status."""
    counts: collections.Counter[int] = collections.Counter()
    for slab in slabs(result):
        codes, members = np.unique(slab["status"].values, return_counts=True)
        counts.update(dict(zip(codes.tolist(), members.tolist(), strict=True)))
    return counts


def block_shape(shape: tuple[int, ...], members: int) -> tuple[int, ...]:
    """A block of at most `members` that follow one another: whole trailing axes, and a part."""
    return tuple(
        int(np.clip(members // math.prod(shape[axis + 1 :]), 1, size))
        for axis, size in enumerate(shape)
    )


def _create(path: Path, task: Task, design: Design, block: tuple[int, ...]) -> metadata.Document:
    scratch = path.with_name(f".{secrets.token_hex(6)}.partial")
    version = 1 if task.plan.tolerance is None else 2
    if task.tangents or internals(task.model).definition.is_random:
        version = 3
    own = {"ppjax_sweep_format": version, "identity": json.dumps(identity(task, design))}
    if new_names := labels.portable_names(task, design):
        own[metadata.RENAMED] = json.dumps(new_names)
        changes = ", ".join(f"{name} as {other}" for name, other in new_names.items())
        warn(
            f"{path}: macOS and Windows would merge names that differ only in case, so the store "
            f"holds {changes}. Use that spelling if you open it with xarray."
        )
    attributes = labels.attributes(task) | own
    try:
        metadata.mend(scratch, task, design, attributes, block)
        try:
            os.replace(scratch, path)
        except OSError:
            # Another writer may have got there first.
            if theirs := check_store(path, task, design):
                return theirs
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return attributes
