"""The model: a structure that is static under JAX's transformations, and its named numbers."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ppjax.errors import InputError, listed, located, unknown
from ppjax.model.arrays import (
    Shape,
    assigned,
    check_place,
    element_name,
    element_names,
    split_name,
    with_elements,
)
from ppjax.model.definition import FEW_STATES, Arguments, Definition, Equations, is_formula
from ppjax.model.draws import Origin
from ppjax.model.evaluation import PATCHES
from ppjax.model.formula import Formula, Quantity, Scope
from ppjax.model.parts import Input, Operator, Pulse, Space
from ppjax.model.sections import Section
from ppjax.model.start import start_scope
from ppjax.model.values import defined, stored_value

Scalar = Float[ArrayLike, ""]
# The states at one point: one array, or a list of single numbers.
Point = Float[Array, " state"] | Sequence[Array]


class Allowance(NamedTuple):
    """What a run makes room for when these numbers are traced and cannot be read."""

    delay: float = 0.0
    gamma_shape: float = 0.0


class Model(eqx.Module):
    """D y = f(t, y): a population model, with every number under a name.

    The arguments are the sections of a model file. `equations` maps each state to an expression,
    or is a function `f(t, y, p)` of one member at one point in space that returns the rates in
    the order of `states`. `y` is the vector of states. `p` holds by name the parameters, the
    inputs, the axes, and the past values that `delays` declares as `{name: (state, delay)}`,
    or as `{name: (state, mean, shape)}` for an average.

    A list or an array is a vector of states, or a vector or matrix of parameters. Its elements are
    named `x[0]` and `A[0,1]`. In space, a state's list or array is its field, and a tuple is a
    vector. A parameter of a Python function may also be an Equinox module. `process_noise`
    gives g by state, for D y = f + g dW/dt: a number, an expression, or a function `g(t, p)` whose
    `p` also holds the states.

    Raises:
        InputError: for an expression that cannot be read, an unknown name, or a state that has no
            equation.

    Example:
        >>> import ppjax as pp
        >>> logistic = pp.Model({"n": "r * n * (1 - n / K)"}, {"n": 0.5}, {"r": 1, "K": 5}, end=10)
        >>> logistic.states, logistic.parameters
        (('n',), ('r', 'K'))
        >>> float(logistic.with_values(K=8).values["K"])
        8.0
    """

    values: dict[str, Any]
    _definition: Definition = eqx.field(static=True, repr=False)
    # The file that errors should name.
    _source: str | None = eqx.field(static=True, repr=False)
    _allowance: Allowance = eqx.field(static=True, repr=False)
    # The seed of a run under way. Models that users hold have none, so `jax.grad` works on them.
    _origin: Origin | None = eqx.field(repr=False)

    def __init__(
        self,
        equations: Equations,
        states: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        *,
        terms: Mapping[str, float | str] | None = None,
        operator: Operator | None = None,
        start: float = 0.0,
        end: float | None = None,
        step: float | None = None,
        method: str | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        slopes: Mapping[str, Quantity] | None = None,
        delays: Mapping[str, tuple[Any, ...]] | None = None,
        history: Mapping[str, Quantity] | None = None,
        space: Space | None = None,
        diffusion: Mapping[str, Quantity] | None = None,
        inputs: Mapping[str, Input] | None = None,
        pulses: Sequence[Pulse] = (),
        process_noise: Mapping[str, Quantity] | None = None,
        description: str = "",
    ) -> None:
        if not isinstance(states, Mapping):
            raise InputError('states: give initial values by name, such as {"prey": 0.5}.')
        if not isinstance(process_noise or {}, Mapping):
            raise InputError('process_noise: give it by state, such as {"prey": "0.1 * prey"}.')
        elements = {k: v for k, v in {**states, **(parameters or {})}.items() if split_name(k)[1]}
        states = {name: v for name, v in states.items() if name not in elements}
        parameters = {name: v for name, v in (parameters or {}).items() if name not in elements}
        given = Arguments(
            equations=equations if callable(equations) else dict(equations),
            states={name: v if is_formula(v) else None for name, v in states.items()},
            parameters=dict.fromkeys(parameters),
            terms=dict(terms or {}),
            operator=operator or Operator(),
            start=start,
            end=end,
            step=step,
            method=method,
            rtol=rtol,
            atol=atol,
            slopes=dict(slopes or {}),
            delays=dict(delays or {}),
            history=dict(history or {}),
            space=space,
            diffusion=dict(diffusion or {}),
            inputs=dict(inputs or {}),
            pulses=(pulses,) if isinstance(pulses, Pulse) else tuple(pulses),
            process_noise=dict(process_noise or {}),
            description=description,
        )
        named = {name: v for name, v in states.items() if not is_formula(v)} | parameters
        values = _stored(given, named)
        self._definition = defined(given, named, values)
        self.values, self._source, self._origin = values, None, None
        if elements:
            self.values = assigned(values, internals(self).checked(elements))
        self._allowance = Allowance(*(2 * largest for largest in internals(self).largest_known()))

    def __hash__(self) -> int:
        """Equinox would hash the dict of values, and so refuse `jax.jit(model.rates)`."""
        return hash(self._definition)

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names, in the order of a solution's state axis. A vector has `x[0]`..."""
        return self._definition.states

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names. `values` holds their numbers."""
        return self._definition.parameters

    @property
    def description(self) -> str:
        return self._definition.description

    def with_values(self, /, **values: Any) -> Self:
        """A copy with other parameters or initial values. They may be traced by JAX.

        An element is set as `with_values(**{"A[0,1]": 0.3})`. One number fills a whole array.
        """
        with located(self._source):
            changes = internals(self).checked(values)
        kept = {
            k: v for k, v in self.values.items() if k in changes or split_name(k)[0] not in changes
        }
        model = internals(self).replaced(values=assigned(kept, changes))
        # Left alone where it suffices, so that a new delay is no new program.
        pairs = zip(internals(model).largest_known(), self._allowance, strict=True)
        allowance = Allowance(*(2 * known if known > room else room for known, room in pairs))
        return internals(model).replaced(allowance=allowance)

    def with_settings(self, /, **changes: Any) -> "Model":
        """A copy built with other arguments of `Model`, such as `operator` or `start`."""
        arguments = internals(self).arguments()
        for name in changes:
            if name not in arguments:
                raise unknown("setting", name, arguments)
        with located(self._source):
            return internals(Model(**arguments | changes)).replaced(source=self._source)

    def initial_state(self) -> Float[Array, "state *space"]:
        """The states at the start."""
        scope, definition = internals(self).start_scope(), self._definition
        if all(not shape for _, shape in definition.whole_states):
            return internals(self).field_of([scope[state] for state in self.states])
        parts = [
            jnp.broadcast_to(jnp.asarray(scope[name], float), definition.space_shape + shape)
            for name, shape in definition.whole_states
        ]
        parts = [part.reshape(*definition.space_shape, -1) for part in parts]
        return jnp.moveaxis(jnp.concatenate(parts, axis=-1), -1, 0)

    def rates(
        self,
        t: Scalar,
        y: Float[ArrayLike, " state"],
        delayed: Float[ArrayLike, " delay"] | None = None,
    ) -> Float[Array, " state"]:
        """The right-hand side f at one point, without diffusion. Past values default to `y`."""
        past = None if delayed is None else jnp.asarray(delayed, float)
        return internals(self).rate_vector(t, jnp.asarray(y, float), past, {})


@dataclasses.dataclass(frozen=True)
class Internals:
    """All that the rest of ppjax may know of a model beyond its public names."""

    model: Model

    @property
    def definition(self) -> Definition:
        return self.model._definition

    @property
    def source(self) -> str | None:
        """The file that errors should name."""
        return self.model._source

    @property
    def allowance(self) -> Allowance:
        return self.model._allowance

    @property
    def origin(self) -> Origin | None:
        return self.model._origin

    @property
    def is_packed(self) -> bool:
        """Whether its states are best held as one array."""
        return len(self.definition.states) > FEW_STATES

    def as_member(self, values: Mapping[str, Any]) -> Model:
        """`with_values`, for the engine alone: a few elements of a matrix stay apart from it."""
        shapes = self.definition.shapes
        apart = {
            k: v
            for k, v in values.items()
            if len(split_name(k)[1]) == 2 and split_name(k)[0] in shapes
        }
        apart = apart if len(apart) <= FEW_STATES else {}
        model = self.model.with_values(**{k: v for k, v in values.items() if k not in apart})
        return internals(model).replaced(values=model.values | apart)

    @property
    def numbers(self) -> dict[str, Any]:
        """The model's values, with every element in its matrix."""
        values = self.model.values
        return values | {k: with_elements(x, 2, own) for k, (x, own) in self._patches.items()}

    @property
    def _patches(self) -> dict[str, tuple[Any, dict[tuple[int, ...], Any]]]:
        patches: dict[str, Any] = {}
        for name, value in self.model.values.items():
            if "," in name:
                whole, place = split_name(name)
                patches.setdefault(whole, (self.model.values[whole], {}))[1][place] = value
        return patches

    def rate_vector(
        self,
        t: Scalar,
        y: Float[Array, " state"],
        delayed: Float[Array, " delay"] | None,
        position: Mapping[str, Any],
    ) -> Float[Array, " state"]:
        """`rates`, with a value for each of `definition.delays`: by default the present one."""
        past = self.by_delay(y, delayed)
        rates = self.point_rates(t, y if self.is_packed else list(y), past, position)
        return rates if self.is_packed else jnp.stack(rates)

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
        self, t: Scalar, y: Point, delayed: Sequence[Array], position: Mapping[str, Any]
    ) -> Any:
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

    def noise_factors(self, t: Scalar, y: Point, delayed: Sequence[Array]) -> Any:
        """g of each state in `definition.noisy`, in the form of `y`."""
        factors, scope = self.definition.noise_factors, self.scope(t, y, delayed, {})
        if not isinstance(y, Sequence) or any(factor.shape for factor in factors):
            return self.evaluated(factors, y, scope)
        values = [jnp.asarray(factor(scope), y[0].dtype) for factor in factors]
        if any(value.ndim for value in values):
            raise InputError("process_noise: a function must return one number.")
        return values

    def evaluated(self, section: Section, y: Point, scope: Mapping[str, Any]) -> Any:
        """In the form of `y`."""
        if not isinstance(y, Sequence):
            return section.stacked(scope, y)
        if section.is_long:
            return tuple(section.stacked(scope, jnp.stack(y)))
        return tuple(jnp.asarray(value, y[0].dtype) for value in section.each(scope))

    def scope(
        self, t: Scalar, y: Point | None, delayed: Sequence[Array], position: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The named values at a point. Only the first few delays need have theirs."""
        past = zip(self.definition.whole_delays, delayed, strict=False)
        scope = self.time_scope(t) | {delay.name: value for delay, value in past} | dict(position)
        for name, shape in () if y is None else self.definition.whole_states:
            value = y[self.definition.places[name]]  # type: ignore[index]
            scope[name] = jnp.stack(value) if shape and isinstance(y, Sequence) else value
        return scope

    def time_scope(self, t: Scalar) -> dict[str, Any]:
        """The named values that exist at a time, whatever the state."""
        numbers = self.numbers
        parameters = {name: numbers[name] for name in self.definition.parameters}
        return parameters | {name: f(t) for name, f in self.definition.inputs} | {"t": t}

    def start_scope(self) -> dict[str, Any]:
        """The named values at the start, where a state's name is its initial value."""
        return start_scope(self.definition, self.numbers, self.origin)

    def value_of(self, name: str) -> Any:
        """Of a parameter, an initial value, or an element of either."""
        whole, place = split_name(name)
        values = self.model.values
        value = values[whole] if whole in values else self.start_scope()[whole]
        return value[(..., *place)][()] if place else value

    def orders(self, t: Scalar) -> Float[Array, " #state"]:
        orders = self.definition.orders
        return (
            orders.stacked(self.time_scope(t))
            if len(orders) > FEW_STATES
            else jnp.stack(self.order_list(t))
        )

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

    def field_of(self, rows: Sequence[Any]) -> Float[Array, "state *space"]:
        shape = self.definition.space_shape
        return jnp.stack([jnp.broadcast_to(jnp.asarray(row, float), shape) for row in rows])

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments that would build this model again."""
        arguments, values = dict(vars(self.definition.arguments)), self.model.values
        for section in ("states", "parameters"):
            given = arguments[section]
            arguments[section] = {k: values.get(k, v) for k, v in given.items()}
            arguments[section] |= {k: v for k, v in values.items() if split_name(k)[0] in given}
        if self.definition.space:
            # A state's array would be taken for its field.
            vectors = [k for k, shape in self.definition.whole_states if shape and k in values]
            arguments["states"] |= {name: tuple(values[name]) for name in vectors}
        return arguments

    def check_names(self, names: Sequence[str] | Mapping[str, Any]) -> list[str]:
        """Of parameters, states, or elements of them. It gives them as ppjax spells them."""
        known = dict.fromkeys((*self.definition.parameters, *dict(self.definition.whole_states)))
        parts = list(map(split_name, names))
        for whole, place in parts:
            if whole not in known:
                raise unknown("parameter or state", whole, known)
            if place:
                check_place(whole, self.definition.shapes.get(whole, ()), place)
        return [element_name(*part) for part in parts]

    def elements(self, names: Sequence[str]) -> list[str]:
        """The names, with each vector or matrix replaced by its elements."""
        shapes = self.definition.shapes
        return [
            each for k in self.check_names(names) for each in element_names(k, shapes.get(k, ()))
        ]

    def checked(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """New values, as they are stored."""
        given = dict(zip(self.check_names(changes), changes.values(), strict=True))
        return _stored(self.definition.arguments, given, self.definition.shapes)

    def largest_known(self) -> Allowance:
        """Of the constant delays, and of the averages' shapes, that are not traced."""

        def largest(formulas: Sequence[Formula]) -> float:
            values = [formula.concrete(self.model.values) for formula in formulas]
            return max((float(x.max()) for x in values if x is not None), default=0.0)

        delays = self.definition.whole_delays
        return Allowance(
            largest([delay.lag for delay in delays if not (delay.varies or delay.gamma_shape)]),
            largest([delay.gamma_shape for delay in delays if delay.gamma_shape]),
        )

    def replaced(self, **changes: Any) -> Any:
        """A copy with other fields, named without their underscore, and unchecked."""
        copy = object.__new__(type(self.model))
        for field in dataclasses.fields(self.model):
            kept = getattr(self.model, field.name)
            object.__setattr__(copy, field.name, changes.get(field.name.lstrip("_"), kept))
        return copy


def internals(model: Model) -> Internals:
    return Internals(model)


def check_is_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError('model: give a Model, such as pp.load_model("warming").')


def one_member(model: Model) -> Model:
    """The arrays that a model was built with are members, if `vmap` has mapped over them."""
    shapes = internals(model).definition.shapes
    is_mapped = any(jnp.ndim(model.values[k]) < len(shapes[k]) for k in shapes if k in model.values)
    return model.with_settings() if is_mapped else model


def _stored(
    given: Arguments, values: Mapping[str, Any], shapes: Mapping[str, Shape] | None = None
) -> dict[str, Any]:
    stored = {}
    for name, value in values.items():
        is_state = split_name(name)[0] in given.states
        with located(f"{'states' if is_state else 'parameters'}.{name}"):
            structured = not is_state and callable(given.equations)
            stored[name] = stored_value(value, structured, (shapes or {}).get(name, ()))
    return stored


def _as_rows(result: Any, definition: Definition) -> list[Any]:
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
