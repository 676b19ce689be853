"""Past values at constant delays, from a ring of the latest steps."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes.grid import RATIO, Clock, Grading
from ppjax.engine.schemes.interpolation import lagrange_weights

Ring = Float[Array, "slot *element_and_space member"]
TAPS, GRADED_TAPS = 4, 6


class Span(NamedTuple):
    """Where a state, or a vector of them, is among all the states."""

    first: int
    stop: int
    is_vector: bool

    @classmethod
    def of(cls, place: int | slice) -> "Span":
        return (
            cls(place, place + 1, False)
            if isinstance(place, int)
            else cls(place.start, place.stop, True)
        )

    @property
    def place(self) -> int | slice:
        return slice(self.first, self.stop) if self.is_vector else self.first


class PartlyKnown(eqx.Module):
    """A past value in one step: `stored`, plus `own` times the state that is being solved for."""

    stored: Array
    own: Array
    span: Span = eqx.field(static=True)

    def value(self, t: Array, y: Rows, earlier: Sequence[Array]) -> Array:
        return self.stored + self.own * y.at(self.span.place)


def taps_for(grading: Grading) -> int:
    return GRADED_TAPS if grading.levels else TAPS


def ring_slots(longest_delay: float, step: float, grading: Grading) -> int:
    """A power of two, so that most new delays reuse a compiled program."""
    needed = max(longest_delay / step, _beyond_level(grading) if grading.levels else 32)
    return 2 ** math.ceil(math.log2(needed + taps_for(grading) + 1))


def _beyond_level(grading: Grading) -> int:
    """A lag, in a level's steps, that reaches before the start throughout the level."""
    return grading.lead + grading.length + GRADED_TAPS


class Stencil(eqx.Module):
    """y(t - lag) = own * y(t) + sum_j weights[j] * y[n - nearest - j], in the step to y[n].

    A lag of a few steps or less involves the unknown y(t), which the method then solves for, and
    a lag of zero is exactly y(t).
    """

    nearest: Int[Array, " #member"]
    weights: Float[Array, "tap #member"]
    own: Float[Array, " #member"]

    @classmethod
    def at_end(cls, position: Float[Array, ""], slots: int) -> "Stencil":
        """For t at the step's end, and a lag of `position` steps.

        Catmull-Rom interpolation: third order, and continuously differentiable in the lag, also
        where the lag is a whole number of steps.
        """
        whole = lax.stop_gradient(jnp.floor(position))
        u = position - whole
        cubic = [u * (u * (2 - u) - 1), u * u * (3 * u - 5) + 2, u * (u * (4 - 3 * u) + 1)]
        ahead, near, far, beyond = (w / 2 for w in (*cubic, u * u * (u - 1)))
        # Within one step, the point ahead of y(t) is extrapolated from the three before it.
        inside = jnp.stack([near + 3 * ahead, far - 3 * ahead, beyond + ahead, jnp.zeros_like(u)])
        weights = jnp.where(whole < 1, inside, jnp.stack([ahead, near, far, beyond]))
        nearest = jnp.clip(whole - 1, 0, slots - TAPS).astype(jnp.int32)
        return cls._with_own(nearest, weights)

    @classmethod
    def quintic(cls, position: Float[Array, " #member"], slots: int) -> "Stencil":
        """As `at_end`, by Lagrange interpolation of order 6."""
        first = lax.stop_gradient(jnp.floor(position)) - (GRADED_TAPS // 2 - 1)
        first = jnp.clip(first, 0, slots - GRADED_TAPS)
        weights = jnp.stack(lagrange_weights(position - first, GRADED_TAPS))
        return cls._with_own(first.astype(jnp.int32), weights)

    @classmethod
    def _with_own(cls, nearest: Array, weights: Array) -> "Stencil":
        own = jnp.where(nearest == 0, weights[0], 0)
        return cls(nearest, jnp.concatenate([weights[:1] - own, weights[1:]]), own)

    @classmethod
    def midway(cls, position: Float[Array, ""], slots: int) -> "Stencil":
        """For t halfway through the step, where y[n] is not known and is extrapolated.

        A lag below half a step also takes a share of how far y(t) is from its own extrapolation.
        """
        late = cls.at_end(position + 0.5, slots)
        share = jnp.maximum(1 - 2 * position, 0) ** 2
        to_end, to_middle = jnp.array([[0, 3, -3, 1], [0, 15 / 8, -10 / 8, 3 / 8]], position.dtype)
        return cls(late.nearest, late.weights + late.own * to_end - share * to_middle, share)

    def stored_part(self, ring: Ring, index: Int[Array, ""]) -> Float[Array, "*space member"]:
        slots = [(index - self.nearest - tap) & (len(ring) - 1) for tap in range(len(self.weights))]
        parts = [w * _read(ring, slot) for w, slot in zip(self.weights, slots, strict=True)]
        return sum(parts[1:], parts[0])


class Tap(eqx.Module):
    """One delay of a state or a vector: its history, and how a step's stages read its ring."""

    stencils: tuple[Stencil, ...]
    lag: Float[Array, " #member"]
    history: Closure
    # The history at the start. If it jumps there, the mean of both sides centres the jump.
    just_before: Float[Array, "*space #member"]
    span: Span = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        span: Span,
        lag: Float[Array, ""],
        history: Closure,
        start: float,
        step: Float[Array, ""],
        slots: int,
        with_midway: bool,
    ) -> "Tap":
        stages = (Stencil.at_end, Stencil.midway)[: 1 + with_midway]
        stencils = tuple(stage(lag / step, slots) for stage in stages)
        return cls(stencils, lag, history, history(jnp.full_like(lag, start)), span, slots)

    def at_level(self, clock: Clock) -> "Tap":
        stencil = Stencil.quintic(self._position(clock), self.slots)
        return dataclasses.replace(self, stencils=(stencil,))

    def first_ring(self, clock: Clock, initial: Rows) -> Ring:
        y = initial.at(self.span.place)
        return self._ring(clock, jnp.int32(0), jnp.broadcast_to(y, (self.slots, *y.shape)), y)

    def lengthened(self, ring: Ring, clock: Clock, done: Int[Array, ""], initial: Rows) -> Ring:
        """The ring for the level of `clock`, which begins after `done` steps."""
        return self._ring(clock, done, coarsened(ring, done), initial.at(self.span.place))

    def read(self, ring: Ring, number: Int[Array, ""], midway: bool) -> PartlyKnown:
        stencil = self.stencils[midway]
        return PartlyKnown(stencil.stored_part(ring, number), stencil.own, self.span)

    def _ring(self, clock: Clock, done: Int[Array, ""], solved: Ring, initial: Array) -> Ring:
        """The history in each slot before the start, and `solved` in the others."""
        elapsed = clock.elapsed(done - self._ages(done)[:, None])
        skipped = self.lag - self._position(clock) * clock.step if clock.grading.levels else 0
        # The history need not be defined further back than the delay.
        times = clock.start + jnp.clip(elapsed - skipped, -self.lag, 0)
        width = solved.shape[-1]
        past = jax.vmap(lambda t: each_member(lambda f, t: f(t), width, self.history, t))(times)
        steps = jnp.expand_dims(elapsed / clock.step, range(1, solved.ndim - 1))
        at_start = jnp.where(skipped < clock.step / 2, (past + initial) / 2, past)
        return jnp.where(steps > 0.5, solved, jnp.where(steps > -0.5, at_start, past))

    def _position(self, clock: Clock) -> Float[Array, " #member"]:
        """The lag in steps. In a graded start it may pass the ring's length: the ring then holds
        just the part of the history that the level will read, and the lag is cut to match."""
        position, farthest = self.lag / clock.step, _beyond_level(clock.grading)
        cut = (clock.base < clock.grading.steps) & (position > farthest)
        return jnp.where(cut, farthest, position)

    def _ages(self, done: Int[Array, ""]) -> Int[Array, " slot"]:
        return (done - jnp.arange(self.slots, dtype=jnp.int32)) & (self.slots - 1)

    def write(self, ring: Ring, index: Int[Array, ""], y: Rows) -> Ring:
        value = y.at(self.span.place)
        return written(ring, index, jnp.where(index == 0, (self.just_before + value) / 2, value))


def written(ring: Ring, index: Int[Array, ""], value: Array) -> Ring:
    slot = index & (len(ring) - 1)
    return lax.dynamic_update_index_in_dim(ring, value, slot, 0, allow_negative_indices=False)


def coarsened(ring: Ring, done: Int[Array, ""]) -> Ring:
    """Every RATIO-th step back from step `done`, for the next level of a graded start."""
    by_age = jnp.roll(ring, -done - 1, axis=0)[::-RATIO]
    by_age = jnp.pad(by_age, [(0, len(ring) - len(by_age))] + [(0, 0)] * (ring.ndim - 1))
    return jnp.roll(by_age[::-1], done + 1, axis=0)


def _read(ring: Ring, slot: Int[Array, " #member"]) -> Float[Array, "*space member"]:
    if len(slot) == 1:
        return lax.dynamic_index_in_dim(ring, slot[0], keepdims=False, allow_negative_indices=False)
    slots = jnp.expand_dims(slot, tuple(range(ring.ndim - 1)))
    return jnp.take_along_axis(ring, slots, axis=0, mode="promise_in_bounds")[0]
