"""What held-out members say of a trained emulator: its intervals, its error, where runs fail."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ppjax.errors import InputError, shorten
from ppjax.surrogate.codec import Codec
from ppjax.surrogate.examples import Examples
from ppjax.surrogate.networks import Emulator

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
# Both are in the codec's units, and matter only where the networks are exact.
_LEAST_SPREAD = 1e-7
_ROUNDING = 1e-13
_NEIGHBOURS = 4

Flat = Float[np.ndarray, "member output"]


@dataclass(frozen=True, eq=False)
class ConformalIntervals:
    """Split conformal intervals. A value's score is its error over the networks' spread.

    Of n held-out scores, the one of rank ceil((n + 1) level) bounds a fresh member's score with
    probability `level` at least, at each time and state, however good or bad the networks are.
    """

    multipliers: Float[np.ndarray, "level output"]
    # The members that were tried, and which failed; empty if none did.
    landmarks: Float[np.ndarray, "landmark name"]
    landmark_failed: Bool[np.ndarray, " landmark"]

    def interval(
        self, codec: Codec, ys: Flat, spread: Float[np.ndarray, " member"], level: float
    ) -> tuple[Flat, Flat]:
        if level not in LEVELS:
            raise InputError(
                f"no interval was calibrated at the level {shorten(level)}. "
                f"Choose from: {', '.join(map(str, LEVELS))}."
            )
        multipliers = self.multipliers[LEVELS.index(level)]
        half, centre = (spread[:, None] + _LEAST_SPREAD) * multipliers + _ROUNDING, codec.warp(ys)
        with np.errstate(over="ignore"):
            return codec.unwarp(centre - half), codec.unwarp(centre + half)

    def near_failure(self, points: Float[np.ndarray, "member name"]) -> Bool[np.ndarray, " member"]:
        """Whether the solver failed for any of the nearest few members that were tried."""
        if not len(self.landmarks):
            return np.zeros(len(points), bool)
        from scipy.spatial import KDTree

        ranks = range(1, 1 + min(_NEIGHBOURS, len(self.landmarks)))
        _, nearest = KDTree(self.landmarks).query(points.clip(-1, 1), k=ranks)
        return self.landmark_failed[nearest].any(axis=1)


def calibrate(emulator: Emulator, held_out: Examples) -> ConformalIntervals:
    ys, spread = emulator.run(held_out.points)
    scores = emulator.codec.warp(ys)
    scores -= emulator.codec.warp(held_out.ys)
    scores = np.abs(scores, out=scores)
    scores /= spread[:, None] + _LEAST_SPREAD
    scores.sort(axis=0)
    ranks = [math.ceil((len(scores) + 1) * level) for level in LEVELS]
    kept = slice(None if held_out.failed.any() else 0)
    multipliers = scores[np.array(ranks) - 1]
    return ConformalIntervals(multipliers, held_out.tried[kept], held_out.failed[kept])


@dataclass(frozen=True)
class Accuracy:
    """Relative L2 errors against the engine, on members that nothing else has seen.

    `median`, `p99` and `worst` are over whole trajectories; `by_state` has the median and the 99th
    percentile of each state alone. `coverage` is the share of values inside the 90% intervals.
    """

    members: int
    median: float
    p99: float
    worst: float
    coverage: float
    by_state: dict[str, tuple[float, float]]


def measure(
    emulator: Emulator,
    calibration: ConformalIntervals,
    fresh: Examples,
    states: Sequence[str],
    times: int,
) -> Accuracy:
    ys, spread = emulator.run(fresh.points)
    lower, upper = calibration.interval(emulator.codec, ys, spread, 0.9)
    coverage = float(np.mean((lower <= fresh.ys) & (fresh.ys <= upper)))
    median, p99, worst = np.quantile(relative_error(ys, fresh.ys), [0.5, 0.99, 1]).tolist()
    predicted, true = (array.reshape(len(ys), times, len(states), -1) for array in (ys, fresh.ys))
    by_state = {}
    for index, state in enumerate(states):
        errors = relative_error(predicted[:, :, index], true[:, :, index])
        by_state[state] = (float(np.median(errors)), float(np.quantile(errors, 0.99)))
    return Accuracy(len(ys), median, p99, worst, coverage, by_state)


def relative_error(
    predicted: Float[np.ndarray, "member ..."], true: Float[np.ndarray, "member ..."]
) -> Float[np.ndarray, " member"]:
    """|predicted - true| / |true| in L2. Against a truth of zero, any error counts as 100%."""
    predicted, true = predicted.reshape(len(true), -1), true.reshape(len(true), -1)
    # Dividing first keeps the squares from overflowing.
    peak = np.maximum(np.abs(true).max(axis=1), np.abs(predicted).max(axis=1))[:, None]
    peak[peak == 0] = 1
    error, size = (np.linalg.norm(part / peak, axis=1) for part in (predicted - true, true))
    return np.divide(error, size, out=np.sign(error), where=size > 0)
