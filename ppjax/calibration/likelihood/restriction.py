"""Restricted likelihood (REML), for sizes of noise that can be trusted.

The model's names soak up the slow drift that process noise causes. Plain maximum likelihood then
often puts that noise at 0, and its intervals are far too narrow. Integrating the names out adds
-log det(C) / 2 to the cost, where C is their covariance, which grows with the noise.

C is taken as linear in the noises' variances, as it is for a fixed linear estimator. That is
tangent to it at an anchor, so moving the anchor to the optimum a few times leaves no error there.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ppjax.calibration.unknowns.coordinates import Points, Unknowns, Vector

_FEWEST_DEGREES = 3.0


@dataclass(frozen=True, eq=False)
class Restriction:
    """C = basis (constant + sum_j variance_j parts_j) basis', over the `squared` unknowns j."""

    basis: Float[np.ndarray, "free direction"]
    constant: Float[np.ndarray, "direction direction"]
    parts: Float[np.ndarray, "size direction direction"]

    def cost(
        self, unknowns: Unknowns, points: Points
    ) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, "point free"]]:
        """What the restriction adds to the cost at each point, and the gradient of that."""
        inner, rises = self._inner(unknowns, points)
        traces = np.einsum("mab,jba->mj", np.linalg.inv(inner), self.parts)
        gradient = np.zeros(points.shape)
        gradient[:, unknowns.squared] = -traces * rises / 2
        return -np.linalg.slogdet(inner)[1] / 2, gradient

    def degrees_of_freedom(
        self, unknowns: Unknowns, point: Vector, covariance: Float[np.ndarray, "free free"]
    ) -> Vector:
        """Satterthwaite's degrees of freedom of each standard error, given the noise's doubt."""
        (inner,), (rises,) = self._inner(unknowns, point[None])
        variances = np.einsum("ka,ab,kb->k", self.basis, inner, self.basis)
        slopes = np.einsum("ka,jab,kb->kj", self.basis, self.parts, self.basis) * rises
        sizes = covariance[np.ix_(unknowns.squared, unknowns.squared)]
        doubts = np.einsum("ki,ij,kj->k", slopes, sizes, slopes)
        degrees = np.divide(2 * variances**2, doubts, np.full(len(point), np.inf), where=doubts > 0)
        return degrees.clip(_FEWEST_DEGREES)

    def _inner(self, unknowns: Unknowns, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The bracket in C, and each variance's derivative by its coordinate."""
        coordinates, scale = points[:, unknowns.squared], unknowns.scale[unknowns.squared]
        inner = self.constant + np.tensordot(scale * np.sinh(coordinates), self.parts, 1)
        return inner, scale * np.cosh(coordinates)


def whiten(
    root: Float[np.ndarray, "free row"], flat: float
) -> tuple[Float[np.ndarray, "free direction"], Vector, Vector]:
    """A basis B for which B B' inverts the information R R', apart from its `flat` directions.

    Also each row's length, and the share of each unknown that lies in the flat directions.
    """
    lengths = np.linalg.norm(root, axis=1)
    lengths = np.where(lengths > flat**2 * lengths.max(), lengths, np.inf)
    directions, strengths, _ = np.linalg.svd(root / lengths[:, None], full_matrices=False)
    firm = strengths > flat
    basis = directions[:, firm] / strengths[firm] / lengths[:, None]
    return basis, lengths, np.linalg.norm(directions[:, ~firm], axis=1)
