"""One step: the parts pose  y = known + weight * x,  the method solves it, and they take it in."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ppjax.engine.backend.cpu.fusion import one_loop, one_loop_backward, one_short_loop
from ppjax.engine.backend.rows import Rows, each_row
from ppjax.engine.parts.part import (
    Ahead,
    ClosedStep,
    Moment,
    OpenStep,
    Recent,
    Samples,
    StepEquation,
    X,
)
from ppjax.engine.setup.problem import Problem
from ppjax.engine.status import Status


class Stepping(NamedTuple):
    """What one step hands to the next."""

    recent: Recent
    # The state of each part.
    parts: tuple[PyTree, ...]


class Taken(NamedTuple):
    """What a step leaves for the trajectory, and for the memories."""

    stored: Rows
    samples: Samples


def take_step(
    problem: Problem,
    before: Stepping,
    moment: Moment,
    aheads: Sequence[Ahead],
    newer: Sequence[Samples],
) -> tuple[Stepping, Taken]:
    """`newer` are the samples of the block so far, newest first."""
    step = OpenStep(moment, problem.clock, before.recent, newer, _blank(problem, before, moment))
    states = list(before.parts)
    for place, part in enumerate(problem.parts):
        step, states[place] = part.pose(states[place], step, aheads[place])
    closed = _close(step.resting_if_idle())
    for place, part in reversed(list(enumerate(problem.parts))):
        closed, states[place] = part.absorb(states[place], step, closed)
    return Stepping(closed.recent, tuple(states)), Taken(closed.stored, closed.samples)


def _blank(problem: Problem, before: Stepping, moment: Moment) -> StepEquation:
    """The equation before any part has added to it."""
    method = problem.program.method
    return StepEquation(
        t=moment.t,
        length=jnp.where(moment.idle, 0, problem.clock.step),
        rates=problem.rates,
        fractal=problem.fractal,
        states=before.recent.states if method.reads_states else (),
        reactions=before.recent.reactions,
        method=method,
        budget=problem.budget,
    )


def _close(step: OpenStep) -> ClosedStep:
    equation, recent = step.equation, step.recent
    y, x = _solve(equation)
    if equation.method.is_implicit:
        # Newton's method fails everywhere at once, so one value of the state tells.
        corner = (0,) * (y[0].ndim - 1)
        was_finite = each_row(jnp.isfinite, equation.sums[0].known).fold(jnp.logical_and)[corner]
        recent = recent.earn(Status.NEWTON_FAILED, jnp.isnan(y[0][corner]) & was_finite)
    recent = recent._replace(states=(y, recent.states[0]), reactions=(x, *recent.reactions[:-1]))
    return ClosedStep(recent, {X: x}, y, equation.past_values(y))


# Traced and differentiated once for all the steps of a block. Reverse mode recomputes it from its
# inputs, which costs less than storing its workings.
@jax.jit
@functools.partial(jax.checkpoint, prevent_cse=False)
@one_loop_backward
def _solve(equation: StepEquation) -> tuple[Rows, Rows]:
    if equation.method.on_derivative:
        return one_loop(StepEquation.solve)(equation)
    # A transform's results are whole fields already.
    return equation.solve() if equation.diffusion else one_short_loop(StepEquation.solve)(equation)
