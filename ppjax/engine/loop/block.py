"""A block of steps, over which the memory advances. Every array here ends in the member axis."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index, stacked_block
from ppjax.engine.loop.monitor import Monitor, observe_block
from ppjax.engine.loop.step import Recent, StepTerms, split_samples, take_step
from ppjax.engine.schemes.noise import Shocks
from ppjax.engine.setup.plan import BLOCK
from ppjax.engine.setup.problem import Problem
from ppjax.model.ranges import order_in_range

Steps = Float[Array, "step state *space member"]


class BlockCarry(NamedTuple):
    memories: tuple[Any, ...]
    recent: Recent
    monitor: Monitor


def advance_block(
    problem: Problem,
    carry: BlockCarry,
    done: Index,
    unroll: bool,
    shocks: Shocks | None,
    keeps: bool,
) -> tuple[BlockCarry, Steps, Steps]:
    """Take a block of steps after the `done` already taken; also their states and samples.

    Its `shocks` are drawn here, unless they are given. The caller `keeps` the states, or not.
    """
    program, clock, monitor = problem.program, problem.clock, carry.monitor
    numbers = done + jnp.arange(1, program.schedule.block + 1, dtype=done.dtype)
    times = clock.times(numbers[:, None])
    orders = kernel_orders = None
    if problem.orders is not None:
        width = max(leaf.shape[-1] for leaf in [times, *problem.orders.captured])
        at = functools.partial(each_member, lambda f, t: f(t), width, problem.orders)
        orders = Rows(jax.vmap(at)(times))
        inside = [order_in_range(problem.definition, row).reshape(-1, width) for row in orders]
        outside = ~functools.reduce(jnp.logical_and, [row for rows in inside for row in rows])
        monitor = monitor._replace(order_left_range=jnp.where(outside, 1, monitor.order_left_range))
        kernel_orders = problem.equation.kernel_order(orders)
    pairs: list[tuple[Any, Any]] = list(zip(problem.memories, carry.memories, strict=True))
    lag_terms = tuple(memory.read(state, done, kernel_orders) for memory, state in pairs)

    if problem.noise and shocks is None:
        shocks = problem.noise.shocks(numbers)
    terms = StepTerms(numbers, times, numbers[:, None] > clock.halt, orders, lag_terms, shocks)
    recent, shared = carry.recent, problem.samples_are_reactions
    if shared:
        recent = recent._replace(reactions=recent.older[: program.method.samples])
    recent, monitor, stored, samples = _steps(problem, recent, monitor, terms, unroll, keeps)
    samples, noise = split_samples(samples, len(problem.initial))
    history = [*recent.older[::-1], *samples]
    read = history[len(recent.older) - program.method.older :]
    written = (read, noise) if problem.noise else (read,)
    memories = tuple(memory.write(state, *written) for memory, state in pairs)
    older = tuple(history[::-1][: len(recent.older)])
    recent = recent._replace(older=older, reactions=() if shared else recent.reactions)
    if recent.switched is not None and memories and isinstance(memories[0], Rows):
        # A running sum takes in the pulses, so a population that they cut down keeps its digits.
        pulses = recent.switched.pulses
        memories = tuple(total + Rows.of(pulses) for total in memories)
        recent = recent._replace(switched=recent.switched._replace(pulses=0 * pulses))
    # The memory has stacked the same rows.
    own = stacked_block(read)[program.method.older :]
    return BlockCarry(memories, recent, monitor), stacked_block(stored), own


def _steps(
    problem: Problem, recent: Recent, monitor: Monitor, terms: StepTerms, unroll: bool, keeps: bool
) -> tuple[Recent, Monitor, Sequence[Rows], Sequence[Rows]]:
    """Unrolled steps run fastest on many members; a loop compiles fastest."""
    length, shared = len(terms.number), terms.lag_terms
    if terms.order is None:
        terms = terms._replace(lag_terms=tuple(term._replace(lags=()) for term in shared))

    def step(recent: Recent, own: StepTerms, samples: Sequence[Rows]) -> tuple[Recent, Rows, Rows]:
        if own.order is None:
            pairs = zip(own.lag_terms, shared, strict=True)
            own = own._replace(lag_terms=tuple(a._replace(lags=b.lags) for a, b in pairs))
        return take_step(problem, recent, own, samples)

    def observed(monitor: Monitor, first: int, stored: Sequence[Rows]) -> Monitor:
        ys = [Rows(rows.rows[: len(problem.initial)]) for rows in stored]
        return observe_block(problem, monitor, terms.number[first : first + len(ys), None], ys)

    if unroll or length == 1:
        states: list[Rows] = []
        samples: list[Rows] = []
        each, group = _unstacked(terms), steps_per_kernel(problem) or length
        for first in range(0, length, group):
            for own in each[first : first + group]:
                recent, stored, sample = step(recent, own, samples[::-1])
                states.append(stored)
                samples.append(sample)
            monitor = observed(monitor, first, states[first:])
            if steps_per_kernel(problem) and length > 1:
                kept = states[first:] if keeps else []
                results = (monitor, recent.states[0], recent.newton_failed, samples[first:], kept)
                monitor, y, failed, samples[first:], kept = lax.optimization_barrier(results)
                states[first : first + len(kept)], latest = kept, samples[::-1]
                recent = recent._replace(
                    states=(y, recent.states[1] if problem.program.method.reads_states else y),
                    reactions=(*latest, *recent.reactions[len(latest) :])[: len(recent.reactions)],
                    newton_failed=failed,
                )
        return recent, monitor, states, samples

    def looped(inner: tuple[Recent, Steps], own: StepTerms) -> tuple[tuple[Recent, Steps], Steps]:
        recent, stored, sample = step(inner[0], own, _unstacked(Rows.of(inner[1], 1)))
        earlier = jnp.concatenate([stacked_block([sample]), inner[1][:-1]])
        return (recent, earlier), Rows([*stored, *sample]).stacked()

    y = recent.states[0]
    rows = len(y) * (2 if problem.noise else 1)
    earlier = jnp.zeros((length - 1, rows, *y[0].shape), problem.program.dtype)
    (recent, _), both = lax.scan(looped, (recent, earlier), terms)
    states, samples = (
        _unstacked(Rows.of(part, 1)) for part in jnp.split(both, [problem.stored_rows], 1)
    )
    return recent, observed(monitor, 0, states), states, samples


def steps_per_kernel(problem: Problem) -> int | None:
    """On a GPU. Left alone, XLA cuts a block anywhere, and hands on all the workings there."""
    if problem.branches or problem.noise or not problem.samples_are_reactions:
        return None
    return 1 if problem.program.method.is_implicit else BLOCK


def _unstacked(tree: Any) -> list[Any]:
    """A list of trees, from a tree whose leaves share their first axis."""
    leaves, structure = jax.tree.flatten(tree)
    return [
        jax.tree.unflatten(structure, one) for one in zip(*map(jnp.unstack, leaves), strict=True)
    ]
