"""A table's columns as numbers and as times, or an error that names the row and the column."""

import dataclasses
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Bool, Float

from ppjax.errors import InputError, shorten, unknown
from ppjax.tables.cells import is_missing, proven_marks, readings
from ppjax.tables.dates import Moments, date_readings, duration, serial_dates
from ppjax.tables.headings import matching, stem

Cell = str | float | datetime | timedelta
Column = Float[np.ndarray, " row"]

_POSITION = re.compile(r"#(\d{1,5})")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_BELOW = re.compile(r"[<≤] ?(.+)")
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
    # Where times were columns, the heading that each value in the last column stood under.
    origins: Sequence[str] | None = None
    # The table that these rows were taken from, which still shows how it writes numbers and dates.
    whole: "Table | None" = None

    def taken(self, rows: Sequence[int]) -> "Table":
        return dataclasses.replace(
            self,
            rows=[self.rows[k] for k in rows],
            lines=[self.lines[k] for k in rows],
            origins=None if self.origins is None else [self.origins[k] for k in rows],
            whole=self.whole or self,
        )

    def heading_of(self, row: int, column: int) -> str:
        """What stands above a cell in the user's file."""
        if self.origins is not None and column >= len(self.headings) - 2:
            return self.origins[row]
        return self.headings[column]

    def place(self, row: int, column: int) -> str:
        return f"row {self.lines[row]}, column {shorten(self.heading_of(row, column))}"

    def has(self, name: str) -> bool:
        return bool(self._meant_by(name))

    def _meant_by(self, name: str) -> list[int]:
        position = _POSITION.fullmatch(name.strip())
        if position and name not in self.headings:
            return [int(position[1]) - 1] * (1 <= int(position[1]) <= len(self.headings))
        return matching(name, self.headings)[1]

    def find_all(self, name: str) -> list[int]:
        """The columns that `name` may mean. #3 is the third, whatever its heading."""
        if not (found := self._meant_by(name)):
            raise unknown("column", name, [shorten(h, 40)[1:-1] for h in self.headings if h])
        return found

    def find(self, name: str) -> int:
        """The position of the one column that `name` means."""
        found = self.find_all(name)
        if len(found) > 1:
            raise InputError(
                f"{shorten(name)} could mean the columns {self.listed(found)}. "
                f"Name one, such as {shorten(self.reference(found[0]))}."
            )
        return found[0]

    def reference(self, column: int) -> str:
        """A name that means this column alone."""
        heading = self.headings[column]
        is_clear = matching(heading, self.headings)[1] == [column] and not set(heading) & set("=<>")
        return heading if is_clear and len(heading) < 100 else f"#{column + 1}"

    def labels(self, column: int) -> list[str]:
        return [label_text(row[column]) for row in self.rows]

    def filled(self, column: int) -> list[int]:
        """The rows that hold a number, a date or a duration."""
        return [k for k, row in enumerate(self.rows) if is_datum(row[column])]

    def is_numeric(self, column: int) -> bool:
        """Whether most of its first values are numbers."""
        cells = (row[column] for row in self.rows if _holds_value(row[column]))
        first = itertools.islice(cells, _ROWS_FOR_EVIDENCE)
        kinds = [is_number(c.lstrip("<≤ ") if isinstance(c, str) else c) for c in first]
        return 2 * sum(kinds) > len(kinds)

    def timed_rows(self, time: int, used: Collection[int]) -> tuple[list[int], list[int]]:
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
        return kept, notes

    def numbers(self, column: int) -> Column:
        """NaN marks a gap."""
        values = np.array([self.number(row, column) for row in range(len(self.rows))], float)
        coded = np.isin(values, _SENTINELS)
        if coded.any() and not (values[~coded] < values[coded].max() / 2).any():
            row = int(coded.argmax())
            raise InputError(
                f"{self.place(row, column)}: {values[row]:g} looks like a code for a missing "
                "value. Leave the cell empty, or write NA."
            )
        return values

    def measurements(self, column: int) -> tuple[Column, Bool[np.ndarray, " row"]]:
        """The numbers, and which of them are a detection limit, written as <0.5."""
        limits = [
            _BELOW.fullmatch(c) if isinstance(c := row[column], str) else None for row in self.rows
        ]
        below = np.array([bool(limit and readings(limit[1])) for limit in limits], bool)
        if not below.any():
            return self.numbers(column), below
        rows = [
            [*row[:column], limit[1], *row[column + 1 :]] if limit and is_below else row
            for row, limit, is_below in zip(self.rows, limits, below, strict=True)
        ]
        values = dataclasses.replace(self, rows=rows).numbers(column)
        if (wrong := np.flatnonzero(below & (values <= 0))).size:
            raise InputError(f"{self.place(wrong[0], column)}: a detection limit must be above 0.")
        return values, below

    def moments(self, column: int) -> Moments:
        """A column of times, with no gaps: numbers, dates or durations, as its first cell is."""
        if not self.rows or is_number(self.rows[0][column]):
            numbers = [self.number(k, column) for k in range(len(self.rows))]
            is_date = stem(self.headings[column]) == "date"
            return (is_date and serial_dates(np.array(numbers))) or numbers
        if _as_duration(self.rows[0][column]) is None:
            return self._dates(column)
        durations = []
        for row, cells in enumerate(self.rows):
            if (found := _as_duration(cells[column])) is None:
                raise InputError(
                    f"{self.place(row, column)}: {shorten(cells[column])} is not a duration, as "
                    "those above it are. Write all times as plain numbers."
                )
            durations.append(found)
        return durations

    def number(self, row: int, column: int) -> float:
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
        whole = self.whole or self
        if column not in whole._marks:
            own = proven_marks(cells[column] for cells in whole.rows)
            nearby = (cell for cells in whole.rows[:_ROWS_FOR_EVIDENCE] for cell in cells)
            whole._marks[column] = {self.decimal} if self.decimal else own or proven_marks(nearby)
        marks = whole._marks[column]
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
        for cells in self.whole.rows if self.whole and len(orders) > 1 else ():
            orders = orders.intersection(date_readings(str(cells[column]))) or orders
        for row, options in enumerate(found):
            if len({options[order] for order in orders}) > 1:
                raise InputError(
                    f"{self.place(row, column)}: {self.rows[row][column]} could have the day or "
                    "the month first, and no other row tells. Write dates as 2024-03-31."
                )
        return [options[min(orders)] for options in found]

    def listed(self, columns: Collection[int]) -> str:
        """A heading that is empty, or shared, is told apart by its position."""
        shown = []
        for k in list(columns)[:30]:
            heading = self.headings[k]
            if heading or len(columns) == 1:
                position = f" (#{k + 1})" * (not heading or self.headings.count(heading) > 1)
                shown.append(shorten(heading, 40) + position)
        return ", ".join(shown) + ", ..." * (len(columns) > 30)


def label_text(cell: Cell) -> str:
    """A cell as a name, on one line and with nothing that a terminal would act on."""
    if isinstance(cell, float):
        return f"{cell:.15g}" if cell == cell else ""
    text = cell if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _CONTROLS.sub(" ", text))
    return " ".join(text.split())


def _as_duration(cell: Cell) -> timedelta | None:
    if isinstance(cell, str):
        return duration(cell)
    return cell if isinstance(cell, timedelta) else None


def _holds_value(cell: Cell) -> bool:
    return not is_missing(cell) if isinstance(cell, str) else cell == cell


def _has_digit(cell: Cell) -> bool:
    return any(map(str.isdecimal, cell)) if isinstance(cell, str) else cell == cell


def is_number(cell: Cell) -> bool:
    return bool(readings(cell)) if isinstance(cell, str) else isinstance(cell, float)


def is_datum(cell: Cell) -> bool:
    """Whether it is a number, a date or a duration."""
    if not isinstance(cell, str):
        return cell == cell
    return bool(readings(cell) or date_readings(cell)) or duration(cell) is not None
