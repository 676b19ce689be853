"""How the time loop runs on a CPU, and how on a GPU. Both solve the same equations.

A GPU is limited by the bytes that it moves and by its waits for the host. So it gets longer blocks,
which pass over the memory's modes less often, and steps with a fixed budget of work.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ppjax.engine.backend.cpu.layout import unrolls
from ppjax.engine.backend.members import Tile
from ppjax.engine.history.memory import Exponentials
from ppjax.engine.loop.stretch import Carry
from ppjax.engine.schemes.budget import GENEROUS, USUAL, Budget
from ppjax.engine.setup.plan import LONGEST_BLOCK
from ppjax.engine.setup.problem import Problem

Result = TypeVar("Result")


def laid_out(problem: Problem, tile: Tile) -> Problem:
    """With the tile's length of block, and its ways of branching and multiplying."""
    program = problem.program
    schedule, rates = program.schedule, problem.rates
    is_constant = any(isinstance(memory, Exponentials) for memory in problem.memories)
    if tile.on_cpu:
        rates = dataclasses.replace(rates, directions=tile.directions)
    elif is_constant and unrolls_steps(problem, tile) and not program.method.is_implicit:
        schedule = dataclasses.replace(schedule, block=min(LONGEST_BLOCK, schedule.stretch))

    def in_blocks(memory: Any) -> Any:
        if isinstance(memory, Exponentials):
            return memory.in_blocks(schedule.block, tile.on_cpu)
        return memory

    problem = problem.with_memories(in_blocks)
    program = dataclasses.replace(program, schedule=schedule)
    changes: dict[str, Any] = {"rates": rates, "branches": tile.on_cpu}
    return dataclasses.replace(problem, program=program, **changes)


def unrolls_steps(problem: Problem, tile: Tile) -> bool:
    closures = [problem.rates] + ([] if problem.orders is None else [problem.orders])
    # A CPU's Newton iterations are a loop anyway, as are those that a GPU repeats.
    loops = problem.program.method.is_implicit and problem.budget != USUAL
    # Unrolled steps would copy the delays' rings.
    heavy = problem.diffusion is not None or loops or problem.taps or problem.switches is not None
    return not heavy and unrolls(sum(each.size for each in closures), tile.width, tile.on_cpu)


def within_budgets(
    attempt: Callable[[Problem, Result | None], tuple[Result, Carry]],
    problem: Problem,
    before: Carry,
) -> Result:
    """Some steps on the smallest budget with which no member fails, or else on none.

    `attempt` gets the result of the attempt before, if any, whose arrays it may overwrite. Beside
    its own it gives the loop's state after the steps, which began at `before`.
    """

    def failed(carry: Carry) -> Array:
        y = carry.block.recent.states[0].stacked()
        return jnp.isnan(y).reshape(-1, y.shape[-1]).any(axis=0)

    def tried(budgets: Sequence[Budget | None], earlier: Result | None) -> Result:
        result, after = attempt(dataclasses.replace(problem, budget=budgets[0]), earlier)
        if len(budgets) == 1:
            return result
        again = functools.partial(tried, budgets[1:])
        return lax.cond((failed(after) & ~failed(before)).any(), again, lambda same: same, result)

    iterates = problem.program.method.is_implicit or problem.diffusion is not None
    if problem.branches or not (iterates or problem.switches):
        return tried([None], None)
    return tried([USUAL, None] if problem.switches else [USUAL, GENEROUS, None], None)
