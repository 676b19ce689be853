"""What a model can observe, and the columns that a user has named for it."""

from collections.abc import Mapping, Sequence

from ppjax.ensemble.design import spelt_keys
from ppjax.errors import InputError, located, unknown
from ppjax.model.model import Model, internals
from ppjax.model.terms import term_formulas, uses_past

Headings = str | Sequence[str]
ByName = Mapping[str, Headings]


class ColumnRequest:
    """The arguments of `read_data` that name columns, checked against the model."""

    def __init__(
        self,
        model: Model | Sequence[str],
        time: str | ByName | None,
        columns: ByName | None,
        errors: ByName | None,
        group: Headings | None,
        conditions: ByName | None,
        key: str | None,
        value: str | None,
    ) -> None:
        self._terms, self._numbers, self.axes, unasked = {}, [], [], []
        if isinstance(model, Model):
            definition, self._terms = internals(model).definition, term_formulas(model)
            self.states, self.axes = list(model.states), list(definition.axis_names)
            wholes = [name for name, _ in definition.whole_states]
            self._numbers = [*model.parameters, *wholes]
            # A column named after any other term is more likely a driver than an observation.
            of_states = {name: f for name, f in self._terms.items() if f.names.intersection(wholes)}
            unasked = [name for name, f in of_states.items() if not uses_past(model, f)]
        elif isinstance(model, list | tuple) and model and all(isinstance(x, str) for x in model):
            self.states = list(model)
        else:
            raise InputError("model: give a model, or a list of its states' names.")
        self.time: str | dict[str, str] | None = None if time is None else str(time)
        if isinstance(time, Mapping):
            self.time = _one_each("time", self._read_series("time", time))
        self.columns = self._read_series("columns", columns)
        self.errors = self._read_series("errors", errors)
        self.group = [] if group is None else list(dict.fromkeys(_texts(group)))
        self.conditions = _one_each("conditions", self._read("conditions", conditions))
        if isinstance(model, Model):
            with located("conditions"):
                internals(model).check_names(self.conditions)
        self.key, self.value = (None if text is None else str(text) for text in (key, value))
        # The names that a heading may match, and what their series may be called in the table.
        self.observable = list(dict.fromkeys((*self.states, *unasked, *self.columns)))
        self.series_names = [text for k in self.observable for text in self.columns.get(k, [k])]

    @property
    def times(self) -> list[str]:
        times = self.time.values() if isinstance(self.time, Mapping) else [self.time]
        return [time for time in times if time is not None]

    def _read(self, argument: str, given: ByName | None) -> dict[str, list[str]]:
        if not isinstance(given, Mapping | None):
            example = f'{{"{self.states[0]}": "count"}}'
            raise InputError(f"{argument}: give columns by name, such as {example}.")
        return {name: _texts(texts) for name, texts in spelt_keys(given or {}).items()}

    def _read_series(self, argument: str, given: ByName | None) -> dict[str, list[str]]:
        """Read columns whose names must be states or terms."""
        found, known = self._read(argument, given), [*self.states, *self._terms]
        for name in (name for name in found if name not in known):
            if f"{name}[0]" in known:
                raise InputError(
                    f"{argument}: {name} is a vector. Give a column for each element that was "
                    f"observed, such as {name}[0]."
                )
            if name in self._numbers:
                raise InputError(
                    f"{argument}: {name} is a parameter. To take its value from a column, use "
                    f"conditions (--condition {name}=COLUMN)."
                )
            what = "state or term" if self._terms else "state"
            raise InputError(f"{argument}: {unknown(what, name, known)}")
        return found


def _one_each(argument: str, columns: dict[str, list[str]]) -> dict[str, str]:
    if any(len(texts) != 1 for texts in columns.values()):
        raise InputError(f"{argument}: give one column for each name.")
    return {name: texts[0] for name, texts in columns.items()}


def _texts(given: Headings) -> list[str]:
    return [str(text) for text in (given if isinstance(given, list | tuple) else [given])]
