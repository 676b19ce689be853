"""A block of steps, over which the memory advances. Every array here ends in the member axis."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index, stacked_block
from ppjax.engine.loop.monitor import Monitor, observe_block
from ppjax.engine.loop.step import Recent, Sampled, StepTerms, take_step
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
) -> tuple[BlockCarry, Steps, tuple[Steps, ...]]:
    """Take a block of steps after the `done` already taken; also their states, and their samples of
    x and for each convolution.

    Its `shocks` are drawn here, unless they are given. The caller `keeps` the states, or not.
    """
    program, clock, monitor = problem.program, problem.clock, carry.monitor
    numbers = done + jnp.arange(1, program.schedule.block + 1, dtype=done.dtype)
    times = clock.times(numbers[:, None])
    orders = kernel_orders = None
    if problem.orders is not None:
        width = max(leaf.shape[-1] for leaf in [times, *problem.orders.captured])
        at = functools.partial(each_member, lambda f, t: f(t), width, problem.orders)
        orders = jax.vmap(at)(times)
        inside = [order_in_range(problem.definition, x).reshape(-1, width) for x in orders.arrays]
        outside = ~functools.reduce(
            jnp.logical_and, [Rows.of(x).fold(jnp.logical_and) for x in inside]
        )
        monitor = monitor._replace(order_left_range=jnp.where(outside, 1, monitor.order_left_range))
        kernel_orders = problem.equation.kernel_order(orders)
    pairs: list[tuple[Any, Any]] = list(zip(problem.all_memories, carry.memories, strict=True))
    lag_terms = tuple(memory.read(state, done, kernel_orders) for memory, state in pairs)

    if problem.noise and shocks is None:
        shocks = problem.noise.shocks(numbers)
    terms = StepTerms(numbers, times, numbers[:, None] > clock.halt, orders, lag_terms, shocks)
    recent, shared = carry.recent, problem.samples_are_reactions
    if shared:
        recent = recent._replace(reactions=recent.older[: program.method.samples])
    recent, monitor, stored, samples = _steps(problem, recent, monitor, terms, unroll, keeps)
    history = [*recent.older[::-1], *(sample.x for sample in samples)]
    read = history[len(recent.older) - program.method.older :]
    written: list[Any] = [
        (read, [sample.noise for sample in samples]) if problem.noise else (read,)
    ]
    convolved = [
        [*older[::-1], *(sample.convolved[place] for sample in samples)]
        for place, older in enumerate(recent.older_convolved)
    ]
    written = written * len(problem.memories) + [(rows,) for rows in convolved]
    memories = [
        memory.write(state, *new) for (memory, state), new in zip(pairs, written, strict=True)
    ]
    recent = recent._replace(
        older=tuple(history[::-1][: len(recent.older)]),
        older_convolved=tuple(tuple(rows[len(samples) :][::-1]) for rows in convolved),
        reactions=() if shared else recent.reactions,
    )
    if recent.switched is not None and memories and isinstance(memories[0], Rows):
        # A running sum takes in the pulses, so a population that they cut down keeps its digits.
        pulses = recent.switched.pulses
        memories = [x + Rows.of(pulses) if isinstance(x, Rows) else x for x in memories]
        recent = recent._replace(switched=recent.switched._replace(pulses=0 * pulses))
    # The memory has stacked the same rows.
    own = tuple(stacked_block(rows)[-len(samples) :] for rows in (read, *convolved))
    return BlockCarry(tuple(memories), recent, monitor), stacked_block(stored), own


def _steps(
    problem: Problem, recent: Recent, monitor: Monitor, terms: StepTerms, unroll: bool, keeps: bool
) -> tuple[Recent, Monitor, Sequence[Rows], Sequence[Sampled]]:
    """Unrolled steps run fastest on many members; a loop compiles fastest."""
    length, size = len(terms.number), len(problem.initial)
    # Only a variable order has other weights at every step.
    varying = 0 if terms.order is None else len(problem.memories)
    changing, shared = terms.lag_terms[:varying], terms.lag_terms[varying:]
    terms = terms._replace(lag_terms=(*changing, *(term._replace(lags=()) for term in shared)))

    def step(
        recent: Recent, own: StepTerms, samples: Sequence[Sampled]
    ) -> tuple[Recent, Rows, Sampled]:
        pairs = zip(own.lag_terms[varying:], shared, strict=True)
        whole = (*own.lag_terms[:varying], *(a._replace(lags=b.lags) for a, b in pairs))
        return take_step(problem, recent, own._replace(lag_terms=whole), samples)

    def observed(monitor: Monitor, first: int, stored: Sequence[Rows]) -> Monitor:
        ys = [rows.part(0, size) for rows in stored]
        return observe_block(problem, monitor, terms.number[first : first + len(ys), None], ys)

    if unroll or length == 1:
        states: list[Rows] = []
        samples: list[Sampled] = []
        each, group = _unstacked(terms), steps_per_kernel(problem) or length
        for first in range(0, length, group):
            for own in each[first : first + group]:
                recent, stored, sample = step(recent, own, samples[::-1])
                states.append(stored)
                samples.append(sample)
            monitor = observed(monitor, first, states[first:])
            if steps_per_kernel(problem) and length > 1:
                kept = states[first:] if keeps else []
                results = (monitor, recent.states[0], recent.failure, samples[first:], kept)
                monitor, y, failed, samples[first:], kept = lax.optimization_barrier(results)
                states[first : first + len(kept)], latest = kept, [s.x for s in samples[::-1]]
                recent = recent._replace(
                    states=(y, recent.states[1] if problem.program.method.reads_states else y),
                    reactions=(*latest, *recent.reactions[len(latest) :])[: len(recent.reactions)],
                    failure=failed,
                )
        return recent, monitor, states, samples

    counts = [size] * (2 if problem.noise else 1) + [
        len(older[0]) for older in recent.older_convolved
    ]

    def parted(steps: Steps) -> list[Sampled]:
        x, *rest = (Rows.of(part, 1) for part in jnp.split(steps, np.cumsum(counts[:-1]), 1))
        return _unstacked(Sampled(x, rest.pop(0) if problem.noise else None, tuple(rest)))

    def looped(inner: tuple[Recent, Steps], own: StepTerms) -> tuple[tuple[Recent, Steps], Steps]:
        recent, stored, (x, noise, convolved) = step(inner[0], own, parted(inner[1]))
        sample = [rows.stacked() for rows in (x, noise, *convolved) if rows is not None]
        earlier = jnp.concatenate([jnp.concatenate(sample)[None], inner[1][:-1]])
        return (recent, earlier), jnp.concatenate([stored.stacked(), *sample])

    earlier = jnp.zeros(
        (length - 1, sum(counts), *recent.states[0][0].shape), problem.program.dtype
    )
    (recent, _), both = lax.scan(looped, (recent, earlier), terms)
    states = _unstacked(Rows.of(both[:, : problem.stored_rows], 1))
    return recent, observed(monitor, 0, states), states, parted(both[:, problem.stored_rows :])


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
