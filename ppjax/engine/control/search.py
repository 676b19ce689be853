"""Which run a member takes next, and when it stops. In NumPy for many, or in JAX for one.

Each method has a track of its own: runs at ever more steps, from one shared list of step counts.
Nothing here depends on any other member.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.control import divergence
from ppjax.engine.control.divergence import PARTED, PROBES
from ppjax.engine.control.estimate import Difference, Sample, estimate_error
from ppjax.engine.setup.plan import BLOCK, SHORT_SEARCH, Plan
from ppjax.engine.status import Status, has_result

# Fewer steps than a graded start takes would save little.
_FIRST_STEPS = 1024
_LONGEST_JUMP = 4
# The stiff method costs a compilation and about this many times as much a step, so it is tried
# only by a member that is in trouble at this many steps.
_STIFF_COST, _STIFF_FROM = 4, 8192
# Runs have stalled once this many times the steps have brought no gain.
_STALLED, _STALLED_AT_KINKS = 3.9, 15.9
# A failure at the same time from this many steps on is the solution's own.
_SURE_OF_FAILURE = 2**16
_SEARCHING = int(Status.NOT_COMPUTED)


def step_counts(plan: Plan) -> Int[np.ndarray, " rung"]:
    """In a ratio of sqrt(2), up to the limit."""
    assert plan.tolerance is not None
    most = plan.tolerance.max_steps
    least = max(_FIRST_STEPS, plan.tolerance.least_steps)
    count = max(3, 1 + math.floor(2 * math.log2(most / least) + 0.01))
    counts = np.rint(most * 2.0 ** (-np.arange(count)[::-1] / 2)).astype(np.int32)
    assert counts[0] >= plan.grading.lead + BLOCK
    return counts


class Track(NamedTuple):
    """What one method's runs of a member have shown."""

    # NOT_COMPUTED while it goes on.
    status: Int[Array, "*member"]
    # Its next run's place among the step counts.
    rung: Int[Array, "*member"]
    troubled: Bool[Array, "*member"]
    # The latest run, unless it failed and its steps are 0; and its change from the one before.
    latest: Sample
    latest_steps: Int[Array, "*member"]
    change: Float[Array, "*member"]
    ratio: Float[Array, "*member"]
    # How many probes the last run reached, if it failed.
    reached: Int[Array, "*member"]
    steps_at_gain: Int[Array, "*member"]
    # The best run: its steps, its error in tolerances and by state, and the probes that it met.
    steps: Int[Array, "*member"]
    estimate: Float[Array, "*member"]
    error: Float[Array, "*member state"]
    agreeing: Int[Array, "*member"]

    @classmethod
    def before(cls, sample: Sample, xp: Any) -> "Track":
        """For samples of this shape."""
        members, dtype = sample.events.shape[:-1], sample.events.dtype

        def full(value: Any, kind: Any = np.int32) -> Any:
            return xp.full(members, value, kind)

        return cls(
            status=full(_SEARCHING),
            rung=full(0),
            troubled=full(False, bool),
            latest=Sample(*(xp.zeros(part.shape, dtype) for part in sample)),
            latest_steps=full(0),
            change=full(np.inf, dtype),
            ratio=full(2, dtype),
            reached=full(0),
            steps_at_gain=full(0),
            steps=full(0),
            estimate=full(np.inf, dtype),
            error=xp.full((*members, sample.states.shape[-2]), np.inf, dtype),
            agreeing=full(0),
        )


def chosen(condition: Any, if_true: Any, if_false: Any, xp: Any) -> Any:
    """`where` on trees whose leaves begin with the members' axis."""

    def select(a: Any, b: Any) -> Any:
        trailing = (1,) * (xp.ndim(b) - xp.ndim(condition))
        return xp.where(xp.reshape(condition, xp.shape(condition) + trailing), a, b).astype(b.dtype)

    return jax.tree.map(select, if_true, if_false)


def advanced(plan: Plan, track: Track, order: float, sample: Sample, status: Any, xp: Any) -> Track:
    """The track after its next run, of a method of this `order`.

    A run that `damped` a growing mode, or missed events, is not believed, however well the one
    before agrees.
    """
    counts = xp.asarray(step_counts(plan))
    steps = counts[track.rung]
    succeeded = _after_success(plan, track, order, sample, steps, xp)
    failed = _after_failure(
        track, sample, xp.where(has_result(status), 0, status), steps, steps == counts[-1], xp
    )
    doubted = failed._replace(
        status=xp.where(steps == counts[-1], int(Status.STEP_LIMIT), _SEARCHING)
    )
    after = chosen(status == 0, succeeded, chosen(has_result(status), doubted, failed, xp), xp)
    return after._replace(rung=xp.minimum(after.rung, len(counts) - 1))


def _after_success(
    plan: Plan, track: Track, order: float, sample: Sample, steps: Any, xp: Any
) -> Track:
    assert plan.tolerance is not None
    smooth, dtype = plan.tolerance.smooth, track.change.dtype
    compared = track.latest_steps > 0
    ratio = xp.where(compared, steps / xp.maximum(track.latest_steps, 1), 2).astype(dtype)
    difference = Difference.of(plan, track.latest, sample, xp)
    change = xp.where(compared, difference.change, np.inf)
    found = estimate_error(change, ratio, track.change, track.ratio, order, smooth, xp)
    gap = xp.max(difference.gaps, axis=-1)
    share = xp.clip(found.error / xp.maximum(change, xp.finfo(dtype).tiny), 0, 8)
    share = xp.where(xp.isfinite(found.error) & (gap <= PARTED), share, 1)
    within = difference.changes * share[..., None] <= 1
    met = found.error <= 1
    agreeing = xp.where(
        met, len(PROBES), divergence.agreeing(difference.gaps, within, xp) * compared
    )

    further = agreeing > track.agreeing
    gained = further | (found.error < track.estimate / 2) | ~xp.isfinite(track.estimate)
    steps_at_gain = xp.where(gained, steps, track.steps_at_gain)
    stalled = steps >= (_STALLED if smooth else _STALLED_AT_KINKS) * steps_at_gain
    exponential = compared & divergence.grows_exponentially(difference.gaps, xp)
    last = steps >= plan.tolerance.max_steps
    # A state that is all rounding has a large gap, but is tiny beside the others.
    eps, largest = xp.finfo(dtype).eps, xp.max(xp.abs(sample.states), axis=(-3, -2, -1))
    negligible = xp.max(difference.by_state, axis=-1) < eps**0.6 * largest
    at_floor = ((gap < eps**0.4) | negligible) & (steps > SHORT_SEARCH)
    verdicts = {
        Status.SUCCESS: met,
        Status.CHAOTIC: exponential & ~negligible & (stalled | (last & (gap > PARTED))),
        Status.ROUNDING_LIMIT: stalled & (at_floor | (last & (gap <= PARTED))),
        Status.STEP_LIMIT: last,
    }
    status = xp.select(list(verdicts.values()), list(map(int, verdicts)), _SEARCHING)

    # The next run should just miss, so that the one after it both meets and shows it.
    expected = order + 1 if smooth else min(order, 2)
    excess = xp.clip(change / (ratio**expected - 1) / (3 if smooth else 0.25), 1, 1e30)
    jump = xp.clip(xp.rint(2 * xp.log2(excess) / expected), 1, _LONGEST_JUMP)
    jump = xp.where(compared, xp.where(gap > PARTED, 2, jump), 1).astype(np.int32)
    slow = xp.isfinite(track.change) & (found.order <= 1) & smooth
    better = further | ((agreeing == track.agreeing) & (found.error <= track.estimate))
    error = xp.where(compared[..., None], difference.by_state * share[..., None], np.inf)
    best = chosen(better, (steps, found.error, error, agreeing), track[-4:], xp)
    # An unstable run mostly overflows. One that stays wild or slow for this long may be one too.
    unsettled = ((gap > PARTED) & compared | slow) & ~exponential
    troubled = unsettled & ((steps > SHORT_SEARCH) | last)
    latest = (sample, steps, change, ratio)
    return Track(status, track.rung + jump, troubled, *latest, 0 * steps, steps_at_gain, *best)


def _after_failure(
    track: Track, sample: Sample, status: Any, steps: Any, last: Any, xp: Any
) -> Track:
    """A run that fails at one step may succeed at a shorter one, unless it was refused."""
    finite = xp.isfinite(sample.states[..., : len(PROBES), :, :]).all(axis=(-2, -1))
    reached = xp.sum(xp.cumsum(~finite, axis=-1) == 0, axis=-1)
    # A delay that leaves its range along the way may do so only because the step is too long.
    refused = (status > int(Status.NEWTON_FAILED)) & (reached == 0)
    sure = (steps >= _SURE_OF_FAILURE) & (reached > 0) & (reached == track.reached)
    # Coarser runs may have stepped over whatever this one met, so they count for nothing.
    fresh = Track.before(sample, xp)
    return fresh._replace(
        status=xp.where(refused | sure | last, status, _SEARCHING),
        rung=track.rung + 2,
        troubled=~refused & ((steps >= _STIFF_FROM) | last),
        reached=reached,
        steps=steps,
        agreeing=0 * steps - 1,
    )


def next_run(plan: Plan, tracks: tuple[Track, ...], xp: Any) -> tuple[Any, Any]:
    """The steps of each member's next run, or 0 if it has finished; and whether it is stiff."""
    counts, first = xp.asarray(step_counts(plan)), tracks[0]
    steps = xp.where(first.status == _SEARCHING, counts[first.rung], 0)
    if len(tracks) == 1:
        return steps, steps < 0
    second = tracks[1]
    settled = (first.status == int(Status.CHAOTIC)) | (first.status == int(Status.ROUNDING_LIMIT))
    met = (first.status == 0) | (second.status == 0)
    cost = _STIFF_COST * counts[second.rung].astype(np.float32)
    its_turn = (steps == 0) | (cost < steps)
    stiff = first.troubled & ~settled & (second.status == _SEARCHING) & its_turn
    return xp.where(met, 0, xp.where(stiff, counts[second.rung], steps)), stiff & ~met


def stiff_is_best(tracks: tuple[Track, ...], xp: Any) -> Any:
    first, second = tracks[0], tracks[-1]
    closer = (second.agreeing == first.agreeing) & (second.estimate < first.estimate)
    return (second.steps > 0) & ((second.agreeing > first.agreeing) | closer)
