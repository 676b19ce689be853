"""A block of steps, over which the memories advance. Every array here ends in the member axis."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index, stacked_block
from ppjax.engine.loop.monitor import Monitor, observe_block
from ppjax.engine.loop.state import RunState
from ppjax.engine.loop.step import Stepping, Taken, take_step
from ppjax.engine.parts.part import Ahead, Moment, Recent, Samples, Steps, X
from ppjax.engine.schemes.grid import BLOCK
from ppjax.engine.setup.problem import Problem
from ppjax.engine.status import Status

Tree = TypeVar("Tree")


class Trace(NamedTuple):
    """The stored states of some steps, and their samples by stream. None where not needed."""

    states: Steps | None
    samples: dict[str, Steps] | None


class _Prepared(NamedTuple):
    """What is known of a block's steps before any is taken."""

    problem: Problem
    moments: Moment
    aheads: Sequence[Ahead]

    @property
    def by_step(self) -> tuple[Moment, list[PyTree]]:
        return self.moments, [ahead.by_step for ahead in self.aheads]

    def take(
        self, before: Stepping, own: tuple[Moment, list[PyTree]], newer: Sequence[Samples]
    ) -> tuple[Stepping, Taken]:
        """The step whose entry of `by_step` is `own`."""
        moment, by_part = own
        aheads = [Ahead(x, ahead.shared) for x, ahead in zip(by_part, self.aheads, strict=True)]
        return take_step(self.problem, before, moment, aheads, newer)

    def observe(self, monitor: Monitor, first: int, taken: Sequence[Taken]) -> Monitor:
        ys = [step.stored.part(0, len(self.problem.initial)) for step in taken]
        numbers = self.moments.number[first : first + len(ys), None]
        return observe_block(self.problem, monitor, numbers, ys)


def advance_block(
    problem: Problem, state: RunState, done: Index, unroll: bool, keeps: bool, drawn: list | None
) -> tuple[RunState, Trace]:
    """Take a block of steps after the `done` already taken.

    Unrolled steps run fastest on many members, and a loop compiles fastest. The caller `keeps` the
    states, or not. Each part's random numbers are drawn here, unless they are `drawn` already.
    """
    method, length = problem.program.method, problem.program.schedule.block
    numbers = done + jnp.arange(1, length + 1, dtype=done.dtype)
    moments, recent = _moments(problem, numbers, state.recent)
    drawn = drawn or [part.draw(numbers) for part in problem.parts]
    triples = zip(problem.parts, state.parts, drawn, strict=True)
    block = _Prepared(problem, moments, [part.read(own, moments, x) for part, own, x in triples])
    if problem.samples_are_reactions:
        recent = recent._replace(reactions=recent.older[X][: method.samples])

    before = Stepping(recent, state.parts)
    if unroll or length == 1:
        (recent, parts), monitor, taken = _take_unrolled(block, before, state.monitor, keeps)
    else:
        (recent, parts), taken = _take_in_a_loop(block, before)
        monitor = block.observe(state.monitor, 0, taken)

    streams = {
        name: [*older[::-1], *(step.samples[name] for step in taken)]
        for name, older in recent.older.items()
    }
    recent = recent._replace(
        older={name: tuple(rows[length:][::-1]) for name, rows in streams.items()},
        reactions=() if problem.samples_are_reactions else recent.reactions,
    )
    # The predictor may keep more samples than the rules read.
    streams[X] = streams[X][-method.older - length :]
    parts = tuple(part.write(own, streams) for part, own in zip(problem.parts, parts, strict=True))
    # The memories have stacked the same rows.
    samples = {name: stacked_block(streams[name])[-length:] for name in recent.streams_with_past}
    trace = Trace(stacked_block([step.stored for step in taken]), samples)
    return state._replace(recent=recent, parts=parts, monitor=monitor), trace


def _moments(
    problem: Problem, numbers: Int[Array, " step"], recent: Recent
) -> tuple[Moment, Recent]:
    """Those of a block. A member whose variable order leaves its range there gets a status."""
    times, orders = problem.clock.times(numbers[:, None]), None
    if (function := problem.orders) is not None:
        width = max(leaf.shape[-1] for leaf in [times, *function.captured])
        orders, inside = jax.vmap(lambda t: each_member(lambda f, t: f(t), width, function, t))(
            times
        )
        recent = recent.earn(Status.OUT_OF_RANGE, ~Rows.of(inside).fold(jnp.logical_and))
    return Moment(numbers, times, numbers[:, None] > problem.clock.halt, orders), recent


def _take_unrolled(
    block: _Prepared, stepping: Stepping, monitor: Monitor, keeps: bool
) -> tuple[Stepping, Monitor, list[Taken]]:
    steps, taken = _unstack(block.by_step), list[Taken]()
    per_kernel = steps_per_kernel(block.problem)
    group = per_kernel or len(steps)
    for first in range(0, len(steps), group):
        for own in steps[first : first + group]:
            stepping, step = block.take(stepping, own, [x.samples for x in reversed(taken)])
            taken.append(step)
        monitor = block.observe(monitor, first, taken[first:])
        if per_kernel and len(steps) > 1:
            stepping, monitor, taken = _end_kernel(block, stepping, monitor, taken, first, keeps)
    return stepping, monitor, taken


def _end_kernel(
    block: _Prepared,
    stepping: Stepping,
    monitor: Monitor,
    taken: list[Taken],
    first: int,
    keeps: bool,
) -> tuple[Stepping, Monitor, list[Taken]]:
    """The same values, with just those that later steps need passed through a barrier."""
    recent, own = stepping.recent, taken[first:]
    needed = [step.samples for step in own], [step.stored for step in own if keeps]
    monitor, y, status, (samples, kept) = lax.optimization_barrier(
        (monitor, recent.states[0], recent.status, needed)
    )
    taken = taken[:first] + list(map(Taken, kept or [step.stored for step in own], samples))
    latest = [step.samples[X] for step in reversed(taken)]
    recent = recent._replace(
        states=(y, recent.states[1] if block.problem.program.method.reads_states else y),
        reactions=(*latest, *recent.reactions[len(latest) :])[: len(recent.reactions)],
        status=status,
    )
    return stepping._replace(recent=recent), monitor, taken


def steps_per_kernel(problem: Problem) -> int | None:
    """On a GPU. Left alone, XLA cuts a block anywhere, and hands on all the workings there."""
    if problem.branches or problem.definition.noisy or not problem.samples_are_reactions:
        return None
    return 1 if problem.program.method.is_implicit else BLOCK


def _take_in_a_loop(block: _Prepared, before: Stepping) -> tuple[Stepping, list[Taken]]:
    """All of a step's samples travel as one array. Those that are still to come count as zero."""
    y, stored_rows = before.recent.states[0], block.problem.stored_rows
    sizes = {name: len(older[0] if older else y) for name, older in before.recent.older.items()}

    def unpack(steps: Steps) -> list[Samples]:
        streams = jnp.split(steps, np.cumsum(list(sizes.values()))[:-1], axis=1)
        return _unstack({name: Rows.of(x, 1) for name, x in zip(sizes, streams, strict=True)})

    def step(loop: tuple[Stepping, Steps], own: PyTree) -> tuple[tuple[Stepping, Steps], Array]:
        stepping, newer = loop
        stepping, taken = block.take(stepping, own, unpack(newer))
        samples = [taken.samples[name].stacked() for name in sizes]
        newer = jnp.concatenate([jnp.concatenate(samples)[None], newer[:-1]])
        return (stepping, newer), jnp.concatenate([taken.stored.stacked(), *samples])

    shape = (len(block.moments.number) - 1, sum(sizes.values()), *y[0].shape)
    (after, _), rows = lax.scan(step, (before, jnp.zeros(shape, y[0].dtype)), block.by_step)
    stored = _unstack(Rows.of(rows[:, :stored_rows], 1))
    return after, list(map(Taken, stored, unpack(rows[:, stored_rows:])))


def _unstack(tree: Tree) -> list[Tree]:
    """A list of trees, from a tree whose leaves share their first axis."""
    leaves, structure = jax.tree.flatten(tree)
    return [
        jax.tree.unflatten(structure, one) for one in zip(*map(jnp.unstack, leaves), strict=True)
    ]
