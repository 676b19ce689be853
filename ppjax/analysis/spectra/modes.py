"""The spatial modes that a domain and its boundary allow."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.analysis.spectra.linear import LinearEquation, spectral_radius
from ppjax.model.parts import Space

# Along an axis every mode up to this number is taken, by the count of axes. Beyond it modes lie
# so close that one in every half per cent stands for them.
_EVERY_MODE_UP_TO = {1: 1024, 2: 96}
_THINNING = 1.005
_HIGHEST_MODE = 1e6
_LEAST_MODES = 8


class Modes(NamedTuple):
    # The distinct eigenvalues k^2 of minus the Laplacian, ascending.
    squares: Float[np.ndarray, " mode"]
    # A mode that has each: its half waves along each axis, or whole waves on a periodic domain.
    numbers: Int[np.ndarray, "mode axis"]


@functools.lru_cache(maxsize=16)
def allowed_modes(space: Space) -> Modes:
    lowest, dense = int(space.boundary == "dirichlet"), _EVERY_MODE_UP_TO[len(space.axes)]
    lengths = np.array([axis.length for axis in space.axes])
    numbers = np.indices((dense + 1 - lowest,) * len(lengths)).reshape(len(lengths), -1).T + lowest
    ladder = dense * _THINNING ** np.arange(np.log(_HIGHEST_MODE / dense) / np.log(_THINNING))
    beyond = np.full((len(ladder), len(lengths)), lowest)
    beyond[:, lengths.argmax()] = ladder
    numbers = np.concatenate([numbers[:, ::-1], beyond])
    waves = (2 if space.boundary == "periodic" else 1) * np.pi * numbers / lengths
    squares, first = np.unique((waves**2).sum(axis=1), return_index=True)
    return Modes(squares, numbers[first])


def modes_needed(linear: LinearEquation) -> Int[np.ndarray, " member"]:
    """How many of the lowest modes can be unstable.

    Once k^2 passes the spectral radius of |J| / D, diffusion dominates every row of M(s) in the
    right half-plane, whatever the orders and delays. A state that does not diffuse has no such
    bound, and is followed until the others are damped ten thousand times faster than they react.
    """
    assert linear.space is not None
    spread = linear.diffusivities
    slowest = np.where(spread > 0, spread, np.inf).min(axis=1, keepdims=True)
    spread = np.where(spread > 0, spread, 1e-4 * slowest)
    strength = linear.weighted(1.0, np.ones_like(linear.lags), absolute=True)
    reach = spectral_radius(strength / spread[..., None])
    squares = allowed_modes(linear.space).squares
    return np.clip(np.searchsorted(squares, reach) + 1, _LEAST_MODES, len(squares))
