"""Which of a table's columns is what: a series, its times, its errors, a position, a label."""

import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ppjax.calibration.data.request import ColumnRequest
from ppjax.errors import InputError, shorten, unknown
from ppjax.model.arrays import split_name
from ppjax.tables.cells import is_missing
from ppjax.tables.clocks import TimeColumns, find_times, time_candidates
from ppjax.tables.headings import label_key, matching, stem
from ppjax.tables.shapes import key_column, value_column
from ppjax.tables.table import Table


class Series(NamedTuple):
    name: str
    column: int
    # In the long form, the labels of its rows.
    keys: tuple[str, ...]
    error: int | None
    time: TimeColumns


class Roles(NamedTuple):
    series: list[Series]
    key: int | None
    axes: dict[str, int]
    group: list[int]
    conditions: dict[str, int]

    @property
    def used(self) -> set[int]:
        own = {k for s in self.series for k in (s.column, s.error, *s.time.columns)}
        labels = {self.key, *self.axes.values(), *self.group, *self.conditions.values()}
        return {column for column in own | labels if column is not None}


_Found = list[tuple[str, int, tuple[str, ...]]]


def assign_roles(table: Table, asked: ColumnRequest) -> Roles:
    group = [table.find(name) for name in asked.group]
    conditions = {name: table.find(column) for name, column in asked.conditions.items()}
    errors = {name: list(map(table.find, columns)) for name, columns in asked.errors.items()}
    labels = [*group, *conditions.values(), *(k for found in errors.values() for k in found)]
    taken = labels + [k for time in asked.times for k in table.find_all(time)]
    key, found = _find_series(table, asked, taken)
    values = [column for _, column, _ in found]
    axes = _matched(table.headings, asked.axes, taken + values)
    if axes and len(axes) < len(asked.axes):
        raise InputError(f"positions need a column for each of {', '.join(asked.axes)}. Add it.")
    times = _times(table, asked, found, [*labels, *values, *([] if key is None else [key])])
    for name, columns in errors.items():
        if len(columns) != (count := sum(own == name for own, _, _ in found)):
            raise InputError(
                f"errors: {name} has {count} column(s) of values and {len(columns)} of errors. "
                "Give one for each."
            )
    series = [
        Series(name, column, keys, errors[name].pop(0) if name in errors else None, time)
        for (name, column, keys), time in zip(found, times, strict=True)
    ]
    roles = Roles(series, key, axes, group, conditions)
    _check_apart(table, roles)
    return roles


def _find_series(table: Table, asked: ColumnRequest, taken: list[int]) -> tuple[int | None, _Found]:
    """The key column, if the table is in the long form, and each series' column and labels."""
    value = None if asked.value is None else table.find(asked.value)
    if value is None and table.origins is not None:
        value = len(table.headings) - 1
    key = None if asked.key is None else table.find(asked.key)
    is_wide = any(table.has(name) for names in asked.columns.values() for name in names)
    if key is None and value is None:
        is_wide |= not asked.columns and bool(_matched(table.headings, asked.states, taken))
    if key is None and not is_wide:
        key = key_column(table, asked.series_names, taken)
    if key is not None:
        if value is None:
            value = value_column(table, key, taken + time_candidates(table, None, taken))
        return key, [(name, value, keys) for name, keys in _keys(table, key, asked)]
    named = {name: list(map(table.find, columns)) for name, columns in asked.columns.items()}
    taken = taken + [k for columns in named.values() for k in columns]
    if value is None:
        rest = [name for name in asked.observable if name not in named]
        matched = _matched(table.headings, rest, taken)
        named |= {name: [_of_numbers(table, name, k, taken)] for name, k in matched.items()}
    elif not named and len(asked.states) == 1:
        named = {asked.states[0]: [value]}
    if not named:
        raise _nothing_matches(table, asked, taken, value)
    return None, [(name, k, ()) for name in asked.observable for k in named.get(name, ())]


def _of_numbers(table: Table, name: str, column: int, taken: Sequence[int]) -> int:
    """Where "Prey" holds the species' name, its numbers are in one such as "Prey count"."""
    labels = {label for label in table.labels(column) if not is_missing(label)}
    if not labels or any(map(str.isdecimal, "".join(labels))):
        return column
    found = [
        k
        for k, heading in enumerate(table.headings)
        if k not in taken and stem(name) in map(stem, stem(heading).split()) and table.is_numeric(k)
    ]
    if len(found) != 1:
        raise InputError(
            f"column {table.listed([column])} holds text such as {shorten(min(labels))}, not "
            f"numbers. Name the column of values, with columns (--column {name}=COLUMN)."
        )
    return found[0]


def _keys(table: Table, key: int, asked: ColumnRequest) -> list[tuple[str, tuple[str, ...]]]:
    labels = [label for label in dict.fromkeys(table.labels(key)) if label]
    chosen: dict[str, list[int]] = {}
    for name, texts in asked.columns.items():
        for text in texts:
            found = matching(text, labels)[1]
            if not found:
                raise unknown(f"label in {table.listed([key])}:", text, labels)
            chosen.setdefault(name, []).append(_only(text, name, labels, found))
    taken = [k for found in chosen.values() for k in found]
    rest = [name for name in asked.observable if name not in chosen]
    chosen |= {name: [k] for name, k in _matched(labels, rest, taken, are_labels=True).items()}
    if not chosen:
        example = shlex.quote(f"{asked.states[0]}={labels[0] if labels else 'LABEL'}")
        raise InputError(
            f"no label in column {table.listed([key])} ({', '.join(map(shorten, labels[:12]))}) "
            f"is the name of a state ({', '.join(asked.states[:30])}). Match them with columns "
            f"(--column {example})."
        )
    claimed = {labels[k] for found in chosen.values() for k in found}

    def spellings(own: str) -> tuple[str, ...]:
        return own, *(x for x in labels if x not in claimed and label_key(x) == label_key(own))

    return [(name, spellings(labels[k])) for name in asked.observable for k in chosen.get(name, ())]


def _matched(
    headings: Sequence[str], names: Sequence[str], taken: Sequence[int], are_labels: bool = False
) -> dict[str, int]:
    """Columns by name. Of two names that fit one column, as N and n do, the closer gets it."""
    free = ["" if k in taken else heading for k, heading in enumerate(headings)]
    fits = {name: matching(name, free) for name in names}
    matched = {}
    for name, (looseness, found) in fits.items():
        closer = {k for other, theirs in fits.values() if other < looseness for k in theirs}
        found = [k for k in found if k not in closer]
        if are_labels and found:
            matched[name] = _only(name, name, headings, found)
        elif len(found) > 1:
            columns = Table(headings, (), ())
            example = shlex.quote(f"{name}={columns.reference(found[0])}")
            raise InputError(
                f"{name} could be in the columns {columns.listed(found)}. Choose with columns "
                f"(--column {example}), and repeat that for replicates."
            )
        elif found:
            matched[name] = found[0]
    _check_counted_from_zero(free, names, matched)
    return matched


def _check_counted_from_zero(
    headings: Sequence[str], names: Sequence[str], matched: Mapping[str, int]
) -> None:
    """Columns that R or Julia numbered would each be given to the next species."""
    sizes = {whole: place[0] + 1 for whole, place in map(split_name, names) if place}
    for whole, size in sizes.items():
        lacks_first = f"{whole}[0]" in names and f"{whole}[0]" not in matched
        if lacks_first and (found := matching(f"{whole}[{size}]", headings)[1]):
            raise InputError(
                f"the table has {shorten(headings[found[0]])}, but the elements of {whole} go "
                f"from {whole}[0] to {whole}[{size - 1}]. Number them from 0, or match them "
                f"with columns (--column '{whole}[0]=NAME')."
            )


def _only(text: str, name: str, labels: Sequence[str], found: Sequence[int]) -> int:
    if len({label_key(labels[k]) for k in found}) > 1:
        raise InputError(
            f"{shorten(text)} could mean {', '.join(shorten(labels[k]) for k in found[:12])}. "
            f"Choose with columns (--column {shlex.quote(f'{name}={labels[found[0]]}')})."
        )
    return found[0]


def _times(
    table: Table, asked: ColumnRequest, found: _Found, taken: list[int]
) -> list[TimeColumns]:
    series = [(name, column) for name, column, _ in found]
    if not isinstance(asked.time, Mapping):
        return find_times(table, asked.time, series, taken)
    return [find_times(table, asked.time.get(each[0]), [each], taken)[0] for each in series]


def _nothing_matches(
    table: Table, asked: ColumnRequest, taken: list[int], value: int | None
) -> InputError:
    columns = [k for k, heading in enumerate(table.headings) if heading and k not in taken]
    texts = [k for k in columns if not table.is_numeric(k) and len(set(table.labels(k))) > 1]
    texts = [k for k in texts if k not in time_candidates(table, None, ())]
    states = ", ".join(asked.states[:30])
    long_form = "--key COLUMN --value COLUMN --column STATE=LABEL"
    if value is not None:
        return InputError(
            f"no row is labelled with the name of a state ({states}). Name the column of labels "
            "and match them, with key and columns (--key COLUMN --column STATE=LABEL)."
        )
    return InputError(
        f"none of the columns {table.listed(range(len(table.headings)))} is named after a state "
        f"({states}). Match them with columns (--column STATE=COLUMN)."
        + f" If a column such as {table.listed(texts[:1])} names the series of each row, use key "
        f"and value ({long_form})." * bool(texts)
    )


def _check_apart(table: Table, roles: Roles) -> None:
    values = [(each.column, each.keys[:1]) for each in roles.series]
    times = {k for each in roles.series for k in each.time.columns}
    errors = {each.error for each in roles.series if each.error is not None}
    labels = {*roles.group, *roles.conditions.values()}
    for column, keys in values:
        if values.count((column, keys)) > 1:
            what = f"the label {shorten(keys[0])}" if keys else f"column {table.listed([column])}"
            raise InputError(
                f"{what} would be read for two things. Give each its own, with columns (--column "
                "STATE=COLUMN)."
                + " If another column names the series of each row, use key and value instead "
                "(--key COLUMN --value COLUMN)." * (not keys)
            )
    kinds: list[set] = [{column for column, _ in values}, times, errors, labels, {roles.key}]
    for column in roles.used:
        if sum(column in kind for kind in kinds) > 1:
            raise InputError(
                f"column {table.listed([column])} would be read for two things. A column holds "
                "one of: times (--time), values (--column), errors, groups, or a key."
            )
