"""Matching a name to a column's heading, whatever its letter case and units."""

import re
import unicodedata
from collections.abc import Callable, Sequence

TIME_NAMES = (
    *("t", "time", "date", "datetime", "date time", "timestamp", "year", "yr"),
    *("month", "week", "day", "hour", "minute", "generation"),
)

_LONGEST_HEADING = 300
# Units come in brackets, or after a comma or a spaced slash.
_UNITS = re.compile(r"(?<=\S)\s*(?:[(\[{].*|,.*|\s/.*)", re.DOTALL)


def _folded(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text[:_LONGEST_HEADING]).casefold()
    return re.sub(r"[\W_]+", " ", plain).strip()


def _without_units(text: str) -> str:
    return _UNITS.sub("", text[:_LONGEST_HEADING], count=1)


def stem(text: str) -> str:
    """The loosest spelling, which "Rotifers (per ml)" shares with "rotifer"."""
    folded = _folded(_without_units(text))
    return folded.removesuffix("s") if len(folded) > 3 else folded


# From the strictest to the loosest. Each pair spells the name, and the heading.
SPELLINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (str.strip, _without_units),
    (_folded, _folded),
    (lambda name: stem(name) if _without_units(name) == name else _folded(name), stem),
)


def matching(name: str, headings: Sequence[str]) -> tuple[int, list[int]]:
    """How loosely `name` had to be spelt to match any headings, and their positions."""
    for looseness, (spell_name, spell_heading) in enumerate(SPELLINGS):
        wanted = spell_name(name)
        found = [k for k, heading in enumerate(headings) if spell_heading(heading) == wanted]
        if wanted and found:
            return looseness, found
    return len(SPELLINGS), []
