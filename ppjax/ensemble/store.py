"""A sweep as a Zarr store that plain xarray reads, written a chunk of members at a time.

A chunk's `status` is written last, and reads as NOT_COMPUTED until then. Every file appears whole
or not at all. So whenever a run is stopped, the chunks that have a status are complete, and the
others are computed again by the next run.
"""

import json
import math
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ppjax.engine.status import Status
from ppjax.ensemble import labels
from ppjax.ensemble.design import Design
from ppjax.ensemble.devices import Span
from ppjax.ensemble.identity import identity
from ppjax.ensemble.task import Results, Task
from ppjax.errors import InputError, require, shorten
from ppjax.files import atomic_path

FORMAT_VERSION = 1
_ELSEWHERE = "It was left untouched. Choose another name, or delete it to start again."


class Store:
    def __init__(self, path: Path, design: Design) -> None:
        group = require("zarr", "zarr").open_group(_durable_folder(path), mode="r+")
        self.arrays = dict(group.arrays())
        self.path, self.status = path, self.arrays["status"]
        self.shape = tuple(design.sizes.values())

    def missing(self) -> Iterator[Span]:
        """The members of each chunk that has no status yet."""
        for chunk in np.ndindex(*self.status.cdata_shape):
            if not self.path.joinpath("status", "c", *map(str, chunk)).exists():
                first = np.multiply(chunk, self.status.chunks)
                last = np.minimum(first + self.status.chunks, self.shape) - 1
                start, end = np.ravel_multi_index(np.transpose([first, last]), self.shape).tolist()
                yield start, end + 1

    def write(self, span: Span, results: Results) -> None:
        corners = np.unravel_index([span[0], span[1] - 1], self.shape)
        region = tuple(slice(int(first), int(last) + 1) for first, last in corners)
        shape = tuple(part.stop - part.start for part in region)
        for name in sorted(results, key=lambda name: name == "status"):
            self.arrays[name][region] = results[name].reshape(*shape, *results[name].shape[1:])


def check_store(path: Path, task: Task, design: Design) -> bool:
    """Whether this sweep's store exists. Anything else at the path is refused."""
    require("zarr", "zarr")
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return False
    try:
        stored = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version, theirs = stored["ppjax_sweep_format"], dict(json.loads(stored["identity"]))
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: exists, and is not a ppjax sweep. {_ELSEWHERE}") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: this ppjax writes sweeps of format {FORMAT_VERSION}, not {shorten(version)}. "
            "Upgrade ppjax."
        )
    differing = [part for part, ours in identity(task, design).items() if theirs.get(part) != ours]
    if differing:
        raise InputError(f"{path}: holds a sweep with other {', '.join(differing)}. {_ELSEWHERE}")
    return True


@contextmanager
def open_store(path: Path, task: Task, design: Design, members_per_chunk: int) -> Iterator[Store]:
    """The sweep's store, new or to be resumed, locked against any other writer."""
    filelock = require("filelock", "zarr")
    path = Path(os.path.realpath(path))
    if not check_store(path, task, design):
        _create(path, task, design, members_per_chunk)
    try:
        lock = filelock.FileLock(path / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{path}: another sweep is writing to it. Wait for that one, or choose another name."
        ) from None
    with lock:
        for leftover in path.rglob(".*.partial*"):
            leftover.unlink()
        yield Store(path, design)


def _create(path: Path, task: Task, design: Design, members_per_chunk: int) -> None:
    zarr = require("zarr", "zarr")
    scratch = path.with_name(f".{secrets.token_hex(6)}.partial")
    shape = tuple(design.sizes.values())
    chunks = _chunks(shape, members_per_chunk)
    beside = " ".join(labels.member_coordinates(design))
    own = {"ppjax_sweep_format": FORMAT_VERSION, "identity": json.dumps(identity(task, design))}
    try:
        group = zarr.create_group(
            _durable_folder(scratch), zarr_format=3, attributes=labels.attributes(task) | own
        )
        for name, values in labels.coordinates(task, design).items():
            dtype = str if values.dtype.kind == "U" else values.dtype
            array = group.create_array(
                name, shape=values.shape, dtype=dtype, dimension_names=[name]
            )
            array[:] = values
        for name, variable in labels.variables(task, design).items():
            group.create_array(
                name,
                shape=shape + variable.shape,
                chunks=chunks + variable.shape,
                dtype=variable.dtype,
                fill_value={"status": int(Status.NOT_COMPUTED), "negative": False}.get(
                    name, np.nan
                ),
                dimension_names=(*design.sizes, *variable.dimensions),
                attributes={"coordinates": beside} if beside and name not in design.axes else {},
            )
        with warnings.catch_warnings():
            # It says that consolidation is an extension of the format. xarray expects it.
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(group.store)
        try:
            os.replace(scratch, path)
        except OSError:
            # Another writer may have got there first.
            if not check_store(path, task, design):
                raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _chunks(shape: tuple[int, ...], members: int) -> tuple[int, ...]:
    """A block of at most `members` that follow one another: whole trailing axes, and a part."""
    return tuple(
        int(np.clip(members // math.prod(shape[axis + 1 :]), 1, size))
        for axis, size in enumerate(shape)
    )


def _durable_folder(path: Path) -> Any:
    class DurableFolder(require("zarr.storage", "zarr").LocalStore):  # type: ignore[misc]
        """Each file is on the disk before the next is begun, which Zarr does not promise."""

        async def set(self, key: str, value: Any) -> None:
            with atomic_path(self.root / key) as scratch:
                scratch.write_bytes(value.to_bytes())

    return DurableFolder(path)
