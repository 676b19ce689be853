"""From a problem and its starts to an optimum, at a step that is short enough for it.

With or without process noise, the plan is the same:

1. Search widely, at a step that suits the starts.
2. Shorten the step until it suits the optimum too, descending again after each change.
3. If memory is in question, keep a second fit with the order held at 1, and let each of the two
   start from the other, so that neither wins by the luck of its search.
"""

from typing import NamedTuple

import numpy as np

from ppjax.calibration.filtering import anchoring, stepping
from ppjax.calibration.search.accuracy import Requirement, find_requirement, fix_step
from ppjax.calibration.search.guidance import search_with_guide
from ppjax.calibration.search.starts import Minimum, search, search_again
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.uncertainty import memory
from ppjax.calibration.uncertainty.cautions import relative_bias, step_bias
from ppjax.calibration.uncertainty.covariance import Optimum
from ppjax.calibration.unknowns.coordinates import Points, Vector

_MOST_REFINEMENTS, _MOST_ANCHORS = 5, 4
# In coordinates. What the anchor misses is of second order in this.
_ANCHORED = 0.3
# The share of its first size that each noise is raised to, for the first anchor.
_SOME_NOISE = 0.3


class Effort(NamedTuple):
    """How to search."""

    iterations: int
    # Whether the starts are a rough cloud, which needs leading past local optima.
    explores: bool
    # The name of the order that is compared with 1, if any.
    order: str | None


class Estimation(NamedTuple):
    optimum: Optimum
    best: Minimum
    # The least cost by plain likelihood, even where the estimates are by restricted likelihood.
    cost: float
    memory: memory.MemoryComparison | None
    # How far each estimate would move at an exact step, if that was checked.
    bias: Vector | None
    # What the tolerance took at the estimates, if there is one.
    accuracy: Requirement | None = None


def estimate_by_solving(asked: InverseProblem, points: Points, effort: Effort) -> Estimation:
    """Maximise the likelihood of the model's own trajectory, at its step or to its tolerance."""
    problem, accuracy, at_one, compared = asked, None, None, None
    if has_tolerance := asked.plan.tolerance is not None:
        problem = fix_step(asked, find_requirement(asked, asked.unknowns.initial))
    if effort.order:
        windows = len(points) > 1
        at_one = memory.search_at_order_one(
            problem, effort.order, points, effort.iterations, windows
        )
        points = np.vstack([at_one.point, points])
    best = search_with_guide(problem, points, effort.iterations, effort.explores)

    for _ in range(_MOST_REFINEMENTS if has_tolerance else 0):
        accuracy = find_requirement(asked, problem.unknowns.values(best.point))
        if problem.plan.method.name == accuracy.method and problem.plan.steps >= accuracy.steps:
            break
        problem = fix_step(asked, accuracy)
        best = _polish(problem, best, effort)

    if at_one:
        best, at_one = _exchange_starts(problem, best, at_one, effort)
    optimum = Optimum.at(problem, best.point, best.cost)
    if at_one:
        compared = memory.compare(optimum, str(effort.order), at_one, best.cost, at_one.cost)
    bias = step_bias(optimum) if asked.checked else None
    return Estimation(optimum, best, best.cost, compared, bias, accuracy)


def estimate_by_filtering(problem: InverseProblem, points: Points, effort: Effort) -> Estimation:
    """Maximise the filter's likelihood.

    The estimates come from the restricted likelihood, whose sizes of noise can be trusted. It
    cannot compare models, so the plain likelihood is maximised as well, for the AIC.
    """
    problem, plain, plain_at_one = _search_with_filter(problem, points, effort)
    optimum, best, bias = _refine_filter(problem, plain, effort)
    restricted, compared = optimum.problem, None
    problem = stepping.with_filter(restricted, restriction=None)
    plain = _polish(problem, plain, effort, best.point)
    if plain_at_one:
        plain, plain_at_one = _exchange_starts(problem, plain, plain_at_one, effort)
        better, at_one = _exchange_starts(restricted, best, plain_at_one, effort)
        if better is not best:
            best, optimum = better, Optimum.at(restricted, better.point, better.cost)
        compared = memory.compare(optimum, str(effort.order), at_one, plain.cost, plain_at_one.cost)
    return Estimation(optimum, best, plain.cost, compared, bias if problem.checked else None)


def _search_with_filter(
    problem: InverseProblem, points: Points, effort: Effort
) -> tuple[InverseProblem, Minimum, Minimum | None]:
    """The problem at a step to search by, its best point and, if asked, the best at order 1."""
    if not (order := effort.order):
        problem = stepping.shorten_step(problem, points, stepping.SEARCH_ERROR)
        return problem, search(problem, points, effort.iterations), None
    # Without memory the filter is several times cheaper, so the wide search is made there.
    cheap = stepping.with_filter(problem, has_memory=False)
    starts = memory.at_order(problem, order, points, 1.0)
    cheap = stepping.shorten_step(cheap, starts, stepping.SEARCH_ERROR)
    at_one = memory.search_at_order_one(cheap, order, points, effort.iterations)
    problem = stepping.with_filter(cheap, has_memory=True)
    nearby = [memory.at_order(problem, order, at_one.point, value) for value in (1.0, 0.8)]
    best = search_again(problem, at_one, np.array([*nearby, points[0]]), effort.iterations)
    return problem, best, at_one


def _refine_filter(
    problem: InverseProblem, best: Minimum, effort: Effort
) -> tuple[Optimum, Minimum, Vector]:
    """The restricted optimum and its bias, at a step whose error no longer moves the estimates."""
    for refinements_left in range(_MOST_REFINEMENTS, -1, -1):
        problem, best = _descend_restricted(problem, best, effort)
        optimum = Optimum.at(problem, best.point, best.cost)
        bias = step_bias(optimum)
        excess = relative_bias(optimum, bias).max()
        if excess <= 1 or not refinements_left or not stepping.can_halve(problem):
            break
        problem = stepping.halve_step(problem)
        # The error is of order 2, so one halving would not do.
        if excess > 4 and stepping.can_halve(problem):
            problem = stepping.halve_step(problem)
    return optimum, best, bias


def _descend_restricted(
    problem: InverseProblem, best: Minimum, effort: Effort
) -> tuple[InverseProblem, Minimum]:
    """The restricted likelihood is exact only at its anchor, so the anchor follows the optimum."""
    unknowns = problem.unknowns
    if problem.process_noise.restriction is None:
        # No process noise can be a local optimum, which a descent from there would never leave.
        raised = np.maximum(best.point, unknowns.coordinates(_SOME_NOISE * unknowns.initial))
        best = best._replace(point=np.where(unknowns.squared, raised, best.point))
    for _ in range(_MOST_ANCHORS):
        problem, anchor = anchoring.restrict_at(problem, best.point), best.point
        best = _polish(problem, best, effort)
        if np.abs(best.point - anchor)[unknowns.squared].max(initial=0) < _ANCHORED:
            break
    return problem, best


def _polish(problem: InverseProblem, best: Minimum, effort: Effort, *others: Vector) -> Minimum:
    """Descend again from the best point so far, and from any `others`."""
    return search_again(problem, best, np.array([best.point, *others]), effort.iterations)


def _exchange_starts(
    problem: InverseProblem, best: Minimum, at_one: Minimum, effort: Effort
) -> tuple[Minimum, Minimum]:
    """Start the fit with a free order and the fit at order 1 from each other, and return both."""
    cheap = stepping.with_filter(problem, has_memory=False) if problem.process else problem
    both = np.array([at_one.point, best.point])
    at_one = memory.search_at_order_one(cheap, str(effort.order), both, effort.iterations)
    if at_one.cost < best.cost:
        best = _polish(problem, best, effort, at_one.point)
    return best, at_one
