"""A `Restriction` from the filter's information at a point, and just beside it."""

import dataclasses

import numpy as np

from ppjax.calibration.filtering.likelihood import innovations
from ppjax.calibration.filtering.stepping import with_filter
from ppjax.calibration.likelihood.restriction import Restriction, whiten
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Vector

# In coordinates, for the derivative of the estimates' covariance by a variance.
_NUDGE = 1e-3
# Directions with less of the information than this are not identifiable.
_FLAT = 1e-10


def restrict_at(problem: InverseProblem, anchor: Vector) -> InverseProblem:
    """The problem with a restricted likelihood that is exact at `anchor`, where one applies."""
    unknowns = problem.unknowns
    sizes = np.flatnonzero(unknowns.squared)
    if not (sizes.size and problem.process_noise.has_plain_sizes):
        return problem
    points = anchor + _NUDGE * np.vstack([0 * anchor, np.eye(len(anchor))[sizes]])
    # Unbounded, so that a size on its upper bound can be nudged too.
    loose = dataclasses.replace(unknowns, upper=np.where(unknowns.squared, np.inf, unknowns.upper))
    found = innovations(dataclasses.replace(problem, unknowns=loose), points, sides=2)
    roots = found.of_means * ~unknowns.squared[:, None]
    if not (np.isfinite(roots).all() and roots[0].any()):
        return problem
    basis, _, _ = whiten(roots[0], _FLAT**0.5)
    whitened = basis.T @ roots
    covariances = np.linalg.inv(whitened @ whitened.swapaxes(1, 2))
    variances = (unknowns.scale * np.sinh(points))[:, sizes]
    changes = np.diag(variances[1:] - variances[0])[:, None, None]
    parts = _positive_part((covariances[1:] - covariances[0]) / changes, 0.0)
    constant = _positive_part(covariances[0] - np.tensordot(variances[0], parts, 1), _FLAT)
    return with_filter(problem, restriction=Restriction(basis, constant, parts))


def _positive_part(matrices: np.ndarray, least: float) -> np.ndarray:
    sizes, directions = np.linalg.eigh(matrices)
    return (directions * sizes.clip(least)[..., None, :]) @ directions.swapaxes(-1, -2)
