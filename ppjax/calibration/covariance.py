"""The uncertainty of estimates to first order: C = (J' W J)^-1 at the optimum."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from ppjax.calibration.data import Observed
from ppjax.calibration.noise import Scatter
from ppjax.calibration.prediction import Predicted, predict_one
from ppjax.calibration.problem import InverseProblem
from ppjax.calibration.unknowns import Vector

LEVEL = 0.95
# A direction along which the fit changes by less than this share is no better than rounding.
_FLAT = 1e-7
_INVOLVED = 1e-3


@dataclass(frozen=True, eq=False)
class Optimum:
    """All in the unknowns' coordinates, and on the noise's scale."""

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
        noise, prediction = problem.noise, predict_one(problem, point)
        with np.errstate(all="ignore"):
            scatter = noise.scatter(prediction.values, prediction.jacobian)
        jacobian = scatter.root
        lengths = np.linalg.norm(jacobian, axis=1)
        lengths = np.where(lengths > _FLAT**2 * lengths.max(), lengths, np.inf)
        directions, strengths, _ = np.linalg.svd(jacobian / lengths[:, None], full_matrices=False)
        firm = strengths > _FLAT
        root = directions[:, firm] / strengths[firm] / lengths[:, None]
        identifiable = np.linalg.norm(directions[:, ~firm], axis=1) < _INVOLVED
        freedom = np.sum(~noise.censored) - len(point) if noise.groups else np.inf
        return cls(problem, point, cost, prediction, scatter, root @ root.T, identifiable, freedom)

    @property
    def spreads(self) -> Vector:
        return np.where(self.identifiable, np.sqrt(np.diag(self.covariance)), np.inf)

    @property
    def standard_errors(self) -> Vector:
        """Of the values themselves, not their coordinates."""
        return self.spreads * self.problem.unknowns.slopes(self.point)

    @property
    def residuals(self) -> Observed:
        """Observed minus fitted, in standard deviations."""
        return self.scatter.residuals

    @property
    def quantile(self) -> float:
        """How many standard errors an interval reaches, by Student's t."""
        return float(stats.t.ppf((1 + LEVEL) / 2, self.degrees_of_freedom))

    @property
    def correlations(self) -> Float[np.ndarray, "free free"]:
        spreads = np.where(self.identifiable, self.spreads, np.nan)
        return np.clip(self.covariance / np.outer(spreads, spreads), -1, 1)

    def intervals(self) -> Float[np.ndarray, "free 2"]:
        """Symmetric in the coordinates, so by factors for a positive number; cut to the bounds."""
        unknowns, reach = self.problem.unknowns, self.quantile * self.spreads
        with np.errstate(over="ignore"):
            return unknowns.values(np.array([self.point - reach, self.point + reach])).T

    def shift(self, change: Observed) -> Vector:
        """How far the estimates move if the observations do."""
        return self.covariance @ (self.prediction.jacobian @ (change * self.scatter.weights))
