"""Past values at delays that depend on the time or on the states: y(t - lag(t, y)).

Before the start the history itself is evaluated. After it, a polynomial runs through the stored
steps around that time, none of them from before the start, where y has a kink: a cubic, of order 4,
or in a graded run a quintic, of order 6. The steps are picked for the lag of an extrapolated state.
The polynomial is then read at the lag of whichever state the method tries, so an implicit method
solves for that too.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes.delays import Ring, Span, coarsened, taps_for, written
from ppjax.engine.schemes.grid import Clock
from ppjax.engine.schemes.interpolation import lagrange_weights
from ppjax.engine.schemes.operators import Time
from ppjax.engine.status import Status

Lags = Float[Array, "*#element_and_space member"]

# In steps. A delay that just touches zero may be this far below it.
_ROUNDING = 1e-6


class VaryingTap(eqx.Module):
    """One delay of one state, or of a vector of them."""

    # Of the time, the states, and the past values that come before this one.
    lag: Closure
    # Of a time in each cell and element that the lag has.
    history: Closure
    span: Span = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    def at_level(self, clock: Clock) -> "VaryingTap":
        return self

    def first_ring(self, clock: Clock, initial: Rows) -> Ring:
        y = initial.at(self.span.place)
        return jnp.broadcast_to(y, (self.slots, *y.shape))

    def lengthened(self, ring: Ring, clock: Clock, done: Int[Array, ""], initial: Rows) -> Ring:
        return coarsened(ring, done)

    def write(self, ring: Ring, index: Int[Array, ""], y: Rows) -> Ring:
        return written(ring, index, y.at(self.span.place))

    def nearby(
        self,
        ring: Ring,
        clock: Clock,
        number: Int[Array, ""],
        point: tuple[Time, Rows, Sequence[Array]],
        midway: bool,
    ) -> "Nearby":
        """For the end of step `number` or its middle, with a guess at the `point` there."""
        count, early = taps_for(clock.grading), 0.5 * midway
        gone = (number - clock.base).astype(clock.step.dtype) + clock.offset
        nearby = Nearby(self, [], gone, gone - early, clock.step, clock.start)
        age = jnp.floor(lax.stop_gradient(nearby.lags(*point) / clock.step + early))
        oldest = jnp.minimum(jnp.floor(gone + _ROUNDING), self.slots)
        newest = jnp.maximum(jnp.minimum(age - (count // 2 - 1), oldest - (count - 1)), int(midway))
        first = jnp.broadcast_to(number - newest.astype(jnp.int32), ring.shape[1:])[None]
        steps = [
            jnp.take_along_axis(ring, (first - k) & (self.slots - 1), 0, mode="promise_in_bounds")[
                0
            ]
            for k in range(count)
        ]
        return dataclasses.replace(nearby, steps=steps, newest=lax.stop_gradient(newest) - early)


class Nearby(eqx.Module):
    """The stored steps around a past time, newest first."""

    tap: VaryingTap
    steps: Sequence[Array]
    # In steps: the age of the first of them, which at 0 is the unknown state; and the run's age.
    newest: Lags
    gone: Time
    step: Time
    start: float = eqx.field(static=True)

    def lags(self, t: Time, y: Rows, earlier: Sequence[Array]) -> Lags:
        return self.tap.lag.on_members(y[0].shape[-1], t, y, earlier)[0]

    def value(self, t: Time, y: Rows, earlier: Sequence[Array]) -> Array:
        lags, count = self.lags(t, y, earlier), len(self.steps)
        age = lags / self.step
        # Only a pulse moves the lag so far from its guess, and only for that one step.
        weights = lagrange_weights(jnp.clip(age - self.newest, -1.5, count + 0.5), count)
        steps = [
            jnp.where(self.newest == 0, y.at(self.tap.span.place), self.steps[0]),
            *self.steps[1:],
        ]
        solved: Any = sum(weight * step for weight, step in zip(weights, steps, strict=True))
        is_history = age > self.gone + _ROUNDING
        then = jnp.where(is_history, t - lags, self.start)
        return jnp.where(is_history, self.tap.history.on_members(y[0].shape[-1], then)[0], solved)

    def failure(self, t: Time, y: Rows, earlier: Sequence[Array]) -> Float[Array, " member"]:
        """The status that the lag earns, or 0."""
        age = lax.stop_gradient(self.lags(t, y, earlier) / self.step)
        is_lost = (age > self.tap.slots - len(self.steps) // 2) & (age <= self.gone + _ROUNDING)
        code = jnp.where(is_lost, float(Status.DELAY_TOO_LONG), jnp.zeros_like(age))
        code = jnp.where(age < -_ROUNDING, float(Status.NEGATIVE_DELAY), code)
        return code.max(axis=tuple(range(code.ndim - 1))) if code.ndim > 1 else code
