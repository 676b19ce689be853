"""The negative log likelihood of many members at once, with its Gauss-Newton model."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.filtering import likelihood
from ppjax.calibration.likelihood.noise import Values
from ppjax.calibration.solving.prediction import points_at_once, predict
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points
from ppjax.engine.status import Status, is_usable

# Failures beyond the solver's own.
NOT_POSITIVE, NO_DERIVATIVE, FILTER_FAILED = -1, -2, -3
_FAILURES = {
    NOT_POSITIVE: "an observed state or term fell to zero or below where something was seen, which "
    "only normal noise can explain. Start it above 0, take a smaller step, or use normal noise",
    NO_DERIVATIVE: "the solution has no finite derivative there, or fails at values next to these",
    FILTER_FAILED: "the filter's forecast blew up, or left what the noise can explain, as a value "
    "of 0 does under lognormal noise. Start every observed state above 0, or fit without process "
    "noise (--no-process-noise)",
}
_MOST_FILTERED = 2_000_000


class Local(NamedTuple):
    """cost(point + d) ~ cost + gradient . d + d . curvature . d / 2. A failure costs infinity."""

    point: Float[np.ndarray, "member free"]
    cost: Float[np.ndarray, " member"]
    gradient: Float[np.ndarray, "member free"]
    curvature: Float[np.ndarray, "member free free"]
    status: Int[np.ndarray, " member"]

    def put(self, members: np.ndarray | slice, other: "Local") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[members] = theirs


def evaluate(
    problem: InverseProblem,
    points: Points,
    targets: Values | None = None,
    window: int | None = None,
) -> Local:
    """Score points against the data or their own `targets`, over the first `window` entries."""
    count, free = points.shape
    gradients, curvatures = np.zeros((count, free)), np.zeros((count, free, free))
    local = Local(points.copy(), np.zeros(count), gradients, curvatures, np.zeros(count, int))
    # So that a long bootstrap never holds all its Jacobians.
    most = _MOST_FILTERED // (free * len(problem.noise.targets))
    size = max(1, most if problem.process else points_at_once(problem))
    score = _by_filter if problem.process else functools.partial(_by_solving, window=window)
    for some in (slice(first, first + size) for first in range(0, count, size)):
        wanted = problem.noise.targets if targets is None else targets[some]
        with np.errstate(all="ignore"):
            local.put(some, score(problem, points[some], wanted))
    smooth = np.isfinite(local.curvature).all(axis=(1, 2)) & np.isfinite(local.gradient).all(axis=1)
    local.status[(local.status == 0) & ~smooth] = NO_DERIVATIVE
    failed = local.status != 0
    local.cost[failed], local.gradient[failed], local.curvature[failed] = np.inf, 0, 0
    return local


def _by_solving(
    problem: InverseProblem, points: Points, targets: Values, window: int | None
) -> Local:
    values, jacobian, status = predict(problem, points, window=window)
    counted = (problem.ranks < (window or np.inf)).astype(float)
    misfit = problem.noise.misfit(values, targets, counted)
    gradient = (jacobian @ misfit.slopes[..., None])[..., 0]
    curvature = (jacobian * misfit.weights[:, None]) @ jacobian.swapaxes(1, 2)
    unusable = int(Status.NOT_FINITE) if problem.noise.kind == "normal" else NOT_POSITIVE
    # A search may pass through runs that are in doubt. The optimum reports its own.
    status = np.select([~is_usable(status), ~np.isfinite(misfit.cost)], [status, unusable])
    return Local(points, misfit.cost, gradient, curvature, status)


def _by_filter(problem: InverseProblem, points: Points, targets: Values) -> Local:
    found = likelihood.innovations(problem, points, targets)
    root, status = found.root, np.where(np.isfinite(found.cost), 0, FILTER_FAILED)
    return Local(points, found.cost, found.gradient, root @ root.swapaxes(1, 2), status)


def failure_message(status: int) -> str:
    return _FAILURES.get(status) or Status(status).message
