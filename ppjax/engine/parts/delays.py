"""Past values at constant delays."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index
from ppjax.engine.parts.part import Ahead, EndedLevel, OpenStep, Part, Recent
from ppjax.engine.schemes.delays import Ring, Stencil, ages, beyond_level, coarsened, written
from ppjax.engine.schemes.grid import Clock


class Span(NamedTuple):
    """Where a state, or a vector of them, is among all the states."""

    first: int
    stop: int
    is_vector: bool

    @classmethod
    def of(cls, place: int | slice) -> "Span":
        if isinstance(place, int):
            return cls(place, place + 1, False)
        return cls(place.start, place.stop, True)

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


class ConstantDelay(Part):
    """One delay of a state or a vector. Its state is a ring of the latest steps."""

    # For the step's end, and for its middle if the method needs that.
    stencils: tuple[Stencil, ...]
    lag: Float[Array, " #member"]
    history: Closure
    # The history at the start. If it jumps there, the mean of both sides centres the jump.
    just_before: Float[Array, "*space #member"]
    span: Span = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    def start(self, recent: Recent, clock: Clock) -> tuple[Recent, Ring]:
        y = recent.states[0].at(self.span.place)
        solved = jnp.broadcast_to(y, (self.slots, *y.shape))
        return recent, self._with_history(solved, clock, jnp.int32(0), y)

    def pose(self, ring: Ring, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, Ring]:
        number, last = step.moment.number, step.recent.states[0].at(self.span.place)
        ring = written(
            ring, number - 1, jnp.where(number == 1, (self.just_before + last) / 2, last)
        )
        stages = [PartlyKnown(x.stored_part(ring, number), x.own, self.span) for x in self.stencils]
        return step.with_equation(delayed=(*step.equation.delayed, stages)), ring

    def at_level(self, level: Index, clock: Clock) -> Self:
        stencil = Stencil.quintic(self._position(clock), self.slots)
        return dataclasses.replace(self, stencils=(stencil,))

    def lengthen(self, ring: Ring, recent: Recent, ended: EndedLevel) -> tuple[Recent, Ring]:
        solved, initial = coarsened(ring, ended.done), ended.initial.at(self.span.place)
        return recent, self._with_history(solved, ended.next_clock, ended.done, initial)

    def _with_history(self, solved: Ring, clock: Clock, done: Index, initial: Array) -> Ring:
        """The ring after `done` steps, with the history in each slot that is before the start."""
        elapsed = clock.elapsed(done - ages(self.slots, done)[:, None])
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
        position, farthest = self.lag / clock.step, beyond_level(clock.grading)
        cut = (clock.base < clock.grading.steps) & (position > farthest)
        return jnp.where(cut, farthest, position)
