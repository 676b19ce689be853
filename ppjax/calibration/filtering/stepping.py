"""The filter's step, which it chooses for itself: it is far longer than a model's own may be."""

import dataclasses
from typing import Any

import numpy as np

from ppjax.calibration.filtering.likelihood import innovations
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points
from ppjax.engine.control.halving import error_by_halving

MOST_STEPS = 2**17
# In standard deviations of a forecast: close enough to search by.
SEARCH_ERROR = 0.4
_MOST_HALVINGS = 8


def with_filter(problem: InverseProblem, **changes: Any) -> InverseProblem:
    """The problem with other fields of its `ProcessNoise`, such as `step` or `has_memory`."""
    process = dataclasses.replace(problem.process_noise, **changes)
    return dataclasses.replace(problem, process=process)


def halve_step(problem: InverseProblem) -> InverseProblem:
    return with_filter(problem, step=problem.process_noise.step / 2)


def can_halve(problem: InverseProblem) -> bool:
    return problem.plan.grid.span / problem.process_noise.step < MOST_STEPS


def shorten_step(
    problem: InverseProblem, points: Points, error: float, least: float = 0.0
) -> InverseProblem:
    """Halve the step until the forecasts' error is under `error` standard deviations, at half
    of those points that can be filtered at all. Halving stops at `least`."""
    now = innovations(problem, points, sides=0)
    for _ in range(_MOST_HALVINGS):
        if not can_halve(problem) or problem.step <= least:
            break
        finer = halve_step(problem)
        then = innovations(finer, points, sides=0)
        usable = np.isfinite(then.cost)
        with np.errstate(all="ignore"):
            squares = (error_by_halving(now.means, then.means) ** 2 / then.variances).mean(axis=1)
        if usable.any() and np.mean(squares[usable] < error**2) >= 0.5:
            break
        problem, now = finer, then
    return problem
