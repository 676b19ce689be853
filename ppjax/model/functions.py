"""A model as functions: its rates, noise, orders and initial values, from its named numbers."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ppjax.errors import InputError, listed
from ppjax.model.arrays import Named, Place, split_name, with_elements
from ppjax.model.definition import FEW_STATES, Definition
from ppjax.model.draws import Origin
from ppjax.model.evaluation import PATCHES
from ppjax.model.formula import Formula, Scope
from ppjax.model.sections import Section
from ppjax.model.start import start_scope

Scalar = Float[ArrayLike, ""]
# The states at one point: one array, or a list of single numbers.
Point = Float[Array, " state"] | Sequence[Array]
# The coordinate along each axis of space.
Position = Mapping[str, ArrayLike]


class ModelFunctions:
    definition: Definition
    values: dict[str, PyTree]
    origin: Origin | None

    @property
    def numbers(self) -> dict[str, PyTree]:
        """The model's values, with every element in its matrix."""
        values = self.values
        return values | {k: with_elements(x, 2, own) for k, (x, own) in self._patches.items()}

    @property
    def _patches(self) -> dict[str, tuple[Array, dict[Place, Array]]]:
        patches: dict[str, PyTree] = {}
        for name, value in self.values.items():
            if "," in name:
                whole, place = split_name(name)
                patches.setdefault(whole, (self.values[whole], {}))[1][place] = value
        return patches

    def rate_vector(
        self,
        t: Scalar,
        y: Float[Array, " state"],
        delayed: Float[Array, " delay"] | None,
        position: Position,
    ) -> Float[Array, " state"]:
        """The rates, with a value for each of `definition.delays`: by default the present one."""
        past = self.by_delay(y, delayed)
        rates = self.point_rates(t, y if len(y) > FEW_STATES else list(y), past, position)
        return jnp.stack(rates) if isinstance(rates, Sequence) else rates

    def by_delay(self, y: Float[Array, " state"], delayed: Array | None) -> list[Array]:
        """From past values by element to an array for each of `definition.whole_delays`."""
        definition = self.definition
        if delayed is None:
            return [y[definition.places[delay.state]] for delay in definition.whole_delays]
        shapes = [definition.shapes.get(delay.state, ()) for delay in definition.whole_delays]
        if not any(shapes):
            return list(delayed)
        parts = jnp.split(delayed, np.cumsum([sum(shape) or 1 for shape in shapes]))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def point_rates(
        self, t: Scalar, y: Point, delayed: Sequence[Array], position: Position
    ) -> Point:
        """The rates in the form of `y`, given an array for each of `definition.whole_delays`.

        Separate numbers are what lets a few states each run along the members as plain arithmetic.
        """
        definition = self.definition
        if not callable(definition.equations):
            named = self.scope(t, y, delayed, position) | {PATCHES: self._patches}
            return self.evaluated(definition.equations, y, named)
        scope = Scope(self.scope(t, None, delayed, position))
        is_list = isinstance(y, Sequence)
        result = definition.equations(t, jnp.stack(y) if is_list else y, scope)
        if not is_list and getattr(result, "shape", None) == (len(y),):
            return jnp.asarray(result, y[0].dtype)
        rates = tuple(jnp.asarray(rate, y[0].dtype) for rate in _as_rows(result, definition))
        return rates if is_list else jnp.stack(rates)

    def noise_factors(self, t: Scalar, y: Point, delayed: Sequence[Array]) -> Point:
        """g of each state in `definition.noisy`, in the form of `y`."""
        factors, scope = self.definition.noise_factors, self.scope(t, y, delayed, {})
        if not isinstance(y, Sequence) or any(factor.shape for factor in factors):
            return self.evaluated(factors, y, scope)
        values = [jnp.asarray(factor(scope), y[0].dtype) for factor in factors]
        if any(value.ndim for value in values):
            raise InputError("process_noise: a function must return one number.")
        return values

    def evaluated(self, section: Section, y: Point, scope: Named) -> Point:
        """The section's values: one array if `y` is one, and otherwise separate numbers."""
        if not isinstance(y, Sequence):
            return section.stacked(scope, y)
        if section.is_long:
            return tuple(section.stacked(scope, jnp.stack(y)))
        return tuple(jnp.asarray(value, y[0].dtype) for value in section.each(scope))

    def scope(
        self, t: Scalar, y: Point | None, delayed: Sequence[Array], position: Position
    ) -> dict[str, PyTree]:
        """The named values at a point. Only the first few delays need have theirs."""
        past = zip(self.definition.whole_delays, delayed, strict=False)
        scope = self.time_scope(t) | {delay.name: value for delay, value in past} | dict(position)
        for name, shape in () if y is None else self.definition.whole_states:
            value = y[self.definition.places[name]]  # type: ignore[index]
            scope[name] = jnp.stack(value) if shape and isinstance(y, Sequence) else value
        return scope

    def time_scope(self, t: Scalar) -> dict[str, PyTree]:
        """The named values that exist at a time, whatever the state."""
        numbers = self.numbers
        parameters = {name: numbers[name] for name in self.definition.parameters}
        return parameters | {name: f(t) for name, f in self.definition.inputs} | {"t": t}

    def start_scope(self) -> dict[str, PyTree]:
        """The named values at the start, where a state's name is its initial value."""
        return start_scope(self.definition, self.numbers, self.origin)

    def value_of(self, name: str) -> PyTree:
        """Of a parameter, an initial value, or an element of either."""
        whole, place = split_name(name)
        values = self.values
        value = values[whole] if whole in values else self.start_scope()[whole]
        return value[(..., *place)][()] if place else value

    def orders(self, t: Scalar) -> Float[Array, " #state"]:
        if len(self.definition.orders) > FEW_STATES:
            return self.definition.orders.stacked(self.time_scope(t))
        return jnp.stack(self.order_list(t))

    def order_list(self, t: Scalar) -> list[Float[Array, ""]]:
        scope = self.time_scope(t)
        return [jnp.asarray(order(scope), float) for order in self.definition.orders]

    def constants(self, formulas: Sequence[Formula]) -> Float[Array, " formula"]:
        """Formulas of the parameters alone: delays, diffusivities, the fractal dimension."""
        scope = {**self.numbers, "t": self.definition.start}
        if isinstance(formulas, Section) and len(formulas) > FEW_STATES:
            return formulas.stacked(scope)
        return jnp.asarray([formula(scope) for formula in formulas], float)

    def normalizations(
        self, orders: Float[Array, " #state"], one_by_one: bool = False
    ) -> Float[Array, " #state"]:
        scope = {**self.numbers, "t": self.definition.start}
        formula = self.definition.normalization
        # A parameter that is itself called "order" wins.
        if len(orders) > FEW_STATES and not one_by_one:
            return jax.vmap(lambda x: jnp.asarray(formula({"order": x} | scope), float))(orders)
        return jnp.asarray([formula({"order": order} | scope) for order in orders], float)

    def field_of(self, rows: Sequence[ArrayLike]) -> Float[Array, "state *space"]:
        shape = self.definition.space_shape
        return jnp.stack([jnp.broadcast_to(jnp.asarray(row, float), shape) for row in rows])


def _as_rows(result: PyTree, definition: Definition) -> list[ArrayLike]:
    states = definition.states
    if isinstance(result, Mapping):
        result = [result[state] for state, _ in definition.whole_states if state in result]
    rows = list(result if isinstance(result, list | tuple) else jnp.atleast_1d(result))
    shapes = [jnp.shape(row) for row in rows]
    if any(shapes) and shapes == [shape for _, shape in definition.whole_states]:
        return [each for row in rows for each in jnp.atleast_1d(row)]
    if len(rows) != len(states) or any(shapes):
        raise InputError(
            f"the model's function must return one number for each of {listed(states)}; "
            f"it returned shapes {listed(list(map(str, shapes)))}."
        )
    return rows
