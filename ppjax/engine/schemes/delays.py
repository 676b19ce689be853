"""Past values at constant delays, from a ring of the latest steps."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes.grid import Grid

Ring = Float[Array, "slot *space member"]
TAPS = 4


def ring_slots(longest_delay: float, step: float) -> int:
    """A power of two, so that most new delays reuse a compiled program."""
    return max(64, 2 ** math.ceil(math.log2(longest_delay / step + TAPS + 1)))


class Stencil(eqx.Module):
    """y(t - lag) = own * y(t) + sum_j weights[j] * y[n - nearest - j], in the step to y[n].

    Catmull-Rom interpolation: third order, and continuously differentiable in the lag, also
    where the lag is a whole number of steps. A lag below two steps involves the unknown y(t),
    which the method then solves for, and a lag of zero is exactly y(t).
    """

    nearest: Int[Array, " #member"]
    weights: Float[Array, "tap #member"]
    own: Float[Array, " #member"]

    @classmethod
    def at_end(cls, position: Float[Array, ""], slots: int) -> "Stencil":
        """For t at the step's end, and a lag of `position` steps."""
        whole = lax.stop_gradient(jnp.floor(position))
        u = position - whole
        cubic = [u * (u * (2 - u) - 1), u * u * (3 * u - 5) + 2, u * (u * (4 - 3 * u) + 1)]
        ahead, near, far, beyond = (w / 2 for w in (*cubic, u * u * (u - 1)))
        # Within one step, the point ahead of y(t) is extrapolated from the three before it.
        inside = jnp.stack([near + 3 * ahead, far - 3 * ahead, beyond + ahead, jnp.zeros_like(u)])
        weights = jnp.where(whole < 1, inside, jnp.stack([ahead, near, far, beyond]))
        nearest = jnp.clip(whole - 1, 0, slots - TAPS).astype(jnp.int32)
        own = jnp.where(nearest == 0, weights[0], 0)
        return cls(nearest, weights.at[0].add(-own), own)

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
        slots = [(index - self.nearest - tap) & (len(ring) - 1) for tap in range(TAPS)]
        parts = [w * _read(ring, slot) for w, slot in zip(self.weights, slots, strict=True)]
        return sum(parts[1:], parts[0])


class Tap(eqx.Module):
    """One delay of one state: its ring at the start, and how each stage of a step reads it."""

    stencils: tuple[Stencil, ...]
    history: Ring
    state: int = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        state: int,
        lag: Float[Array, ""],
        history: Callable[[Array], Float[Array, "*space"]],
        initial: Float[Array, "*space"],
        grid: Grid,
        slots: int,
        with_midway: bool,
    ) -> "Tap":
        stages = (Stencil.at_end, Stencil.midway)[: 1 + with_midway]
        # The history need not be defined further back than the delay.
        ages = jnp.minimum((-jnp.arange(slots) % slots).astype(lag.dtype) * grid.step, lag)
        ring = jax.vmap(history)(grid.start - ages)
        # If the history jumps at the start, the mean of both sides centres the jump there.
        ring = ring.at[0].set((ring[0] + initial) / 2)
        return cls(tuple(stage(lag / grid.step, slots) for stage in stages), ring, state)

    def write(self, ring: Ring, index: Int[Array, ""], y: Rows) -> Ring:
        return lax.dynamic_update_index_in_dim(
            ring, y[self.state], index & (len(ring) - 1), 0, allow_negative_indices=False
        )


def _read(ring: Ring, slot: Int[Array, " #member"]) -> Float[Array, "*space member"]:
    if len(slot) == 1:
        return lax.dynamic_index_in_dim(ring, slot[0], keepdims=False, allow_negative_indices=False)
    slots = jnp.expand_dims(slot, tuple(range(ring.ndim - 1)))
    return jnp.take_along_axis(ring, slots, axis=0, mode="promise_in_bounds")[0]
