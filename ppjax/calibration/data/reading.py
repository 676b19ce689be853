"""`read_data`: a table's columns matched to a model's states."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ppjax.calibration.data.gathering import Observed as Observed
from ppjax.calibration.data.gathering import find_groups, gather
from ppjax.calibration.data.pooling import pooling_cautions
from ppjax.calibration.data.request import ColumnRequest
from ppjax.calibration.data.roles import assign_roles
from ppjax.errors import InputError, located, shorten, warn
from ppjax.model.model import Model
from ppjax.tables.dates import checked_unit
from ppjax.tables.reading import read_table, source_name
from ppjax.tables.selection import (
    RowFilter,
    Where,
    row_filters,
    selected,
    where_flag,
    without_totals,
)
from ppjax.tables.shapes import times_across, unpivoted
from ppjax.tables.table import Table

ColumnsByState = Mapping[str, str | Sequence[str]]
_MOST_SERIES_LISTED, _FIRST_SERIES = 30, 10


@dataclass(frozen=True, eq=False)
class Data:
    """Observations in order of time, one entry each in every array, with the gaps left out."""

    times: Observed
    # The name of a state or of a term.
    states: Shaped[np.ndarray, " observation"]
    values: Observed
    # Whether the value is a detection limit, written as <0.5.
    censored: Bool[np.ndarray, " observation"]
    # Each observation's experiment, as a place in `labels`. Without groups, 0 and no labels.
    groups: Int[np.ndarray, " observation"]
    labels: tuple[str, ...]
    # By name, a known value for each experiment.
    conditions: dict[str, Float[np.ndarray, " group"]]
    # Known standard errors, or NaN.
    errors: Observed
    # By axis, for a model in space. Without them, an observation is of the mean over space.
    positions: dict[str, Observed]
    # Where each observation stands in the table.
    rows: Int[np.ndarray, " observation"]
    columns: Shaped[np.ndarray, " observation"]
    source: str
    time_column: str
    # By state, the columns of each of its series' times, as a message would list them.
    time_columns: dict[str, list[str]]
    # What dates became, such as "calendar years". Empty if the times were numbers.
    clock: str
    error_columns: dict[str, list[str]]
    unused_columns: list[str]
    unobserved_states: list[str]
    rows_read: int
    # Rows of units, notes or totals.
    skipped_rows: list[int]
    # The filters that chose the rows, and the columns that told experiments apart.
    where: list[str]
    group_columns: list[str]
    # In the long form, the labels that each state's rows have, and those of no state.
    keys: dict[str, list[str]]
    unused_keys: list[str]
    # The warnings that reading gave.
    cautions: tuple[str, ...]

    @property
    def state_columns(self) -> dict[str, list[str]]:
        """The columns that each observed state was read from."""
        return _by_name(sorted({*zip(self.states.tolist(), self.columns.tolist(), strict=True)}))

    @property
    def rows_used(self) -> int:
        return len(np.unique(self.rows))

    def _until(self, end: float) -> "Data":
        kept = self.times <= end
        if not kept.any():
            raise InputError(f"{end:g} is before the first observation, {self.times[0]:g}.")
        arrays: dict[str, Any] = {"positions": {k: v[kept] for k, v in self.positions.items()}}
        arrays |= {k: v[kept] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def _place(self, observation: int) -> str:
        column = shorten(str(self.columns[observation]))
        return f"{self.source}: row {self.rows[observation]}, column {column}"

    def _leaving_out(self, group: int) -> str:
        """The flag that leaves an experiment out."""
        if len(self.group_columns) > 1:
            return "--where COLUMN!=VALUE"
        return where_flag(self.group_columns[0], "!=", self.labels[group])

    def __str__(self) -> str:
        def listed(items: Sequence[object]) -> str:
            return ", ".join(map(shorten, items[:12])) + ", ..." * (len(items) > 12)

        each = {f"{own} for {name}": own for name, x in self.time_columns.items() for own in x}
        times = ", ".join(each if len(set(each.values())) > 1 else set(each.values()))
        used = [f"time from {times}" + f" as {self.clock}" * bool(self.clock)]
        used += [f"{axis} from its column" for axis in self.positions]
        series = list(self.state_columns.items())
        shown = series if len(series) <= _MOST_SERIES_LISTED else series[:_FIRST_SERIES]
        for state, columns in shown:
            errors = listed(self.error_columns.get(state, []))
            keys = listed(self.keys.get(state, []))
            source = listed(columns) + f" in the rows of {keys}" * bool(keys)
            used.append(f"{state} from {source}" + f" with errors {errors}" * bool(errors))
        used += [f"and {len(series) - len(shown):,} more series"] * (shown is not series)
        remarks: dict[str, Sequence[object]] = {
            "Rows chosen by": self.where,
            f"Experiments by {listed(self.group_columns)}": self.labels,
            **{f"Known {name}": values.tolist() for name, values in self.conditions.items()},
            "Labels not used": self.unused_keys,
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
    source: object,
    model: Model | Sequence[str],
    *,
    time: str | Mapping[str, str] | None = None,
    columns: ColumnsByState | None = None,
    errors: ColumnsByState | None = None,
    where: Where | None = None,
    group: str | Sequence[str] | None = None,
    conditions: Mapping[str, str] | None = None,
    key: str | None = None,
    value: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
) -> Data:
    """Read observations of a model's states and terms. `print` the result to see what was used.

    Args:
        source: the path of a CSV, TSV or Excel file, a data frame, or a mapping of columns.
        model: the model, or just its states' names.
        time: the column of times, if its heading is not a usual one; or one by state.
        columns: by state, its column, or several that hold replicates. Other states are matched
            by name, and are unobserved if no column has theirs.
        errors: by state, the column of known standard errors, one for each of its columns.
        where: the rows to use: by column a value or a list of them, or texts such as "day>=5".
        group: the column, or several, with a value for each experiment.
        conditions: by parameter or state, the column that has its known value in each experiment.
        key, value: for the long form, the column that names each row's series, and that of values.
        sheet: the sheet of a workbook.
        time_unit: what dates become: calendar "years", or "weeks", "days" or "hours" since the
            first. By default years if they are a month or more apart, and otherwise days.
        decimal: the decimal mark, "." or ",", where the table does not show it.

    Returns:
        The observations, each with an entry in `times`, `states` and `values`, and any `errors`.
        With a `group`, `groups` has each one's place in `labels`.

    Raises:
        InputError: for a table that cannot be read or matched to the states, or an ambiguous cell.

    Example:
        >>> import ppjax as pp
        >>> table = {"year": [2001, 2002, 2003], "Hares": [30, 47, 70]}
        >>> pp.read_data(table, ["hare"], columns={"hare": "Hares"}).values.tolist()
        [30.0, 47.0, 70.0]
    """
    asked = ColumnRequest(model, time, columns, errors, group, conditions, key, value)
    filters, name = row_filters(where), source_name(source)
    with located("time_unit"):
        unit = None if time_unit is None else checked_unit(time_unit)
    labelling = [*asked.group, *asked.conditions.values(), *(each.column for each in filters)]
    named = [*asked.series_names, *asked.axes, *asked.times, *labelling, asked.key, asked.value]
    whole = read_table(source, [text for text in named if text], sheet=sheet, decimal=decimal)
    with located(name):
        table, totals = without_totals(whole, [*asked.series_names, *(f.value for f in filters)])
        table, notes = _chosen_rows(table, filters, asked)
        roles = assign_roles(table, asked)
        found = gather(table, roles, unit)
        grouping = find_groups(table, roles, found)
        notes += pooling_cautions(table, roles, found, grouping, asked.states)
    cautions = tuple(f"{name}: {note}" for note in notes)
    for caution in cautions:
        warn(caution)
    series, headings = roles.series, table.headings
    cells = zip(found.rows.tolist(), found.series.tolist(), strict=True)
    seen = np.array([each.name for each in series])[found.series]
    used = roles.used | {table.find(each.column) for each in filters if table.has(each.column)}
    keys = _by_name([(each.name, label) for each in series for label in each.keys])
    labels = [] if roles.key is None else dict.fromkeys(table.labels(roles.key))
    claimed = {"", *(label for each in series for label in each.keys)}
    return Data(
        times=found.times,
        states=seen,
        values=found.values,
        censored=found.censored,
        groups=grouping.groups[found.rows],
        labels=grouping.labels,
        conditions=grouping.conditions,
        errors=found.errors,
        positions=found.positions,
        rows=np.array(table.lines)[found.rows],
        columns=np.array([table.heading_of(row, series[k].column)[:100] for row, k in cells]),
        source=name,
        time_column=headings[series[0].time.main],
        time_columns=_by_name([(s.name, table.listed(s.time.columns)) for s in series]),
        clock=found.clock,
        error_columns=_by_name((s.name, headings[s.error]) for s in series if s.error is not None),
        unused_columns=[heading for k, heading in enumerate(headings) if heading and k not in used],
        unobserved_states=[state for state in asked.states if state not in seen],
        rows_read=len(whole.rows),
        skipped_rows=found.skipped + totals,
        where=list(map(str, filters)),
        group_columns=[table.reference(column) for column in grouping.columns],
        keys=keys,
        unused_keys=[label for label in labels if label not in claimed],
        cautions=cautions,
    )


def _chosen_rows(
    table: Table, filters: list[RowFilter], asked: ColumnRequest
) -> tuple[Table, list[str]]:
    """The filtered table and any cautions. Times that head columns are first turned into rows."""
    across = times_across(table, next(iter(asked.times), None))
    if not across:
        return selected(table, filters)
    table, first = selected(table, [each for each in filters if table.has(each.column)])
    rest = [each for each in filters if not table.has(each.column)]
    table, second = selected(unpivoted(table, across), rest)
    return table, first + second


def _by_name(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, text in pairs:
        found.setdefault(name, []).append(text)
    return found
