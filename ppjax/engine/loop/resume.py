"""Taking a run a few stretches at a time."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from ppjax.engine.backend import members
from ppjax.engine.backend.members import Tile
from ppjax.engine.history.memory import Index
from ppjax.engine.loop.device import laid_out, tile_for, unrolls_steps, within_budgets
from ppjax.engine.loop.state import RunState, first_state
from ppjax.engine.loop.stretch import Purpose, advance_stretch, blank_trace
from ppjax.engine.setup.problem import Problem


def advance(problem: Problem, state: RunState | None, done: Index, stretches: int) -> RunState:
    """One member's state, so many stretches after step `done`. Without a state, from the start.

    Under `vmap`, all members must have taken the same number of steps.
    """
    function, operands = functools.partial(_advance, stretches), (problem, state, done)
    return members.run_on_tree(
        function, lambda x: first_state(x[0], 1), operands, tile_for(problem)
    )


def _advance(
    stretches: int, operands: tuple[Problem, RunState | None, Index], tile: Tile
) -> RunState:
    problem, given, done = laid_out(operands[0], tile), operands[1], operands[2][0]
    widen = functools.partial(members.widened, width=tile.width)
    before = first_state(problem, tile.width) if given is None else jax.tree.map(widen, given)
    purpose: Purpose = "any derivative" if tile.transposed else "value"
    firsts = done + problem.program.schedule.stretch * jnp.arange(stretches, dtype=done.dtype)

    def attempt(own: Problem, _: object) -> tuple[RunState, RunState]:
        def stretch(state: RunState, done: Index) -> tuple[RunState, None]:
            room, unroll = blank_trace(own, state, False), unrolls_steps(own, tile)
            return advance_stretch(own, state, done, room, unroll, purpose)[0], None

        return (lax.scan(stretch, before, firsts)[0],) * 2

    return within_budgets(attempt, problem, before)
