"""A table's columns as numbers and as times, or an error that names the row and the column."""

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from jaxtyping import Float

from ppjax.errors import InputError, shorten, unknown
from ppjax.tables.cells import is_missing, proven_marks, readings
from ppjax.tables.dates import TimeScale, date_readings, serial_dates
from ppjax.tables.headings import TIME_NAMES, matching, stem

Cell = str | float | datetime
Column = Float[np.ndarray, " row"]

# Loggers write these for a gap.
_SENTINELS = (-99, -999, -9999, -99999, -99.9, -999.9, -99.99, -999.99)
_ROWS_FOR_EVIDENCE = 1_000


@dataclass(frozen=True)
class Table:
    """Rows as wide as `headings`. `lines` numbers them as the user's editor does."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    lines: Sequence[int]
    # What separated the cells of a text file.
    delimiter: str | None = None
    # The decimal mark, if the user stated it.
    decimal: str | None = None

    def place(self, row: int, column: int) -> str:
        return f"row {self.lines[row]}, column {shorten(self.headings[column])}"

    def find(self, name: str) -> int:
        """The position of the one column that `name` means."""
        _, found = matching(name, self.headings)
        if not found:
            raise unknown("column", name, [shorten(h, 40)[1:-1] for h in self.headings if h])
        if len(found) > 1:
            raise InputError(
                f"{shorten(name)} could mean the columns {self.listed(found)}. "
                "Name one in full, or rename the others."
            )
        return found[0]

    def find_time(self, name: str | None, taken: Collection[int], remedy: str) -> int:
        """The column of times: the one named, or else the only one with a usual heading."""
        if name is not None:
            return self.find(name)
        free = ["" if k in taken else heading for k, heading in enumerate(self.headings)]
        if free.count("t") == 1:
            return free.index("t")
        found = sorted({k for usual in TIME_NAMES for k in matching(usual, free)[1]})
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"the time could be in {self.listed(found)}. {remedy}")
        every = self.listed(range(len(self.headings)))
        raise InputError(f"no column of times was found among {every}. {remedy}")

    def timed_rows(self, time: int, used: Collection[int]) -> tuple["Table", list[int]]:
        """The rows that have a time, and the lines of those left out as notes or totals."""
        timed = [k for k, row in enumerate(self.rows) if _has_digit(row[time])]
        if not timed:
            raise InputError(
                f"column {shorten(self.headings[time])} holds no times. "
                "Add rows of data below the header, or name another column."
            )
        kept, notes = [], []
        for k, row in enumerate(self.rows):
            valued = any(_holds_value(row[column]) for column in used)
            if _has_digit(row[time]) and (valued or is_datum(row[time])):
                kept.append(k)
            elif not valued or (k > timed[-1] and _holds_value(row[time])):
                notes += [self.lines[k]] * any(map(_holds_value, row))
            elif k < timed[0] and not any(is_datum(row[column]) for column in used):
                # A row of units under the header.
                notes.append(self.lines[k])
            else:
                raise InputError(
                    f"{self.place(k, time)}: {shorten(row[time])} is not a time, but the row "
                    "holds values. Fill in its time, or remove the row."
                )
        rows, lines = [self.rows[k] for k in kept], [self.lines[k] for k in kept]
        return Table(self.headings, rows, lines, self.delimiter, self.decimal), notes

    def numbers(self, column: int) -> Column:
        """NaN marks a gap."""
        values = np.array([self._number(row, column) for row in range(len(self.rows))], float)
        coded = np.isin(values, _SENTINELS)
        if coded.any() and not (values[~coded] < values[coded].max() / 2).any():
            row = int(coded.argmax())
            raise InputError(
                f"{self.place(row, column)}: {values[row]:g} looks like a code for a missing "
                "value. Leave the cell empty, or write NA."
            )
        return values

    def times(
        self, column: int, unit: str | None = None, origin: datetime | None = None
    ) -> tuple[Column, TimeScale | None]:
        """Numbers are times as they stand. Dates are put on a clock, which is returned too."""
        if not self.rows or _is_number(self.rows[0][column]):
            numbers = np.array([self._number(k, column) for k in range(len(self.rows))])
            dates = serial_dates(numbers) if stem(self.headings[column]) == "date" else []
            if not dates:
                return numbers, None
        else:
            dates = self._dates(column)
        clock = TimeScale.chosen(dates, unit, origin)
        return np.array([clock.time(date) for date in dates]), clock

    def _number(self, row: int, column: int) -> float:
        cell = self.rows[row][column]
        if not _holds_value(cell):
            return math.nan
        found = readings(cell) if isinstance(cell, str) else {}
        if isinstance(cell, float):
            value = cell
        elif len(set(found.values())) == 1:
            value = found.popitem()[1]
        elif found:
            value = found[self._mark(row, column)]
        else:
            value = math.inf
        if math.isinf(value):
            raise InputError(
                f"{self.place(row, column)}: {shorten(str(cell))} is not a finite number. Write a "
                "number alone, or leave the cell empty if the value is missing."
            )
        return value

    def _mark(self, row: int, column: int) -> str:
        """The decimal mark of a cell such as 1,234, by what its column or the table proves."""
        cell = str(self.rows[row][column])
        if column not in self._marks:
            own = proven_marks(cells[column] for cells in self.rows)
            nearby = (cell for cells in self.rows[:_ROWS_FOR_EVIDENCE] for cell in cells)
            self._marks[column] = {self.decimal} if self.decimal else own or proven_marks(nearby)
        marks = self._marks[column]
        if len(marks) == 1:
            return next(iter(marks))
        if "." in cell and self.delimiter != ";" and (not marks or self.delimiter == ","):
            return "."
        point, comma = readings(cell).values()
        raise InputError(
            f"{self.place(row, column)}: {cell} could be {point:g} or {comma:g}. Say which mark "
            'is the decimal one, with decimal (--decimal) "." or ",".'
        )

    @functools.cached_property
    def _marks(self) -> dict[int, set[str]]:
        return {}

    def _dates(self, column: int) -> list[datetime]:
        orders, found = {"day", "month"}, []
        for row, cells in enumerate(self.rows):
            cell = cells[column]
            options = dict.fromkeys(orders, cell) if isinstance(cell, datetime) else None
            found.append(options or date_readings(str(cell)))
            orders.intersection_update(found[-1])
            if not orders:
                raise InputError(
                    f"{self.place(row, column)}: {shorten(cell)} is not a number, or a date that "
                    "agrees with those above it. Write all dates as 2024-03-31."
                )
        for row, options in enumerate(found):
            if len({options[order] for order in orders}) > 1:
                raise InputError(
                    f"{self.place(row, column)}: {self.rows[row][column]} could have the day or "
                    "the month first, and no other row tells. Write dates as 2024-03-31."
                )
        return [options[min(orders)] for options in found]

    def listed(self, columns: Collection[int]) -> str:
        shown = [shorten(self.headings[k], 40) for k in columns if self.headings[k]]
        return ", ".join(shown[:30]) + ", ..." * (len(shown) > 30)


def _holds_value(cell: Cell) -> bool:
    return not is_missing(cell) if isinstance(cell, str) else cell == cell


def _has_digit(cell: Cell) -> bool:
    return any(map(str.isdecimal, cell)) if isinstance(cell, str) else cell == cell


def _is_number(cell: Cell) -> bool:
    return bool(readings(cell)) if isinstance(cell, str) else isinstance(cell, float)


def is_datum(cell: Cell) -> bool:
    """Whether it is a number or a date."""
    return bool(readings(cell) or date_readings(cell)) if isinstance(cell, str) else cell == cell
