"""Reading text as people save it, and writing files atomically."""

import codecs
import collections
import csv
import os
import secrets
import shutil
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ppjax.errors import InputError, warn
from ppjax.paths import PathLike as PathLike
from ppjax.paths import declare_input, declare_output, real_path, user_path

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

_ROWS_AT_ONCE = 10_000

# UTF-32 first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    source = user_path(path)
    declare_input(source)
    try:
        with open(source, "rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > limit:
        raise InputError(f"{path}: larger than the limit of {limit:,} bytes. Use a smaller file.")
    return content


def read_text(path: PathLike, limit: int) -> str:
    """A text file in any usual encoding, with its line ends made `\\n`."""
    content = read_bytes(path, limit)
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(f"{path} is not UTF-8 and was read as Windows-1252. Save it as UTF-8.")
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as plain UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte of mostly Latin text.
    head = content[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 and 0 not in head[1 - offset :: 2]:
            return encoding
    return "utf-8"


def check_writable(path: PathLike, *suffixes: str) -> Path:
    """Refuse an output file that must not be written, before any work is spent on it."""
    target = _named(path, suffixes)
    _check_file(target)
    declare_output(target)
    return target


def check_folder(path: PathLike, *suffixes: str) -> Path:
    """Refuse an output folder that must not be written, or that holds anything read-only."""
    target = _named(path, suffixes)
    real = _check_place(target)
    if real.exists() and not real.is_dir():
        raise InputError(f"{path}: is a file, where a folder is needed. Choose another name.")
    declare_output(target)
    for folder, folders, files in os.walk(real):
        for name in (*folders, *files):
            _check_permission(os.path.join(folder, name))
    return target


def _named(path: PathLike, suffixes: tuple[str, ...]) -> Path:
    target = user_path(path)
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    return target


def _check_file(path: PathLike) -> Path:
    real = _check_place(path)
    if real.exists() and not real.is_file():
        kind = "a folder" if real.is_dir() else "a device or a pipe"
        raise InputError(f"{path}: is {kind}. Name a file.")
    return real


def _check_place(path: PathLike) -> Path:
    real = real_path(path)
    try:
        real.stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Check the path.") from None
    _check_permission(user_path(path))
    folder = real if real.is_dir() else next(place for place in real.parents if place.exists())
    if not folder.is_dir() or _is_read_only(folder):
        cause = "is read-only" if folder.is_dir() else "is a file"
        raise InputError(f"{path}: cannot write in {folder}, which {cause}. Choose another folder.")
    return real


def _check_permission(path: PathLike) -> None:
    if _is_read_only(path):
        raise InputError(f"{path}: is read-only. Choose another output, or make it writable.")


def _is_read_only(path: PathLike) -> bool:
    """Judge by its mode too, since root may write anything, and a rename asks nothing."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    # Windows marks ordinary folders so, and means nothing by it.
    marked = not mode & stat.S_IWUSR and not (os.name == "nt" and stat.S_ISDIR(mode))
    return marked or not os.access(path, os.W_OK)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is completely written."""
    target = _check_file(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # The suffix that was asked for chooses a format, whatever a link points to.
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{Path(path).suffix}")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a file atomically."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    write_bytes(path, text.encode())


def write_figure(path: PathLike, figure: "Figure") -> None:
    """Write a figure atomically, in the format that its suffix names."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=130)


def check_headings(names: Iterable[str]) -> None:
    """Refuse a table in which one column would hide another."""
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise InputError(f"two columns of the table would be called {name}. Rename one.")


def write_csv(path: PathLike, columns: Mapping[str, "np.ndarray"]) -> None:
    """Write equally long columns atomically, at full precision."""
    with atomic_path(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            parts = (column[first : first + _ROWS_AT_ONCE] for column in columns.values())
            writer.writerows(zip(*map(_cells, parts), strict=True))


def _cells(column: "np.ndarray") -> Iterable[object]:
    return map(_as_text, column.tolist()) if column.dtype.kind in "OU" else column.tolist()


def _as_text(cell: object) -> object:
    """Quote text that starts like a formula, which a spreadsheet would run."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
