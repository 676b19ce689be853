"""Tables that a model file names.

The model file may be a stranger's. So it can name only an ordinary file with a table's suffix, and
an error quotes nothing from a file that lies outside its folder.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ppjax.errors import InputError, shorten
from ppjax.paths import declare_input, user_path

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls")


@contextmanager
def named_table(folder: Path, file: str, sought: str) -> Iterator[Path]:
    """The table's path, to be read within the context. `sought` is what it should hold."""
    path = table_path(folder, file)
    # Here, so that a refusal is not taken below for a fault in the table.
    declare_input(path)
    try:
        yield path
    except InputError:
        if path.resolve().is_relative_to(folder.resolve()):
            raise
        raise InputError(
            f"{shorten(file)} holds no {sought} that can be read. It lies outside "
            "the model's folder, so nothing in it is quoted: put it beside the model to see why."
        ) from None


def table_path(folder: Path, file: str) -> Path:
    spelt = file.replace("\\", "/")
    if "://" in spelt or spelt.startswith("//") or "\0" in spelt:
        raise InputError(f"file: {shorten(file)} is not a local path. Put it beside the model.")
    path = user_path(os.path.join(folder, os.path.expanduser(spelt)))
    for name in (path, Path(os.path.realpath(path))):
        if name.suffix.lower() not in SUFFIXES:
            raise InputError(
                f"file: {shorten(file)} must be a table, with a name that ends in "
                f"{', '.join(SUFFIXES)}, and not a link to anything else."
            )
    # A pipe or a device would never finish being read.
    if not os.path.isfile(path):
        raise InputError(
            f"file: there is no file {shorten(str(path), 200)}. "
            "The path is taken from the model file's folder."
        )
    return path
