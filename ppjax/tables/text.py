"""Tables in text files, whatever separates their cells."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator

from ppjax.errors import InputError
from ppjax.tables.cells import tidy
from ppjax.tables.layout import (
    HEADER_ROWS,
    MAX_COLUMNS,
    Header,
    Row,
    find_header,
    no_header,
    table_below,
)
from ppjax.tables.table import Table

_DELIMITERS = ("\t", ";", ",", "|")
_CHARACTERS_SEARCHED = 400_000
_END = "\x1e"
_SPACED_CELL = re.compile(r'"([^"]*)"|((?:^[#%] *)?\S+(?: [(\[][^()\[\]]*[)\]])?)')
_TRAILING_COMMENT = re.compile(r"\s#\s.*")


def text_table(text: str, names: Collection[str]) -> Table:
    """The separator is the one under which some row looks most like a header."""
    top = text[:_CHARACTERS_SEARCHED]
    found: dict[str, Header] = {}
    for delimiter in (*_DELIMITERS, " "):
        # Spaces also lie within cells, so they separate only where nothing else does.
        if delimiter == " " and any(h.leads_data and h.names_matched for h in found.values()):
            break
        rows = list(itertools.islice(text_rows(top, delimiter, checked=False), HEADER_ROWS))
        if header := find_header(rows, names):
            found[delimiter] = header
    if not found:
        raise no_header()
    delimiter = max(found, key=lambda key: (found[key].leads_data > 0, found[key][:3]))
    first = -found[delimiter].minus_line
    return table_below(text_rows(text, delimiter, first=first), found[delimiter], delimiter)


def text_rows(
    text: str, delimiter: str, first: int = 1, checked: bool = True, widest: int = MAX_COLUMNS
) -> Iterator[Row]:
    """The rows from the line `first` on. A quoted cell may span lines."""
    lines = map(_without_comment, itertools.islice(io.StringIO(text), first - 1, None))
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            cells = itertools.islice(_SPACED_CELL.finditer(line.strip()), widest + 1)
            yield number, [tidy(cell[1] or cell[2] or "") for cell in cells]
        return
    # The last line ends up inside a cell if a quote is never closed.
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for row in reader:
            if row == [_END]:
                return
            spans_lines = checked and first + reader.line_num > number + 1
            if spans_lines and any(_swallows_rows(cell, delimiter, len(row)) for cell in row):
                raise csv.Error
            yield number, list(map(tidy, row))
            number = first + reader.line_num
    except csv.Error:
        if checked:
            raise InputError(
                f'row {number}: a quote (") is never closed, or a cell is far too long. '
                "Close or remove it."
            ) from None


def _without_comment(line: str) -> str:
    if line.lstrip().startswith("#"):
        return line if line.count('"') % 2 == 0 else line.replace('"', "")
    return _TRAILING_COMMENT.sub("", line) if "#" in line and '"' not in line else line


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    if "\n" not in cell:
        return False
    later = cell.split("\n")[1:]
    return _END in later[-1] or any(
        line[:1].isdigit() and line.count(delimiter) >= max(1, width - 1) for line in later
    )
