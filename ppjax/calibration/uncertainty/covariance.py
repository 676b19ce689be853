"""The uncertainty of estimates to first order: C = (J' W J)^-1 at the optimum."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from ppjax.calibration.filtering.likelihood import innovations
from ppjax.calibration.likelihood.noise import COUNTS, Scatter
from ppjax.calibration.likelihood.restriction import whiten
from ppjax.calibration.solving.prediction import Predicted, predict_one
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Vector

LEVEL = 0.95
# A direction along which the fit changes by less than this share is no better than rounding.
_FLAT = 1e-7
_INVOLVED = 1e-3
# The move over which the filter's curvature is measured, in standard errors with all else held.
_PROBE = 0.02


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best point with its uncertainty, in coordinates and on the noise's scale."""

    problem: InverseProblem
    point: Vector
    cost: float
    prediction: Predicted
    scatter: Scatter
    # Flat directions are left out of it.
    covariance: Float[np.ndarray, "free free"]
    identifiable: Bool[np.ndarray, " free"]
    # Infinite where the noise has no scale to estimate.
    degrees_of_freedom: float

    @classmethod
    def at(cls, problem: InverseProblem, point: Vector, cost: float) -> "Optimum":
        noise = problem.noise
        with np.errstate(all="ignore"):
            if problem.process:
                prediction, scatter = _compare_filtered(problem, point)
            else:
                prediction = predict_one(problem, point)
                scatter = noise.scatter(prediction.values, prediction.jacobian)
        basis, lengths, flatness = whiten(scatter.root, _FLAT)
        identifiable, covariance = flatness < _INVOLVED, basis @ basis.T
        freedom = np.sum(~noise.censored) - len(point) if noise.groups else np.inf
        if problem.process:
            if identifiable.all():
                covariance = _measure_covariance(problem, point, covariance, _PROBE / lengths)
            freedom = max(freedom, 1)
        return cls(problem, point, cost, prediction, scatter, covariance, identifiable, freedom)

    @property
    def spreads(self) -> Vector:
        return np.where(self.identifiable, np.sqrt(np.diag(self.covariance)), np.inf)

    @property
    def standard_errors(self) -> Vector:
        """The standard errors of the values themselves, not of their coordinates."""
        return self.spreads * self.problem.unknowns.slopes(self.point)

    @property
    def quantile(self) -> float:
        """How many standard errors an interval reaches, by Student's t."""
        return float(stats.t.ppf((1 + LEVEL) / 2, self.degrees_of_freedom))

    @property
    def correlations(self) -> Float[np.ndarray, "free free"]:
        spreads = np.where(self.identifiable, self.spreads, np.nan)
        return np.clip(self.covariance / np.outer(spreads, spreads), -1, 1)

    def intervals(self) -> Float[np.ndarray, "free 2"]:
        """The 95% intervals: symmetric in the coordinates, and cut to the bounds."""
        unknowns, process = self.problem.unknowns, self.problem.process
        degrees = np.full(len(self.point), np.inf)
        if process and process.restriction:
            degrees = process.restriction.degrees_of_freedom(unknowns, self.point, self.covariance)
        quantiles = stats.t.ppf((1 + LEVEL) / 2, np.minimum(degrees, self.degrees_of_freedom))
        reach = quantiles * self.spreads
        with np.errstate(over="ignore"):
            return unknowns.values(np.array([self.point - reach, self.point + reach])).T


def _compare_filtered(problem: InverseProblem, point: Vector) -> tuple[Predicted, Scatter]:
    """Each observation is set against its forecast from those before it."""
    noise = problem.noise
    found = innovations(problem, point[None], sides=2)
    means, variances, root = found.means[0], found.variances[0], found.root[0]
    scales = problem.unknowns.values(point)[len(point) - len(noise.groups) :]
    slopes = found.of_means[0] * np.sqrt(variances)
    if noise.kind in COUNTS:
        # From the logarithm of the expected count to the count itself.
        relative = variances - np.exp(-means)
        means = np.exp(means + (relative - noise.by_observation(scales, 0) ** 2) / 2)
        slopes, variances = slopes * means, means + means**2 * np.expm1(relative)
    residuals = (noise.targets - means) / np.sqrt(variances)
    scatter = Scatter(scales, residuals, 1 / variances, root)
    return Predicted(means, slopes, np.asarray(0)), scatter


def _measure_covariance(
    problem: InverseProblem, point: Vector, expected: Float[np.ndarray, "free free"], moves: Vector
) -> Float[np.ndarray, "free free"]:
    """The covariance from the likelihood's own curvature, with what sits on a bound held there.

    The `expected` covariance stays where that curvature is not that of an optimum.
    """
    low, high = problem.unknowns.box
    inside = np.flatnonzero((low <= point - moves) & (point + moves <= high))
    if not inside.size:
        return expected
    steps = np.diag(moves)[inside]
    gradients = innovations(problem, point + np.concatenate([steps, -steps]), sides=2).gradient
    ahead, behind = np.split(gradients[:, inside] * moves[inside], 2)
    curvature = (ahead - behind + (ahead - behind).T) / 4
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < _FLAT * _PROBE**2:
        return expected
    covariance = np.diag(np.diag(expected))
    block = np.ix_(inside, inside)
    covariance[block] = np.linalg.inv(curvature) * np.outer(moves, moves)[block]
    return covariance
