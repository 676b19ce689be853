"""The whole run as a kernel over members: stretches forward, and chunks backward for gradients."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.backend import members
from ppjax.engine.backend.cpu.layout import cpu_tile
from ppjax.engine.backend.indexing import fold_rows
from ppjax.engine.backend.members import Arrays, Tile
from ppjax.engine.history.memory import Index, State
from ppjax.engine.loop.block import Steps
from ppjax.engine.loop.device import laid_out, unrolls_steps, within_budgets
from ppjax.engine.loop.monitor import Monitor
from ppjax.engine.loop.stretch import Carry, Purpose, Trace, advance_stretch, start
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.window import NODES, REACH
from ppjax.engine.setup.output import Kept
from ppjax.engine.setup.problem import Problem


class Outcome(NamedTuple):
    final: State
    kept: Float[Array, "slot state *space member"]
    failure: Float[Array, " member"]
    monitor: Monitor
    # 1 where a step held more events than it could resolve.
    unresolved: Float[Array, "*space member"]


class _Loop(NamedTuple):
    carry: Carry
    trace: Trace
    kept: Steps
    record: Carry | None


def integrate(problem: Problem, kept: Kept) -> Outcome:
    """Run one member, in a way that `vmap` turns into many along the last axis."""
    operands, structure = jax.tree.flatten((problem, kept))
    kernel = _Run(structure, operands)
    return jax.tree.unflatten(kernel.outcome, members.run(kernel, operands))


class _Run(members.Kernel):
    def __init__(self, structure: Any, operands: Arrays) -> None:
        self.structure = structure
        self.records = False
        problem, kept = jax.tree.unflatten(structure, operands)
        self.tile = cpu_tile(
            problem.initial.size, problem.program.modes, problem.definition.is_community
        )

        def shapes(operands: Arrays) -> tuple[Outcome, Carry]:
            one, _ = jax.tree.unflatten(structure, [x[..., None] for x in operands])
            carry = start(one, 1)
            both = _outcome(carry, _no_states(one, kept, 1)), _no_record(one, carry)
            return jax.tree.map(lambda x: x[..., 0], both)

        outcome, record = jax.eval_shape(shapes, operands)
        self.outputs, self.outcome = jax.tree.flatten(outcome)
        self.record_shapes, self.record = jax.tree.flatten(record)

    def __repr__(self) -> str:
        return "ppjax run"

    def __call__(self, operands: Arrays, tile: Tile) -> Arrays:
        problem, kept = jax.tree.unflatten(self.structure, operands)
        problem = laid_out(problem, tile)
        schedule, first = problem.program.schedule, start(problem, tile.width)
        per_chunk = schedule.stretches_per_chunk
        purpose: Purpose = "any derivative" if tile.transposed else "value"

        def stretch(problem: Problem, number: Index, loop: _Loop) -> _Loop:
            carry, trace, buffer, record = loop
            if self.records:
                # A chunk's first stretch is the last to write to that chunk's place.
                place = (number + per_chunk - 1) // per_chunk
                record = jax.tree.map(
                    lambda all, x: lax.dynamic_update_index_in_dim(all, x, place, 0), record, carry
                )
            done, unroll = number * schedule.stretch, unrolls_steps(problem, tile)
            carry, trace = advance_stretch(problem, carry, done, trace, unroll, purpose)
            if kept.size and trace.states is not None:
                buffer = kept.stored(buffer, done, trace.states[NODES:-REACH], tile)
            return _Loop(carry, trace, buffer, record)

        def goes_on(number: Index, loop: _Loop) -> Bool[Array, ""]:
            unfinished = number * schedule.stretch < problem.clock.last
            if self.records:
                return unfinished.any()
            y = loop.carry.block.recent.states[0].stacked()
            return (unfinished & ~jnp.isnan(y)).any()

        record = _no_record(problem, first) if self.records else None
        trace = Trace.room(problem, first, kept.size > 0)
        loop = _Loop(first, trace, _no_states(problem, kept, tile.width), record)
        if tile.on_cpu or tile.transposed:
            body = functools.partial(stretch, problem)
            loop = _repeat(goes_on, body, loop, schedule.stretches, tile)
        else:
            loop = _with_few_waits(problem, goes_on, stretch, loop, kept.size > 0)
        carry, _, buffer, record = loop
        if self.records:
            record = jax.tree.map(
                lambda all, x: lax.dynamic_update_index_in_dim(all, x, len(all) - 1, 0),
                record,
                carry,
            )
        return jax.tree.leaves((_outcome(carry, buffer), record))

    def recording(self) -> "_Run":
        """Also return the state at the start of every chunk, and at the end."""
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
        tile: Tile,
    ) -> Arrays:
        """The discrete adjoint, with checkpoints: exact for the numbers that the run computed.

        The forward run recorded its state at the start of every chunk. From the last chunk to the
        first, each is run again from its record, this time keeping its workings, and transposed.
        That takes the cotangent of the state at its end, and those of its kept steps, to the
        cotangent of the state at its start, and adds its share to the parameters' gradient. What
        reaches the start is pulled back through the initial values. With sqrt(steps) chunks of
        sqrt(steps) steps, this is the two-level scheme in Griewank and Walther (2008),
        "Evaluating Derivatives", chapter 12.
        """
        if self.records:
            return super().pull_back(operands, varied, record, cotangents, tile)
        problem, kept = jax.tree.unflatten(self.structure, operands)
        schedule, width = problem.program.schedule, tile.width
        length = schedule.stretch * schedule.stretches_per_chunk
        purpose: Purpose = "any derivative" if tile.transposed else "gradient"
        values = [members.widened(operands[position], width) for position in varied]
        checkpoints: Carry = jax.tree.unflatten(self.record, record)
        filled = [
            jnp.zeros((*shape.shape, width), shape.dtype) if seed is None else seed
            for seed, shape in zip(cotangents, self.outputs, strict=True)
        ]
        seeds: Outcome = jax.tree.unflatten(self.outcome, filled)
        last = _last_that_matters(problem, kept, seeds, checkpoints)

        def problem_of(values: Arrays) -> Problem:
            leaves = members.substituted(operands, varied, values)
            return laid_out(jax.tree.unflatten(self.structure, leaves)[0], tile)

        first, pull_start = jax.vjp(lambda v: start(problem_of(v), width), values)
        (last_seed,) = jax.vjp(lambda carry: _outcome(carry, seeds.kept), first)[1](seeds)
        is_counted = schedule.exact and not (tile.on_cpu or tile.transposed)
        count = schedule.chunks if is_counted else (last.max() + length - 1) // length

        def chunk(back: Index, later: tuple[Carry, Arrays]) -> tuple[Carry, Arrays]:
            number = count - 1 - back
            starts = number * length + jnp.arange(0, length, schedule.stretch, dtype=number.dtype)

            def advance(budget: Budget | None, values: Arrays, carry: Carry) -> tuple[Carry, Steps]:
                own = dataclasses.replace(problem_of(values).halted_after(last), budget=budget)
                unroll = unrolls_steps(own, tile)

                def stretch(carry: Carry, done: Index) -> tuple[Carry, Steps]:
                    room: Any = Trace.room(own, carry, kept.size > 0)
                    carry, room = advance_stretch(own, carry, done, room, unroll, purpose)
                    return carry, room.states[NODES:-REACH] if kept.size else seeds.kept

                carry, states = lax.scan(stretch, carry, starts)
                return carry, states.reshape(-1, *states.shape[2:])

            def attempt(own: Problem, _: Any) -> tuple[Any, Carry]:
                (after, _), pull = jax.vjp(functools.partial(advance, own.budget), values, carry)
                return pull((later[0], kept.fetched(seeds.kept, starts[0], length))), after

            carry = jax.tree.map(lambda all: all[number], checkpoints)
            gradient, seed = within_budgets(attempt, problem_of(values), carry)
            updated = (seed, jax.tree.map(jnp.add, later[1], gradient))
            if is_counted and not kept.size:
                return updated
            return jax.tree.map(lambda a, b: jnp.where(starts[0] < last, a, b), updated, later)

        loop = (last_seed, [jnp.zeros_like(value) for value in values])
        if is_counted:
            seed, gradient = _counted(chunk, loop, schedule.chunks)
        else:
            seed, gradient = _repeat(
                lambda back, _: back < count, chunk, loop, schedule.chunks, tile
            )
        return jax.tree.map(jnp.add, gradient, pull_start(seed)[0])


def _with_few_waits(
    problem: Problem,
    goes_on: Callable[[Index, _Loop], Array],
    stretch: Callable[[Problem, Index, _Loop], _Loop],
    loop: _Loop,
    keeps: bool,
) -> _Loop:
    """The levels of a graded start, and then the full steps, two stretches at a time.

    Each pair waits for the host twice at most: to learn if the run goes on, and if the budget held.
    """
    schedule, levels = problem.program.schedule, problem.program.grading.levels

    def span(own: Problem, count: int, first: Index, loop: _Loop) -> _Loop:
        def attempt(own: Problem, earlier: _Loop | None) -> tuple[_Loop, Carry]:
            again = loop if earlier is None else earlier._replace(carry=loop.carry)
            after = _counted(lambda number, loop: stretch(own, first + number, loop), again, count)
            return after, after.carry

        return within_budgets(attempt, own, loop.carry)

    if levels:
        loop = _counted(
            functools.partial(span, dataclasses.replace(problem, starting=True), 1), loop, levels
        )
    problem = dataclasses.replace(problem, starting=False)
    loop = loop._replace(trace=Trace.room(problem, loop.carry, keeps))

    def pair(number: Index, loop: _Loop) -> _Loop:
        return span(problem, 2, levels + 2 * number, loop)

    if schedule.exact:
        return _counted(pair, loop, (schedule.stretches - levels) // 2)
    return _while(lambda number, loop: goes_on(levels + 2 * number, loop), pair, loop)


def _counted(body: Callable[[Index, Any], Any], loop: Any, count: int) -> Any:
    numbers = jnp.arange(count, dtype=jnp.int32)
    return lax.scan(lambda loop, number: (body(number, loop), None), loop, numbers)[0]


def _repeat(
    goes_on: Callable[[Index, Any], Array],
    body: Callable[[Index, Any], Any],
    loop: Any,
    most: int,
    tile: Tile,
) -> Any:
    """JAX cannot transpose a loop of unknown length, which some second derivatives ask for."""
    if tile.transposed:

        @jax.checkpoint
        def guarded(loop: Any, number: Index) -> tuple[Any, None]:
            return lax.cond(goes_on(number, loop), body, lambda _, same: same, number, loop), None

        return lax.scan(guarded, loop, jnp.arange(most, dtype=jnp.int32))[0]
    return _while(goes_on, body, loop)


def _while(
    goes_on: Callable[[Index, Any], Array], body: Callable[[Index, Any], Any], loop: Any
) -> Any:
    return lax.while_loop(
        lambda pair: goes_on(*pair), lambda pair: (pair[0] + 1, body(*pair)), (jnp.int32(0), loop)
    )[1]


def _last_that_matters(
    problem: Problem, kept: Kept, seeds: Outcome, checkpoints: Carry
) -> Int[Array, " #member"]:
    """In a member that failed, the last step with a cotangent; in the others, the run's last.

    A zero cotangent times the NaN of a later failure would spoil the gradient of an earlier time.
    """

    def seeded(seed: Array, axes: int = 0) -> Array:
        flags = (seed != 0).reshape(*seed.shape[:axes], -1, seed.shape[-1])
        return fold_rows(jnp.logical_or, jnp.moveaxis(flags, axes, 0))

    last = problem.clock.last
    if not kept.size:
        return last
    needed = fold_rows(jnp.maximum, jnp.where(seeded(seeds.kept, 1), kept.numbers(), 0))
    at_end = sum(map(seeded, jax.tree.leaves((seeds.final, seeds.monitor.reduced)))) > 0
    failed = ~jnp.isfinite(checkpoints.block.monitor.lowest[-1]).reshape(-1, len(needed)).all(0)
    return jnp.where(failed & ~at_end, jnp.minimum(needed, last), last)


def _no_states(problem: Problem, kept: Kept, width: int) -> Array:
    """NaN, for the steps that a run skips once all its members have failed."""
    unreached = jnp.where(problem.clock.last > 0, jnp.nan, 0).astype(problem.program.dtype)
    return jnp.broadcast_to(
        unreached, (kept.size, problem.stored_rows, *problem.initial.shape[1:-1], width)
    )


def _no_record(problem: Problem, carry: Carry) -> Carry:
    """A place for each chunk's start, and one for the end."""
    places = problem.program.schedule.chunks + 1
    return jax.tree.map(lambda x: jnp.zeros((places, *x.shape), x.dtype), carry)


def _outcome(carry: Carry, kept: Array) -> Outcome:
    recent = carry.block.recent
    y, failed = recent.states[0].stacked(), recent.failure
    unresolved = jnp.zeros_like(failed) if recent.switched is None else recent.switched.unresolved
    return Outcome(y, kept, failed, carry.block.monitor, unresolved)
