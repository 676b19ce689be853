"""How the time loop runs on a CPU, and how on a GPU. Both solve the same equations.

A GPU is limited by the bytes that it moves and by its waits for the host. So it gets longer blocks,
which pass over the memory's modes less often, and steps with a fixed budget of work.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ppjax.engine.backend.cpu.layout import cpu_tile, unrolls
from ppjax.engine.backend.members import Tile
from ppjax.engine.history.memory import Exponentials
from ppjax.engine.loop.state import RunState
from ppjax.engine.parts.diffusion import Diffusing
from ppjax.engine.parts.events import Events
from ppjax.engine.parts.memories import Convolution, OperatorMemory
from ppjax.engine.parts.part import Part
from ppjax.engine.schemes.budget import GENEROUS, USUAL, Budget
from ppjax.engine.schemes.grid import LONGEST_BLOCK
from ppjax.engine.setup.problem import Problem

Result = TypeVar("Result")


def tile_for(problem: Problem) -> int:
    """How many members a CPU runs together."""
    return cpu_tile(problem.initial.size, problem.program.modes, problem.definition.is_community)


def laid_out(problem: Problem, tile: Tile) -> Problem:
    """With the tile's length of block, and its ways of branching and multiplying."""
    program, schedule, rates = problem.program, problem.program.schedule, problem.rates
    is_constant = any(isinstance(x.memory, Exponentials) for x in problem.parts_of(OperatorMemory))
    if tile.on_cpu:
        rates = dataclasses.replace(rates, directions=tile.directions)
    elif is_constant and unrolls_steps(problem, tile) and not program.method.is_implicit:
        schedule = dataclasses.replace(schedule, block=min(LONGEST_BLOCK, schedule.stretch))

    def in_blocks(part: Part) -> Part:
        if isinstance(part, Convolution) and isinstance(part.memory, Exponentials):
            memory = part.memory.in_blocks(schedule.block, by_product=tile.on_cpu)
            return dataclasses.replace(part, memory=memory)
        return part

    return dataclasses.replace(
        problem,
        program=dataclasses.replace(program, schedule=schedule),
        rates=rates,
        parts=tuple(map(in_blocks, problem.parts)),
        branches=tile.on_cpu,
    )


def unrolls_steps(problem: Problem, tile: Tile) -> bool:
    size = problem.rates.size + (problem.orders.size if problem.orders else 0)
    # A CPU's Newton iterations are a loop anyway, as are those that a GPU repeats.
    loops = problem.program.method.is_implicit and problem.budget != USUAL
    is_light = not loops and all(part.unrolls for part in problem.parts)
    return is_light and unrolls(size, tile.width, tile.on_cpu)


def within_budgets(
    attempt: Callable[[Problem, Result | None], tuple[Result, RunState]],
    problem: Problem,
    before: RunState,
) -> Result:
    """Some steps on the smallest budget with which no member fails, or else on none.

    `attempt` gets the result of the attempt before, if any, whose arrays it may overwrite. Beside
    its own it gives the loop's state after the steps, which began at `before`.
    """

    def failed(state: RunState) -> Array:
        return jnp.isnan(state.y).reshape(-1, state.y.shape[-1]).any(axis=0)

    def tried(budgets: Sequence[Budget | None], earlier: Result | None) -> Result:
        result, after = attempt(dataclasses.replace(problem, budget=budgets[0]), earlier)
        if len(budgets) == 1:
            return result
        again = functools.partial(tried, budgets[1:])
        return lax.cond((failed(after) & ~failed(before)).any(), again, lambda same: same, result)

    iterates = problem.program.method.is_implicit or bool(problem.parts_of(Diffusing))
    if problem.branches or not (iterates or problem.parts_of(Events)):
        return tried([None], None)
    return tried([USUAL, None] if problem.parts_of(Events) else [USUAL, GENEROUS, None], None)
