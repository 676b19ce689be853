"""`read_data`: a table's columns matched to a model's states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from ppjax.errors import InputError, located, shorten, unknown
from ppjax.model.model import internals
from ppjax.tables.dates import checked_unit
from ppjax.tables.headings import matching
from ppjax.tables.reading import read_table, source_name
from ppjax.tables.table import Column, Table

if TYPE_CHECKING:
    from ppjax.model.model import Model

ColumnsByState = Mapping[str, str | Sequence[str]]
Observed = Float[np.ndarray, " observation"]


@dataclass(frozen=True, eq=False)
class Data:
    """Observations in order of time, one entry each in every array, with the gaps left out."""

    times: Observed
    states: Shaped[np.ndarray, " observation"]
    values: Observed
    # Known standard errors, or NaN.
    errors: Observed
    # By axis, for a model in space. Without them, an observation is of the mean over space.
    positions: dict[str, Observed]
    # Where each observation stands in the table.
    rows: Int[np.ndarray, " observation"]
    columns: Shaped[np.ndarray, " observation"]
    source: str
    time_column: str
    # What dates became, such as "calendar years". Empty if the times were numbers.
    clock: str
    error_columns: dict[str, list[str]]
    unused_columns: list[str]
    unobserved_states: list[str]
    rows_read: int
    # Rows of units, notes or totals.
    skipped_rows: list[int]

    @property
    def state_columns(self) -> dict[str, list[str]]:
        """The columns that each observed state was read from."""
        found: dict[str, list[str]] = {}
        for state, column in sorted(
            {*zip(self.states.tolist(), self.columns.tolist(), strict=True)}
        ):
            found.setdefault(state, []).append(column)
        return found

    @property
    def rows_used(self) -> int:
        return len(np.unique(self.rows))

    def _by_state(self) -> dict[str, Observed]:
        """A value for every entry of `times`, which is NaN where another state was observed."""
        return {s: np.where(self.states == s, self.values, np.nan) for s in self.state_columns}

    def _until(self, end: float) -> "Data":
        kept = self.times <= end
        if not kept.any():
            raise InputError(f"{end:g} is before the first observation, {self.times[0]:g}.")
        arrays: dict[str, Any] = {
            k: v[kept] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays, positions={k: v[kept] for k, v in self.positions.items()})

    def _place(self, observation: int) -> str:
        column = shorten(str(self.columns[observation]))
        return f"{self.source}: row {self.rows[observation]}, column {column}"

    def __str__(self) -> str:
        def listed(items: Sequence[Any]) -> str:
            return ", ".join(map(shorten, items[:12])) + ", ..." * (len(items) > 12)

        used = [f"time from {shorten(self.time_column)}" + f" as {self.clock}" * bool(self.clock)]
        used += [f"{axis} from its column" for axis in self.positions]
        for state, columns in self.state_columns.items():
            errors = listed(self.error_columns.get(state, []))
            used.append(f"{state} from {listed(columns)}" + f" with errors {errors}" * bool(errors))
        remarks: dict[str, Sequence[Any]] = {
            "Columns not used": self.unused_columns,
            "States not observed": self.unobserved_states,
            "Rows skipped as units, notes or totals": self.skipped_rows,
        }
        return " ".join(
            [
                f"{self.source}: {len(self.values):,} observations in {self.rows_used:,} of "
                f"{self.rows_read:,} rows: {'; '.join(used)}.",
                *(f"{what}: {listed(items)}." for what, items in remarks.items() if items),
            ]
        )


def read_data(
    source: Any,
    model: "Model | Sequence[str]",
    *,
    time: str | None = None,
    columns: ColumnsByState | None = None,
    errors: ColumnsByState | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
) -> Data:
    """Read observations of a model's states. `print` the result to see what was used.

    Args:
        source: the path of a CSV, TSV or Excel file, a data frame, or a mapping of columns.
        model: the model, or just its states' names.
        time: the column of times, if its heading is not a usual one.
        columns: by state, its column, or several that hold replicates. Other states are matched
            by name, and are unobserved if no column has theirs.
        errors: by state, the column of known standard errors, one for each of its columns.
        sheet: the sheet of a workbook.
        time_unit: what dates become: calendar "years", or "weeks", "days" or "hours" since the
            first. By default years if they are a month or more apart, and otherwise days.
        decimal: the decimal mark, "." or ",", where the table does not show it.

    Returns:
        The observations, each with an entry in `times`, `states` and `values`, and any `errors`.

    Raises:
        InputError: for a table that cannot be read or matched to the states, or an ambiguous cell.

    Example:
        >>> import ppjax as pp
        >>> table = {"year": [2001, 2002, 2003], "Hares": [30, 47, 70]}
        >>> pp.read_data(table, ["hare"], columns={"hare": "Hares"}).values.tolist()
        [30.0, 47.0, 70.0]
    """
    states, axes = _names(model)
    named, known = _by_state("columns", columns, states), _by_state("errors", errors, states)
    with located("time_unit"):
        unit = None if time_unit is None else checked_unit(time_unit)
    sought = [*states, *axes, *(name for names in named.values() for name in names), time or ""]
    table = read_table(source, sought, sheet=sheet, decimal=decimal)
    with located(source_name(source)):
        observed = {state: list(map(table.find, names)) for state, names in named.items()}
        spreads = {state: list(map(table.find, names)) for state, names in known.items()}
        taken = _flat(observed) + _flat(spreads) + ([] if time is None else [table.find(time)])
        observed |= _matched(table, [s for s in states if s not in observed], taken)
        located_by = _matched(table, axes, taken + _flat(observed))
        clock_column = table.find_time(time, _flat(observed), "Name it, with time (--time).")
        _check_roles(table, states, observed, spreads, clock_column)
        if located_by and len(located_by) < len(axes):
            raise InputError(f"positions need a column for each of {', '.join(axes)}. Add it.")

        table, skipped = table.timed_rows(clock_column, _flat(observed))
        times, clock = table.times(clock_column, unit)
        if unit is not None and clock is None:
            raise InputError("the times are numbers, not dates. Leave time_unit (--time-unit) out.")
        pairs = [(state, column) for state in states for column in observed.get(state, ())]
        values = np.stack([table.numbers(column) for _, column in pairs], axis=1)
        sizes = np.full_like(values, np.nan)
        for k, (state, column) in enumerate(pairs):
            if state in spreads:
                beside = spreads[state][observed[state].index(column)]
                sizes[:, k] = _required(table, beside, values[:, k], "standard error", above=0)
        rows, slots = np.nonzero(~np.isnan(values))
        if not rows.size:
            raise InputError("the states' columns hold no values. Add some, or name other columns.")
        order = np.argsort(times[rows], kind="stable")
        rows, slots = rows[order], slots[order]
        anything = np.fmax.reduce(values, axis=1)
        positions = {
            axis: _required(table, column, anything, "position", above=-np.inf)[rows]
            for axis, (column,) in located_by.items()
        }
    used = {clock_column, *_flat(observed), *_flat(spreads), *_flat(located_by)}
    seen = np.array([state for state, _ in pairs])[slots]
    return Data(
        times=times[rows],
        states=seen,
        values=values[rows, slots],
        errors=sizes[rows, slots],
        positions=positions,
        rows=np.array(table.lines)[rows],
        columns=np.array([table.headings[column][:100] for _, column in pairs])[slots],
        source=source_name(source),
        time_column=table.headings[clock_column],
        clock=str(clock or ""),
        error_columns={s: [table.headings[k] for k in found] for s, found in spreads.items()},
        unused_columns=[h for k, h in enumerate(table.headings) if h and k not in used],
        unobserved_states=[state for state in states if state not in seen],
        rows_read=len(table.rows),
        skipped_rows=skipped,
    )


def _names(model: Any) -> tuple[list[str], list[str]]:
    """The states, and the axes of space."""
    if hasattr(model, "states"):
        space = internals(model).definition.space
        return list(model.states), [axis.name for axis in space.axes] if space else []
    if not isinstance(model, list | tuple) or not all(isinstance(name, str) for name in model):
        raise InputError("model: give a model, or a list of its states' names.")
    return list(model), []


def _by_state(key: str, given: ColumnsByState | None, states: list[str]) -> dict[str, list[str]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f'{key}: give columns by state, such as {{"{states[0]}": "count"}}.')
    for state in given or ():
        if state not in states:
            raise InputError(f"{key}: {unknown('state', state, states)}")
    return {
        state: [str(name) for name in (names if isinstance(names, list | tuple) else [names])]
        for state, names in (given or {}).items()
    }


def _flat(columns: Mapping[str, list[int]]) -> list[int]:
    return [column for found in columns.values() for column in found]


def _matched(table: Table, names: Sequence[str], taken: Sequence[int]) -> dict[str, list[int]]:
    """Columns by name. Of two names that fit one column, as N and n do, the closer gets it."""
    free = ["" if k in taken else heading for k, heading in enumerate(table.headings)]
    fits = {name: matching(name, free) for name in names}
    matched = {}
    for name, (looseness, found) in fits.items():
        closer = {k for other, theirs in fits.values() if other < looseness for k in theirs}
        found = [k for k in found if k not in closer]
        if len(found) > 1:
            raise InputError(
                f"{name} could be in the columns {table.listed(found)}. Choose with columns "
                f"(--column {name}=COLUMN), after renaming any that share a heading."
            )
        if found:
            matched[name] = found
    return matched


def _check_roles(
    table: Table,
    states: Sequence[str],
    observed: Mapping[str, list[int]],
    spreads: Mapping[str, list[int]],
    time: int,
) -> None:
    roles = [time, *_flat(observed), *set(_flat(spreads))]
    if len(roles) == 1 + len(set(_flat(spreads))):
        raise InputError(
            f"none of the columns {table.listed(range(len(table.headings)))} is named after a "
            f"state ({', '.join(states[:30])}). Match them with columns (--column STATE=COLUMN)."
        )
    for column in roles:
        if roles.count(column) > 1:
            raise InputError(
                f"column {table.listed([column])} would be read for two things. Give each its "
                "own, with time (--time) and columns (--column STATE=COLUMN)."
            )
    for state, found in spreads.items():
        if len(found) != len(observed.get(state, ())):
            raise InputError(
                f"errors: {state} has {len(observed.get(state, ()))} column(s) of values and "
                f"{len(found)} of errors. Give one for each."
            )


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
