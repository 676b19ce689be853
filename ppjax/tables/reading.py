"""`read_table`: the one way in for a user's table."""

import dataclasses
import os
from collections.abc import Collection
from typing import Any

from ppjax.errors import InputError, located, shorten
from ppjax.files import read_bytes, read_text
from ppjax.paths import user_path
from ppjax.tables.cells import MARKS
from ppjax.tables.excel import excel_table, is_workbook
from ppjax.tables.frames import frame_table
from ppjax.tables.table import Table
from ppjax.tables.text import text_table

MAX_TABLE_BYTES = 30_000_000


def source_name(source: object) -> str:
    """What errors call a table."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "data"


def check_options(is_excel: bool, sheet: str | None, decimal: str | None) -> None:
    if decimal not in (None, *MARKS):
        raise InputError(f'decimal: must be "." or ",", not {shorten(decimal)}.')
    if sheet is not None and not is_excel:
        raise InputError("only an Excel workbook has sheets. Leave sheet (--sheet) out.")


def read_table(
    source: Any, names: Collection[str], *, sheet: str | None = None, decimal: str | None = None
) -> Table:
    """A file or a data frame. `names` are the columns sought, which help to find the header."""
    with located(source_name(source)):
        is_path = isinstance(source, str | os.PathLike)
        is_excel = is_path and is_workbook(user_path(source))
        check_options(is_excel, sheet, decimal)
        if is_excel:
            content = read_bytes(source, MAX_TABLE_BYTES)
            table = excel_table(content, names, None if sheet is None else str(sheet))
        elif is_path:
            table = text_table(read_text(source, MAX_TABLE_BYTES), names)
        else:
            table = frame_table(source)
    return dataclasses.replace(table, decimal=decimal)
