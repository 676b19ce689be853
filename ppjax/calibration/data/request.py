"""What a model can observe, and the columns that a user has named for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ppjax.ensemble.design import spelt_keys
from ppjax.errors import InputError, located, unknown
from ppjax.model.arrays import whole_name
from ppjax.model.model import internals
from ppjax.model.terms import term_formulas, uses_past


@dataclass(frozen=True)
class ColumnRequest:
    states: list[str]
    # Those that a heading may match unasked. Any term may be in `columns`.
    terms: list[str]
    axes: list[str]
    time: str | Mapping[str, str] | None
    columns: dict[str, list[str]]
    errors: dict[str, list[str]]
    group: list[str]
    conditions: dict[str, str]
    key: str | None
    value: str | None

    @property
    def observable(self) -> list[str]:
        return list(dict.fromkeys((*self.states, *self.terms, *self.columns)))

    @property
    def series_names(self) -> list[str]:
        """What the series may be called in the table."""
        return [text for name in self.observable for text in self.columns.get(name, [name])]

    @property
    def times(self) -> list[str]:
        times = self.time.values() if isinstance(self.time, Mapping) else [self.time]
        return [time for time in times if time is not None]


def column_request(
    model: Any, time: Any, columns: Any, errors: Any, group: Any, known: Any, key: Any, value: Any
) -> ColumnRequest:
    """The arguments of `read_data`, checked against the model."""
    terms, unasked, axes, numbers = {}, [], [], None
    if hasattr(model, "states"):
        states, space = list(model.states), internals(model).definition.space
        axes = [axis.name for axis in space.axes] if space else []
        terms, wholes = term_formulas(model), dict(internals(model).definition.whole_states)
        numbers = [*model.parameters, *wholes]
        # A column named after any other term is more likely a driver than an observation.
        unasked = [k for k, f in terms.items() if f.names & {*wholes} and not uses_past(model, f)]
    elif isinstance(model, list | tuple) and model and all(isinstance(x, str) for x in model):
        states = list(model)
    else:
        raise InputError("model: give a model, or a list of its states' names.")

    def by_name(argument: str, given: Any, names: Sequence[str] | None) -> dict[str, list[str]]:
        if not isinstance(given, Mapping | None):
            raise InputError(
                f'{argument}: give columns by name, such as {{"{states[0]}": "count"}}.'
            )
        given = spelt_keys(given or {})
        for name in given:
            if names is None or name in names:
                continue
            if names is numbers and whole_name(name) in (numbers or ()):
                with located(argument):
                    internals(model).check_names([name])
                continue
            if f"{name}[0]" in names:
                raise InputError(
                    f"{argument}: {name} is a vector. Give a column for each element that was "
                    f"observed, such as {name}[0]."
                )
            if name in (numbers or ()):
                raise InputError(
                    f"{argument}: {name} is a parameter. To take its value from a column, use "
                    f"conditions (--condition {name}=COLUMN)."
                )
            what = (
                "parameter or state" if names is numbers else "state or term" if terms else "state"
            )
            raise InputError(f"{argument}: {unknown(what, name, names)}")
        return {name: _texts(texts) for name, texts in given.items()}

    def one_each(argument: str, given: Any, names: Sequence[str] | None) -> dict[str, str]:
        found = by_name(argument, given, names)
        if any(len(texts) != 1 for texts in found.values()):
            raise InputError(f"{argument}: give one column for each name.")
        return {name: texts[0] for name, texts in found.items()}

    observable = [*states, *terms]
    if time is not None:
        time = one_each("time", time, observable) if isinstance(time, Mapping) else str(time)
    return ColumnRequest(
        states=states,
        terms=unasked,
        axes=axes,
        time=time,
        columns=by_name("columns", columns, observable),
        errors=by_name("errors", errors, observable),
        group=[] if group is None else list(dict.fromkeys(_texts(group))),
        conditions=one_each("conditions", known, numbers),
        key=None if key is None else str(key),
        value=None if value is None else str(value),
    )


def _texts(given: Any) -> list[str]:
    return [str(text) for text in (given if isinstance(given, list | tuple) else [given])]
