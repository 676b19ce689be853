"""One measured series from a table that a model file names."""

import os
from datetime import datetime
from pathlib import Path

import numpy as np

from ppjax.errors import InputError, located, shorten
from ppjax.paths import declare_input, user_path
from ppjax.tables.clocks import TimeColumns, find_times
from ppjax.tables.dates import on_clock
from ppjax.tables.reading import read_table
from ppjax.tables.table import Column, Table

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls")


def read_series(
    folder: Path,
    file: str,
    column: str,
    time: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    unit: str = "years",
    origin: datetime | None = None,
) -> tuple[Column, Column]:
    """The times, in order, and the values. Rows with a gap are left out.

    The model file may be a stranger's. So it can name only an ordinary file with a table's
    suffix, and an error quotes nothing from a file that lies outside `folder`.
    """
    path = _table_path(folder, file)
    # Here, so that a refusal is not taken below for a fault in the table.
    declare_input(path)
    try:
        table = read_table(path, [column, time or ""], sheet=sheet, decimal=decimal)
        with located(str(path)):
            return _series(table, column, time, unit, origin)
    except InputError:
        if path.resolve().is_relative_to(folder.resolve()):
            raise
        raise InputError(
            f"{shorten(file)} holds no series {shorten(column)} that can be read. It lies outside "
            "the model's folder, so nothing in it is quoted: put it beside the model to see why."
        ) from None


def _table_path(folder: Path, file: str) -> Path:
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


def _series(
    table: Table, column: str, time: str | None, unit: str, origin: datetime | None
) -> tuple[Column, Column]:
    position = table.find(column)
    clock = find_times(table, time, [(column, position)], [position], 'time = "{}"')[0]
    table = table.taken(table.timed_rows(clock.main, [position])[0])
    if time is not None and len(set(table.labels(clock.main))) == len(table.rows):
        # The column that was named tells the rows apart, so no month or hour is added to it.
        clock = TimeColumns(clock.main)
    (times,), _ = on_clock([clock.moments(table, unit != "years")], unit, origin)
    values = table.numbers(position)
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(times[rows], kind="stable")]
    repeats = np.diff(times[rows]) == 0
    for earlier, later in zip(rows[:-1][repeats], rows[1:][repeats], strict=True):
        if values[earlier] != values[later]:
            raise InputError(
                f"{table.place(later, position)}: row {table.lines[earlier]} has the same time "
                "and another value. An input has one value at a time: keep one row."
            )
    rows = np.delete(rows, np.flatnonzero(repeats))
    return times[rows], values[rows]
