"""From a plan to the program that follows tangents, and from their growth to exponents."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ppjax.engine.loop.tangents import Growth
from ppjax.engine.schemes.grid import BLOCK
from ppjax.engine.setup.plan import Plan, Program
from ppjax.engine.setup.support import EXPONENTS, TOLERANCE, check_combination
from ppjax.errors import InputError, warn
from ppjax.model.model import Model, internals

BATCHES = 16
# With fewer stretches than this after the transient, shorter ones make fuller batches.
_ENOUGH_STRETCHES = 4 * BATCHES
_FEWEST_STRETCHES = 4
# An exponent is at its floor within this share of it, and this many factors of e over the run.
_NEAR_FLOOR, _SETTLING = 0.97, 2.0


def tangent_program(model: Model, plan: Plan, count: int) -> Program:
    """Tangents are made orthonormal after each of its stretches.

    One tangent need only be kept from overflowing. Several must not fall onto the fastest.
    """
    uses = (EXPONENTS, f"the method {plan.method.name}", *[TOLERANCE] * bool(plan.tolerance))
    check_combination(internals(model).definition, *uses)
    program = dataclasses.replace(plan, reductions=()).program()
    schedule, counted = (
        program.schedule,
        plan.steps - np.asarray(plan.extent().first_reduced).item(),
    )
    is_gentle = count == 1 and plan.dtype == "float64" and not plan.method.is_implicit
    is_long = counted >= _ENOUGH_STRETCHES * schedule.stretch
    if not plan.method.graded and not (is_gentle and is_long):
        stretches = schedule.steps // BLOCK
        schedule = dataclasses.replace(schedule, stretch=BLOCK, stretches=stretches)
    if counted < (needed := (_FEWEST_STRETCHES + 2) * schedule.stretch):
        raise InputError(
            f"Lyapunov exponents need {needed} steps or more after the transient, not {counted}. "
            "Run for longer (--end), or shorten the transient."
        )
    return dataclasses.replace(program, schedule=schedule, follows_tangents=True)


def estimated(growth: Growth) -> tuple[Float[np.ndarray, "*member exponent"], ...]:
    """The exponents, and their standard errors from the spread of BATCHES successive parts.

    Members come first. The parts count as independent, so each should cover many cycles.
    """
    logs = np.asarray(growth.logs, float)
    logs = logs.reshape(*logs.shape[:-2], BATCHES, -1, logs.shape[-1]).sum(axis=-2)
    durations = np.asarray(growth.durations, float).reshape(*logs.shape[:-1], -1)
    durations = durations.sum(axis=-1, keepdims=True)
    parts, whole = (durations > 0).sum(axis=-2), durations.sum(axis=-2)
    with np.errstate(all="ignore"):
        exponents = logs.sum(axis=-2) / whole
        residuals = logs - exponents[..., None, :] * durations
        errors = np.sqrt((residuals**2).sum(axis=-2) * parts / (parts - 1)) / whole
        floor = np.asarray(growth.floor)[..., None]
        is_bound = exponents < _NEAR_FLOOR * floor + _SETTLING / whole
    if is_bound.any():
        warn(
            "some exponents are as low as the rate at which the model's past fades, beside which "
            "no faster decay can be seen. They are upper bounds. For their values, write an "
            "average of a whole shape, or a derivative of a whole order, as a chain of states."
        )
    return exponents, errors
