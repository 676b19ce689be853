"""A ring of the latest steps, and the stencils that read it at a constant delay."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ppjax.engine.schemes.grid import RATIO, Grading
from ppjax.engine.schemes.interpolation import lagrange_weights

Ring = Float[Array, "slot *element_and_space member"]
TAPS, GRADED_TAPS = 4, 6


def taps_for(grading: Grading) -> int:
    return GRADED_TAPS if grading.levels else TAPS


def ring_slots(longest_delay: float, step: float, grading: Grading) -> int:
    """A power of two, so that most new delays reuse a compiled program."""
    needed = max(longest_delay / step, beyond_level(grading) if grading.levels else 32)
    return 2 ** math.ceil(math.log2(needed + taps_for(grading) + 1))


def beyond_level(grading: Grading) -> int:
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
        """For t at the step's end, by Lagrange interpolation of order 6."""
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


def ages(slots: int, done: Int[Array, ""]) -> Int[Array, " slot"]:
    """How many steps before step `done` each slot of a ring is for."""
    return (done - jnp.arange(slots, dtype=jnp.int32)) & (slots - 1)


def written(ring: Ring, index: Int[Array, ""], value: Array) -> Ring:
    """A state is written just before the ring is next read. Were it written after the reads, which
    nothing orders before that, XLA would copy the whole ring at every step."""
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
