"""Tables in Excel workbooks. Formulas give their saved results; nothing is computed or run."""

import functools
import io
import itertools
import os
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ppjax.errors import InputError, require, shorten, unknown
from ppjax.files import PathLike
from ppjax.tables.frames import as_cell
from ppjax.tables.layout import HEADER_ROWS, Row, check_size, find_header, no_header, table_below
from ppjax.tables.table import Table

MAX_UNPACKED_BYTES = 200_000_000
MAX_SHEETS = 100

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LAST_ROW = 2**20

Sheets = dict[str, Callable[[], Iterator[Row]]]


def is_workbook(path: PathLike) -> bool:
    """By its first bytes, since names mislead. A pipe cannot be read twice, and is text."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(len(_ZIP)) in (_ZIP, _COMPOUND_FILE)


def excel_table(content: bytes, names: Collection[str], sheet: str | None) -> Table:
    """From the sheet named, or else from the only one whose header matches best."""
    with opened_sheets(content, sheet) as sheets:
        tops = {key: list(itertools.islice(rows(), HEADER_ROWS)) for key, rows in sheets.items()}
        headers = {key: found for key, top in tops.items() if (found := find_header(top, names))}
        if not headers:
            raise no_header()
        merit = {key: (found.leads_data > 0, found.names_matched) for key, found in headers.items()}
        best = only_sheet([key for key in headers if merit[key] == max(merit.values())])
        return table_below(sheets[best](), headers[best])


def only_sheet(candidates: Sequence[str]) -> str:
    if len(candidates) > 1:
        raise InputError(
            f"the data could be in the sheets {', '.join(map(shorten, candidates))}. "
            "Name one, with sheet (--sheet)."
        )
    return candidates[0]


@contextmanager
def opened_sheets(content: bytes, sheet: str | None) -> Iterator[Sheets]:
    """The sheet that is named, or else all of them, to be read within the context."""
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which are not read.
            warnings.simplefilter("ignore")
            sheets = _xlsx_sheets(content) if content.startswith(_ZIP) else _xls_sheets(content)
            yield _chosen(sheets, sheet)
    except (InputError, MemoryError):
        raise
    # Both libraries raise errors of many kinds for a damaged file.
    except Exception:
        raise InputError(
            "not a workbook that can be read: it is damaged, has a password, or is not Excel's. "
            "Save it again as .xlsx or .csv."
        ) from None


def _chosen(sheets: Sheets, sheet: str | None) -> Sheets:
    if sheet is not None:
        chosen = {key: rows for key, rows in sheets.items() if key.casefold() == sheet.casefold()}
        if not chosen:
            raise unknown("sheet", sheet, sheets)
        sheets = chosen
    if len(sheets) > MAX_SHEETS:
        raise InputError(f"more than the limit of {MAX_SHEETS} sheets. Name one, with sheet.")
    return sheets


def _xlsx_sheets(content: bytes) -> Sheets:
    openpyxl = require("openpyxl", "excel")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes. "
                "Save the one sheet that is needed as .csv."
            )
    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved)
        for saved in (True, False)
    )

    def rows(title: str) -> Iterator[Row]:
        pair = results[title], formulas[title]
        for sheet in pair:
            # Many programs write a wrong extent.
            sheet.reset_dimensions()
        both = zip(pair[0].iter_rows(), pair[1].iter_rows(values_only=True), strict=True)
        for line, (cells, written) in enumerate(itertools.islice(both, _LAST_ROW), 1):
            values = [_xlsx_value(*cell) for cell in zip(cells, written, strict=True)]
            while values and values[-1] is None:
                values.pop()
            check_size(1, len(values))
            yield line, list(map(as_cell, values))

    return {sheet.title: functools.partial(rows, sheet.title) for sheet in results.worksheets}


def _xlsx_value(cell: Any, written: Any) -> Any:
    """A formula that was never computed stays as its text, so that it is not taken for a gap."""
    return written if cell.value is None and cell.data_type == "n" else cell.value


def _xls_sheets(content: bytes) -> Sheets:
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        for line, cells in enumerate(sheet.get_rows(), 1):
            yield line, [as_cell(value(cell)) for cell in cells]

    return {sheet.name: functools.partial(rows, sheet) for sheet in book.sheets()}
