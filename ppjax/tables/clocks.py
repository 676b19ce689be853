"""Which columns hold the times, where there is more than one: one for each series, or a year,
a month and a day apart."""

import shlex
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ppjax.errors import InputError, shorten
from ppjax.tables.dates import Moments, month_number
from ppjax.tables.headings import TIME_NAMES, matching, stem
from ppjax.tables.table import Table

_YEAR, _MONTH = ("year", "yr"), ("month", "mon", "mo", "mth")
_DAY, _DAY_OF_YEAR = ("day", "day of month"), ("doy", "day of year", "julian day", "yday")


class TimeColumns(NamedTuple):
    """A column of times, or one of years with those that complete it."""

    main: int
    month: int | None = None
    day: int | None = None

    @property
    def columns(self) -> list[int]:
        return [column for column in self if column is not None]

    def moments(self, table: Table, as_dates: bool) -> Moments:
        """A month without a day is a twelfth of a year, unless dates are asked for."""
        if self.month is None and self.day is None:
            return table.moments(self.main)
        years = table.numbers(self.main).tolist()
        months = [1] * len(years) if self.month is None else _months(table, self.month)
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
    return sorted({k for usual in TIME_NAMES for k in matching(usual, free)[1]})


def find_times(
    table: Table,
    name: str | None,
    series: Sequence[tuple[str, int]],
    taken: Collection[int],
    setting: str = "time (--time {})",
) -> list[TimeColumns]:
    """For each series, given as its name and its column. `setting` is how a user names one."""
    found = time_candidates(table, name, taken)
    calendar = _calendar(table, found, taken)
    if calendar and set(found) <= set(calendar.columns):
        return [calendar] * len(series)
    repeated = found if name is not None else _repeated(table, found, series, taken)
    if len(repeated) > 1:
        return [TimeColumns(_to_the_left(table, repeated, *each, setting)) for each in series]
    if len(found := found or repeated) == 1:
        return [TimeColumns(found[0])] * len(series)
    if found:
        raise InputError(
            f"the time could be in {table.listed(found)}. {_advice(table, found, setting)}"
        )
    every = table.listed(range(len(table.headings)))
    raise InputError(
        f"no column of times was found among {every}. Name it, with {setting.format('COLUMN')}."
    )


def _advice(table: Table, found: Sequence[int], setting: str) -> str:
    name = table.reference(found[0])
    return f"Name it, with {setting.format(shlex.quote(name) if '--' in setting else name)}."


def _calendar(table: Table, found: Sequence[int], taken: Collection[int]) -> TimeColumns | None:
    free = ["" if k in taken else heading for k, heading in enumerate(table.headings)]

    def only(names: Sequence[str]) -> int | None:
        columns = {k for name in names for k in matching(name, free)[1]}
        return columns.pop() if len(columns) == 1 else None

    year, month, day = only(_YEAR), only(_MONTH), only(_DAY)
    if year is None or year not in found:
        return None
    dated = table.taken(table.filled(year))
    if not all(isinstance(x, float) and x.is_integer() for x in dated.moments(year)):
        return None
    if month is not None:
        months = [month_number(label) for label in dated.labels(month) if label]
        # Months that are counted on past 12 are a time of their own.
        if months and months.count(None) < len(months) / 4:
            usable = day is not None and _at_most(dated, day, 31)
            return TimeColumns(year, month, day if usable else None)
    day = only(_DAY_OF_YEAR)
    return None if day is None else TimeColumns(year, None, day)


def _at_most(table: Table, column: int, most: int) -> bool:
    return table.is_numeric(column) and not (table.numbers(column) > most).any()


def _months(table: Table, column: int) -> list[int]:
    months = []
    for row, label in enumerate(table.labels(column)):
        if (month := month_number(label)) is None:
            raise InputError(
                f"{table.place(row, column)}: {shorten(label)} is not a month. Write 1 to 12, or "
                "its English name."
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


def _to_the_left(table: Table, times: Sequence[int], name: str, column: int, setting: str) -> int:
    own = {stem(name), stem(table.headings[column])}
    named = [k for k in times if own & set(map(stem, stem(table.headings[k]).split()))]
    if len(named) == 1:
        return named[0]
    left = [k for k in times if k < column]
    # Two side by side, as in "time (h), time (d)", do not belong to a series each.
    if not left or any(k + 1 in times or k + 1 == len(table.headings) for k in times):
        each = " Or name one for each series, as --time STATE=COLUMN." * ("--" in setting)
        raise InputError(
            f"the time could be in {table.listed(times)}. {_advice(table, times, setting)}{each}"
        )
    return left[-1]
