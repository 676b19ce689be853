"""The whole state of a run, as one value."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from ppjax.engine.backend.members import widened
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import State, stacked_block
from ppjax.engine.loop.monitor import Monitor, start_monitor
from ppjax.engine.parts.part import Recent, Steps, X
from ppjax.engine.reductions import WindowFold
from ppjax.engine.schemes.window import NODES
from ppjax.engine.setup.problem import Problem


class RunState(NamedTuple):
    """All that later steps and summaries depend on. Each array has a column for every member."""

    recent: Recent
    # That of each part.
    parts: tuple[PyTree, ...]
    monitor: Monitor
    # The last NODES states, for summaries between steps.
    leading: Steps | None

    @property
    def y(self) -> State:
        return self.recent.states[0].stacked()


def first_state(problem: Problem, width: int) -> RunState:
    """Before the first step, for so many members."""
    program, method, shared = problem.program, problem.program.method, problem.samples_are_reactions
    y, sample, reaction = (
        Rows.of(widened(array, width))
        for array in (problem.initial, problem.first_sample, problem.first_reaction)
    )
    recent = Recent(
        states=(y, y),
        reactions=() if shared else (reaction,) * method.samples,
        older={X: (sample,) * max(method.older, method.samples * shared)},
        status=jnp.zeros(width, program.dtype),
    )
    level, states = problem.after(jnp.int32(0)), []
    for part in level.parts:
        recent, state = part.start(recent, level.clock)
        states.append(state)
    has_windows = any(isinstance(fold, WindowFold) for fold in program.reductions)
    leading = as_stored(problem, [y] * NODES) if has_windows else None
    return RunState(recent, tuple(states), start_monitor(problem, y), leading)


def as_stored(problem: Problem, ys: list[Rows]) -> Steps:
    """Steps before a stretch, whose events do not matter to it."""
    steps = stacked_block(ys)
    extra = problem.stored_rows - steps.shape[1]
    return jnp.pad(steps, [(0, 0), (0, extra)] + [(0, 0)] * (steps.ndim - 2))
