"""Past values at delays that depend on the time or on the states: y(t - lag(t, y)).

Before the start the history itself is evaluated. After it, a polynomial runs through the stored
steps around that time, none of them from before the start, where y has a kink: a cubic, of order 4,
or in a graded run a quintic, of order 6. The steps are picked for the lag of an extrapolated state.
The polynomial is then read at the lag of whichever state the method tries, so an implicit method
solves for that too.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Rows
from ppjax.engine.parts.delays import Span
from ppjax.engine.parts.part import Ahead, ClosedStep, EndedLevel, OpenStep, Part, Recent, X
from ppjax.engine.schemes.delays import Ring, coarsened, taps_for, written
from ppjax.engine.schemes.grid import Clock
from ppjax.engine.schemes.interpolation import lagrange_weights
from ppjax.engine.schemes.operators import Time
from ppjax.engine.status import Status

Lags = Float[Array, "*#element_and_space member"]

# In steps. A delay that just touches zero may be this far below it.
_ROUNDING = 1e-6


class VaryingDelay(Part):
    """One delay of a state or a vector. Its state is a ring of the latest steps."""

    # Of the time, the states, and the past values that come before this one.
    lag: Closure
    # Of a time in each cell and element that the lag has.
    history: Closure
    # The longest at the start.
    first_lag: Float[Array, " #member"]
    span: Span = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    def start(self, recent: Recent, clock: Clock) -> tuple[Recent, Ring]:
        y = recent.states[0].at(self.span.place)
        return recent, jnp.broadcast_to(y, (self.slots, *y.shape))

    def pose(self, ring: Ring, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, tuple[Ring, int]]:
        earlier, last = step.equation.delayed, step.recent.states[0].at(self.span.place)
        ring = written(ring, step.moment.number - 1, last)
        stages = (False, True)[: 1 + step.equation.method.has_midway]
        own = [self._nearby(ring, step, midway) for midway in stages]
        return step.with_equation(delayed=(*earlier, own)), (ring, len(earlier))

    def absorb(
        self, posed: tuple[Ring, int], step: OpenStep, closed: ClosedStep
    ) -> tuple[ClosedStep, Ring]:
        """A lag that is negative, or beyond the ring, fails the member."""
        (ring, place), moment = posed, step.moment
        nearby = step.equation.delayed[place][0]
        assert isinstance(nearby, Nearby)
        lags = nearby.lags(moment.t, closed.y, closed.past_values[:place])
        age = lax.stop_gradient(lags / nearby.step)
        is_lost = (age > self.slots - len(nearby.steps) // 2) & (age <= nearby.gone + _ROUNDING)
        recent = closed.recent.earn(Status.DELAY_TOO_LONG, is_lost & ~moment.idle)
        recent = recent.earn(Status.NEGATIVE_DELAY, (age < -_ROUNDING) & ~moment.idle)
        spoilt = jnp.where(recent.has_failed, jnp.nan, jnp.ones_like(recent.status))
        recent = recent._replace(states=(closed.y * spoilt, recent.states[1]))
        closed = closed._replace(recent=recent, stored=closed.stored * spoilt)
        return closed.with_sample(X, closed.samples[X] * spoilt), ring

    def lengthen(self, ring: Ring, recent: Recent, ended: EndedLevel) -> tuple[Recent, Ring]:
        return recent, coarsened(ring, ended.done)

    def _nearby(self, ring: Ring, step: OpenStep, midway: bool) -> "Nearby":
        """For the step's end or its middle, by the lag of a state that is extrapolated to there."""
        clock, number, (last, before) = step.clock, step.moment.number, step.recent.states
        count, early = taps_for(clock.grading), 0.5 * midway
        gone = (number - clock.base).astype(clock.step.dtype) + clock.offset
        nearby = Nearby(self, [], gone, gone - early, clock.step, clock.start)
        guess = last + (1 - early) * (last - before)
        point = (step.equation.time(midway), guess, step.equation.past_values(guess, midway))
        age = jnp.floor(lax.stop_gradient(nearby.lags(*point) / clock.step + early))
        oldest = jnp.minimum(jnp.floor(gone + _ROUNDING), self.slots)
        newest = jnp.maximum(jnp.minimum(age - (count // 2 - 1), oldest - (count - 1)), int(midway))
        first = jnp.broadcast_to(number - newest.astype(jnp.int32), ring.shape[1:])[None]
        slots = [(first - k) & (self.slots - 1) for k in range(count)]
        steps = [jnp.take_along_axis(ring, x, 0, mode="promise_in_bounds")[0] for x in slots]
        return dataclasses.replace(nearby, steps=steps, newest=lax.stop_gradient(newest) - early)


class Nearby(eqx.Module):
    """The stored steps around a past time, newest first."""

    delay: VaryingDelay
    steps: Sequence[Array]
    # In steps: the age of the first of them, which at 0 is the unknown state; and the run's age.
    newest: Lags
    gone: Time
    step: Time
    start: float = eqx.field(static=True)

    def lags(self, t: Time, y: Rows, earlier: Sequence[Array]) -> Lags:
        return self.delay.lag.on_members(y[0].shape[-1], t, y, earlier)[0]

    def value(self, t: Time, y: Rows, earlier: Sequence[Array]) -> Array:
        lags, count = self.lags(t, y, earlier), len(self.steps)
        age = lags / self.step
        # Only a pulse moves the lag so far from its guess, and only for that one step.
        weights = lagrange_weights(jnp.clip(age - self.newest, -1.5, count + 0.5), count)
        steps = [
            jnp.where(self.newest == 0, y.at(self.delay.span.place), self.steps[0]),
            *self.steps[1:],
        ]
        solved = sum(weight * step for weight, step in zip(weights, steps, strict=True))
        is_history = age > self.gone + _ROUNDING
        then = jnp.where(is_history, t - lags, self.start)
        return jnp.where(is_history, self.delay.history.on_members(y[0].shape[-1], then)[0], solved)
