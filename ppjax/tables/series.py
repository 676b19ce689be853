"""One measured series from a table that a model file names."""

from datetime import datetime
from pathlib import Path

import numpy as np

from ppjax.errors import InputError, located, shorten
from ppjax.tables.beside import named_table
from ppjax.tables.clocks import TimeColumns, find_times
from ppjax.tables.dates import on_clock
from ppjax.tables.reading import read_table
from ppjax.tables.table import Column, Table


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
    """The times, in order, and the values. Rows with a gap are left out."""
    with named_table(folder, file, f"series {shorten(column)}") as path:
        table = read_table(path, [column, time or ""], sheet=sheet, decimal=decimal)
        with located(str(path)):
            return _series(table, column, time, unit, origin)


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
