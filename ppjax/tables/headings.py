"""Matching a name to a column's heading, whatever its letter case and units."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from ppjax.tables.dates import date_readings

TIME_NAMES = (
    *("t", "time", "date", "datetime", "date time", "timestamp", "year", "yr"),
    *("month", "week", "day", "hour", "minute", "generation"),
)

_LONGEST_HEADING = 300
# Each of a community's names is set against each heading.
_REMEMBERED = 8192
# As 2001, or as R and the World Bank write it: X2001, 2001 [YR2001].
_YEAR = re.compile(
    r"(?:x|y|yr|year)?[ _]?(1[5-9]\d\d|2[01]\d\d)(?:[.,]0+| \[\w+\])?", re.IGNORECASE
)
_FEWEST_TIMES_ACROSS = 3
_LISTED = re.compile(r"(?:\[[^\[\]]*\]|[^,])+")
# Units come in brackets, or after a comma or a spaced slash.
_UNITS = re.compile(r"(?<=\S)\s*(?:[(\[{].*|,.*|\s/.*)", re.DOTALL)


def name_list(text: str) -> list[str]:
    """The names between commas. A comma within brackets, as in `A[0,1]`, separates nothing."""
    return [name.strip() for name in _LISTED.findall(text) if name.strip()]


@functools.lru_cache(maxsize=_REMEMBERED)
def _folded(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text[:_LONGEST_HEADING]).casefold()
    return re.sub(r"[\W_]+", " ", plain).strip()


@functools.lru_cache(maxsize=_REMEMBERED)
def _without_units(text: str) -> str:
    return _UNITS.sub("", text[:_LONGEST_HEADING], count=1)


def _element(text: str) -> str:
    """`x[0]` of "x[0] (mg)", in which the first bracket holds no unit."""
    return text[: text.find("]") + 1]


def label_key(label: str) -> str:
    """What spellings of one label share. Signs count, since N+ and N- are two."""
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")


def stem(text: str) -> str:
    """The loosest spelling, which "Rotifers (per ml)" shares with "rotifer"."""
    folded = _folded(_without_units(text))
    return folded.removesuffix("s") if len(folded) > 3 else folded


# From the strictest to the loosest. Each pair spells the name, and the heading.
SPELLINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (str.strip, _without_units),
    (str.strip, _element),
    (_folded, _folded),
    (lambda name: stem(name) if _without_units(name) == name else _folded(name), stem),
)


def heading_times(headings: Sequence[str]) -> dict[int, str]:
    """By position, the years or else the dates that head columns, if they are a series."""
    years = {k: found[1] for k, text in enumerate(headings) if (found := _YEAR.fullmatch(text))}
    if len(years) >= _FEWEST_TIMES_ACROSS:
        ordered = sorted(set(years.values()))
        return years if list(years.values()) in (ordered, ordered[::-1]) else {}
    dates = {k: text for k, text in enumerate(headings) if date_readings(text)}
    return dates if len(set(dates.values())) == len(dates) >= _FEWEST_TIMES_ACROSS else {}


def matching(name: str, headings: Sequence[str]) -> tuple[int, list[int]]:
    """How loosely `name` had to be spelt to match any headings, and their positions."""
    for looseness, (spell_name, spell_heading) in enumerate(SPELLINGS):
        wanted = spell_name(name)
        found = [k for k, heading in enumerate(headings) if spell_heading(heading) == wanted]
        if wanted and found:
            return looseness, found
    return len(SPELLINGS), []


def matching_any(names: Iterable[str], headings: Sequence[str]) -> set[int]:
    """The positions of the headings that match one of the names."""
    return {k for name in names for k in matching(name, headings)[1]}
