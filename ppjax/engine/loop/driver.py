"""The one time loop, a block of steps at a time. Every array here ends in the member axis."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ppjax.engine.backend.members import each_member, widened
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index, stacked_block
from ppjax.engine.loop.step import Front, Moment, take_step
from ppjax.engine.loop.watch import Watch, observe, start_watch
from ppjax.engine.setup.problem import Problem
from ppjax.model.ranges import order_in_range

Block = Float[Array, "step state *space member"]


class Carry(NamedTuple):
    memories: tuple[Any, ...]
    front: Front
    watch: Watch


def start(problem: Problem, width: int) -> Carry:
    y, sample, reaction = (
        Rows.of(widened(array, width))
        for array in (problem.initial, problem.first_sample, problem.first_reaction)
    )
    rings = tuple(widened(tap.history, width) for tap in problem.taps)
    front = Front((y, y), (reaction, reaction), sample, rings, jnp.zeros(width, y[0].dtype))
    memories = tuple(memory.empty(y) for memory in problem.memories)
    return Carry(memories, front, start_watch(problem.plan, y))


def advance_block(problem: Problem, carry: Carry, done: Index, unroll: bool) -> tuple[Carry, Block]:
    """Take a block of steps after the `done` already taken, and return their states too."""
    plan, watch = problem.plan, carry.watch
    indices = done + jnp.arange(1, plan.schedule.block + 1, dtype=done.dtype)
    times = plan.grid.traced_times(indices, plan.dtype)
    orders = kernel_orders = None
    if problem.orders is not None:
        width = max(leaf.shape[-1] for leaf in [times[..., None], *problem.orders.captured])
        orders = Rows(jax.vmap(lambda t: each_member(lambda f: f(t), width, problem.orders))(times))
        inside = [order_in_range(problem.definition, row).reshape(-1, width) for row in orders]
        outside = ~functools.reduce(jnp.logical_and, [row for rows in inside for row in rows])
        watch = watch._replace(order_left_range=jnp.where(outside, 1, watch.order_left_range))
        kernel_orders = problem.equation.kernel_order(orders)
    pairs: list[tuple[Any, Any]] = list(zip(problem.memories, carry.memories, strict=True))
    readings = tuple(memory.read(state, done, kernel_orders) for memory, state in pairs)

    moments = Moment(indices, times, orders, readings)
    front, states, samples = _steps(problem, carry.front, moments, unroll)
    memories = tuple(memory.write(state, [front.edge, *samples]) for memory, state in pairs)
    carry = Carry(memories, front._replace(edge=samples[-1]), observe(plan, watch, indices, states))
    return carry, stacked_block(states)


def _steps(
    problem: Problem, front: Front, moments: Moment, unroll: bool
) -> tuple[Front, Sequence[Rows], Sequence[Rows]]:
    """Unrolled steps run fastest on many members; a loop compiles fastest."""
    length, readings = len(moments.number), moments.readings
    if moments.order is None:
        moments = moments._replace(readings=tuple(r._replace(lags=()) for r in readings))

    def step(front: Front, moment: Moment, recent: Sequence[Rows]) -> tuple[Front, Rows]:
        if moment.order is None:
            pairs = zip(moment.readings, readings, strict=True)
            moment = moment._replace(readings=tuple(a._replace(lags=b.lags) for a, b in pairs))
        return take_step(problem, front, moment, recent)

    if unroll or length == 1:
        states: list[Rows] = []
        samples: list[Rows] = []
        for moment in _unstacked(moments):
            front, sample = step(front, moment, samples[::-1])
            states.append(front.states[0])
            samples.append(sample)
        return front, states, samples

    def looped(inner: tuple[Front, Block], moment: Moment) -> tuple[tuple[Front, Block], Block]:
        front, sample = step(inner[0], moment, _unstacked(Rows.of(inner[1], 1)))
        recent = jnp.concatenate([stacked_block([sample]), inner[1][:-1]])
        return (front, recent), stacked_block([front.states[0], sample])

    recent = jnp.zeros((length - 1, len(front.edge), *front.edge[0].shape), problem.plan.dtype)
    (front, _), both = lax.scan(looped, (front, recent), moments)
    states, samples = (_unstacked(Rows.of(block, 1)) for block in jnp.unstack(both, axis=1))
    return front, states, samples


def _unstacked(tree: Any) -> list[Any]:
    """A list of trees, from a tree whose leaves share their first axis."""
    leaves, structure = jax.tree.flatten(tree)
    return [
        jax.tree.unflatten(structure, one) for one in zip(*map(jnp.unstack, leaves), strict=True)
    ]
