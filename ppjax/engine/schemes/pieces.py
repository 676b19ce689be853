"""The solution between steps where it may kink or jump: straight pieces, of order 2.

A step with events has three: to the first event, from there to just after the last, and on to the
step's end. In a step without, the first two have no length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ppjax.engine.history.near import SAME_INSTANT

States = Float[Array, "*step_state_cell"]
Places = Float[Array, "*step_cell"]


class Marks(NamedTuple):
    """Of one step: the states around its events, their places in it, and 1 if it has any."""

    before: States
    after: States
    first: Places
    last: Places
    happened: Places

    def beside(self, y: States) -> States:
        """As further rows of the state, which is how the loop stores them."""
        return jnp.concatenate([y, self.before, self.after, jnp.stack(self[2:])])


def marked_size(states: int) -> int:
    return 3 * states + 3


def unmarked(rows: Float[Array, "step row *cell"]) -> tuple[States, Marks]:
    """The places keep an axis, to broadcast against the states."""
    count = rows.shape[1] // 3 - 1
    y, *parts = jnp.split(rows, [count, 2 * count, 3 * count, 3 * count + 1, 3 * count + 2], axis=1)
    return y, Marks(*parts)


class Pieces(NamedTuple):
    """Along a first axis of three: where each begins and ends, and the values there."""

    begins: Array
    ends: Array
    from_values: Array
    to_values: Array

    @classmethod
    def of(cls, earlier: States, later: States, marks: Marks) -> "Pieces":
        places = jnp.stack([0 * marks.first, marks.first, marks.last, 0 * marks.last + 1])
        values = jnp.stack([earlier, marks.before, marks.after, later])
        return cls(places[:-1], places[1:], values[:-1], values[1:])

    def on_each(self, u: Array) -> Array:
        """Each piece's value at the place in it that is nearest to u."""
        length = self.ends - self.begins
        share = (u - self.begins) / jnp.where(length > 0, length, 1)
        share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        return self.from_values + share * (self.to_values - self.from_values)

    def at(self, u: Array) -> Array:
        """At the very time of a pulse, the value after it; but at u = 0 the earlier step's."""
        first, second, third = self.on_each(u)
        passed = (u > self.begins - SAME_INSTANT) & (u > SAME_INSTANT)
        return jnp.where(passed[2], third, jnp.where(passed[1], second, first))
