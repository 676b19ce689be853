"""Levenberg-Marquardt within bounds, for many members in step.

The loop runs outside the compiled program. That keeps the program small, and lets finished
members give their place in the batch to others, which a vmapped library solver cannot do.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.calibration.likelihood.noise import Values
from ppjax.calibration.search.objective import Local, evaluate
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points, Vector
from ppjax.engine.backend.batches import take

MOST_ITERATIONS = 200
# The log likelihood that is left to gain. Half of x^2 is x standard errors from the optimum.
TOLERANCE = 1e-8
# Enough to tell which optimum a start is bound for.
ROUGH = 0.05

# What is accepted where rounding, or the count of iterations, stops the descent before that.
_ACCEPTABLE = 1e-4
# The filter is an approximation, and its gradient has fewer digits.
_FILTER_TOLERANCE, _FILTER_ACCEPTABLE = 1e-4, 3e-3
_NEGLIGIBLE_STEP = 1e-8
# In coordinates: a positive number changes at most by a factor of e in one step.
_LONGEST_STEP = 1.0
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-15, 1e6
# Members this close in every coordinate are on their way to one optimum.
_SAME_POINT = 0.01
# A step that gains less than this is near an optimum, and may cut a curvature to this share.
_NEAR, _LEAST_BEND = 0.5, 0.1

Held = Bool[np.ndarray, "#member #free"]
NONE_HELD = np.zeros((1, 1), bool)
ByMember = Float[np.ndarray, " member"]


class _Trial(NamedTuple):
    point: Points
    # What the quadratic model promises, before any cut to the bounds.
    gain: ByMember
    damping: ByMember


class Descent(NamedTuple):
    local: Local
    converged: Bool[np.ndarray, " member"]
    # The member whose path each one joined, or itself.
    leader: Int[np.ndarray, " member"]


def descend(
    problem: InverseProblem,
    points: Points,
    held: Held = NONE_HELD,
    *,
    targets: Values | None = None,
    window: int | None = None,
    iterations: int = MOST_ITERATIONS,
    tolerance: float = TOLERANCE,
    damping: float = _FIRST_DAMPING,
    merge: bool = False,
) -> Descent:
    """Steps d solve (J'WJ + damping * max(diag J'WJ) I) d = -J'Wr, and are cut to the bounds.

    `held` coordinates stay as they are. A trial whose solve fails is refused like any other that
    does not help. With `merge`, a member stops once it comes close to a better one.
    """
    box, acceptable = problem.unknowns.box, _ACCEPTABLE
    if problem.process:
        tolerance, acceptable = max(tolerance, _FILTER_TOLERANCE), _FILTER_ACCEPTABLE
    local = evaluate(problem, points, targets, window)
    members = np.arange(len(points))
    fixed = np.broadcast_to(held, points.shape)
    dampings, leader = np.full(len(points), damping), members.copy()
    converged, active = np.zeros(len(points), bool), members[local.status == 0]
    for iteration in range(iterations + 1):
        if merge:
            active = _merge_followers(local, active, leader)
        now = take(local, active)
        boldest = _propose(now, fixed[active], box, np.full(len(active), _LEAST_DAMPING))
        settled = np.abs(boldest.point - now.point).max(axis=1) < _NEGLIGIBLE_STEP
        converged[active] = settled | (boldest.gain < max(tolerance, acceptable))
        going = ~settled & (boldest.gain >= tolerance) & (dampings[active] < _MOST_DAMPING)
        active, now = active[going], take(now, going)
        if not active.size or iteration == iterations:
            break
        trial = _propose(now, fixed[active], box, dampings[active])
        tried = evaluate(problem, trial.point, None if targets is None else targets[active], window)
        ratio = (now.cost - tried.cost) / np.maximum(trial.gain, np.finfo(float).eps)
        better = tried.cost < now.cost
        local.put(active[better], _with_secant(take(now, better), take(tried, better)))
        factor = np.select([~better, ratio < 0.25, ratio > 0.75], [8, 3, 1 / 8], 1)
        dampings[active] = np.maximum(trial.damping * factor, _LEAST_DAMPING)
    while (leader != leader[leader]).any():
        leader = leader[leader]
    return Descent(local, converged, leader)


def _with_secant(before: Local, after: Local) -> Local:
    """`after`, with its curvature along the step just taken set to what the gradients showed.

    Where residuals are large, J'WJ alone converges only linearly. This is one BFGS update of it,
    made only near an optimum, where the cost is close to quadratic.
    """
    step, change = after.point - before.point, after.gradient - before.gradient
    bent = np.einsum("mij,mj->mi", after.curvature, step)
    assumed, found = ((step * x).sum(axis=1) for x in (bent, change))
    near = (before.cost - after.cost < _NEAR) & (assumed > 0)
    assumed, found = (np.where(near, x, 1)[:, None] for x in (assumed, found))
    # Powell's damping keeps the curvature positive.
    share = (1 - _LEAST_BEND) * assumed / np.maximum(assumed - found, (1 - _LEAST_BEND) * assumed)
    change, found = share * change + (1 - share) * bent, share * found + (1 - share) * assumed
    update = (change / found)[:, None] * change[..., None]
    update -= (bent / assumed)[:, None] * bent[..., None]
    return after._replace(curvature=after.curvature + near[:, None, None] * update)


def _propose(now: Local, held: Held, box: tuple[Vector, Vector], damping: ByMember) -> _Trial:
    """The next points to try, with each coordinate that would leave the box held on its face."""
    low, high = box
    at_low, at_high = now.point <= low, now.point >= high
    frozen = held | (at_low & (now.gradient > 0)) | (at_high & (now.gradient < 0))
    # The others can push a coordinate outward even where its own gradient points in.
    for _ in range(now.point.shape[1] + 1):
        step, gain, used = _damped_step(now, ~frozen, damping)
        blocked = ~frozen & ((at_low & (step < 0)) | (at_high & (step > 0)))
        if not blocked.any():
            break
        frozen = frozen | blocked
    return _Trial(np.clip(now.point + step, low, high), gain, used)


def _damped_step(now: Local, moving: Held, damping: ByMember) -> tuple[Points, ByMember, ByMember]:
    """The step, its gain, and its damping, which is doubled until the step is short enough."""
    sizes, directions = np.linalg.eigh(now.curvature * moving[:, None] * moving[:, :, None])
    sizes = sizes.clip(0)
    largest = sizes[:, -1:].clip(np.finfo(float).tiny / _LEAST_DAMPING)
    slopes = np.einsum("mij,mi->mj", directions, now.gradient * moving)
    while True:
        with np.errstate(over="ignore", invalid="ignore"):
            along = -slopes / (sizes + damping[:, None] * largest)
            step = np.einsum("mij,mj->mi", directions, along) * moving
        too_long = ~(np.abs(step).max(axis=1) <= _LONGEST_STEP)
        if not too_long.any():
            return step, -(along * (slopes + sizes * along / 2)).sum(axis=1), damping
        damping = np.where(too_long, 2 * damping, damping)


def _merge_followers(
    local: Local, active: Int[np.ndarray, " active"], leader: Int[np.ndarray, " member"]
) -> Int[np.ndarray, " active"]:
    """Retire the members that have come close to a better one, and note it as their `leader`."""
    for member in active:
        near = np.abs(local.point - local.point[member]).max(axis=1) < _SAME_POINT
        near &= (leader == np.arange(len(leader))) & (local.cost <= local.cost[member])
        near[member] = False
        if near.any():
            leader[member] = near.argmax()
    return active[leader[active] == active]
