"""From a table whose columns have their roles to observations, groups and conditions."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.calibration.data.roles import Roles, Series
from ppjax.errors import InputError, shorten
from ppjax.tables.dates import on_clock
from ppjax.tables.selection import where_flag
from ppjax.tables.table import Column, Table

MAX_GROUPS = 1_000

Places = Int[np.ndarray, " observation"]
Observed = Float[np.ndarray, " observation"]


class Gathered(NamedTuple):
    """Observations in order of time. `rows` are places in the table, and `series` in the roles."""

    rows: Places
    series: Places
    times: Observed
    values: Observed
    censored: Bool[np.ndarray, " observation"]
    errors: Observed
    positions: dict[str, Observed]
    clock: str
    # The rows that have a time, and the lines of those that were left out as notes.
    timed: list[int]
    skipped: list[int]


def gather(table: Table, roles: Roles, unit: str | None) -> Gathered:
    """Read every series' values, with their times on one clock, whose `unit` may be given."""
    keys = [] if roles.key is None else table.labels(roles.key)
    wanted = {label for each in roles.series for label in each.keys}
    # A row with no label is looked at too, since it must not hold a value.
    rows = [k for k in range(len(table.rows)) if not keys or keys[k] in wanted or not keys[k]]
    blocks, notes = {}, set()
    for time in dict.fromkeys(each.time for each in roles.series):
        columns = {each.column for each in roles.series if each.time == time}
        kept, lines = table.taken(rows).timed_rows(time.main, columns)
        blocks[time] = [rows[k] for k in kept]
        notes.update(lines)
    moments = [time.moments(table.taken(own), unit is not None) for time, own in blocks.items()]
    clocked, clock = on_clock(moments, unit)
    if unit is not None and not clock:
        raise InputError("the times are numbers, not dates. Leave time_unit (--time-unit) out.")
    if not clock and any(time.month is not None for time in blocks):
        clock = "calendar years"
    times, parts = dict(zip(blocks, clocked, strict=True)), []
    for index, each in enumerate(roles.series):
        block = blocks[each.time]
        if roles.key is not None:
            unnamed = table.taken([row for row in block if not keys[row]])
            _check_labelled(unnamed, roles.key, unnamed.filled(each.column))
        own = [k for k, row in enumerate(block) if not keys or keys[row] in each.keys]
        places = np.array(block, int)[own]
        read = _read_cells(table.taken(places.tolist()), each, roles.axes)
        read |= {"rows": places, "series": np.full(len(own), index), "times": times[each.time][own]}
        parts.append(read)
    every = {field: np.concatenate([part[field] for part in parts]) for field in parts[0]}
    order = np.lexsort((every["series"], every["rows"], every["times"]))
    order = order[~np.isnan(every["values"][order])]
    if not order.size:
        raise InputError(
            f"there are no values under {table.listed({each.column for each in roles.series})} "
            "in the rows that were read. Add some, or choose other columns or rows."
        )
    arrays = {field: array[order] for field, array in every.items()}
    positions = dict(zip(roles.axes, arrays.pop("positions").T, strict=True))
    timed = sorted({row for block in blocks.values() for row in block})
    skipped = sorted(notes.difference(table.lines[row] for row in timed))
    return Gathered(**arrays, positions=positions, clock=clock, timed=timed, skipped=skipped)


def _read_cells(table: Table, series: Series, axes: dict[str, int]) -> dict[str, np.ndarray]:
    """The fields of `Gathered` that a series' own rows hold."""
    values, censored = table.measurements(series.column)
    errors, positions = np.full(len(values), np.nan), np.zeros((len(values), len(axes)))
    if series.error is not None:
        errors = _required(table, series.error, values, "standard error", above=0)
    for axis, column in enumerate(axes.values()):
        positions[:, axis] = _required(table, column, values, "position", above=-np.inf)
    return {"values": values, "censored": censored, "errors": errors, "positions": positions}


def _required(table: Table, column: int, values: Column, what: str, above: float) -> Column:
    """A column that must be filled wherever `values` is."""
    numbers = table.numbers(column)
    wrong = np.flatnonzero(~np.isnan(values) & ~(numbers > above))
    if wrong.size:
        wanted = f"a {what}" + f" above {above:g}" * bool(np.isfinite(above))
        raise InputError(
            f"{table.place(wrong[0], column)}: this observation needs {wanted}. "
            "Fill it in, or remove the observation."
        )
    return numbers


def _check_labelled(table: Table, column: int, rows: Sequence[int]) -> None:
    labels = table.labels(column)
    for row in rows:
        if not labels[row]:
            raise InputError(
                f"{table.place(row, column)}: the row holds a value but no label. Fill the label "
                f"in on every row, or leave such rows out "
                f"({where_flag(table.reference(column), '!=', '')})."
            )


class Grouping(NamedTuple):
    columns: list[int]
    labels: tuple[str, ...]
    # Of each of the table's rows, or -1.
    groups: Int[np.ndarray, " row"]
    conditions: dict[str, Float[np.ndarray, " group"]]


def find_groups(table: Table, roles: Roles, found: Gathered) -> Grouping:
    """The experiments, in the table's order. With no column of groups, conditions part them."""
    columns = roles.group
    if not columns:
        timed = table.taken(found.timed)
        known = dict.fromkeys(roles.conditions.values())
        columns = [k for k in known if len(set(timed.numbers(k)[timed.filled(k)])) > 1]
    for column in columns:
        _check_labelled(table, column, np.unique(found.rows).tolist())
    each = [table.labels(column) for column in columns]
    places: dict[tuple[str, ...], int] = {}
    groups = np.full(len(table.rows), -1)
    for row in found.timed:
        if all(parts := tuple(labels[row] for labels in each)):
            groups[row] = places.setdefault(parts, len(places))
    if len(places) > MAX_GROUPS:
        raise InputError(
            f"{table.listed(columns)} makes {len(places):,} groups, which passes the limit of "
            f"{MAX_GROUPS:,}. Choose rows (--where), or group by another column."
        )
    labels = tuple(",".join(parts) for parts in places)
    if len(set(labels)) < len(labels):
        labels = tuple(",".join(map(repr, parts)) for parts in places)
    conditions = {
        name: np.array([_condition(table, k, groups == g, label) for g, label in enumerate(labels)])
        for name, k in roles.conditions.items()
    }
    return Grouping(columns, labels if columns else (), groups, conditions)


def _condition(table: Table, column: int, members: np.ndarray, label: str) -> float:
    """A group's value in a column of conditions, where it need be written only once."""
    own = table.taken(np.flatnonzero(members).tolist())
    numbers, which = own.numbers(column), f"the group {shorten(label)}" if label else "the data"
    filled = np.flatnonzero(~np.isnan(numbers))
    if not filled.size:
        raise InputError(f"{own.place(0, column)}: no row of {which} has this condition. Add it.")
    if (other := filled[numbers[filled] != numbers[filled[0]]]).size:
        raise InputError(
            f"{own.place(other[0], column)}: {numbers[other[0]]:g} differs from the "
            f"{numbers[filled[0]]:g} in row {own.lines[filled[0]]} of {which}. A condition has "
            "one value in each experiment. Group by this column too (--group "
            f"{shlex.quote(table.reference(column))}), or make it one of the model's [inputs]."
        )
    return float(numbers[filled[0]])
