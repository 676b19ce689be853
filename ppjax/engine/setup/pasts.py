"""From a model's past values to what the time loop reads them from, for one member."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.fitted import Convolution, FittedExponentials, Levels
from ppjax.engine.history.memory import State
from ppjax.engine.history.rules import ADAMS_6, TRAPEZOID
from ppjax.engine.kernels.gamma import GammaDensity
from ppjax.engine.schemes.delays import Span, Tap, taps_for
from ppjax.engine.schemes.grid import Clock
from ppjax.engine.schemes.varying_delays import VaryingTap
from ppjax.engine.setup.cells import as_point, at_one_time
from ppjax.engine.setup.kernels import levels_of
from ppjax.engine.setup.plan import LONGEST_BLOCK, Program
from ppjax.engine.status import Status
from ppjax.model import ranges
from ppjax.model.formula import Delay
from ppjax.model.model import Model, internals
from ppjax.model.sections import Section

# Of the Gauss rule for a history, on a kernel's reach: panels that shrink towards the start.
_PANEL_EDGES = np.concatenate([[0], np.geomspace(1e-4, 1 / 56, 9), np.arange(2, 57) / 56]) ** 2
_NODES_PER_PANEL = 8


class Pasts(NamedTuple):
    taps: tuple[Tap | VaryingTap, ...]
    averages: tuple[Convolution, ...]
    # For each of the model's whole delays.
    at_start: list[Array]
    # What their numbers must meet, by the status that they earn if not.
    conditions: list[tuple[Status, Bool[Array, "*each"]]]


def build_pasts(model: Model, program: Program, clock: Clock, initial: State) -> Pasts:
    definition, start = internals(model).definition, jnp.asarray(clock.start, program.dtype)
    scope = internals(model).start_scope() if definition.whole_delays else {}
    taps: list[Tap | VaryingTap] = []
    at_start: list[Array] = []
    averages, conditions = [], []
    for delay in definition.whole_delays:
        span = Span.of(definition.places[delay.state])
        formulas = Section(definition.history[span.first : span.stop])
        history = _History(formulas, scope, span.is_vector, definition.space_shape, program.dtype)
        if delay.varies or (delay.lag.shape and not delay.gamma_shape):
            point = (start, Rows.of(initial), list(at_start))
            lags = Closure.of(at_one_time(model, functools.partial(_lag, model, delay)), *point)
            (lag,) = lags(*point)
            closure = Closure.of(lambda t, history=history: [history.at_each(t)], lag)
            taps.append(VaryingTap(lags, closure, span, program.delay_slots))
            earlier = history.at_each(start - jnp.maximum(lag, 0))
        elif delay.gamma_shape:
            numbers = (formula(scope) for formula in (delay.lag, delay.gamma_shape))
            density = GammaDensity(*(_by_element(x, initial) for x in numbers))
            levels = levels_of(program.average_ladder, clock, initial.ndim)
            average, earlier = _average(density, levels, history, span, clock)
            averages.append(average)
            lag, earlier = (x if span.is_vector else x[0] for x in (density.mean, earlier))
            is_held = density.shape <= levels.ladder.sharpness
            conditions.append(
                (Status.OUT_OF_RANGE, ranges.gamma_shape_in_range(density.shape) & is_held)
            )
            conditions.append((Status.NEGATIVE_DELAY, lag >= 0))
        else:
            lag, slots = jnp.asarray(delay.lag(scope), program.dtype), program.delay_slots
            closure, midway = Closure.of(history.at, lag), program.method.has_midway
            taps.append(Tap.build(span, lag, closure, clock.start, clock.step, slots, midway))
            earlier, stored = (
                history.at(start - lag),
                (slots - taps_for(program.grading)) * clock.step,
            )
            conditions += [
                (Status.NEGATIVE_DELAY, lag >= 0),
                (Status.DELAY_TOO_LONG, lag <= stored),
            ]
        at_start.append(jnp.where(lag > 0, earlier, initial[span.place]))
    return Pasts(tuple(taps), tuple(averages), at_start, conditions)


class _History(NamedTuple):
    """Of a state or a vector."""

    formulas: Section
    scope: Mapping[str, Any]
    is_vector: bool
    space: tuple[int, ...]
    dtype: str

    @property
    def changes(self) -> bool:
        return any("t" in formula.names for formula in self.formulas)

    def at(self, t: Float[Array, "*#space"]) -> Float[Array, "*element_and_space"]:
        scope = {**self.scope, "t": t}
        if not self.is_vector:
            return jnp.broadcast_to(jnp.asarray(self.formulas[0](scope), self.dtype), self.space)
        return jnp.moveaxis(self.formulas.stacked(scope, leading=self.space), -1, 0).astype(
            self.dtype
        )

    def at_each(self, t: Float[Array, "*#element_and_space"]) -> Float[Array, "*element_and_space"]:
        """Each element may have a time of its own."""
        if t.ndim == len(self.space):
            return self.at(t)
        if not self.changes:
            return self.at(t[0])
        return jax.vmap(lambda t, element: self.at(t)[element])(t, jnp.arange(len(t)))


def _lag(
    model: Model, delay: Delay, t: Array, y: Rows, earlier: Sequence[Array], position: Any
) -> list[Array]:
    scope = internals(model).scope(t, as_point(y), earlier, position)
    return [jnp.asarray(delay.lag(scope), t.dtype)]


def _by_element(number: Any, like: State) -> Array:
    return jnp.asarray(number, like.dtype).reshape(-1, *(1,) * (like.ndim - 1))


def _average(
    density: GammaDensity, levels: Levels, history: _History, span: Span, clock: Clock
) -> tuple[Convolution, State]:
    """With c the history at the start, the average of y is c + the average of y - c.

    Also its value at the start.
    """

    def before(age: Array) -> State:
        values = history.at(clock.start - age)
        return values if span.is_vector else values[None]

    last = before(jnp.zeros((), history.dtype))
    free, at_start = None, last
    if history.changes:
        effect = functools.partial(
            _effect_of_history, density, lambda age: before(age) - last, clock
        )
        free = levels.response_in_time(effect)
        at_start = last + effect(jnp.zeros((1, 1), history.dtype))[0, 0]
    rule = ADAMS_6 if clock.grading.levels else TRAPEZOID
    memory = FittedExponentials.of(density, levels, rule, LONGEST_BLOCK, last, free)
    return Convolution(memory, Rows.of(last), span[:2]), at_start


def _effect_of_history(
    density: GammaDensity, excess: Any, clock: Clock, elapsed: Float[Array, "level time"]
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
