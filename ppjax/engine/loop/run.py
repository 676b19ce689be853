"""The whole run as a kernel over members: stretches forward, and chunks backward for gradients."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTreeDef

from ppjax.engine.backend import members
from ppjax.engine.backend.indexing import fold_rows
from ppjax.engine.backend.members import Arrays, Tile
from ppjax.engine.history.memory import Index, State
from ppjax.engine.loop.block import Trace
from ppjax.engine.loop.device import laid_out, tile_for, unrolls_steps, within_budgets
from ppjax.engine.loop.monitor import Monitor
from ppjax.engine.loop.state import RunState, first_state
from ppjax.engine.loop.stretch import Purpose, advance_stretch, blank_trace
from ppjax.engine.parts.part import Steps
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.window import NODES, REACH
from ppjax.engine.setup.output import Kept
from ppjax.engine.setup.problem import Problem

Carried = TypeVar("Carried")


class Outcome(NamedTuple):
    final: State
    kept: Float[Array, "slot state *space member"]
    # That which the steps have earned.
    status: Float[Array, " member"]
    monitor: Monitor


class _Loop(NamedTuple):
    state: RunState
    trace: Trace
    kept: Steps
    record: RunState | None


def integrate(problem: Problem, kept: Kept) -> Outcome:
    """Run one member, in a way that `vmap` turns into many along the last axis."""
    operands, structure = jax.tree.flatten((problem, kept))
    kernel = _Run(structure, operands)
    return jax.tree.unflatten(kernel.outcome, members.run(kernel, operands))


class _Run(members.Kernel):
    def __init__(self, structure: PyTreeDef, operands: Arrays) -> None:
        self.structure = structure
        self.records = False
        problem, kept = jax.tree.unflatten(structure, operands)
        self.tile = tile_for(problem)

        def shapes(operands: Arrays) -> tuple[Outcome, RunState]:
            one, _ = jax.tree.unflatten(structure, [x[..., None] for x in operands])
            state = first_state(one, 1)
            both = _outcome(state, _no_states(one, kept, 1)), _no_record(one, state)
            return jax.tree.map(lambda x: x[..., 0], both)

        outcome, record = jax.eval_shape(shapes, operands)
        self.outputs, self.outcome = jax.tree.flatten(outcome)
        self.record_shapes, self.record = jax.tree.flatten(record)

    def __repr__(self) -> str:
        return "ppjax run"

    def __call__(self, operands: Arrays, tile: Tile) -> Arrays:
        problem, kept = jax.tree.unflatten(self.structure, operands)
        problem = laid_out(problem, tile)
        schedule, first = problem.program.schedule, first_state(problem, tile.width)
        per_chunk = schedule.stretches_per_chunk
        purpose: Purpose = "any derivative" if tile.transposed else "value"

        def stretch(problem: Problem, number: Index, loop: _Loop) -> _Loop:
            state, trace, buffer, record = loop
            if self.records:
                # A chunk's first stretch is the last to write to that chunk's place.
                place = (number + per_chunk - 1) // per_chunk
                record = jax.tree.map(
                    lambda all, x: lax.dynamic_update_index_in_dim(all, x, place, 0), record, state
                )
            done, unroll = number * schedule.stretch, unrolls_steps(problem, tile)
            state, trace = advance_stretch(problem, state, done, trace, unroll, purpose)
            if kept.size and trace.states is not None:
                buffer = kept.stored(buffer, done, trace.states[NODES:-REACH], tile)
            return _Loop(state, trace, buffer, record)

        def goes_on(number: Index, loop: _Loop) -> Bool[Array, ""]:
            unfinished = number * schedule.stretch < problem.clock.last
            if self.records:
                return unfinished.any()
            return (unfinished & ~jnp.isnan(loop.state.y)).any()

        record = _no_record(problem, first) if self.records else None
        trace = blank_trace(problem, first, kept.size > 0)
        loop = _Loop(first, trace, _no_states(problem, kept, tile.width), record)
        if tile.on_cpu or tile.transposed:
            body = functools.partial(stretch, problem)
            loop = _repeat(goes_on, body, loop, schedule.stretches, tile)
        else:
            loop = _with_few_waits(problem, goes_on, stretch, loop, kept.size > 0)
        state, _, buffer, record = loop
        if self.records:
            record = jax.tree.map(
                lambda all, x: lax.dynamic_update_index_in_dim(all, x, len(all) - 1, 0),
                record,
                state,
            )
        return jax.tree.leaves((_outcome(state, buffer), record))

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
        checkpoints: RunState = jax.tree.unflatten(self.record, record)
        filled = [
            jnp.zeros((*shape.shape, width), shape.dtype) if seed is None else seed
            for seed, shape in zip(cotangents, self.outputs, strict=True)
        ]
        seeds: Outcome = jax.tree.unflatten(self.outcome, filled)
        last = _last_that_matters(problem, kept, seeds, checkpoints)

        def problem_of(values: Arrays) -> Problem:
            leaves = members.substituted(operands, varied, values)
            return laid_out(jax.tree.unflatten(self.structure, leaves)[0], tile)

        first, pull_start = jax.vjp(lambda v: first_state(problem_of(v), width), values)
        (last_seed,) = jax.vjp(lambda state: _outcome(state, seeds.kept), first)[1](seeds)
        is_counted = schedule.exact and not (tile.on_cpu or tile.transposed)
        count = schedule.chunks if is_counted else (last.max() + length - 1) // length

        def chunk(back: Index, later: tuple[RunState, Arrays]) -> tuple[RunState, Arrays]:
            number = count - 1 - back
            starts = number * length + jnp.arange(0, length, schedule.stretch, dtype=number.dtype)

            def advance(
                budget: Budget | None, values: Arrays, state: RunState
            ) -> tuple[RunState, Steps]:
                own = dataclasses.replace(problem_of(values).halted_after(last), budget=budget)
                unroll = unrolls_steps(own, tile)

                def stretch(state: RunState, done: Index) -> tuple[RunState, Steps]:
                    room = blank_trace(own, state, kept.size > 0)
                    state, (states, _) = advance_stretch(own, state, done, room, unroll, purpose)
                    return state, seeds.kept if states is None or not kept.size else states[
                        NODES:-REACH
                    ]

                state, states = lax.scan(stretch, state, starts)
                return state, states.reshape(-1, *states.shape[2:])

            def attempt(own: Problem, _: object) -> tuple[tuple[Arrays, RunState], RunState]:
                (after, _), pull = jax.vjp(functools.partial(advance, own.budget), values, state)
                return pull((later[0], kept.fetched(seeds.kept, starts[0], length))), after

            state = jax.tree.map(lambda all: all[number], checkpoints)
            gradient, seed = within_budgets(attempt, problem_of(values), state)
            updated = (seed, jax.tree.map(jnp.add, later[1], gradient))
            if is_counted and not kept.size:
                return updated
            return jax.tree.map(lambda a, b: jnp.where(starts[0] < last, a, b), updated, later)

        loop: tuple[RunState, Arrays] = (last_seed, [jnp.zeros_like(value) for value in values])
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
        def attempt(own: Problem, earlier: _Loop | None) -> tuple[_Loop, RunState]:
            again = loop if earlier is None else earlier._replace(state=loop.state)
            after = _counted(lambda number, loop: stretch(own, first + number, loop), again, count)
            return after, after.state

        return within_budgets(attempt, own, loop.state)

    if levels:
        loop = _counted(
            functools.partial(span, dataclasses.replace(problem, starting=True), 1), loop, levels
        )
    problem = dataclasses.replace(problem, starting=False)
    loop = loop._replace(trace=blank_trace(problem, loop.state, keeps))

    def pair(number: Index, loop: _Loop) -> _Loop:
        return span(problem, 2, levels + 2 * number, loop)

    if schedule.exact:
        return _counted(pair, loop, (schedule.stretches - levels) // 2)
    return _while(lambda number, loop: goes_on(levels + 2 * number, loop), pair, loop)


def _counted(body: Callable[[Index, Carried], Carried], loop: Carried, count: int) -> Carried:
    numbers = jnp.arange(count, dtype=jnp.int32)
    return lax.scan(lambda loop, number: (body(number, loop), None), loop, numbers)[0]


def _repeat(
    goes_on: Callable[[Index, Carried], Array],
    body: Callable[[Index, Carried], Carried],
    loop: Carried,
    most: int,
    tile: Tile,
) -> Carried:
    """JAX cannot transpose a loop of unknown length, which some second derivatives ask for."""
    if tile.transposed:

        @jax.checkpoint
        def guarded(loop: Carried, number: Index) -> tuple[Carried, None]:
            return lax.cond(goes_on(number, loop), body, lambda _, same: same, number, loop), None

        return lax.scan(guarded, loop, jnp.arange(most, dtype=jnp.int32))[0]
    return _while(goes_on, body, loop)


def _while(
    goes_on: Callable[[Index, Carried], Array],
    body: Callable[[Index, Carried], Carried],
    loop: Carried,
) -> Carried:
    return lax.while_loop(
        lambda pair: goes_on(*pair), lambda pair: (pair[0] + 1, body(*pair)), (jnp.int32(0), loop)
    )[1]


def _last_that_matters(
    problem: Problem, kept: Kept, seeds: Outcome, checkpoints: RunState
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
    failed = ~jnp.isfinite(checkpoints.monitor.lowest[-1]).reshape(-1, len(needed)).all(0)
    return jnp.where(failed & ~at_end, jnp.minimum(needed, last), last)


def _no_states(problem: Problem, kept: Kept, width: int) -> Array:
    """NaN, for the steps that a run skips once all its members have failed."""
    unreached = jnp.where(problem.clock.last > 0, jnp.nan, 0).astype(problem.program.dtype)
    return jnp.broadcast_to(
        unreached, (kept.size, problem.stored_rows, *problem.initial.shape[1:-1], width)
    )


def _no_record(problem: Problem, state: RunState) -> RunState:
    """A place for each chunk's start, and one for the end."""
    places = problem.program.schedule.chunks + 1
    return jax.tree.map(lambda x: jnp.zeros((places, *x.shape), x.dtype), state)


def _outcome(state: RunState, kept: Array) -> Outcome:
    return Outcome(state.y, kept, state.recent.status, state.monitor)
