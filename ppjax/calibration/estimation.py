"""From a problem and its starts to an optimum, at a step that is short enough for it."""

from typing import NamedTuple

import numpy as np

from ppjax.calibration.filtering import anchoring, stepping
from ppjax.calibration.search.accuracy import Requirement, accuracy_at, at_fixed_step, suffices
from ppjax.calibration.search.guidance import guided_search
from ppjax.calibration.search.objective import warm_up
from ppjax.calibration.search.starts import Minima, search
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.uncertainty.cautions import relative_bias, step_bias
from ppjax.calibration.uncertainty.covariance import Optimum
from ppjax.calibration.uncertainty.memory import at_order, search_at_order_one
from ppjax.calibration.unknowns.coordinates import Points, Vector

_MOST_REFINEMENTS, _MOST_ANCHORS = 5, 4
# In coordinates. What the anchor misses is of second order in this.
_ANCHORED = 0.3
# The share of its first size that each noise is raised to, for the first anchor.
_SOME_NOISE = 0.3
# In standard deviations of a forecast: close enough to search by.
_SEARCH_ERROR = 0.2


class Estimation(NamedTuple):
    optimum: Optimum
    found: Minima
    # With the order held at 1, if memory is in question.
    at_one: Minima | None
    # The costs of both by plain likelihood, where the estimates are by restricted likelihood.
    least_costs: tuple[float, float]
    bias: Vector | None
    accuracy: Requirement | None


class Effort(NamedTuple):
    iterations: int
    # Whether the starts are a rough cloud, which needs leading past local optima.
    explores: bool
    # The name of the order that is compared with 1, if any.
    order: str | None


def without_process_noise(asked: InverseProblem, points: Points, effort: Effort) -> Estimation:
    (iterations, explores, order), problem = effort, asked
    controlled, accuracy, at_one = asked.plan.tolerance is not None, None, None
    if controlled:
        problem = at_fixed_step(asked, accuracy_at(asked, asked.unknowns.initial))
    warm_up(problem)
    if order:
        at_one = search_at_order_one(problem, order, points, iterations, len(points) > 1)
        points = np.concatenate([[at_one.point], points])
    found = guided_search(problem, points, iterations, explores)
    for _ in range(_MOST_REFINEMENTS * controlled):
        accuracy = accuracy_at(asked, problem.unknowns.values(found.point))
        if suffices(problem, accuracy):
            break
        problem = at_fixed_step(asked, accuracy)
        warm_up(problem)
        found = _polished(problem, found, iterations)
    if order and at_one:
        found, at_one = _side_by_side(problem, found, at_one, effort)
    optimum = Optimum.at(problem, found.point, found.cost)
    bias = step_bias(optimum) if asked.checked else None
    costs = found.cost, (at_one or found).cost
    return Estimation(optimum, found, at_one, costs, bias, accuracy)


def with_process_noise(problem: InverseProblem, points: Points, effort: Effort) -> Estimation:
    """The filter's step is halved until its error no longer moves the estimates."""
    (iterations, _, order), at_one = effort, None
    if order:
        # Without memory the filter is several times cheaper, so the wide search is made there.
        plain = stepping.with_filter(problem, has_memory=False)
        at_order_one = at_order(problem, order, points, 1.0)
        plain = stepping.at_sufficient_step(plain, at_order_one, _SEARCH_ERROR)
        at_one = search_at_order_one(plain, order, points, iterations)
        problem = stepping.with_filter(plain, has_memory=True)
        nearby = [at_order(problem, order, at_one.point[None], x) for x in (1.0, 0.8)]
        warm_up(problem)
        found = search(problem, np.concatenate([*nearby, points[:1]]), iterations)
        found = found._replace(starts=at_one.starts, failed=at_one.failed)
    else:
        problem = stepping.at_sufficient_step(problem, points, _SEARCH_ERROR)
        found = search(problem, points, iterations)
    restricted, best = problem, found
    for refinement in range(_MOST_REFINEMENTS + 1):
        restricted, best = _restricted(restricted, best, iterations)
        optimum = Optimum.at(restricted, best.point, best.cost)
        bias = step_bias(optimum)
        is_last = refinement == _MOST_REFINEMENTS or not stepping.can_halve(restricted)
        if is_last or (excess := relative_bias(optimum, bias).max()) <= 1:
            break
        restricted = stepping.at_half_step(restricted)
        # The error is of order 2, so one halving would not do.
        if excess > 4 and stepping.can_halve(restricted):
            restricted = stepping.at_half_step(restricted)
        warm_up(restricted)
    problem = stepping.with_filter(restricted, restriction=None)
    found, held = _polished(problem, found, iterations, best.point), None
    if at_one:
        found, at_one = _side_by_side(problem, found, at_one, effort)
        better, held = _side_by_side(restricted, best, at_one, effort)
        if better is not best:
            best, optimum = better, Optimum.at(restricted, better.point, better.cost)
    costs = found.cost, (at_one or found).cost
    return Estimation(optimum, best, held, costs, bias if problem.checked else None, None)


def _restricted(
    problem: InverseProblem, found: Minima, iterations: int
) -> tuple[InverseProblem, Minima]:
    """The optimum of the restricted likelihood, whose anchor follows it."""
    unknowns = problem.unknowns
    if problem.process_noise.restriction is None:
        # No process noise can be a local optimum, which a descent from there would never leave.
        raised = np.maximum(found.point, unknowns.coordinates(_SOME_NOISE * unknowns.initial))
        found = found._replace(point=np.where(unknowns.squared, raised, found.point))
    for _ in range(_MOST_ANCHORS):
        problem, anchor = anchoring.restricted_at(problem, found.point), found.point
        found = _polished(problem, found, iterations)
        if np.abs(found.point - anchor)[problem.unknowns.squared].max(initial=0) < _ANCHORED:
            break
    return problem, found


def _polished(problem: InverseProblem, found: Minima, iterations: int, *more: Vector) -> Minima:
    again = search(problem, np.array([found.point, *more]), iterations)
    return again._replace(starts=found.starts, failed=found.failed)


def _side_by_side(
    problem: InverseProblem, found: Minima, at_one: Minima, effort: Effort
) -> tuple[Minima, Minima]:
    """Each fit also starts from the other, so that neither wins by the luck of its search."""
    plain = stepping.with_filter(problem, has_memory=False) if problem.process else problem
    both = np.array([at_one.point, found.point])
    at_one = search_at_order_one(plain, str(effort.order), both, effort.iterations)
    if at_one.cost < found.cost:
        found = _polished(problem, found, effort.iterations, at_one.point)
    return found, at_one
