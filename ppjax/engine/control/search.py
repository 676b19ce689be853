"""Which run a member takes next, and when it stops. `xp` is NumPy for many, or JAX for one.

Each method has a track of its own: runs at ever more steps, from one shared list of step counts.
Nothing here depends on any other member.
"""

import math
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.control import divergence
from ppjax.engine.control.divergence import PARTED, PROBES
from ppjax.engine.control.estimate import Change, Difference, Sample, estimate_error
from ppjax.engine.schemes.grid import BLOCK
from ppjax.engine.setup.plan import SHORT_SEARCH, Plan, Tolerance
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

Tree = TypeVar("Tree")
Flags = Bool[Array, "*member"]
Counts = Int[Array, "*member"]


def step_counts(plan: Plan) -> Int[np.ndarray, " rung"]:
    """The steps that runs may take: in a ratio of sqrt(2), up to the limit."""
    assert plan.tolerance is not None
    most = plan.tolerance.max_steps
    least = max(_FIRST_STEPS, plan.tolerance.least_steps)
    count = max(3, 1 + math.floor(2 * math.log2(most / least) + 0.01))
    counts = np.rint(most * 2.0 ** (-np.arange(count)[::-1] / 2)).astype(np.int32)
    assert counts[0] >= plan.grading.lead + BLOCK
    return counts


class Latest(NamedTuple):
    """The run that the next is compared with. If there is none, its steps are 0."""

    sample: Sample
    steps: Counts
    change: Change


class Best(NamedTuple):
    """The run that is within the tolerance for longest, and of those the most accurate."""

    steps: Counts
    # In tolerances, and in each state's own units.
    estimate: Float[Array, "*member"]
    error: Float[Array, "*member state"]
    # How many probes it meets the tolerance at; -1 if it failed.
    agreeing: Counts

    def is_ahead_of(self, other: "Best", or_level: bool = False) -> Flags:
        closer = self.estimate <= other.estimate if or_level else self.estimate < other.estimate
        return (self.agreeing > other.agreeing) | ((self.agreeing == other.agreeing) & closer)


class Track(NamedTuple):
    """What one method's runs of a member have shown."""

    # NOT_COMPUTED while it goes on.
    status: Counts
    # Its next run's place among the step counts.
    rung: Counts
    # Whether the member may be stiff.
    troubled: Flags
    latest: Latest
    best: Best
    # The steps of the last run that did clearly better than all before it.
    steps_at_gain: Counts
    # How many probes the last run reached, if it failed.
    reached: Counts

    @classmethod
    def blank(cls, like: Sample, xp: ModuleType) -> "Track":
        """Before any run, for samples of this shape."""
        members, dtype = like.events.shape[:-1], like.events.dtype

        def full(value: float, kind: object = np.int32) -> Array:
            return xp.full(members, value, kind)

        no_sample = Sample(*(xp.zeros(part.shape, dtype) for part in like))
        no_error = xp.full((*members, like.states.shape[-2]), np.inf, dtype)
        return cls(
            status=full(_SEARCHING),
            rung=full(0),
            troubled=full(False, bool),
            latest=Latest(no_sample, full(0), Change(full(np.inf, dtype), ratio=full(2, dtype))),
            best=Best(
                steps=full(0), estimate=full(np.inf, dtype), error=no_error, agreeing=full(0)
            ),
            steps_at_gain=full(0),
            reached=full(0),
        )


def select(condition: Flags, if_true: Tree, if_false: Tree, xp: ModuleType) -> Tree:
    """`where` on trees whose leaves begin with the members' axis."""

    def leaf(a: Array, b: Array) -> Array:
        trailing = (1,) * (xp.ndim(b) - xp.ndim(condition))
        return xp.where(xp.reshape(condition, xp.shape(condition) + trailing), a, b).astype(b.dtype)

    return jax.tree.map(leaf, if_true, if_false)


def record_run(
    plan: Plan, stiff: bool, track: Track, sample: Sample, status: Counts, xp: ModuleType
) -> Track:
    """The track after its next run, which ended with that status.

    A run that is in doubt is not believed, however well the one before agrees with it.
    """
    assert plan.tolerance is not None
    counts = xp.asarray(step_counts(plan))
    steps = counts[track.rung]
    succeeded = _record_success(plan, plan.tolerance, plan.order(stiff), track, sample, steps, xp)
    failed = _record_failure(track, sample, status, steps, steps == counts[-1], xp)
    after = select(status == 0, succeeded, failed, xp)
    return after._replace(rung=xp.minimum(after.rung, len(counts) - 1))


def _record_success(
    plan: Plan,
    tolerance: Tolerance,
    order: float,
    track: Track,
    sample: Sample,
    steps: Counts,
    xp: ModuleType,
) -> Track:
    latest, best, smooth = track.latest, track.best, tolerance.smooth
    compared, dtype = latest.steps > 0, sample.states.dtype
    difference = Difference.of(plan, latest.sample, sample, xp)
    change = Change(
        size=xp.where(compared, difference.change, np.inf),
        ratio=xp.where(compared, steps / xp.maximum(latest.steps, 1), 2).astype(dtype),
    )
    error, seen_order = estimate_error(change, latest.change, order, smooth, xp)
    own = _rate_run(difference, change, error, steps, compared, xp)

    gained = (own.agreeing > best.agreeing) | (error < best.estimate / 2)
    steps_at_gain = xp.where(gained | ~xp.isfinite(best.estimate), steps, track.steps_at_gain)
    stalled = steps >= (_STALLED if smooth else _STALLED_AT_KINKS) * steps_at_gain
    parted, is_last = difference.gap > PARTED, steps >= tolerance.max_steps
    exponential = compared & divergence.grows_exponentially(difference.gaps, xp)
    # A state that is all rounding has a large gap, but is tiny beside the others.
    eps, largest = xp.finfo(dtype).eps, xp.max(xp.abs(sample.states), axis=(-3, -2, -1))
    negligible = xp.max(difference.by_state, axis=-1) < eps**0.6 * largest
    at_floor = ((difference.gap < eps**0.4) | negligible) & (steps > SHORT_SEARCH)
    verdicts = {
        Status.SUCCESS: error <= 1,
        Status.CHAOTIC: exponential & ~negligible & (stalled | (is_last & parted)),
        Status.ROUNDING_LIMIT: stalled & (at_floor | (is_last & ~parted)),
        Status.STEP_LIMIT: is_last,
    }

    # An unstable run mostly overflows. One that stays wild or slow for this long may be one too.
    is_slow = xp.isfinite(latest.change.size) & (seen_order <= 1) & smooth
    unsettled = ((parted & compared) | is_slow) & ~exponential
    jump = xp.where(compared, xp.where(parted, 2, _rungs_to_climb(change, order, smooth, xp)), 1)
    return Track(
        status=xp.select(list(verdicts.values()), list(map(int, verdicts)), _SEARCHING),
        rung=track.rung + jump.astype(np.int32),
        troubled=unsettled & ((steps > SHORT_SEARCH) | is_last),
        latest=Latest(sample, steps, change),
        best=select(own.is_ahead_of(best, or_level=True), own, best, xp),
        steps_at_gain=steps_at_gain,
        reached=0 * steps,
    )


def _rate_run(
    difference: Difference,
    change: Change,
    error: Array,
    steps: Counts,
    compared: Flags,
    xp: ModuleType,
) -> Best:
    """Each state's error, and each probe's, is the same share of its change as the largest is."""
    share = xp.clip(error / xp.maximum(change.size, xp.finfo(error.dtype).tiny), 0, 8)
    share = xp.where(xp.isfinite(error) & (difference.gap <= PARTED), share, 1)[..., None]
    agreeing = divergence.agreeing(difference.gaps, difference.changes * share <= 1, xp) * compared
    return Best(
        steps=steps,
        estimate=error,
        error=xp.where(compared[..., None], difference.by_state * share, np.inf),
        agreeing=xp.where(error <= 1, len(PROBES), agreeing),
    )


def _rungs_to_climb(change: Change, order: float, smooth: bool, xp: ModuleType) -> Array:
    """The next run should just miss, so that the one after it both meets and shows it."""
    expected = order + 1 if smooth else min(order, 2)
    excess = xp.clip(change.size / (change.ratio**expected - 1) / (3 if smooth else 0.25), 1, 1e30)
    return xp.clip(xp.rint(2 * xp.log2(excess) / expected), 1, _LONGEST_JUMP)


def _record_failure(
    track: Track, sample: Sample, status: Counts, steps: Counts, is_last: Flags, xp: ModuleType
) -> Track:
    """A run that fails at one step may succeed at a shorter one, unless it was refused."""
    finite = xp.isfinite(sample.states[..., : len(PROBES), :, :]).all(axis=(-2, -1))
    reached, doubted = xp.sum(xp.cumsum(~finite, axis=-1) == 0, axis=-1), has_result(status)
    # A delay that leaves its range along the way may do so only because the step is too long.
    refused = (status > int(Status.NEWTON_FAILED)) & (reached == 0)
    sure = (steps >= _SURE_OF_FAILURE) & (reached > 0) & (reached == track.reached) & ~doubted
    verdict = xp.where(doubted, int(Status.STEP_LIMIT), status)
    # Coarser runs may have stepped over whatever this one met, so they count for nothing.
    blank = Track.blank(sample, xp)
    return blank._replace(
        status=xp.where(refused | sure | is_last, verdict, _SEARCHING),
        rung=track.rung + 2,
        troubled=~refused & ((steps >= _STIFF_FROM) | is_last),
        best=blank.best._replace(steps=steps, agreeing=0 * steps - 1),
        reached=reached,
    )


def choose_next_run(plan: Plan, tracks: tuple[Track, ...], xp: ModuleType) -> tuple[Counts, Flags]:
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


def stiff_is_best(tracks: tuple[Track, ...]) -> Flags:
    return (tracks[-1].best.steps > 0) & tracks[-1].best.is_ahead_of(tracks[0].best)
