"""What one cell's text can mean: a gap, or a number with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

MARKS = (".", ",")

_LONGEST_NUMBER = 400
_MISSING = re.compile(
    r"[-\u2010-\u2015\u2212._?*]*|#?n\.?/?a\.?|<na>|[+-]?nan|nat|null|\(null\)|\\n|none|missing"
    r"|n\.?/?d\.?|no data|not (?:available|measured|recorded)|unknown",
    re.IGNORECASE,
)
_LOOK_ALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\uff0d": "-", "\uff0e": ".", "\u2019": "'"}
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
_EXCEL_TEXT = re.compile(r'="(.*)"|\'(.*?)\'?')


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*"
    indian = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    digits = rf"(?:{western}|{indian}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eEdD][+-]?\d+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


def tidy(cell: str) -> str:
    """The text without padding, invisible marks, or a spreadsheet's wrappers for text."""
    text = (cell if cell.isascii() else cell.translate(_LOOK_ALIKES)).strip()
    wrapped = _EXCEL_TEXT.fullmatch(text) if text[:1] in ("=", "'") else None
    return (wrapped[1] or wrapped[2] or "").strip() if wrapped else text


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that it allows."""
    if len(text) > _LONGEST_NUMBER:
        return {}
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark in MARKS
        if _NUMBERS[mark].fullmatch(text)
    }


def proven_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some cell cannot be read without: 0.5 proves the point."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and len(found := readings(cell)) == 1:
            marks.update(found)
    return marks
