"""Finding the header among the titles, notes and comments that people put above it."""

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from ppjax.errors import InputError
from ppjax.tables.headings import TIME_NAMES, heading_times, stem
from ppjax.tables.table import Cell, Table, is_datum, label_text

MAX_ROWS = 500_000
MAX_COLUMNS = 2_000
MAX_CELLS = 5_000_000
# The header must lie within this many rows of the top.
HEADER_ROWS = 500

_COMMENT_MARKS = ("#", "%", "//")
_DATA_SEEN = 3

# A row's line number, and its cells.
Row = tuple[int, Sequence[Cell]]


class Header(NamedTuple):
    """How much a row looks like the header. The greatest wins."""

    names_matched: int
    # 2 if data follow at once, and 1 if a row of units may lie between.
    leads_data: int
    is_not_comment: bool
    minus_line: int


def find_header(rows: Sequence[Row], names: Collection[str]) -> Header | None:
    """The likeliest header, given the names that the caller will look for."""
    wanted = {stem(name) for name in (*names, *TIME_NAMES)}
    plain = [(line, cells[:MAX_COLUMNS]) for line, cells in rows if _width(cells)]
    best, best_width, data_seen, has_times_across = None, 0, 0, False
    for position, (line, cells) in enumerate(plain):
        words = [cell for cell in cells if isinstance(cell, str) and cell and not is_datum(cell)]
        is_below_header = best and best.leads_data and best_width >= _width(cells) - 1
        if not (is_below_header or is_comment(cells)) and _has_times_across(cells, words):
            leads = 2 * any(_is_data(row) for _, row in plain[position + 1 : position + 3])
            best, best_width, has_times_across = Header(1, leads, True, -line), _width(cells), True
            continue
        if len(words) < 2 or (has_times_across and _is_data(cells)):
            data_seen += _is_data(cells)
            if best and best.names_matched > 1 and data_seen >= _DATA_SEEN:
                break
            continue
        below = [row for _, row in plain[position + 1 : position + 20] if not is_comment(row)]
        leads = next((2 - k for k, row in enumerate(below[:2]) if _is_data(row)), 0)
        if is_comment(cells) and (leads < 2 or len(below[0]) != len(_uncommented(cells))):
            continue
        matched = len(wanted.intersection(stem(word.lstrip("#%/ ")) for word in words))
        header = Header(matched, leads, not is_comment(cells), -line)
        if not best or header > best:
            best, best_width = header, _width(cells)
    return best


def _width(cells: Sequence[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _has_times_across(cells: Sequence[Cell], words: Sequence[str]) -> bool:
    """Whether the row holds years or dates, and beside them only words."""
    times = heading_times([heading_text(cell) for cell in cells])
    return bool(times) and all(k in times or c == "" or c in words for k, c in enumerate(cells))


def table_below(rows: Iterable[Row], header: Header, delimiter: str | None = None) -> Table:
    """The table under a header, without its empty rows, comments and repeats of the header."""
    headings: list[str] = []
    body: list[Row] = []
    for line, cells in rows:
        if line == -header.minus_line:
            headings = [heading_text(cell) for cell in _uncommented(cells)]
        elif headings and any(cell != "" for cell in cells) and not is_comment(cells):
            body += [(line, cells)] * (list(cells[: len(headings)]) != headings)
        check_size(len(body), max(len(headings), len(cells)))
    if body and all(_is_numbered(k, row, len(headings)) for k, (_, row) in enumerate(body, 1)):
        headings.insert(0, "")
    width = len(headings)
    for line, cells in body if delimiter else ():
        if any(cell != "" for cell in cells[width:]) or (delimiter == " " and len(cells) < width):
            raise InputError(
                f"row {line} has {len(cells)} cells, but the header in row {-header.minus_line} "
                f"has {width}. Give each column a heading and each gap an NA, and put quotes "
                "around any cell that holds the separator, such as a decimal comma."
            )
    padded = [[*cells[:width], *[""] * (width - len(cells))] for _, cells in body]
    return Table(headings, padded, [line for line, _ in body], delimiter)


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"the table passes the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or "
            f"{MAX_CELLS:,} cells. Keep only those that are needed."
        )


def no_header() -> InputError:
    return InputError(
        "no header was found. Put a row of column names, such as year,hare,lynx, above the "
        "data, separated by commas, semicolons or tabs."
    )


def heading_text(cell: object) -> str:
    return label_text(cell if isinstance(cell, float | datetime) else str(cell))


def is_comment(cells: Sequence[Cell]) -> bool:
    first = cells[0] if cells else ""
    # A spreadsheet's #N/A is a gap in a row of data.
    return isinstance(first, str) and first.startswith(_COMMENT_MARKS) and first != "#N/A"


def _uncommented(cells: Sequence[Cell]) -> list[Cell]:
    """NumPy writes its header as a comment. A lone # heads a column of row numbers."""
    if not is_comment(cells) or cells[0] == "#":
        return list(cells)
    return [str(cells[0]).lstrip("#%/ "), *cells[1:]]


def _is_data(cells: Sequence[Cell]) -> bool:
    return len(cells) > 1 and any(map(is_datum, cells))


def _is_numbered(position: int, cells: Sequence[Cell], width: int) -> bool:
    """R numbers its rows, and gives the numbers no heading."""
    return len(cells) == width + 1 and cells[0] == str(position) and cells[-1] != ""
