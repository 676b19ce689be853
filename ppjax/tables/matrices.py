"""A vector or matrix from a table that a model file names."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ppjax.errors import InputError, located, shorten
from ppjax.files import read_bytes, read_text
from ppjax.tables.beside import named_table
from ppjax.tables.cells import is_missing, proven_marks
from ppjax.tables.excel import is_workbook, only_sheet, opened_sheets
from ppjax.tables.layout import Row, is_comment
from ppjax.tables.margins import Labels, holds_values, is_broken, without_margins
from ppjax.tables.reading import check_options
from ppjax.tables.table import Cell, Table, is_number
from ppjax.tables.text import text_rows

# Room for the most elements that a model may have, at full precision.
MAX_BYTES = 120_000_000

_ROWS_SEARCHED, _CELLS_SEARCHED, _CHARACTERS_SEARCHED = 60, 20, 400_000
# Of labels, titles and notes.
_SPARE_CELLS = 10_000
# A separator that no table holds, so that each line is one cell.
_NONE = "\x1f"
_LEFT_BEHIND = {",": re.compile(r"^[-+]?\d+( +[-+]?\d+)+$"), " ": re.compile(r",$")}
_ONE_NUMBER_OR_TWO = re.compile(r"[+-]?\d+(,\d+(?:[eE][+-]?\d+)?)?")


def read_array(
    folder: Path,
    file: str,
    most: int,
    *,
    column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> tuple[Float[np.ndarray, "..."], Labels]:
    """Up to `most` numbers, and the labels along each axis. One row or one column is a vector."""
    with named_table(folder, file, "vector or matrix") as path, located(str(path)):
        delimiter = None
        check_options(is_excel := is_workbook(path), sheet, decimal)
        if is_excel:
            rows = _of_workbook(read_bytes(path, MAX_BYTES), sheet, most)
        else:
            text = read_text(path, MAX_BYTES)
            delimiter = _delimiter(text[:_CHARACTERS_SEARCHED], decimal)
            _check_size(text.count(delimiter) * (delimiter != " "), most)
            rows = _filled(text_rows(text, delimiter, widest=most + _SPARE_CELLS), most)
        table, labels = without_margins(rows, column)
        array = _numbers(dataclasses.replace(table, delimiter=delimiter, decimal=decimal))
        return array.ravel() if 1 in array.shape else array, labels


def _of_workbook(content: bytes, sheet: str | None, most: int) -> list[Row]:
    def has_numbers(rows: Iterable[Row]) -> bool:
        return any(holds_values(row) for _, row in _filled(itertools.islice(rows, 500), most))

    with opened_sheets(content, sheet) as sheets:
        names = [name for name, rows in sheets.items() if len(sheets) == 1 or has_numbers(rows())]
        return _filled(sheets[only_sheet(names)](), most) if names else []


def _filled(rows: Iterable[Row], most: int) -> list[Row]:
    """The rows that are not empty or comments, without the empty cells that end them."""
    kept: list[Row] = []
    count = 0
    for line, cells in rows:
        _check_size(count := count + len(cells), most)
        end = next((k for k in range(len(cells), 0, -1) if cells[k - 1] != ""), 0)
        if end and (not is_comment(cells) or is_broken(cells[0])):
            kept.append((line, cells[:end]))
    return kept


def _check_size(cells: int, most: int) -> None:
    if cells > most + _SPARE_CELLS:
        raise InputError(f"the table passes the limit of {most:,} numbers. Use a smaller one.")


def _delimiter(top: str, decimal: str | None) -> str:
    """The first separator that puts numbers side by side in most of the rows where any does."""

    def rows(delimiter: str) -> list[Sequence[Cell]]:
        found = text_rows(top, delimiter, checked=False, widest=_CELLS_SEARCHED)
        return [row for _, row in _filled(itertools.islice(found, _ROWS_SEARCHED), len(top))]

    def splits(cells: Sequence[Cell], delimiter: str) -> bool:
        texts = [str(cell) for cell in cells[:_CELLS_SEARCHED]]
        # Where spaces and commas both lie between numbers, the wrong one leaves the other behind.
        if delimiter in _LEFT_BEHIND and any(map(_LEFT_BEHIND[delimiter].search, texts)):
            return False
        return (len(texts) > 1 or delimiter == _NONE) and any(map(is_number, texts))

    order = ("\t", ";", "|", *((" ", _NONE, ",") if decimal == "," else (",", " ", _NONE)))
    counts = {key: sum(splits(cells, key) for cells in rows(key)) for key in order}
    chosen = next(key for key in order if 2 * counts[key] >= max(counts.values()))
    if chosen == "," and decimal is None:
        _check_comma_separates([cells for cells in rows(",") if holds_values(cells)])
    return chosen


def _check_comma_separates(rows: Sequence[Sequence[Cell]]) -> None:
    """A column with decimal commas looks like two of whole numbers. A square is taken as such."""
    lines = [",".join(map(str, cells)) for cells in rows]
    if len(lines) < 2 or not all(map(_ONE_NUMBER_OR_TWO.fullmatch, lines)):
        return
    if len(lines) > 2 or any(re.search(r",0\d", line) or "," not in line for line in lines):
        raise InputError(
            f"a row such as {max(lines, key=len)[:40]} could be one number or two. Say which mark "
            'is the decimal one, with decimal = "," or ".".'
        )


def _numbers(table: Table) -> Float[np.ndarray, "row column"]:
    """NumPy reads a plain row at once. Any other is read by cell, which also finds its fault."""
    first = itertools.islice(itertools.chain.from_iterable(table.rows), 1_000)
    marks = {table.decimal} if table.decimal else proven_marks(first)
    unsure = {".", ","} - (marks if len(marks) == 1 else set()) | {"_"}
    array = np.full((len(table.rows), len(table.headings)), np.nan)
    for row, cells in enumerate(table.rows):
        text = "\0".join(map(str, cells))
        if not any(mark in text for mark in unsure):
            with contextlib.suppress(ValueError):
                array[row] = text.replace(",", ".").split("\0")
        for column in np.flatnonzero(~np.isfinite(array[row])).tolist():
            array[row, column] = _number(table, row, column)
    return array


def _number(table: Table, row: int, column: int) -> float:
    cell = table.rows[row][column]
    if is_missing(str(cell)):
        raise InputError(
            f"{table.place(row, column)}: the value is missing. Every element needs a number: "
            "write 0 if there is no effect."
        )
    if not is_number(cell):
        raise InputError(
            f"{table.place(row, column)}: {shorten(str(cell))} is not a number. Names go in the "
            'first row or the first column. To take one column of a table, add column = "NAME".'
        )
    return table.number(row, column)
