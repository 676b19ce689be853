"""A stretch of equal steps and, in a graded start, the change to longer ones after it."""

import functools
import itertools
from collections.abc import Mapping
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ppjax.engine.backend.members import widened
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index, stacked_block
from ppjax.engine.loop.adjoint import advance_blocks, has_own_adjoint
from ppjax.engine.loop.block import Trace, advance_block
from ppjax.engine.loop.monitor import observe_stretch
from ppjax.engine.loop.state import RunState, as_stored
from ppjax.engine.parts.part import EndedLevel, Steps, X
from ppjax.engine.schemes.grid import RATIO
from ppjax.engine.schemes.window import NODES, REACH
from ppjax.engine.setup.problem import Problem

_SINGLE_STEPS_UNROLLED = 4

# A stretch for a "value" may be differentiated forward, and one for a "gradient" in reverse.
Purpose = Literal["value", "gradient", "any derivative"]


def blank_trace(problem: Problem, state: RunState, keeps: bool) -> Trace:
    """Room for what is needed of a stretch, laid out as in a `Window`."""
    older, y = state.recent.older, state.y

    def room(rows: int) -> Steps:
        steps = NODES + problem.program.schedule.stretch + REACH
        return jnp.zeros((steps, rows, *y.shape[1:]), y.dtype)

    needs_states = keeps or problem.may_lengthen or state.leading is not None
    streams = state.recent.streams_with_past
    return Trace(
        room(problem.stored_rows) if needs_states else None,
        {name: room(len(older[name][0])) for name in streams} if problem.may_lengthen else None,
    )


def advance_stretch(
    problem: Problem, state: RunState, done: Index, trace: Trace, unroll: bool, purpose: Purpose
) -> tuple[RunState, Trace]:
    """Take a stretch of steps after `done`, and fill the `trace` with them."""
    level = problem.after(done)
    if trace.states is not None and state.leading is not None:
        trace = trace._replace(states=_write(trace.states, state.leading, 0))
    if trace.samples is not None:
        older = {name: stacked_block(state.recent.older[name][::-1]) for name in trace.samples}
        led = jax.tree.map(lambda x, own: _write(x, own, NODES - len(own)), trace.samples, older)
        trace = trace._replace(samples=led)

    state, trace = _advance_blocks(level, state, done, trace, unroll, purpose)

    if trace.states is not None and state.leading is not None:
        monitor = observe_stretch(level, state.monitor, done, trace.states)
        state = state._replace(monitor=monitor, leading=trace.states[-NODES - REACH : -REACH])
    if not problem.may_lengthen:
        return state, trace

    def lengthen(state: RunState) -> RunState:
        ended = jax.tree.map(lambda steps: steps[:-REACH], trace)
        return _lengthen(problem, state, done + problem.program.schedule.stretch, *ended)

    if problem.starting:
        return lengthen(state), trace
    in_start = done < problem.program.grading.steps
    if problem.branches:
        return lax.cond(in_start, lengthen, lambda same: same, state), trace
    return jax.tree.map(functools.partial(jnp.where, in_start), lengthen(state), state), trace


def _advance_blocks(
    problem: Problem, state: RunState, done: Index, trace: Trace, unroll: bool, purpose: Purpose
) -> tuple[RunState, Trace]:
    schedule, keeps = problem.program.schedule, trace.states is not None
    offsets = jnp.arange(0, schedule.stretch, schedule.block, dtype=done.dtype)
    # To overwrite the arrays of `trace` is the faster way forward, and the slower to transpose.
    in_place = purpose == "value"

    def wanted(whole: Trace) -> Trace:
        return Trace(whole.states if keeps else None, trace.samples and whole.samples)

    def block(loop: tuple[RunState, Trace | None], own: PyTree) -> tuple[PyTree, Trace | None]:
        (state, filled), (offset, drawn) = loop, own
        state, steps = advance_block(problem, state, done + offset, unroll, keeps, drawn)
        if not in_place:
            return (state, None), wanted(steps)
        write = functools.partial(_write, position=NODES + offset)
        return (state, jax.tree.map(write, filled, wanted(steps))), None

    def between_margins(room: Steps, blocks: Steps) -> Steps:
        return jnp.concatenate([room[:NODES], blocks.reshape(-1, *room.shape[1:]), room[-REACH:]])

    if purpose == "gradient" and unroll and has_own_adjoint(problem):
        state, whole = advance_blocks(problem, state, done + offsets)
        return state, jax.tree.map(between_margins, trace, wanted(whole))
    drawn, at_once = None, 1
    if schedule.block == 1:
        # Drawing for one step at a time would cost several times the step.
        each = [part.draw(done + 1 + offsets) for part in problem.parts]
        drawn = jax.tree.map(lambda x: x[:, None], each)
        at_once = _SINGLE_STEPS_UNROLLED if unroll else 1
    first = (state, trace if in_place else None)
    (state, filled), blocks = lax.scan(block, first, (offsets, drawn), unroll=at_once)
    return state, filled or jax.tree.map(between_margins, trace, blocks)


def _write(steps: Steps, new: Steps, position: Index | int) -> Steps:
    return lax.dynamic_update_slice_in_dim(steps, new, position, 0, allow_negative_indices=False)


def _lengthen(
    problem: Problem, state: RunState, done: Index, stored: Steps, samples: Mapping[str, Steps]
) -> RunState:
    """The same past, as the level that begins after `done` steps would have recorded it."""
    level, method, recent = problem.after(done), problem.program.method, state.recent

    def coarsen(steps: Steps) -> list[Rows]:
        """Those that are steps of the next level too, newest first."""
        return [Rows.of(x) for x in steps[::-RATIO][:NODES]]

    ys = coarsen(stored[:, : len(problem.initial)])
    coarse = {name: coarsen(steps) for name, steps in samples.items()}
    if method.on_derivative:
        coarse[X] = [newer - older for newer, older in itertools.pairwise(ys)]
    counts = {name: len(recent.older[name]) for name in samples}
    recent = recent._replace(
        states=(ys[0], ys[1]),
        reactions=tuple(coarse[X][: len(recent.reactions)]),
        older=recent.older | {name: tuple(coarse[name][:count]) for name, count in counts.items()},
    )
    counts[X] = method.older
    ended = EndedLevel(
        states=ys,
        samples={name: samples[name][NODES - count :] for name, count in counts.items()},
        done=done,
        next_clock=level.clock,
        initial=Rows.of(widened(problem.initial, stored.shape[-1])),
    )
    parts = list(state.parts)
    for place, part in enumerate(level.parts):
        recent, parts[place] = part.lengthen(parts[place], recent, ended)
    leading = None if state.leading is None else as_stored(problem, ys[::-1])
    return RunState(recent, tuple(parts), state.monitor, leading)
