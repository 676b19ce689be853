"""A fit under a tolerance.

A step that changed with the parameters would make the likelihood jump. So a fit runs at one step
and method: first what its starting values need, and then, if that is more, what its estimates need.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ppjax.calibration.solving.experiments import Experiment
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.bounds import Room
from ppjax.calibration.unknowns.coordinates import Vector
from ppjax.engine.setup.planning import make_plan
from ppjax.engine.solve import solve
from ppjax.engine.status import Status
from ppjax.model.model import internals

# Other starts, profiles and refits lie around the values that the step was chosen for.
_MARGIN = 1.4
_STEPS_IF_HOPELESS = 8192


class Requirement(NamedTuple):
    """What meeting the tolerance took at some values, and how that went."""

    steps: int
    method: str
    status: int
    error: dict[str, float]


def find_requirement(asked: InverseProblem, values: Vector) -> Requirement:
    """The most that any experiment needs to meet the tolerance at these values."""
    each = [_requirement(asked, experiment, values) for experiment in asked.experiments]
    methods = {own.method for own in each}
    return Requirement(
        max(own.steps for own in each),
        next(method.name for method in reversed(asked.plan.methods) if method.name in methods),
        next((own.status for own in each if own.status), 0),
        {state: float(np.max([own.error[state] for own in each])) for state in asked.model.states},
    )


def _requirement(asked: InverseProblem, experiment: Experiment, values: Vector) -> Requirement:
    """What one experiment needs, with its steps counted over the span of all of them."""
    model = asked.model_of(experiment, values)
    # A constant delay is known here, and needs no more room than it takes.
    varies = any(delay.varies for delay in internals(model).definition.whole_delays)
    settings = {k: v for k, v in asked.room.items() if varies or k == "memory_tolerance"}
    with jax.enable_x64(True):
        found = jax.device_get(solve(model, times=experiment.sampling.times, **settings))
    steps = round(asked.plan.grid.span / float(found.step))
    if found.status not in (Status.SUCCESS, Status.STEP_LIMIT):
        # More steps would not help these values, and would slow the search for better ones.
        steps = min(steps, _STEPS_IF_HOPELESS)
    error = dict(zip(model.states, np.asarray(found.error).tolist(), strict=True))
    return Requirement(steps, asked.plan.methods[bool(found.stiff)].name, int(found.status), error)


def fix_step(asked: InverseProblem, accuracy: Requirement) -> InverseProblem:
    step = asked.plan.grid.span / round(_MARGIN * accuracy.steps)
    model = asked.model.with_settings(step=step, method=accuracy.method, rtol=None, atol=None)
    settings: Room = asked.room | {"memory_tolerance": asked.plan.memory_tolerance}
    return dataclasses.replace(asked, model=model, plan=make_plan(model, **settings))
