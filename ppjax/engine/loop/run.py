"""The whole run as a kernel over members: chunks of blocks forward, and back for gradients."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ppjax.engine.backend import members
from ppjax.engine.backend.members import Arrays
from ppjax.engine.history.memory import Index, State
from ppjax.engine.loop import driver
from ppjax.engine.loop.driver import Block, Carry
from ppjax.engine.loop.layout import unrolls
from ppjax.engine.loop.watch import Watch
from ppjax.engine.setup.problem import Problem

# For each chunk, the positions in it of the steps to keep; None keeps them all.
Picks = Int[Array, "chunk pick #member"] | None

_SINGLE_STEPS_UNROLLED = 4


class Outcome(NamedTuple):
    final: State
    kept: Float[Array, "chunk pick state *space member"]
    newton_failed: Float[Array, " member"]
    watch: Watch


def integrate(problem: Problem, picks: Picks) -> Outcome:
    """Run one member, in a way that `vmap` turns into many along the last axis."""
    operands, structure = jax.tree.flatten((problem, picks))
    kernel = _Run(structure, operands)
    return jax.tree.unflatten(kernel.outcome, members.run(kernel, operands))


class _Run(members.Kernel):
    def __init__(self, structure: Any, operands: Arrays) -> None:
        self.structure = structure
        self.records = False
        problem, picks = jax.tree.unflatten(structure, operands)
        schedule = problem.plan.schedule
        self.tile = members.cpu_tile(problem.initial.size)

        def shapes(operands: Arrays) -> tuple[Outcome, Carry]:
            one, _ = jax.tree.unflatten(structure, [x[..., None] for x in operands])
            carry = jax.tree.map(lambda x: x[..., 0], driver.start(one, 1))
            count = schedule.chunk if picks is None else picks.shape[1]
            kept = jnp.zeros((schedule.chunks, count, *problem.initial.shape), problem.plan.dtype)
            stacked = jax.tree.map(
                lambda x: jnp.broadcast_to(x, (schedule.chunks, *x.shape)), carry
            )
            return _outcome(carry, kept), stacked

        outcome, record = jax.eval_shape(shapes, operands)
        self.outputs, self.outcome = jax.tree.flatten(outcome)
        self.record_shapes, self.record = jax.tree.flatten(record)

    def __repr__(self) -> str:
        return "ppjax run"

    def __call__(self, operands: Arrays, width: int, on_cpu: bool) -> Arrays:
        problem, picks = jax.tree.unflatten(self.structure, operands)
        unroll, keeps = unrolls(problem, width, on_cpu), picks is None or len(picks[0]) > 0

        # Second derivatives differentiate this loop itself, and would keep every step without it.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def chunk(carry: Carry, place: tuple[Index, Any]) -> tuple[Carry, Any]:
            after, states = advance_chunk(problem, carry, place[0], keeps, unroll)
            return after, (pick(states, place[1]), carry if self.records else None)

        places = (chunk_starts(problem), picks)
        carry, (kept, record) = lax.scan(chunk, driver.start(problem, width), places)
        return jax.tree.leaves((_outcome(carry, kept), record))

    def recording(self) -> "_Run":
        """Also return the state at the start of every chunk."""
        if self.records:
            return self
        kernel = copy.copy(self)
        kernel.records, kernel.outputs = True, [*self.outputs, *self.record_shapes]
        return kernel

    def pull_back(
        self,
        operands: Arrays,
        varied: Sequence[int],
        record: Arrays,
        cotangents: Sequence[Array | None],
        width: int,
        on_cpu: bool,
    ) -> Arrays:
        if self.records:
            return super().pull_back(operands, varied, record, cotangents, width, on_cpu)
        problem, picks = jax.tree.unflatten(self.structure, operands)
        unroll, keeps = unrolls(problem, width, on_cpu), picks is None or len(picks[0]) > 0
        schedule = problem.plan.schedule
        values = [members.widened(operands[position], width) for position in varied]

        def problem_of(values: Arrays) -> Problem:
            leaves = members.substituted(operands, varied, values)
            return jax.tree.unflatten(self.structure, leaves)[0]

        filled = [
            jnp.zeros((*shape.shape, width), shape.dtype) if seed is None else seed
            for seed, shape in zip(cotangents, self.outputs, strict=True)
        ]
        seeds: Outcome = jax.tree.unflatten(self.outcome, filled)
        first, pull_start = jax.vjp(lambda v: driver.start(problem_of(v), width), values)
        (last_seed,) = jax.vjp(lambda carry: _outcome(carry, seeds.kept), first)[1](seeds)

        def chunk(later: tuple[Carry, Arrays], place: Any) -> tuple[tuple[Carry, Arrays], None]:
            carry, done, chosen, kept_seed = place

            states = jax.ShapeDtypeStruct(
                (schedule.chunk * keeps, *kept_seed.shape[1:]), kept_seed.dtype
            )
            (states_seed,) = jax.linear_transpose(lambda all: pick(all, chosen), states)(kept_seed)

            def advance(values: Arrays, carry: Carry) -> tuple[Carry, Block]:
                return advance_chunk(problem_of(values), carry, done, keeps, unroll)

            gradient, carry_seed = jax.vjp(advance, values, carry)[1]((later[0], states_seed))
            return (carry_seed, jax.tree.map(jnp.add, later[1], gradient)), None

        places = (jax.tree.unflatten(self.record, record), chunk_starts(problem), picks, seeds.kept)
        nothing: Arrays = [jnp.zeros_like(value) for value in values]
        (first_seed, gradient), _ = lax.scan(chunk, (last_seed, nothing), places, reverse=True)
        return jax.tree.map(jnp.add, gradient, pull_start(first_seed)[0])


def chunk_starts(problem: Problem) -> Int[Array, " chunk"]:
    schedule = problem.plan.schedule
    return jnp.arange(schedule.chunks, dtype=jnp.int32) * schedule.chunk


def advance_chunk(
    problem: Problem, carry: Carry, done: Index, keeps: bool, unroll: bool
) -> tuple[Carry, Block]:
    """Take a chunk of steps, and return their states too if any are to be kept."""
    schedule = problem.plan.schedule

    def block(carry: Carry, done: Index) -> tuple[Carry, Block]:
        carry, states = driver.advance_block(problem, carry, done, unroll)
        return carry, states if keeps else states[:0]

    starts = done + jnp.arange(schedule.blocks_per_chunk, dtype=done.dtype) * schedule.block
    at_once = _SINGLE_STEPS_UNROLLED if unroll and schedule.block == 1 else 1
    carry, states = lax.scan(block, carry, starts, unroll=at_once)
    return carry, states.reshape(-1, *states.shape[2:])


def pick(states: Array, picks: Array | None) -> Array:
    if picks is None or not len(picks):
        return states
    if picks.shape[-1] == 1:
        return states[picks[:, 0]]
    return jnp.take_along_axis(states, jnp.expand_dims(picks, range(1, states.ndim - 1)), axis=0)


def _outcome(carry: Carry, kept: Array) -> Outcome:
    return Outcome(carry.front.states[0].stacked(), kept, carry.front.newton_failed, carry.watch)
