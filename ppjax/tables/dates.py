"""Dates as people write them, and the clocks that turn them into a model's time."""

import calendar
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from jaxtyping import Float

from ppjax.errors import InputError, unknown

_SECONDS = {"weeks": 604_800, "days": 86_400, "hours": 3_600}
UNITS = ("years", *_SECONDS)
# Dates at least this far apart, in days, are taken for a census series.
_SHORTEST_MONTH = 28

_MONTHS = "january february march april may june july august september october november december"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ].{2,35})?")
_CLOCK = re.compile(r"[ ,T]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.IGNORECASE)
_FIELDS = re.compile(r"(\w+)[-/., ]+(\w+)(?:[-/., ]+(\w+))?\.?")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
# As pandas and Python write one.
_DURATION = re.compile(r"(-?\d{1,6}) days?(?:,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?))?")
_LONGEST_DATE = 60
_SECONDS_IN_A_YEAR = 365.25 * 86_400

Moments = Sequence[float] | Sequence[datetime] | Sequence[timedelta]


def date_readings(text: str) -> dict[str, datetime]:
    """The date that `text` is when the "day" and when the "month" is taken to come first."""
    if len(text) > _LONGEST_DATE:
        return {}
    if _ISO.fullmatch(text):
        try:
            return dict.fromkeys(("day", "month"), naive(datetime.fromisoformat(text)))
        except (ValueError, OverflowError):
            pass
    if quarter := _QUARTER.fullmatch(text):
        text = f"{quarter[1]}-{3 * int(quarter[2]) - 2}"
    since_midnight = timedelta()
    if clock := _CLOCK.search(text):
        since_midnight = _since_midnight(clock)
        text = text[: clock.start()]
    found = {}
    for first, (year, month, day) in _layouts(text).items():
        try:
            found[first] = datetime(int(year), int(month), int(day)) + since_midnight
        except (ValueError, OverflowError):
            continue
    return found


def time_of_day(text: str) -> timedelta | None:
    clock = _CLOCK.fullmatch(" " + text[:_LONGEST_DATE])
    return _since_midnight(clock) if clock else None


def _since_midnight(clock: re.Match[str]) -> timedelta:
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return timedelta(0, 3600 * hours + 60 * int(clock[2]) + float(clock[3] or 0))


def _layouts(text: str) -> dict[str, Sequence[str]]:
    """The year, month and day. A year needs four digits, since two leave the century open."""
    match = _FIELDS.fullmatch(_ORDINAL.sub("", text.casefold()))
    fields = [field for field in match.groups() if field] if match else []
    years = [field for field in fields if len(field) == 4 and field.isdecimal()]
    if len(years) != 1:
        return {}
    rest = [field for field in fields if field != years[0]]
    named = [field for field in rest if len(field) >= 3 and field.isalpha()]
    if named:
        rest.remove(named[0])
        rest.insert(0, str(month_number(named[0]) or 0))
    elif len(rest) == 1 and not re.search("[-/]", text):
        return {}
    elif len(rest) == 2 and fields[0] != years[0]:
        day_first: dict[str, Sequence[str]] = {"day": (years[0], rest[1], rest[0])}
        # No country that writes dots puts the month first.
        return day_first if "." in text else day_first | {"month": (years[0], *rest)}
    return dict.fromkeys(("day", "month"), (years[0], *rest, "1")[:3])


def month_number(text: str) -> int | None:
    """The month that is written as 1 to 12, or as three or more letters of its English name."""
    if digits := re.fullmatch(r"0?(1[0-2]|[1-9])(?:[.,]0*)?", text):
        return int(digits[1])
    start = text.casefold().removesuffix(".")
    found = [k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(start)]
    return found[0] if found and len(start) >= 3 else None


def duration(text: str) -> timedelta | None:
    found = _DURATION.fullmatch(text) if len(text) <= _LONGEST_DATE else None
    if not found:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def serial_dates(numbers: np.ndarray) -> list[datetime]:
    """Dates that a spreadsheet left as its counts of days; none unless all could be."""
    if not ((numbers > 10_000) & (numbers < 80_000)).all():
        return []
    return [datetime(1899, 12, 30) + timedelta(days) for days in numbers.tolist()]


def naive(moment: datetime) -> datetime:
    """In UTC if it has a zone, so that all dates can be compared."""
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def on_clock(
    columns: Sequence[Moments], unit: str | None, origin: datetime | None = None
) -> tuple[list[Float[np.ndarray, " row"]], str]:
    """Times on one clock, and its name. Numbers stand as they are, on a clock with no name."""
    each: Sequence[Any] = columns
    firsts = [column[0] for column in columns if len(column)]
    if all(isinstance(first, float) for first in firsts):
        return [np.array(column, float) for column in columns], ""
    if all(isinstance(first, datetime) for first in firsts):
        return _dates_on_clock(each, unit, origin)
    if all(isinstance(first, timedelta) for first in firsts):
        name = checked_unit(unit or "days")
        length = timedelta(seconds=_SECONDS.get(name, _SECONDS_IN_A_YEAR))
        return [np.array([span / length for span in own]) for own in each], name
    raise InputError("the columns of times mix numbers, dates and durations. Use one kind.")


def _dates_on_clock(
    columns: Sequence[Sequence[datetime]], unit: str | None, origin: datetime | None
) -> tuple[list[Float[np.ndarray, " row"]], str]:
    """Without a unit: calendar years for dates a month or more apart, and days for closer ones."""
    dates = [date for own in columns for date in own]
    if unit is None:
        gaps = np.diff(sorted({date.toordinal() for date in dates}))
        unit = "years" if gaps.size and np.median(gaps) >= _SHORTEST_MONTH else "days"
    unit, origin = checked_unit(unit), origin or min(dates)
    if unit == "years":
        return [np.array(list(map(_calendar_year, own))) for own in columns], "calendar years"
    seconds = [np.array([(date - origin).total_seconds() for date in own]) for own in columns]
    name = f"{unit} since {origin.isoformat(' ').removesuffix(' 00:00:00')}"
    return [own / _SECONDS[unit] for own in seconds], name


def _calendar_year(date: datetime) -> float:
    days = 365 + calendar.isleap(date.year)
    return date.year + (date - datetime(date.year, 1, 1)) / timedelta(days)


def checked_unit(unit: object) -> str:
    spelt = str(unit).strip().casefold().removesuffix("s") + "s"
    if spelt not in UNITS:
        raise unknown("time unit", unit, UNITS)
    return spelt


def one_date(value: object) -> datetime:
    """A date given on its own, where no other can show whether the day comes first."""
    found = set(date_readings(str(value)).values())
    if len(found) != 1:
        raise InputError("must be a date written as 2024-03-31.")
    return found.pop()
