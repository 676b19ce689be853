"""A zip of one JSON header and `.npy` arrays. Reading runs nothing, and trusts no stated size."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping

import numpy as np

from ppjax.errors import InputError
from ppjax.files import PathLike, atomic_path

MAX_FILE_BYTES = 500_000_000
_MAX_HEADER_BYTES = 20_000_000
_HEADER = "surrogate.json"
_ZIP_MARK = b"PK\x03\x04"

# What the zip, JSON and NumPy readers raise on bytes that they do not expect.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    OverflowError,
)
FOREIGN = "not a ppjax surrogate. Give a file that `ppjax surrogate train` wrote."


def damaged(detail: object) -> InputError:
    return InputError(
        f"the surrogate is truncated or damaged ({str(detail)[:200]}). "
        "Copy it again as a binary file, or train it again."
    )


def write_archive(
    path: PathLike, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]
) -> None:
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal surrogates are equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as entry:
                np.lib.format.write_array(entry, np.ascontiguousarray(array), (1, 0), False)


def read_archive(content: bytes) -> tuple[object, dict[str, np.ndarray]]:
    if not content:
        raise damaged("the file is empty")
    if not content.startswith(_ZIP_MARK[: len(content)]):
        raise InputError(FOREIGN)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = {entry.filename: entry for entry in archive.infolist()}
            if _HEADER not in entries:
                raise InputError(FOREIGN)
            total = sum(entry.file_size for entry in entries.values())
            if total > MAX_FILE_BYTES or entries[_HEADER].file_size > _MAX_HEADER_BYTES:
                raise damaged(f"it would unpack to {total:,} bytes")
            arrays = {
                name.removesuffix(".npy"): _array(_unpack(archive, entry))
                for name, entry in entries.items()
                if name.endswith(".npy") and "/" not in name
            }
            return json.loads(_unpack(archive, entries[_HEADER])), arrays
    except InputError:
        raise
    except _UNREADABLE as error:
        raise damaged(error) from None


def _unpack(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise damaged("its compression is unknown")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)


def _array(content: bytes) -> np.ndarray:
    """Unlike `numpy.load`, this never allocates what a header merely claims."""
    file = io.BytesIO(content)
    if np.lib.format.read_magic(file) != (1, 0):
        raise damaged("an array has an unknown layout")
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
    if by_columns or dtype.kind not in "fb":
        raise damaged("an array does not hold plain numbers")
    return np.frombuffer(content, dtype, math.prod(shape), file.tell()).reshape(shape)
