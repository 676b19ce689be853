"""A stretch of equal steps and, in a graded start, the change to longer ones after it."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ppjax.engine.backend.members import widened
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index, stacked_block
from ppjax.engine.loop.adjoint import advance_blocks, has_own_adjoint
from ppjax.engine.loop.block import BlockCarry, Steps, advance_block
from ppjax.engine.loop.monitor import observe_stretch, start_monitor
from ppjax.engine.loop.step import Recent
from ppjax.engine.loop.switching import Switched
from ppjax.engine.reductions import WindowFold
from ppjax.engine.schemes.grid import RATIO
from ppjax.engine.schemes.window import NODES, REACH
from ppjax.engine.setup.problem import Problem

_SINGLE_STEPS_UNROLLED = 4

# A stretch for a "value" may be differentiated forward, and one for a "gradient" in reverse.
Purpose = Literal["value", "gradient", "any derivative"]


class Carry(NamedTuple):
    block: BlockCarry
    # The memories' unweighted modes, in a graded start.
    unweighted: tuple[Any, ...]
    # The last NODES states, for summaries between steps.
    leading: Steps | None


def start(problem: Problem, width: int) -> Carry:
    program, method = problem.program, problem.program.method
    y, sample, reaction = (
        Rows.of(widened(array, width))
        for array in (problem.initial, problem.first_sample, problem.first_reaction)
    )
    first = problem.after(jnp.int32(0))
    recent = Recent(
        states=(y, y),
        reactions=() if problem.samples_are_reactions else (reaction,) * method.samples,
        older=(sample,) * max(method.older, method.samples * problem.samples_are_reactions),
        older_convolved=tuple((x.sample(y),) * x.memory.rule.older for x in problem.convolutions),
        rings=tuple(tap.first_ring(first.clock, y) for tap in problem.taps),
        failure=jnp.zeros(width, program.dtype),
        switched=None if problem.switches is None else Switched.first(problem, y),
        factors=jax.tree.map(lambda g: widened(g, width), problem.first_factors),
    )
    likes = [y] * len(problem.memories) + [older[0] for older in recent.older_convolved]
    memories = list(zip(first.all_memories, likes, strict=True))
    has_windows = any(isinstance(fold, WindowFold) for fold in program.reductions)
    return Carry(
        BlockCarry(tuple(each.empty(x) for each, x in memories), recent, start_monitor(problem, y)),
        tuple(each.unweighted(x) for each, x in memories) if method.graded else (),
        _stored(problem, [y] * NODES) if has_windows else None,
    )


class Trace(NamedTuple):
    """A stretch's states and samples, each laid out as in a `Window`. None where not needed."""

    states: Steps | None
    # Of x, and for each convolution.
    samples: tuple[Steps, ...] | None

    def wanted(self, states: Any, samples: Any) -> "Trace":
        return Trace(None if self.states is None else states, self.samples and samples)

    @classmethod
    def room(cls, problem: Problem, carry: Carry, keeps: bool) -> "Trace":
        program, y = problem.program, carry.block.recent.states[0]
        steps = NODES + program.schedule.stretch + REACH
        needs_states = keeps or problem.may_lengthen or carry.leading is not None
        counts = (
            problem.stored_rows,
            len(y),
            *(len(x[0]) for x in carry.block.recent.older_convolved),
        )
        states, *samples = (jnp.zeros((steps, n, *y[0].shape), program.dtype) for n in counts)
        return cls(states if needs_states else None, (*samples,) if problem.may_lengthen else None)


def advance_stretch(
    problem: Problem, carry: Carry, done: Index, trace: Trace, unroll: bool, purpose: Purpose
) -> tuple[Carry, Trace]:
    """Take a stretch of steps after `done`."""
    # To reuse the arrays of `trace` is the faster way forward, and the slower to transpose.
    reuse = purpose == "value"
    schedule, grading, level = (
        problem.program.schedule,
        problem.program.grading,
        problem.after(done),
    )
    if carry.leading is not None:
        trace = trace._replace(states=_written(trace.states, carry.leading, 0))
    if trace.samples is not None:
        pairs = zip(
            trace.samples,
            (carry.block.recent.older, *carry.block.recent.older_convolved),
            strict=True,
        )
        led = (_written(x, stacked_block(older[::-1]), NODES - len(older)) for x, older in pairs)
        trace = trace._replace(samples=tuple(led))

    def block(loop: tuple[BlockCarry, Any], own: Any) -> tuple[tuple[BlockCarry, Any], Any]:
        offset, shocks = own
        inner, *steps = advance_block(
            level, loop[0], done + offset, unroll, shocks, trace.states is not None
        )
        wanted = trace.wanted(*steps)
        if not reuse:
            return (inner, None), wanted
        return (
            inner,
            jax.tree.map(lambda x, new: _written(x, new, NODES + offset), loop[1], wanted),
        ), None

    offsets = jnp.arange(0, schedule.stretch, schedule.block, dtype=done.dtype)
    shocks = None
    if problem.noise and schedule.block == 1:
        # Drawing for one step at a time would cost several times the step.
        shocks = jax.tree.map(lambda x: x[:, None], problem.noise.shocks(done + 1 + offsets))
    at_once = _SINGLE_STEPS_UNROLLED if unroll and schedule.block == 1 else 1
    first = (carry.block, trace if reuse else None)
    filled: Any
    if purpose == "gradient" and unroll and has_own_adjoint(problem):
        inner, *steps = advance_blocks(level, carry.block, done + offsets)
        blocks = trace.wanted(*steps)
    else:
        (inner, filled), blocks = lax.scan(block, first, (offsets, shocks), unroll=at_once)
    if not reuse:
        filled = jax.tree.map(
            lambda x, new: jnp.concatenate([x[:NODES], new.reshape(-1, *x.shape[1:]), x[-REACH:]]),
            trace,
            blocks,
        )
    leading = None
    if carry.leading is not None:
        leading = filled.states[-NODES - REACH : -REACH]
        inner = inner._replace(monitor=observe_stretch(level, inner.monitor, done, filled.states))
    after = Carry(inner, carry.unweighted, leading)
    if problem.may_lengthen:

        def lengthened(after: Carry) -> Carry:
            samples = [each[:-REACH] for each in filled.samples]
            return _lengthened(
                problem, after, done + schedule.stretch, filled.states[:-REACH], samples
            )

        if problem.starting:
            after = lengthened(after)
        elif problem.branches:
            after = lax.cond(done < grading.steps, lengthened, lambda same: same, after)
        else:
            choose = functools.partial(jnp.where, done < grading.steps)
            after = jax.tree.map(choose, lengthened(after), after)
    return after, filled


def _stored(problem: Problem, ys: list[Rows]) -> Steps:
    """Steps before a stretch, whose events do not matter to it."""
    steps = stacked_block(ys)
    extra = problem.stored_rows - steps.shape[1]
    return jnp.pad(steps, [(0, 0), (0, extra)] + [(0, 0)] * (steps.ndim - 2))


def _written(steps: Any, new: Steps, position: Any) -> Steps:
    return lax.dynamic_update_slice_in_dim(steps, new, position, 0, allow_negative_indices=False)


def _every_level(samples: Steps) -> list[Rows]:
    """Those that are samples of the next level too, newest first."""
    return [Rows.of(x) for x in samples[::-RATIO][:NODES]]


def _lengthened(
    problem: Problem, carry: Carry, done: Index, states: Steps, samples: Sequence[Steps]
) -> Carry:
    """The same past, as the level that begins after `done` steps would have recorded it."""
    level, method, recent = problem.after(done), problem.program.method, carry.block.recent
    ys = [Rows.of(y) for y in states[::-RATIO, : len(problem.initial)][:NODES]]
    if method.on_derivative:
        xs = [newer - older for newer, older in zip(ys, ys[1:], strict=False)]
    else:
        xs = _every_level(samples[0])
    reactions = xs[: len(recent.reactions)]
    if problem.diffusion is not None and not method.on_derivative:
        reactions = [x - problem.diffusion.apply(y) for x, y in zip(reactions, ys, strict=False)]
    initial = Rows.of(widened(problem.initial, states.shape[-1]))
    if (switched := recent.switched) is not None:
        # The samples that are handed on cannot tell of an event among them.
        unresolved = jnp.where(switched.steps_since_event < RATIO * NODES, 1, switched.unresolved)
        recent = recent._replace(switched=switched._replace(unresolved=unresolved))
    taps = zip(problem.taps, recent.rings, strict=True)
    recent = recent._replace(
        states=(ys[0], ys[1]),
        reactions=tuple(reactions),
        older=tuple(xs[: len(recent.older)]),
        older_convolved=tuple(
            tuple(_every_level(own)[: len(older)])
            for own, older in zip(samples[1:], recent.older_convolved, strict=True)
        ),
        rings=tuple(tap.lengthened(ring, level.clock, done, initial) for tap, ring in taps),
    )
    parts = zip(level.all_memories, carry.block.memories, carry.unweighted, samples, strict=True)
    memories, unweighted = zip(
        *(
            memory.lengthened(state, plain, own[NODES - memory.rule.older :], RATIO)
            for memory, state, plain, own in parts
        ),
        strict=True,
    )
    leading = None if carry.leading is None else _stored(problem, ys[::-1])
    return Carry(BlockCarry(memories, recent, carry.block.monitor), unweighted, leading)
