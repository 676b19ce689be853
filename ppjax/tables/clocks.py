"""Which columns hold the times: one for all, one for each series, or several parts of a date."""

import re
import shlex
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ppjax.errors import InputError, shorten
from ppjax.tables.dates import Moments, month_number, time_of_day
from ppjax.tables.headings import TIME_NAMES, matching_any, stem
from ppjax.tables.table import Table

_YEAR, _MONTH = ("year", "yr"), ("month", "mon", "mo", "mth")
_DAY, _DAY_OF_YEAR = ("day", "day of month"), ("doy", "day of year", "julian day", "yday")
# Headings that do not make a time alone, but can be a part of one.
_PARTS = (*_MONTH, *_DAY, *_DAY_OF_YEAR, "season", "quarter")
_ROWS_LOOKED_AT = 50
_BRACKETED = re.compile(r"[(\[]([^()\[\]]+)[)\]]")


class TimeColumns(NamedTuple):
    """A column of times, with any that complete it: of years, or of dates."""

    main: int
    month: int | None = None
    day: int | None = None
    hour: int | None = None

    @property
    def columns(self) -> list[int]:
        return [column for column in self if column is not None]

    def moments(self, table: Table, as_dates: bool) -> Moments:
        """A month without a day is a twelfth of a year, unless dates are asked for."""
        if self.hour is not None:
            return _with_hours(table, self._replace(hour=None).moments(table, True), self.hour)
        if self.month is None and self.day is None:
            return table.moments(self.main)
        years = table.numbers(self.main).tolist()
        months = [1] * len(years) if self.month is None else _months(table, self.month, self.main)
        if self.day is None and not as_dates:
            return [year + (month - 1) / 12 for year, month in zip(years, months, strict=True)]
        days = [1.0] * len(years) if self.day is None else table.numbers(self.day).tolist()
        dates = []
        for row, (year, month, day) in enumerate(zip(years, months, days, strict=True)):
            try:
                date = datetime(int(year), month, 1) + timedelta(day - 1)
                if date.year != year or (self.month is not None and date.month != month):
                    raise ValueError
            except (ValueError, OverflowError):
                raise InputError(
                    f"{table.place(row, self.columns[-1])}: with its year, this makes no date. "
                    "Correct it, or fill it in."
                ) from None
            dates.append(date)
        return dates


def time_candidates(table: Table, name: str | None, taken: Collection[int]) -> list[int]:
    """The columns that `name` may mean, or else those with a usual heading."""
    if name is not None:
        return table.find_all(name)
    free = ["" if k in taken else heading for k, heading in enumerate(table.headings)]
    if "t" in free:
        return [k for k, heading in enumerate(free) if heading == "t"]
    return sorted(matching_any(TIME_NAMES, free))


def time_parts(table: Table, columns: Collection[int]) -> list[int]:
    """Those of `columns` whose heading is that of a time, or of a part of one."""
    return sorted(matching_any((*TIME_NAMES[1:], *_PARTS), table.headings).intersection(columns))


def find_times(
    table: Table,
    name: str | None,
    series: Sequence[tuple[str, int]],
    taken: Collection[int],
    setting: str = "time (--time {})",
) -> list[TimeColumns]:
    """The times of each series, given as (name, column). `setting` is how a user names them."""
    found = time_candidates(table, name, taken)
    if name is None and not found:
        found = _dated(table, taken)
    # A column that is named by its position stands alone.
    calendar = None if re.fullmatch(r"#\d+", name or "") else _calendar(table, found, taken)
    if calendar and set(found) <= set(calendar.columns):
        return [calendar] * len(series)
    repeated = found if name is not None else _repeated(table, found, series, taken)
    if len(repeated) > 1 and not _differ_in_units(table, repeated, series):
        values = [column for _, column in series]
        own = [_own_times(table, repeated, values, *each) for each in series]
        if None not in own:
            return [TimeColumns(column) for column in own if column is not None]
    if len(found := found or repeated) == 1:
        return [TimeColumns(found[0])] * len(series)
    if found:
        each = " Or name one for each series, as --time STATE=COLUMN."
        raise InputError(
            f"the time could be in {table.listed(found)}. {_advice(table, found, setting)}"
            + each * ("--" in setting and len(series) > 1)
        )
    every = table.listed(range(len(table.headings)))
    raise InputError(
        f"no column of times was found among {every}. Name it, with {setting.format('COLUMN')}."
    )


def _advice(table: Table, found: Sequence[int], setting: str) -> str:
    name = table.reference(max(found, key=lambda k: len(set(table.labels(k)))))
    return f"Name it, with {setting.format(shlex.quote(name) if '--' in setting else name)}."


def _calendar(table: Table, found: Sequence[int], taken: Collection[int]) -> TimeColumns | None:
    free = ["" if k in taken else heading for k, heading in enumerate(table.headings)]

    def only(names: Sequence[str]) -> int | None:
        columns = matching_any(names, free)
        return columns.pop() if len(columns) == 1 else None

    year, month, day, hour = only(_YEAR), only(_MONTH), only(_DAY), only(("time", "time of day"))
    top = table.taken(range(min(len(table.rows), _ROWS_LOOKED_AT)))
    if hour is not None and all(time_of_day(label) is None for label in top.labels(hour)):
        hour = None
    if hour is not None and (date := only(("date",))) in found:
        return TimeColumns(date, hour=hour)  # type: ignore[arg-type]
    count = only(_DAY_OF_YEAR)
    if year is None or year not in found or (month is None and count is None):
        return None
    dated = table.taken(table.filled(year))
    if not all(isinstance(x, float) and x.is_integer() for x in dated.moments(year)):
        return None
    if month is None or not _holds_months(dated, month):
        return None if count is None else TimeColumns(year, None, count, hour)
    if day is None or not _at_most(dated, day, 31):
        return TimeColumns(year, month)
    return TimeColumns(year, month, day, hour)


def _dated(table: Table, taken: Collection[int]) -> list[int]:
    """The columns of dates or durations, whatever their headings."""
    top = table.taken(range(min(len(table.rows), _ROWS_LOOKED_AT)))
    free = (k for k in range(len(table.headings)) if k not in taken)
    return [k for k in free if 2 * len(top.filled(k)) > len(top.rows) and not top.is_numeric(k)]


def _holds_months(table: Table, column: int) -> bool:
    """Months that are counted on past 12 are a time of their own."""
    labels = [label for label in table.labels(column) if label]
    counts = [int(label) for label in labels if re.fullmatch(r"[0-9]{1,6}", label)]
    if len(counts) == len(labels) and {12, 13} <= {*counts} and max(counts) > 13:
        return False
    return 2 * sum(month_number(label) is not None for label in labels) > len(labels)


def _with_hours(table: Table, dates: Moments, column: int) -> list[datetime]:
    moments = []
    for row, (date, label) in enumerate(zip(dates, table.labels(column), strict=True)):
        if (since := time_of_day(label)) is None or not isinstance(date, datetime):
            raise InputError(
                f"{table.place(row, column)}: {shorten(label)} and its date make no time. Write "
                "them as 2024-03-31 and 14:30."
            )
        moments.append(date + since)
    return moments


def _at_most(table: Table, column: int, most: int) -> bool:
    return table.is_numeric(column) and not (table.numbers(column) > most).any()


def _months(table: Table, column: int, year: int) -> list[int]:
    months = []
    for row, label in enumerate(table.labels(column)):
        if (month := month_number(label)) is None:
            raise InputError(
                f"{table.place(row, column)}: {shorten(label)} is not a month. Write 1 to 12, or "
                f"its English name; or read the years alone, with time (--time '#{year + 1}')."
            )
        months.append(month)
    return months


def _repeated(
    table: Table, found: Sequence[int], series: Sequence[tuple[str, int]], taken: Collection[int]
) -> list[int]:
    """Columns that are one heading over again: time and time, time.1, or time_prey."""
    names = {stem(text) for name, k in series for text in (name, table.headings[k])}
    words = {k: stem(table.headings[k]) for k in found}
    for column, heading in enumerate(table.headings):
        for usual in TIME_NAMES if column not in taken else ():
            parts = stem(heading).split()
            for word, rest in ((parts[:1], parts[1:]), (parts[-1:], parts[:-1])):
                tag = " ".join(rest)
                if tag and stem(word[0]) == usual and (tag.isdecimal() or stem(tag) in names):
                    words[column] = usual
    return sorted(words) if len(set(words.values())) == 1 else []


def _differ_in_units(table: Table, times: Sequence[int], series: Sequence[tuple[str, int]]) -> bool:
    names = {stem(text) for name, k in series for text in (name, table.headings[k])}
    units = {stem(text) for k in times for text in _BRACKETED.findall(table.headings[k][:300])}
    return len(units - names) > 1


def _own_times(
    table: Table, times: Sequence[int], values: Collection[int], name: str, column: int
) -> int | None:
    own = {stem(name), stem(table.headings[column])}
    named = [k for k in times if own & set(map(stem, stem(table.headings[k]).split()))]
    if len(named) == 1:
        return named[0]
    # Every column of times stands after a series, and the last has none to its right.
    if all(k - 1 in values for k in times) and column + 1 in times and max(values) < max(times):
        return column + 1
    left = [k for k in times if k < column]
    # Two side by side, or one with nothing after it, do not belong to a series each.
    if not left or any(k + 1 in times or k + 1 == len(table.headings) for k in times):
        return None
    return left[-1]
