"""The negative log likelihood of many members at once, with its Gauss-Newton model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.prediction import predict
from ppjax.calibration.problem import InverseProblem
from ppjax.calibration.unknowns import Points
from ppjax.engine.status import Status

# Failures beyond the solver's own.
NOT_POSITIVE, NO_DERIVATIVE = -1, -2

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
    """Against the data or each member's own `targets`, over the first `window` observations."""
    noise, (count, free) = problem.noise, points.shape
    counted = (problem.ranks < (window or np.inf)).astype(float)
    gradients, curvatures = np.zeros((count, free)), np.zeros((count, free, free))
    local = Local(points.copy(), np.zeros(count), gradients, curvatures, np.zeros(count, int))
    for members, (values, jacobian, status) in predict(problem, points):
        with np.errstate(all="ignore"):
            wanted = noise.targets if targets is None else targets[members]
            cost, slopes, weights, _ = noise.misfit(values, wanted, counted)
            gradient = (jacobian @ slopes[..., None])[..., 0]
            curvature = (jacobian * weights[:, None]) @ jacobian.swapaxes(1, 2)
        causes = [status != 0, ~np.isfinite(cost), ~np.isfinite(curvature).all(axis=(1, 2))]
        unusable = Status.NOT_FINITE if noise.kind == "normal" else NOT_POSITIVE
        status = np.select(causes, [status, int(unusable), NO_DERIVATIVE])
        failed = status != 0
        cost[failed], gradient[failed], curvature[failed] = np.inf, 0, 0
        local.put(members, Local(points[members], cost, gradient, curvature, status))
    return local


def failure_message(status: int) -> str:
    if status == NOT_POSITIVE:
        return (
            "an observed state or term fell to zero or below where something was seen, which "
            "only normal noise can explain. Start it above 0, take a smaller step, or use normal "
            "noise"
        )
    if status == NO_DERIVATIVE:
        return "the solution has no finite derivative there, as a square root has none at 0"
    return Status(status).message
