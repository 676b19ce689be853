"""From a model's past values to the parts that the time loop reads them from, for one member."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.fading import Fading
from ppjax.engine.history.fitted import FittedExponentials, Levels
from ppjax.engine.history.memory import State
from ppjax.engine.history.rules import ADAMS_6, TRAPEZOID
from ppjax.engine.kernels.gamma import GammaDensity
from ppjax.engine.parts.delays import ConstantDelay, Span
from ppjax.engine.parts.memories import Average
from ppjax.engine.parts.part import Part
from ppjax.engine.parts.varying_delays import VaryingDelay
from ppjax.engine.schemes.delays import Stencil, taps_for
from ppjax.engine.schemes.grid import Clock
from ppjax.engine.setup.cells import as_point, at_one_time
from ppjax.engine.setup.plan import Program
from ppjax.engine.status import Status
from ppjax.model import ranges
from ppjax.model.formula import Delay, Formula
from ppjax.model.model import Model, internals
from ppjax.model.sections import Section

# Of the Gauss rule for a history, on a kernel's reach: panels that shrink towards the start.
_PANEL_EDGES = np.concatenate([[0], np.geomspace(1e-4, 1 / 56, 9), np.arange(2, 57) / 56]) ** 2
_NODES_PER_PANEL = 8

Values = Float[Array, "*#element_and_space"]


class Condition(NamedTuple):
    """A member whose numbers do not meet it everywhere gets the status."""

    status: Status
    holds: Bool[ArrayLike, "*each"]


class PastPart(NamedTuple):
    """What serves one of the model's delays or averages."""

    part: Part
    at_start: Values
    conditions: Sequence[Condition]


def build_pasts(model: Model, program: Program, clock: Clock, initial: State) -> list[PastPart]:
    """In the model's order, in which a varying delay may use the past values before it."""
    definition, pasts = internals(model).definition, list[PastPart]()
    scope = internals(model).start_scope() if definition.whole_delays else {}
    for delay in definition.whole_delays:
        span = Span.of(definition.places[delay.state])
        formulas = Section(definition.history[span.first : span.stop])
        history = _History(formulas, scope, span, initial, clock.start)
        if delay.gamma_shape:
            stream = f"average {len(pasts)}"
            pasts.append(_average(delay.lag, delay.gamma_shape, stream, history, program, clock))
        elif delay.varies or delay.lag.shape:
            earlier = [past.at_start for past in pasts]
            pasts.append(_varying_delay(model, delay, earlier, history, program))
        else:
            pasts.append(_constant_delay(delay.lag, history, program, clock))
    return pasts


class _History(NamedTuple):
    """A state or a vector, up to and at the start."""

    formulas: Section
    scope: Mapping[str, ArrayLike]
    span: Span
    # Of all the states.
    initial: State
    start: float

    @property
    def changes(self) -> bool:
        return any("t" in formula.names for formula in self.formulas)

    def at(self, t: Float[Array, "*#space"]) -> Values:
        scope, space, dtype = {**self.scope, "t": t}, self.initial.shape[1:], self.initial.dtype
        if not self.span.is_vector:
            return jnp.broadcast_to(jnp.asarray(self.formulas[0](scope), dtype), space)
        return jnp.moveaxis(self.formulas.stacked(scope, leading=space), -1, 0).astype(dtype)

    def at_each(self, t: Values) -> Values:
        """Each element may have a time of its own."""
        if t.ndim < self.initial.ndim:
            return self.at(t)
        if not self.changes:
            return self.at(t[0])
        return jax.vmap(lambda t, element: self.at(t)[element])(t, jnp.arange(len(t)))

    def unless_present(self, lag: Values, earlier: Values) -> Values:
        """A lag of zero reads the initial value, which may differ from the history's end."""
        return jnp.where(lag > 0, earlier, self.initial[self.span.place])


def _constant_delay(
    formula: Formula, history: _History, program: Program, clock: Clock
) -> PastPart:
    lag, slots = jnp.asarray(formula(history.scope), program.dtype), program.delay_slots
    stages = (Stencil.at_end, Stencil.midway)[: 1 + program.method.has_midway]
    part = ConstantDelay(
        stencils=tuple(stage(lag / clock.step, slots) for stage in stages),
        lag=lag,
        history=Closure.of(history.at, lag),
        just_before=history.at(jnp.full_like(lag, clock.start)),
        span=history.span,
        slots=slots,
    )
    conditions = [
        Condition(Status.NEGATIVE_DELAY, lag >= 0),
        Condition(Status.DELAY_TOO_LONG, lag <= (slots - taps_for(program.grading)) * clock.step),
    ]
    return PastPart(part, history.unless_present(lag, history.at(clock.start - lag)), conditions)


def _varying_delay(
    model: Model, delay: Delay, earlier: Sequence[Array], history: _History, program: Program
) -> PastPart:
    """Also for a vector whose elements have lags of their own. It is checked along the run."""

    def lag_at(t: Array, y: Rows, past: Sequence[Array], place: Mapping[str, Array]) -> list[Array]:
        return [
            jnp.asarray(delay.lag(internals(model).scope(t, as_point(y), past, place)), t.dtype)
        ]

    point = (jnp.asarray(history.start, program.dtype), Rows.of(history.initial), earlier)
    lags = Closure.of(at_one_time(model, lag_at), *point)
    (lag,) = lags(*point)
    part = VaryingDelay(
        lag=lags,
        history=Closure.of(lambda t: [history.at_each(t)], lag),
        first_lag=lag.max(),
        span=history.span,
        slots=program.delay_slots,
    )
    at_start = history.at_each(history.start - jnp.maximum(lag, 0))
    return PastPart(part, history.unless_present(lag, at_start), ())


def _average(
    mean: Formula, shape: Formula, stream: str, history: _History, program: Program, clock: Clock
) -> PastPart:
    """With c the history at the start, the average of y is c + the average of y - c."""
    span, axes = history.span, history.initial.ndim

    def by_element(formula: Formula) -> Array:
        return jnp.asarray(formula(history.scope), program.dtype).reshape(-1, *(1,) * (axes - 1))

    def before(age: Array) -> State:
        values = history.at(clock.start - age)
        return values if span.is_vector else values[None]

    assert program.average_ladder is not None
    density = GammaDensity(by_element(mean), by_element(shape))
    levels = Levels.of(program.average_ladder, clock, axes)
    last = before(jnp.zeros((), program.dtype))
    free, at_start = None, last
    if history.changes:
        effect = functools.partial(_effect_of_history, density, lambda a: before(a) - last, clock)
        free = levels.response_in_time(effect)
        at_start = last + effect(jnp.zeros((1, 1), program.dtype))[0, 0]
    rule, fading = ADAMS_6 if clock.grading.levels else TRAPEZOID, None
    if program.follows_tangents:
        fading = Fading.of(density, density.fading_rate, 0 * density.mean, False, levels, rule)
    memory = FittedExponentials.of(density, levels, rule, last, free)
    is_held = ranges.gamma_shape_in_range(density.shape) & (
        density.shape <= levels.ladder.sharpness
    )
    lag, earlier = (x if span.is_vector else x[0] for x in (density.mean, at_start))
    return PastPart(
        Average(memory, stream, fading, reference=Rows.of(last), span=span),
        history.unless_present(lag, earlier),
        [Condition(Status.OUT_OF_RANGE, is_held), Condition(Status.NEGATIVE_DELAY, lag >= 0)],
    )


def _effect_of_history(
    density: GammaDensity,
    excess: Callable[[Array], State],
    clock: Clock,
    elapsed: Float[Array, "level time"],
) -> Float[Array, "level time state *space"]:
    """The integral of density(elapsed + age) excess(age) over the ages before the start."""
    density = density._replace(mean=jnp.where(density.mean > 0, density.mean, 1e-30))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    widths = np.diff(_PANEL_EDGES)[:, None]
    shares = (_PANEL_EDGES[:-1, None] + widths * (nodes + 1) / 2, widths * weights / 2)
    # The nodes move with the step, so that comparing two runs shows this rule's error too.
    reach = lax.stop_gradient(density.reach.max() * (1 + jnp.sin(9 * jnp.log(clock.step)) ** 2 / 8))
    times = jnp.expand_dims(elapsed, range(2, 2 + density.mean.ndim))

    @jax.checkpoint
    def part(age: Array, weight: Array) -> Array:
        return weight * density.at(times + age) * excess(age)

    ages, weights = (reach * x.ravel().astype(elapsed.dtype) for x in shares)
    nothing = jnp.zeros_like(jax.eval_shape(part, reach, reach))
    return lax.scan(lambda total, node: (total + part(*node), None), nothing, (ages, weights))[0]
