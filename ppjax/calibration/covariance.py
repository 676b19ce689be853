"""The uncertainty of estimates to first order: C = (J' W J)^-1 at the optimum."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from ppjax.calibration.data import Observed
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
    # The estimated scale of each group, and each observation's standard deviation.
    scales: Float[np.ndarray, " group"]
    deviations: Observed
    # Flat directions are left out of it.
    covariance: Float[np.ndarray, "free free"]
    identifiable: Bool[np.ndarray, " free"]
    # Infinite where every error is known.
    degrees_of_freedom: float

    @classmethod
    def at(cls, problem: InverseProblem, point: Vector, cost: float) -> "Optimum":
        noise, prediction = problem.noise, predict_one(problem, point)
        count, free = len(noise.targets), len(point)
        squares = noise.sums(((prediction.values - noise.targets) / noise.sizes) ** 2)[:-1]
        # Each group gives up its share of the degrees of freedom that the fit took.
        scales = np.sqrt(squares / (noise.counts * (1 - free / count)) + noise.floors)
        deviations = noise.sizes * noise.each(scales)
        jacobian = prediction.jacobian / deviations
        lengths = np.linalg.norm(jacobian, axis=1)
        lengths = np.where(lengths > _FLAT**2 * lengths.max(), lengths, np.inf)
        directions, strengths, _ = np.linalg.svd(jacobian / lengths[:, None], full_matrices=False)
        firm = strengths > _FLAT
        root = directions[:, firm] / strengths[firm] / lengths[:, None]
        identifiable = np.linalg.norm(directions[:, ~firm], axis=1) < _INVOLVED
        freedom = count - free if noise.groups else np.inf
        return cls(
            problem,
            point,
            cost,
            prediction,
            scales,
            deviations,
            root @ root.T,
            identifiable,
            freedom,
        )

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
        return (self.problem.noise.targets - self.prediction.values) / self.deviations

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
        return self.covariance @ (self.prediction.jacobian @ (change / self.deviations**2))
