"""The model: a structure that is static under JAX's transformations, and its named numbers."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ppjax.errors import InputError, located, unknown
from ppjax.model.arrays import (
    Named,
    assigned,
    check_place,
    element_name,
    element_names,
    split_name,
    whole_name,
)
from ppjax.model.checking import is_formula
from ppjax.model.definition import FEW_STATES, Arguments, Definition, Equations
from ppjax.model.draws import Origin
from ppjax.model.formula import Formula, Quantity
from ppjax.model.functions import ModelFunctions, Scalar
from ppjax.model.parts import Input, Operator, Pulse, Space
from ppjax.model.values import defined, stored_values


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

    values: dict[str, PyTree]
    _definition: Definition = eqx.field(static=True, repr=False)
    # The file that errors should name.
    _source: str | None = eqx.field(static=True, repr=False)
    _allowance: Allowance = eqx.field(static=True, repr=False)
    # The seed of a run under way. Models that users hold have none, so `jax.grad` works on them.
    _origin: Origin | None = eqx.field(repr=False)

    def __init__(
        self,
        equations: Equations,
        states: Named,
        parameters: Named | None = None,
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
        delays: Mapping[str, tuple[Quantity, ...]] | None = None,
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
        values = stored_values(given, named, {})
        self._definition = defined(given, named, values)
        self.values, self._source, self._origin, self._allowance = values, None, None, Allowance()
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

    def with_values(self, /, **values: PyTree) -> Self:
        """A copy with other parameters or initial values. They may be traced by JAX.

        An element is set as `with_values(**{"A[0,1]": 0.3})`. One number fills a whole array.
        """
        with located(self._source):
            changes = internals(self).checked(values)
        kept = {
            k: v for k, v in self.values.items() if k in changes or whole_name(k) not in changes
        }
        model = internals(self).replaced(values=assigned(kept, changes))
        # Left alone where it suffices, so that a new delay is no new program.
        pairs = zip(internals(model).largest_known(), self._allowance, strict=True)
        allowance = Allowance(*(2 * known if known > room else room for known, room in pairs))
        return cast(Self, internals(model).replaced(allowance=allowance))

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
        equations, axes = self._definition.equations, self._definition.axis_names
        if not callable(equations) and any(rate.names.intersection(axes) for rate in equations):
            raise InputError("rates: these depend on the place, which is not given. Use solve.")
        past = None if delayed is None else jnp.asarray(delayed, float)
        return internals(self).rate_vector(t, jnp.asarray(y, float), past, {})


class Internals(ModelFunctions):
    """All that the rest of ppjax may know of a model beyond its public names."""

    def __init__(self, model: Model) -> None:
        self.model, self.definition, self.values = model, model._definition, model.values
        self.origin, self.allowance = model._origin, model._allowance
        # The file that errors should name.
        self.source = model._source

    def as_member(self, values: Named) -> Model:
        """`with_values`, for the engine alone: a few elements of a matrix stay apart from it."""
        shapes = self.definition.shapes
        apart = {k: v for k, v in values.items() if "," in k and whole_name(k) in shapes}
        apart = apart if len(apart) <= FEW_STATES else {}
        model = self.model.with_values(**{k: v for k, v in values.items() if k not in apart})
        return internals(model).replaced(values=model.values | apart)

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments that would build this model again."""
        arguments, values = dict(vars(self.definition.arguments)), self.model.values
        for section in ("states", "parameters"):
            given = arguments[section]
            arguments[section] = {k: values.get(k, v) for k, v in given.items()}
            arguments[section] |= {k: v for k, v in values.items() if whole_name(k) in given}
        if self.definition.space:
            # A state's array would be taken for its field.
            vectors = [k for k, shape in self.definition.whole_states if shape and k in values]
            arguments["states"] |= {name: tuple(values[name]) for name in vectors}
        return arguments

    def check_names(self, names: Iterable[str]) -> list[str]:
        """Check names of parameters, states or their elements, and spell them as ppjax does."""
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

    def checked(self, changes: Named) -> dict[str, PyTree]:
        """New values, as they are stored."""
        given = dict(zip(self.check_names(changes), changes.values(), strict=True))
        return stored_values(self.definition.arguments, given, self.definition.shapes)

    def largest_known(self) -> Allowance:
        """The longest constant delay and the largest shape of an average, of those not traced."""

        def largest(formulas: Sequence[Formula]) -> float:
            values = [formula.concrete(self.model.values) for formula in formulas]
            return max((float(x.max()) for x in values if x is not None), default=0.0)

        delays = self.definition.whole_delays
        return Allowance(
            largest([delay.lag for delay in delays if not (delay.varies or delay.gamma_shape)]),
            largest([delay.gamma_shape for delay in delays if delay.gamma_shape]),
        )

    def replaced(self, **changes: object) -> Model:
        """A copy with other fields, named without their underscore, and unchecked."""
        copy = object.__new__(type(self.model))
        for field in dataclasses.fields(self.model):
            kept = getattr(self.model, field.name)
            object.__setattr__(copy, field.name, changes.get(field.name.lstrip("_"), kept))
        return copy


def internals(model: Model) -> Internals:
    return Internals(model)


def check_is_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError('model: give a Model, such as pp.load_model("warming").')


def one_member(model: Model) -> Model:
    """The arrays that a model was built with are members, if `vmap` has mapped over them."""
    shapes = internals(model).definition.shapes
    is_mapped = any(jnp.ndim(model.values[k]) < len(shapes[k]) for k in shapes if k in model.values)
    return model.with_settings() if is_mapped else model
