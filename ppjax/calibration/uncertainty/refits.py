"""Intervals that do not assume a linear model: profile likelihood and bootstrap, as batches."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import stats

from ppjax.calibration.filtering.forecast import draw_paths
from ppjax.calibration.search.descent import descend
from ppjax.calibration.uncertainty.covariance import LEVEL, Optimum
from ppjax.calibration.unknowns.coordinates import Vector
from ppjax.errors import ComputationError

# Each round goes this much further out, in units of the first-order interval's half width.
_ROUNDS = ((0.35, 0.7, 1.0, 1.3), (1.7, 2.3), (3.2, 4.5), (7.0, 12.0), (20.0, 40.0))
# In coordinates, where the first-order interval says nothing.
_WIDEST_UNIT, _FURTHEST = 1.0, 12.0
_refit = functools.partial(descend, iterations=40, tolerance=1e-3)

# The points of one side of a profile with their deviances, from the optimum outward.
_Side = list[tuple[Vector, float]]


@dataclass(frozen=True)
class Profile:
    """Twice the log likelihood that is lost with one name held at each of `values`.

    The 95% `interval` is where that stays below `threshold`. An end that the data do not set is
    the name's bound, which may be infinite.
    """

    values: Float[np.ndarray, " point"]
    deviance: Float[np.ndarray, " point"]
    threshold: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Bootstrap:
    """Refits to data simulated from the fit. Those that did not converge are counted, not kept."""

    samples: dict[str, Float[np.ndarray, " sample"]]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    failed: int


def profiles(optimum: Optimum, indices: Sequence[int]) -> list[Profile]:
    """Profile these unknowns. All sides advance together, each refit from the one inside it."""
    problem, free = optimum.problem, len(optimum.point)
    low, high = problem.unknowns.box
    threshold = critical_deviance(optimum)
    units = np.minimum(optimum.quantile * optimum.spreads, _WIDEST_UNIT)
    sides = {(k, sign): [(optimum.point, 0.0)] for k in indices for sign in (-1, 1)}
    for reaches in _ROUNDS:
        owners, starts = [], []
        for (k, sign), path in sides.items():
            (outermost, deviance), variance = path[-1], optimum.covariance[k, k]
            if deviance > threshold:
                continue
            along = optimum.covariance[k] / variance if optimum.identifiable[k] else np.eye(free)[k]
            distances = np.minimum(units[k] * np.array(reaches), _FURTHEST)
            wanted = np.clip(optimum.point[k] + sign * distances, low[k], high[k])
            for move in np.unique(sign * (wanted - outermost[k])):
                if move > 1e-12:
                    owners.append((k, sign))
                    starts.append(np.clip(outermost + sign * move * along.clip(-5, 5), low, high))
        if not starts:
            break
        held = np.eye(free, dtype=bool)[[k for k, _ in owners]]
        local = _refit(problem, np.array(starts), held).local
        for owner, point, cost in zip(owners, local.point, local.cost, strict=True):
            if np.isfinite(cost):
                sides[owner].append((point, 2 * (cost - optimum.cost)))
    return [_profile(optimum, k, sides[k, -1], sides[k, 1], threshold) for k in indices]


def critical_deviance(optimum: Optimum, level: float = LEVEL) -> float:
    """With an estimated scale, the deviance at which a linear model's t statistic is critical."""
    freedom = optimum.degrees_of_freedom
    square = float(stats.t.ppf((1 + level) / 2, freedom)) ** 2
    problem, count = optimum.problem, freedom + len(optimum.point)
    if problem.process and problem.process.restriction:
        # Restricted likelihood has given up the degrees of freedom of the model's names already.
        count -= problem.named
    return square if np.isinf(freedom) else float(count * np.log1p(square / freedom))


def _profile(optimum: Optimum, k: int, below: _Side, above: _Side, threshold: float) -> Profile:
    unknowns, ends = optimum.problem.unknowns, []
    for path, bound in ((below, unknowns.lower[k]), (above, unknowns.upper[k])):
        values = [unknowns.values(point)[k] for point, _ in path]
        # The root of the deviance is nearly straight.
        roots = np.sqrt(np.maximum([deviance for _, deviance in path], 0))
        out = int(np.argmax(roots**2 > threshold))
        pair = slice(out - 1, out + 1)
        ends.append(float(np.interp(threshold**0.5, roots[pair], values[pair]) if out else bound))
    points, deviances = zip(*below[:0:-1], *above, strict=True)
    held = unknowns.values(np.array(points))[:, k]
    return Profile(held, np.array(deviances), threshold, (ends[0], ends[1]))


def bootstrap(optimum: Optimum, count: int, seed: int) -> Bootstrap:
    """Refit `count` data sets simulated from the optimum, for percentile intervals."""
    problem, scales, random = optimum.problem, optimum.scatter.scales, np.random.default_rng(seed)
    if problem.process:
        paths = draw_paths(problem, optimum.point, random, count)
        usable = paths[np.isfinite(paths).all(axis=1)]
        rows = [problem.noise.simulate(random, path, scales, 1)[0] for path in usable]
        targets = np.reshape(rows, usable.shape)
    else:
        targets = problem.noise.simulate(random, optimum.prediction.values, scales, count)
    starts = np.tile(optimum.point, (len(targets), 1))
    refits = _refit(problem, starts, targets=targets)
    values = problem.unknowns.values(refits.local.point[refits.converged])
    if len(values) < max(2, count / 2):
        raise ComputationError(
            f"only {len(values)} of {count} bootstrap refits converged. Free fewer names."
        )
    names, values = problem.unknowns.names[: problem.named], values[:, : problem.named]
    ends = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], 0)
    return Bootstrap(
        samples=dict(zip(names, values.T, strict=True)),
        standard_errors=dict(zip(names, values.std(axis=0, ddof=1).tolist(), strict=True)),
        intervals=dict(zip(names, map(tuple, ends.T.tolist()), strict=True)),
        failed=count - len(values),
    )
