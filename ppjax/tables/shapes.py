"""Tables that are not one column for each series: times as columns, and the long form."""

import dataclasses
import shlex
from collections.abc import Collection, Sequence

from ppjax.errors import InputError, shorten
from ppjax.tables.headings import TIME_NAMES, heading_times, matching, matching_any
from ppjax.tables.layout import MAX_ROWS
from ppjax.tables.table import Table

VALUE = "value"


def times_across(table: Table, time: str | None) -> dict[int, str]:
    """The years or dates that head columns, unless a column holds the times."""
    across = heading_times(table.headings)
    columns = matching_any((*TIME_NAMES, time or ""), table.headings) if across else ()
    return {} if any(map(table.filled, columns)) else across


def unpivoted(table: Table, across: dict[int, str]) -> Table:
    """A row for each cell under a time: the other columns, then the time and the value."""
    if len(table.rows) * len(across) > 4 * MAX_ROWS:
        raise InputError(
            f"its {len(table.rows):,} rows of {len(across):,} times pass the limit of "
            f"{4 * MAX_ROWS:,} values. Choose rows, with where (--where COLUMN=VALUE)."
        )
    others = [k for k in range(len(table.headings)) if k not in across]
    clock = "year" if all(map(str.isdecimal, across.values())) else "date"
    # Names stand under "year" where the table is an ordinary one turned on its side.
    own = [table.headings[k] for k in others]
    taken = matching_any((*TIME_NAMES, VALUE), own)
    headings = ["name" if k in taken or not heading else heading for k, heading in enumerate(own)]
    rows = [
        [*(row[k] for k in others), time, row[column]]
        for row in table.rows
        for column, time in across.items()
    ]
    return dataclasses.replace(
        table,
        headings=[*headings, clock, VALUE],
        rows=rows,
        lines=[line for line in table.lines for _ in across],
        origins=[table.headings[column] for _ in table.rows for column in across],
        whole=None,
    )


def key_column(table: Table, names: Collection[str], taken: Collection[int]) -> int | None:
    """The one column that has some of `names` among its labels, if there is one."""
    found = {}
    for column in set(range(len(table.headings))).difference(taken):
        if not table.is_numeric(column):
            labels = list(set(table.labels(column)))
            found[column] = sum(bool(matching(name, labels)[1]) for name in names)
    best = [column for column, count in found.items() if count and count == max(found.values())]
    if len(best) > 1:
        raise InputError(
            f"the names of the series could be in {table.listed(best)}. Choose with key "
            f"(--key {shlex.quote(table.reference(best[0]))})."
        )
    return best[0] if best else None


def value_column(table: Table, key: int, taken: Sequence[int]) -> int:
    """The one column of numbers that is left."""
    left = [k for k in range(len(table.headings)) if k not in taken and k != key]
    found = [k for k in left if table.headings[k] and table.is_numeric(k)]
    if len(found) != 1:
        among = f"could be in {table.listed(found)}" if found else "were not found"
        example = shlex.quote(table.reference(found[-1])) if found else "COLUMN"
        raise InputError(
            f"column {shorten(table.headings[key])} names the series, and their values {among}. "
            f"Choose with value (--value {example})."
        )
    return found[0]
