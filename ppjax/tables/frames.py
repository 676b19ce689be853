"""Tables that are already in memory: data frames, and mappings of columns."""

import decimal
import numbers
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ppjax.errors import InputError, shorten
from ppjax.tables.cells import tidy
from ppjax.tables.dates import naive
from ppjax.tables.layout import check_size, heading_text
from ppjax.tables.table import Cell, Table


def frame_table(frame: Any) -> Table:
    """From pandas (its index included), Polars, xarray, or a mapping. Rows count from 1."""
    columns = [(heading_text(name), _cells(name, column)) for name, column in _columns(frame)]
    lengths = {len(cells) for _, cells in columns}
    if len(lengths) != 1:
        sizes = ", ".join(f"{shorten(name)} has {len(cells)}" for name, cells in columns[:30])
        raise InputError(f"give columns of equal length ({sizes or 'there are none'}).")
    rows = list(zip(*(cells for _, cells in columns), strict=True))
    return Table([name for name, _ in columns], rows, range(1, len(rows) + 1))


def _columns(frame: Any) -> list[tuple[object, Any]]:
    if hasattr(frame, "to_dataframe"):
        frame = frame.to_dataframe()
    if isinstance(frame, Mapping):
        return list(frame.items())
    if hasattr(frame, "reset_index"):
        frame = frame.to_frame() if frame.ndim == 1 else frame
        if any(frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        elif frame.index.dtype.kind in "Mmf" or hasattr(frame.index, "to_timestamp"):
            frame = frame.rename_axis("time").reset_index(allow_duplicates=True)
        elif frame.index.inferred_type == "string":
            frame = frame.rename_axis("name").reset_index(allow_duplicates=True)
        return list(frame.items())
    if hasattr(frame, "columns"):
        return [(name, frame[name]) for name in frame.columns]
    if getattr(getattr(frame, "dtype", None), "names", None):
        return [(name, frame[name]) for name in frame.dtype.names]
    raise InputError(
        f"give a file's path, a data frame or a mapping of columns, not {type(frame).__name__}."
    )


def _cells(name: object, column: Any) -> list[Cell]:
    if np.ma.isMaskedArray(column):
        column = column.tolist()
    array = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if array.ndim != 1:
        raise InputError(f"column {shorten(name)} must be a flat list of values.")
    check_size(len(array), 1)
    return [as_cell(value) for value in array]


def as_cell(value: Any) -> Cell:
    """A library's own number, date, duration or gap, in the kinds that a table holds."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, np.timedelta64):
        value = value.astype("timedelta64[us]").item()
    elif hasattr(value, "asfreq") and hasattr(value, "ordinal"):
        # A period of pandas stands for its start, which `start_time` cannot give before 1677.
        first = value.asfreq("s", "start")
        value = datetime(first.year, first.month, first.day, first.hour, first.minute, first.second)
    elif isinstance(value, bool | np.bool_):
        return str(value)
    elif getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value) if not abs(value) > 1e308 else float("inf")  # type: ignore[operator]
    if isinstance(value, datetime):
        # pandas' NaT is a datetime that differs from itself.
        return naive(value) if value == value else ""
    if isinstance(value, timedelta):
        return timedelta(seconds=value.total_seconds())
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    return "" if value is None else tidy(str(value))
