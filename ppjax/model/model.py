"""The model: a structure that is static under JAX's transformations, and its named numbers."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ppjax.errors import InputError, located, unknown
from ppjax.model.definition import Arguments, Definition, Equations, define, is_formula
from ppjax.model.draws import Origin, random_field
from ppjax.model.evaluation import DRAW, Evaluator
from ppjax.model.formula import Formula, Quantity, Scope, finite_number
from ppjax.model.parts import Input, Operator, Pulse, Space

Scalar = Float[ArrayLike, ""]


class Model(eqx.Module):
    """D y = f(t, y): a population model, with every number under a name.

    The arguments are the sections of a model file. `equations` maps each state to an expression,
    or is a function `f(t, y, p)` of one member at one point in space that returns the rates in
    the order of `states`. `y` is the vector of states. `p` holds by name the parameters, the
    inputs, the axes, and the past values that `delays` declares as `{name: (state, delay)}`.
    A parameter of a Python function may also be an array or an Equinox module. `process_noise`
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
    # The delay that storage is kept for when delays are traced and cannot be read.
    _delay_allowance: float = eqx.field(static=True, repr=False)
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
        delays: Mapping[str, tuple[str, float | str]] | None = None,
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
        given = Arguments(
            equations=equations if callable(equations) else dict(equations),
            states={name: v if is_formula(v) else None for name, v in states.items()},
            parameters=dict.fromkeys(parameters or {}),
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
        self._definition = define(given)
        named = {name: v for name, v in states.items() if not is_formula(v)}
        self.values = self._stored({**named, **(parameters or {})})
        self._source, self._origin = None, None
        self._delay_allowance = 2 * internals(self).longest_known_delay()

    def __hash__(self) -> int:
        """Equinox would hash the dict of values, and so refuse `jax.jit(model.rates)`."""
        return hash(self._definition)

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names, in the order of a solution's state axis."""
        return self._definition.states

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names. `values` holds their numbers."""
        return self._definition.parameters

    @property
    def description(self) -> str:
        return self._definition.description

    def with_values(self, /, **values: Any) -> Self:
        """A copy with other parameters or initial values. They may be traced by JAX."""
        with located(self._source):
            internals(self).check_names(values)
            model = internals(self).replaced(values=self.values | self._stored(values))
        longest = internals(model).longest_known_delay()
        # Left alone where it suffices, so that a new delay is no new program.
        if longest > self._delay_allowance:
            return internals(model).replaced(delay_allowance=2 * longest)
        return model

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
        scope = internals(self).start_scope()
        return internals(self).field_of([scope[state] for state in self.states])

    def rates(
        self,
        t: Scalar,
        y: Float[ArrayLike, " state"],
        delayed: Float[ArrayLike, " delay"] | None = None,
    ) -> Float[Array, " state"]:
        """The right-hand side f at one point, without diffusion. Past values default to `y`."""
        now = list(jnp.asarray(y, float))
        if delayed is None:
            past = [now[self.states.index(delay.state)] for delay in self._definition.delays]
        else:
            past = list(jnp.asarray(delayed, float))
        return jnp.stack(internals(self).point_rates(t, now, past, {}))

    def _stored(self, values: Mapping[str, Any]) -> dict[str, Any]:
        stored = {}
        for name, value in values.items():
            is_state = name in self.states
            with located(f"{'states' if is_state else 'parameters'}.{name}"):
                structured = not is_state and callable(self._definition.equations)
                stored[name] = _stored_value(value, structured)
        return stored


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
    def delay_allowance(self) -> float:
        return self.model._delay_allowance

    @property
    def origin(self) -> Origin | None:
        return self.model._origin

    def point_rates(
        self, t: Scalar, y: Sequence[Array], delayed: Sequence[Array], position: Mapping[str, Any]
    ) -> tuple[Float[Array, ""], ...]:
        """`rates` on separate scalars, which is what lets members lie along the last axis."""
        definition = self.definition
        scope = self._past_scope(t, delayed) | dict(position)
        if callable(definition.equations):
            rates = _as_rows(
                definition.equations(t, jnp.stack(y), Scope(scope)), self.definition.states
            )
        else:
            scope |= dict(zip(self.definition.states, y, strict=True))
            evaluate = Evaluator(scope, definition.equations[0].terms)
            rates = [evaluate(rate.tree) for rate in definition.equations if rate.tree is not None]
        return tuple(jnp.asarray(rate, y[0].dtype) for rate in rates)

    def noise_factors(
        self, t: Scalar, y: Sequence[Array], delayed: Sequence[Array]
    ) -> list[Float[Array, ""]]:
        """g of each state in `definition.noise`, in that order."""
        scope = self._past_scope(t, delayed) | dict(zip(self.definition.states, y, strict=True))
        factors = [jnp.asarray(factor(scope), y[0].dtype) for _, factor in self.definition.noise]
        if any(factor.ndim for factor in factors):
            raise InputError("process_noise: a function must return one number.")
        return factors

    def _past_scope(self, t: Scalar, delayed: Sequence[Array]) -> dict[str, Any]:
        past = zip(self.definition.delays, delayed, strict=True)
        return self.time_scope(t) | {delay.name: value for delay, value in past}

    def time_scope(self, t: Scalar) -> dict[str, Any]:
        """The named values that exist at a time, whatever the state."""
        parameters = {name: self.model.values[name] for name in self.definition.parameters}
        return parameters | {name: f(t) for name, f in self.definition.inputs} | {"t": t}

    def start_scope(self) -> dict[str, Any]:
        """The named values at the start, where a state's name is its initial value."""
        definition = self.definition
        scope = {**self.model.values, "t": definition.start}
        scope |= definition.space.mesh if definition.space else {}
        draw = functools.partial(random_field, self.origin, shape=definition.space_shape)
        for state, formula in zip(self.definition.states, definition.initial, strict=True):
            if state not in self.model.values and formula is not None:
                scope[state] = formula(scope | {DRAW: draw} if DRAW in formula.names else scope)
        return scope

    def orders(self, t: Scalar) -> Float[Array, " #state"]:
        return jnp.stack(self.order_list(t))

    def order_list(self, t: Scalar) -> list[Float[Array, ""]]:
        scope = self.time_scope(t)
        return [jnp.asarray(order(scope), float) for order in self.definition.orders]

    def constants(self, formulas: Sequence[Formula]) -> Float[Array, " formula"]:
        """Formulas of the parameters alone: delays, diffusivities, the fractal dimension."""
        scope = {**self.model.values, "t": self.definition.start}
        return jnp.asarray([formula(scope) for formula in formulas], float)

    def normalizations(self, orders: Float[Array, " #state"]) -> Float[Array, " #state"]:
        scope = {**self.model.values, "t": self.definition.start}
        formula = self.definition.normalization
        # A parameter that is itself called "order" wins.
        return jnp.asarray([formula({"order": order} | scope) for order in orders], float)

    def field_of(self, rows: Sequence[Any]) -> Float[Array, "state *space"]:
        shape = self.definition.space_shape
        return jnp.stack([jnp.broadcast_to(jnp.asarray(row, float), shape) for row in rows])

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments that would build this model again."""
        arguments = dict(vars(self.definition.arguments))
        for section in ("states", "parameters"):
            arguments[section] = {
                k: self.model.values.get(k, v) for k, v in arguments[section].items()
            }
        return arguments

    def check_names(self, names: Sequence[str] | Mapping[str, Any]) -> None:
        for name in names:
            if name not in self.definition.states and name not in self.definition.parameters:
                raise unknown(
                    "parameter or state",
                    name,
                    (*self.definition.parameters, *self.definition.states),
                )

    def longest_known_delay(self) -> float:
        lags = [delay.lag.concrete(self.model.values) for delay in self.definition.delays]
        return max((float(lag.max()) for lag in lags if lag is not None), default=0.0)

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


def _stored_value(value: Any, structured: bool) -> Any:
    """NumPy's float64 keeps full precision until a solve chooses its own."""
    if isinstance(value, jax.core.Tracer):
        return value
    if structured and isinstance(value, eqx.Module | dict | tuple):
        return value
    if isinstance(value, jax.Array | np.ndarray | list) and np.ndim(value) > 0:
        try:
            array = np.array(value, float)
        except (TypeError, ValueError):
            raise InputError("must be a number.") from None
        if not np.isfinite(array).all():
            raise InputError("must hold finite numbers only.")
        return array
    return np.float64(finite_number(value))


def _as_rows(result: Any, states: Sequence[str]) -> list[Any]:
    if isinstance(result, Mapping):
        result = [result[state] for state in states if state in result]
    rows = list(result if isinstance(result, list | tuple) else jnp.atleast_1d(result))
    if len(rows) != len(states) or any(jnp.ndim(row) for row in rows):
        raise InputError(
            f"the model's function must return one number for each of {', '.join(states)}; "
            f"it returned shapes {[jnp.shape(row) for row in rows]}."
        )
    return rows
