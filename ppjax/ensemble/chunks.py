"""The chunk files of a store's per-member arrays: writing them, and telling if they are sound.

Every chunk is written, with Zstandard's checksum. Stores from ppjax 0.1.0 have no checksums, and
leave out each chunk that equals the fill value, so theirs can only be judged by what they say.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ppjax.engine.status import Status
from ppjax.ensemble.design import Values
from ppjax.errors import require
from ppjax.files import write_bytes

# A chunk's place along each dimension of the design.
Index = tuple[int, ...]

_FINISHED = [int(status) for status in Status if status != Status.NOT_COMPUTED]
# The failures that 0.1.0 knew, all of which leave NaN in every summary.
_WITHOUT_RESULTS = range(Status.NOT_FINITE, Status.ILL_POSED_START + 1)
# Where a Zstandard frame says that it ends in a checksum (RFC 8878).
_DESCRIPTOR_BYTE, _CHECKSUM_BIT = 4, 0b100
# Of a mean that was summed in float32 over very many steps.
_ROUNDING = 1e-2


@dataclass(frozen=True)
class ChunkedArray:
    folder: Path
    # Of one chunk: along the design's dimensions, and then of one member.
    block: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    fill: float

    def file(self, index: Index) -> Path:
        return self.folder.joinpath("c", *map(str, index), *["0"] * len(self.shape))

    def write(self, index: Index, members: np.ndarray) -> None:
        # A block is cut along its first long axis only, so its members come first.
        whole = np.full((math.prod(self.block), *self.shape), self.fill, self._stored_type)
        whole[: len(members)] = members
        write_bytes(self.file(index), _codec().encode(whole.tobytes()))

    def read(self, index: Index, count: int) -> np.ndarray | None:
        """The chunk's first `count` members, or None unless it can be decoded whole."""
        try:
            content = _codec().decode(self.file(index).read_bytes())
            whole = np.frombuffer(content, self._stored_type)
            return whole.reshape(math.prod(self.block), *self.shape)[:count]
        # A garbled header can ask for any amount of memory.
        except (FileNotFoundError, RuntimeError, ValueError, MemoryError, OverflowError):
            return None

    @property
    def _stored_type(self) -> np.dtype:
        return self.dtype.newbyteorder("<")


def is_sound(arrays: Mapping[str, ChunkedArray], index: Index, count: int, known: Values) -> bool:
    """Whether a chunk of `count` members is whole in every array. `known` are its coordinates."""
    status = arrays["status"].read(index, count)
    if status is None or not np.isin(status, _FINISHED).all():
        return False
    has_checksums = arrays["status"].file(index).read_bytes()[_DESCRIPTOR_BYTE] & _CHECKSUM_BIT
    all_failed = np.isin(status, _WITHOUT_RESULTS).all()
    found = {}
    for name, array in arrays.items():
        members = array.read(index, count)
        if members is not None:
            found[name] = members
            continue
        # A failed member's trajectory is finite until it fails.
        may_be_fill = name == "negative" or (all_failed and name not in ("trajectory", *known))
        if has_checksums or not may_be_fill or array.file(index).exists():
            return False
    if not all(np.array_equal(found[name], values) for name, values in known.items()):
        return False
    succeeded = status == Status.SUCCESS
    if has_checksums or not succeeded.any():
        return True
    return _is_consistent({name: members[succeeded] for name, members in found.items()})


def _is_consistent(members: Mapping[str, np.ndarray]) -> bool:
    """Whether the summaries of successful members could have come from one run each."""
    low, high = members["min"], members["max"]
    with np.errstate(all="ignore"):
        slack = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        between = [
            np.isfinite(slack) & (low - slack <= members[name]) & (members[name] <= high + slack)
            for name in ("final", "mean")
        ]
    # A field's rounding noise does not count as negative.
    floor = -_ROUNDING * np.abs(high).max() if low.ndim > 2 else 0
    return bool(np.all(between)) and ("negative" in members or not (low < floor).any())


def _codec() -> Any:
    return require("numcodecs", "zarr").Zstd(checksum=True)
