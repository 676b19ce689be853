"""Telling a matrix's numbers from what surrounds them: titles, notes and the names of species."""

import collections
import itertools
import re
from collections.abc import Mapping, Sequence

from ppjax.errors import InputError
from ppjax.tables.cells import is_missing
from ppjax.tables.headings import matching, stem
from ppjax.tables.layout import Row
from ppjax.tables.selection import TOTAL
from ppjax.tables.table import Cell, Table, is_number, label_text

# The names along "rows" and along "columns". A list is empty where there are none.
Labels = dict[str, list[str]]

_CORNERS = set(map(stem, ("", "species", "id", "name", "index", "label", "row", "Unnamed: 0")))
_BROKEN = re.compile(r"#[A-Z/0]+[!?]|(?i:[+-]?inf(?:inity)?)")


def holds_values(cells: Sequence[Cell]) -> bool:
    """Whether the row holds numbers, or else gaps and errors where they should be."""
    return any(map(is_number, cells)) or not any(map(_is_word, cells[1:] or cells))


def is_broken(cell: Cell) -> bool:
    """What a program writes for a number that it could not compute."""
    return _BROKEN.fullmatch(str(cell)) is not None


def without_margins(rows: Sequence[Row], column: str | None) -> tuple[Table, Labels]:
    """The cells that must be numbers: all, or those of one `column`."""
    above, body = _split(rows)
    indent = min(next(k for k, c in enumerate(cells) if c != "") for _, cells in body)
    body = [(line, cells[indent:]) for line, cells in body]
    header = _header([cells[indent:] for _, cells in above], body, column)
    if header is None and len(body) > 1 and _is_header(body):
        header, body = body[0][1], body[1:]
    width = _width(body, header)
    cells = [[*row, *[""] * (width - len(row))] for _, row in body]
    names = [""] * (width - len(header or ())) + list(map(label_text, header or ()))
    first = [row[0] for row in cells]
    has_labels = width > 1 and _are_labels(first, names[0] if header else None, cells, column)
    row_names = list(map(label_text, first)) if has_labels else []
    headings = [name or f"#{k + indent + 1}" for k, name in enumerate(names)]
    start, stop = int(has_labels), width
    if column is not None:
        start = Table(headings, (), ()).find(column)
        stop = start + 1
    # Remarks or names on the right, and totals.
    while stop > start + 1:
        last = [row[stop - 1] for row in cells]
        if any(map(_is_word, last)) and not any(map(is_number, last)):
            row_names = row_names or list(map(label_text, last))
        elif not TOTAL.fullmatch(names[stop - 1]):
            break
        stop -= 1
    if len(row_names) > 1 and TOTAL.fullmatch(row_names[-1]):
        row_names, cells, body = row_names[:-1], cells[:-1], body[:-1]
    labels = {"rows": row_names, "columns": names[start:stop] if header else []}
    lines = [line for line, _ in body]
    return Table(headings[start:stop], [row[start:stop] for row in cells], lines), labels


def check_aligned(labels: Mapping[str, Labels]) -> None:
    """Elements pair up by position, so the same names must come in one order everywhere."""
    lists = {
        tuple(re.sub(r"[\W_]+|^x(?=\d+$)", "", name.casefold()) for name in names): (axis, key)
        for key, own in reversed(list(labels.items()))
        for axis, names in reversed(own.items())
    }
    for one, other in itertools.combinations(reversed(lists), 2):
        if not len(one) == len(other) == len(set(one)) or (_counts(one) and _counts(other)):
            continue
        shared = set(one).intersection(other)
        moved = [k for k, name in enumerate(one) if name in shared and name != other[k]]
        if moved and 2 * len(shared) > len(one):
            raise InputError(
                "the {} of {} and the {} of {} ".format(*lists[one], *lists[other])
                + f"have the same names in different orders, from name number {moved[0] + 1} on. "
                "Elements are paired by position, not by name. Sort them alike."
            )


def _split(rows: Sequence[Row]) -> tuple[Sequence[Row], Sequence[Row]]:
    """What stands above the values, and their rows. Notes below them are dropped."""
    valued = [holds_values(cells) for _, cells in rows]
    if not any(valued):
        raise InputError(
            "no numbers were found. Write a row of the matrix on each line, separated by commas, "
            "semicolons, tabs or spaces."
        )
    widths = collections.Counter(len(cells) for _, cells in itertools.compress(rows, valued))
    width = max(widths, key=lambda own: (widths[own], own))
    # A title may have a number in it too, but it begins with a word and is of another width.
    top = next(
        k
        for k, (_, cells) in enumerate(rows)
        if valued[k] and (len(cells) == width or not _is_word(cells[0]))
    )
    while top and valued[top - 1] and not _is_prose(rows[top - 1][1]):
        top -= 1
    end = len(rows)
    while end > top + 1 and _is_prose(rows[end - 1][1]):
        end -= 1
    return rows[:top], rows[top:end]


def _is_word(cell: Cell) -> bool:
    return not (is_number(cell) or is_missing(str(cell)) or is_broken(cell))


def _is_prose(cells: Sequence[Cell]) -> bool:
    """Whether it is a sentence, and not a name with its numbers or one that has lost them."""
    words = " ".join(str(cell) for cell in cells[:50] if _is_word(cell))
    is_text = len(words.split()) > 2 or ":" in words
    return is_text and (_is_word(cells[1]) if len(cells) > 1 else _is_word(cells[0]))


def _header(
    above: Sequence[Sequence[Cell]], body: Sequence[Row], column: str | None
) -> Sequence[Cell] | None:
    """The nearest row above that is as wide as the values, or lacks only the corner."""
    for cells in reversed(above if column else ()):
        if matching(str(column), list(map(label_text, cells)))[1] and len(cells) > 1:
            return cells
    widest = max(len(cells) for _, cells in body)
    fitting = [cells for cells in above[-2:] if 0 <= widest - len(cells) <= 1]
    if len(fitting) == 2 and len(fitting[0]) == widest == 2 and not _is_prose(fitting[1][:1]):
        corners = [stem(label_text(cells[0])) in _CORNERS for cells in fitting]
        if len(fitting[1]) == 1 or corners == [True, False]:
            raise InputError(f"the row above row {body[0][0]} has a name but no number. Add it.")
    # One word over two columns is a title, unless R has numbered the rows.
    if not fitting or (len(fitting[-1]) == 1 < widest and not _counts([c[0] for _, c in body])):
        return None
    return fitting[-1]


def _is_header(body: Sequence[Row]) -> bool:
    """Whether a first row of numbers labels the columns, as in what pandas writes."""
    (corner, *rest), below = body[0][1], [cells for _, cells in body[1:]]
    first = [cells[0] for cells in below]
    if not is_number(corner) and rest:
        is_same = sorted(map(label_text, rest)) == sorted(map(label_text, first))
        if corner == "" or not any(map(_is_word, first)):
            return is_same or (_counts(rest) and (len(rest) > 1 or _counts(first)))
        return _counts(rest) and (stem(str(corner)) in _CORNERS or len(rest) == len(below) > 1)
    if not _counts([corner, *rest]) or not rest:
        return False
    return len(rest) + 2 == len(below[0]) or _numbers_others("row", len(rest) + 1, below)


def _are_labels(
    first: Sequence[Cell], corner: str | None, cells: Sequence[Sequence[Cell]], column: str | None
) -> bool:
    if 2 * sum(map(_is_word, first)) > len(first) or (
        corner is not None and stem(corner) in _CORNERS
    ):
        return True
    if column is not None or len(first) < 2 or not _counts(first):
        return False
    return _numbers_others("column", len(first), list(zip(*cells, strict=True))[1:])


def _numbers_others(what: str, count: int, others: Sequence[Sequence[Cell]]) -> bool:
    """Whether a first row or column that counts up is labels, by the shape and kind of the rest."""
    if len(others) + 1 == count:
        return False
    is_whole = all(re.fullmatch(r"-?\d+", label_text(c)) for cells in others for c in cells)
    if not is_whole and len(others) in (1, count):
        return True
    if is_whole and len(others) != count:
        return False
    raise InputError(
        f"the first {what} counts up by one, so it could hold labels or values. If they are "
        f"labels, remove them or write names. If they are values, add a {what} of names before it."
    )


def _counts(cells: Sequence[Cell]) -> bool:
    """Whether they count up by one, from 0 or from 1."""
    start = int(label_text(cells[0]) == "1") if cells else 0
    return all(label_text(cell) == str(k) for k, cell in enumerate(cells, start))


def _width(body: Sequence[Row], header: Sequence[Cell] | None) -> int:
    """A short row under a header has gaps, which are faults only in the columns that are used."""
    widths = collections.Counter(len(cells) for _, cells in body)
    width = max(widths.most_common(1)[0][0], len(header or ()))
    usual = next((line for line, cells in body if len(cells) == width), None)
    for line, cells in body:
        if len(cells) > width or (len(cells) < width and header is None):
            other = "the header" if usual is None else f"row {usual}"
            raise InputError(
                f"row {line} has {len(cells)} cells, but {other} has {width}. Give every row a "
                "number in each column, with 0 if there is no effect."
            )
    return width
