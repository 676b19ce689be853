"""Choosing rows by what a column holds."""

import operator
import re
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ppjax.errors import InputError, shorten
from ppjax.tables.cells import readings
from ppjax.tables.dates import date_readings
from ppjax.tables.frames import as_cell
from ppjax.tables.headings import label_key, matching
from ppjax.tables.table import Table, is_datum, label_text

# By column, a value or a list of them; or texts such as "site=north" and "day>=5".
Where = Mapping[str, Any] | str | Sequence[str]
Chosen = Bool[np.ndarray, " row"]

_ORDERINGS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_SIGN = re.compile(r"!=|<=|>=|==?|<|>")


class RowFilter(NamedTuple):
    column: str
    sign: str
    value: str

    def __str__(self) -> str:
        return "".join(self)


def where_flag(column: str, sign: str, value: str) -> str:
    """The flag that asks for this filter, as it can be pasted into a shell."""
    return f"--where {shlex.quote(column + sign + value)}"


def row_filters(where: Where | None) -> list[RowFilter]:
    if isinstance(where, Mapping):
        filters = []
        for column, values in where.items():
            several = np.iterable(values) and not isinstance(values, str)
            if not (each := list(values) if several else [values]):
                raise InputError(f"where: give {shorten(column)} one or more values.")
            filters += [RowFilter(str(column), "=", label_text(as_cell(v))) for v in each]
        return filters
    if where is None:
        return []
    return [_parsed(text) for text in (where if isinstance(where, list | tuple) else [where])]


def _parsed(text: Any) -> RowFilter:
    # A sign within the brackets of a heading, as in "size (>5 mm)", belongs to it.
    masked = re.sub(r"[(\[][^()\[\]]*[)\]]", lambda found: "_" * len(found[0]), str(text))
    sign = _SIGN.search(masked) if isinstance(text, str) else None
    if sign is None or not text[: sign.start()].strip():
        raise InputError(f"where (--where): write {shorten(text)} as COLUMN=VALUE.")
    column, value = text[: sign.start()].strip(), label_text(text[sign.end() :])
    return RowFilter(column, sign[0].replace("==", "="), value)


def without_totals(table: Table, sought: Collection[str]) -> tuple[Table, list[int]]:
    """Without the last rows that begin with a word such as Total, and their lines.

    A label that is `sought`, or that stands higher up too, is that of a series.
    """
    count, wanted = len(table.rows), set(map(label_key, sought))
    while count > 1:
        filled = [(k, cell) for k, cell in enumerate(table.rows[count - 1]) if cell != ""]
        column, first = filled[0] if filled else (0, "")
        if not isinstance(first, str) or not TOTAL.fullmatch(first) or label_key(first) in wanted:
            break
        if sum(row[column] == first for row in table.rows) > 1:
            break
        count -= 1
    if count == len(table.rows):
        return table, []
    return table.taken(range(count)), list(table.lines[count:])


def selected(table: Table, filters: Sequence[RowFilter]) -> tuple[Table, list[str]]:
    """The rows that pass, and any cautions. Values of one column are alternatives."""
    passed: dict[tuple[int, int], Chosen] = {}
    cautions: list[str] = []
    for position, each in enumerate(filters):
        column = table.find(each.column)
        if each.sign in _ORDERINGS:
            chosen = _ordered(table, column, each)
        else:
            chosen = _equal(table, column, each, cautions)
        if not chosen.any() and (each.value or each.sign != "!="):
            raise _no_match(table, column, each)
        chosen ^= each.sign == "!="
        key = (column, -1 if each.sign == "=" else position)
        passed[key] = passed.get(key, False) | chosen
    if not passed:
        return table, cautions
    kept = np.flatnonzero(np.logical_and.reduce(list(passed.values())))
    if not kept.size:
        raise InputError(
            f"no row has {' and '.join(shorten(str(each)) for each in filters)}. "
            "Ask for less (--where)."
        )
    return table.taken(kept.tolist()), cautions


def _equal(table: Table, column: int, asked: RowFilter, cautions: list[str]) -> Chosen:
    """Exactly, if any label is; else as a number, a date, or whatever the case and the units."""
    labels = table.labels(column)
    distinct, wanted = list(dict.fromkeys(labels)), _meanings(asked.value)
    if asked.value in distinct:
        found = [asked.value]
        twins = [k for k in distinct if k != asked.value and _is_twin(k, asked.value, wanted)]
        if twins:
            cautions.append(
                f"column {table.listed([column])} also holds {shorten(twins[0])}, which is not "
                f"taken for {shorten(asked.value)}. If they are one, add "
                f"{where_flag(asked.column, asked.sign, twins[0])}."
            )
    elif wanted:
        found = [label for label in distinct if wanted & _meanings(label)]
    else:
        found = [k for k in distinct if label_key(k) == label_key(asked.value)] or [
            k for k in distinct if k.casefold().startswith(asked.value.casefold() + " (")
        ]
        if len(set(map(label_key, found))) > 1:
            raise InputError(
                f"{shorten(asked.value)} could mean {', '.join(map(shorten, found[:12]))} in "
                f"column {table.listed([column])}. Write one in full (--where)."
            )
    if asked.value and labels.count(asked.value) == 1 and asked.value != labels[-1]:
        row = labels.index(asked.value)
        if not labels[row + 1] and any(map(is_datum, table.rows[row + 1])):
            cautions.append(
                f"{table.place(row, column)}: the rows below {shorten(asked.value)} have no label, "
                "and do not count as its own. If they are, fill the label in."
            )
    known = set(found)
    return np.array([label in known for label in labels], bool)


def _is_twin(label: str, value: str, meanings: set[float | datetime]) -> bool:
    return label_key(label) == label_key(value) or bool(meanings and meanings & _meanings(label))


def _meanings(text: str) -> set[float | datetime]:
    """The numbers or the date that it may be. A point is decimal; a date in doubt is none."""
    if numbers := readings(text):
        return {numbers["."]} if "." in text and "." in numbers else set(numbers.values())
    dates = set[float | datetime](date_readings(text).values())
    return dates if len(dates) == 1 else set()


def _ordered(table: Table, column: int, asked: RowFilter) -> Chosen:
    meanings = _meanings(asked.value)
    if len(meanings) != 1:
        raise InputError(
            f"{shorten(str(asked))}: {asked.sign} needs a plain number, or a date written as "
            "2024-03-31."
        )
    (limit,), chosen = meanings, np.zeros(len(table.rows), bool)
    filled = table.filled(column)
    values = table.taken(filled).moments(column)
    if filled and isinstance(values[0], float) != isinstance(limit, float):
        raise InputError(
            f"{shorten(str(asked))}: column {table.listed([column])} holds values such as "
            f"{shorten(table.labels(column)[filled[0]])}. Compare it with one of that kind."
        )
    try:
        chosen[filled] = [_ORDERINGS[asked.sign](value, limit) for value in values]
    except TypeError:
        raise InputError(f"{shorten(str(asked))}: the column holds durations. Use end.") from None
    return chosen


def _no_match(table: Table, column: int, asked: RowFilter) -> InputError:
    labels = [label for label in dict.fromkeys(table.labels(column)) if label]
    asked = asked._replace(sign=asked.sign.replace("!=", "="))
    near = [labels[k] for k in matching(asked.value, labels)[1]]
    shown = ", ".join(shorten(label) for label in list(dict.fromkeys(near + labels))[:12])
    return InputError(
        f"no row has {shorten(str(asked), 100)}. Column {table.listed([column])} holds "
        f"{shown or 'nothing'}{', ...' * (len(labels) > 12)}. Choose from those (--where)."
    )
