"""The negative log likelihood of many members at once, with its Gauss-Newton model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.filtering import likelihood
from ppjax.calibration.solving.prediction import predict, predict_one
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points
from ppjax.engine.status import Status, has_result

# Failures beyond the solver's own.
NOT_POSITIVE, NO_DERIVATIVE, FILTER_FAILED = -1, -2, -3
_MOST_DERIVATIVES = 2_000_000

Targets = Float[np.ndarray, "member observation"]


class Local(NamedTuple):
    """cost(point + d) ~ cost + gradient . d + d . curvature . d / 2. A failure costs infinity."""

    point: Float[np.ndarray, "member free"]
    cost: Float[np.ndarray, " member"]
    gradient: Float[np.ndarray, "member free"]
    curvature: Float[np.ndarray, "member free free"]
    status: Int[np.ndarray, " member"]

    def take(self, members: np.ndarray | slice) -> "Local":
        return Local(*(array[members] for array in self))

    def put(self, members: np.ndarray | slice, other: "Local") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[members] = theirs


def evaluate(
    problem: InverseProblem,
    points: Points,
    targets: Targets | None = None,
    window: int | None = None,
) -> Local:
    """Score points against the data or their own `targets`, over the first `window` entries."""
    count, free = points.shape
    gradients, curvatures = np.zeros((count, free)), np.zeros((count, free, free))
    local = Local(points.copy(), np.zeros(count), gradients, curvatures, np.zeros(count, int))
    with np.errstate(all="ignore"):
        if problem.process:
            parts = _by_filter(problem, points, targets)
        else:
            parts = _by_solving(problem, points, targets, window)
        for members, part in parts:
            local.put(members, part)
    smooth = np.isfinite(local.curvature).all(axis=(1, 2)) & np.isfinite(local.gradient).all(axis=1)
    local.status[(local.status == 0) & ~smooth] = NO_DERIVATIVE
    failed = local.status != 0
    local.cost[failed], local.gradient[failed], local.curvature[failed] = np.inf, 0, 0
    return local


def warm_up(problem: InverseProblem) -> None:
    """Compile, before several threads would each do so."""
    point = problem.unknowns.coordinates(problem.unknowns.initial)
    if problem.process:
        likelihood.innovations(problem, point[None], sides=0)
    else:
        predict_one(problem, point, sides=0)


def _by_solving(
    problem: InverseProblem, points: Points, targets: Targets | None, window: int | None
) -> Iterator[tuple[slice, Local]]:
    noise, counted = problem.noise, (problem.ranks < (window or np.inf)).astype(float)
    unusable = Status.NOT_FINITE if noise.kind == "normal" else NOT_POSITIVE
    for members, (values, jacobian, status) in predict(problem, points, window=window):
        wanted = noise.targets if targets is None else targets[members]
        misfit = noise.misfit(values, wanted, counted)
        cost, gradient = misfit.cost, (jacobian @ misfit.slopes[..., None])[..., 0]
        curvature = (jacobian * misfit.weights[:, None]) @ jacobian.swapaxes(1, 2)
        # A search may pass through runs that are in doubt. The optimum reports its own.
        status = np.select([~has_result(status), ~np.isfinite(cost)], [status, int(unusable)])
        yield members, Local(points[members], cost, gradient, curvature, status)


def _by_filter(
    problem: InverseProblem, points: Points, targets: Targets | None
) -> Iterator[tuple[slice, Local]]:
    size = max(1, _MOST_DERIVATIVES // (points.shape[1] * len(problem.noise.targets)))
    for first in range(0, len(points), size):
        members = slice(first, first + size)
        wanted = None if targets is None else targets[members]
        found = likelihood.innovations(problem, points[members], wanted)
        cost, gradient, root = found.cost, found.gradient, found.root
        status = np.where(np.isfinite(cost), 0, FILTER_FAILED)
        yield members, Local(points[members], cost, gradient, root @ root.swapaxes(1, 2), status)


def failure_message(status: int) -> str:
    if status == NOT_POSITIVE:
        return (
            "an observed state or term fell to zero or below where something was seen, which "
            "only normal noise can explain. Start it above 0, take a smaller step, or use normal "
            "noise"
        )
    if status == FILTER_FAILED:
        return (
            "the filter's forecast blew up, or left what the noise can explain, as a value of 0 "
            "does under lognormal noise. Start every observed state above 0, or fit without "
            "process noise (--no-process-noise)"
        )
    if status == NO_DERIVATIVE:
        return "the solution has no finite derivative there, or fails at values next to these"
    return Status(status).message
