"""Trajectories as a few coefficients, which is what keeps the networks small.

    z = y / scale, or asinh(y / scale) for a state whose size spans decades over the box
    z ≈ offset + gain * (coefficients @ basis)

The basis holds the leading principal components. Its rows are orthonormal, so the distance
between coefficients is the L2 distance between trajectories, in units of how much each state
varies over the box.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ppjax.calibration.likelihood.laws import Reals, library

Flat = Float[Any, "*member output"]
Coefficients = Float[Any, "*member rank"]

# A state is warped when its largest member is this many times its small ones.
_WIDEST_LINEAR = 30
# Variation below this share of a state's size is not worth magnifying.
_LEAST_VARIATION = 1e-6
_OUTLIER = 3.0


class Codec(eqx.Module):
    scale: Float[np.ndarray, " output"]
    # None where no state is warped, which spares every prediction the sinh.
    warped: Bool[np.ndarray, " output"] | None
    offset: Float[np.ndarray, " output"]
    gain: Float[np.ndarray, " output"]
    basis: Float[np.ndarray, "rank output"]

    def warp(self, ys: Flat) -> Flat:
        return _warp(ys / self.scale, self.warped)

    def unwarp(self, zs: Flat) -> Flat:
        if self.warped is not None:
            xp = library(zs)
            zs = xp.where(self.warped, xp.sinh(xp.where(self.warped, zs, 0)), zs)
        return zs * self.scale

    def standardised(self, ys: Flat) -> Flat:
        return (self.warp(ys) - self.offset) / self.gain

    def encode(self, ys: Flat) -> Coefficients:
        return _product(self.standardised(ys).astype(np.float32), self.basis.T)

    def decode(self, coefficients: Coefficients) -> Flat:
        return self.unwarp(self.offset + self.gain * _product(coefficients, self.basis))

    def lost(self, ys: Float[np.ndarray, "member output"]) -> Float[np.ndarray, " member"]:
        """The distance from each trajectory to the nearest that the basis can express."""
        standardised = self.standardised(ys)
        return np.linalg.norm(standardised - standardised @ self.basis.T @ self.basis, axis=1)

    def truncated(self, rank: int) -> "Codec":
        return Codec(self.scale, self.warped, self.offset, self.gain, self.basis[:rank])


def fit_codec(ys: Float[np.ndarray, "member output"], shape: tuple[int, ...], rank: int) -> Codec:
    """The codec of some trajectories, each of which has `shape` when it is not flat."""
    by_state = (-1, shape[0], shape[1], math.prod(shape[2:]))

    def by_output(values: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.asarray(values)[:, None], by_state[1:]).flatten()

    sizes = np.abs(ys).reshape(by_state).mean(axis=(1, 3))
    scales, wide = zip(*map(_scaling, sizes.T), strict=True)
    scale, warped = by_output(scales), by_output(wide) if any(wide) else None
    zs = _warp(ys / scale, warped)
    # What no member changes, such as a fixed initial value, is then predicted exactly.
    constant = (zs == zs[0]).all(axis=0)
    offset = np.where(constant, zs[0], zs.mean(axis=0))
    zs -= offset
    variation = np.sqrt(np.square(zs).reshape(by_state).mean(axis=(1, 3))).mean(axis=0)
    gain = by_output(np.maximum(variation, _LEAST_VARIATION)) * math.sqrt(len(offset))
    zs /= gain
    # A few wild members must not take the basis for themselves.
    zs /= np.maximum(1, np.linalg.norm(zs, axis=1, keepdims=True) / _OUTLIER)
    _, strengths, directions = np.linalg.svd(zs, full_matrices=False)
    basis = np.zeros((min(rank, len(offset)), len(offset)), np.float32)
    useful = min(len(basis), int((strengths > 1e-9 * strengths[0]).sum()))
    basis[:useful] = np.where(constant, 0, directions[:useful])
    return Codec(scale, warped, offset, gain, basis)


def _scaling(sizes: Float[np.ndarray, " member"]) -> tuple[float, bool]:
    """A state's scale, a power of 2 so that dividing by it is exact, and whether to warp it."""
    sizes = sizes[sizes > np.finfo(float).tiny]
    if not sizes.size:
        return 1.0, False
    small, typical = np.quantile(sizes, [0.02, 0.5])
    wide = bool(sizes.max() / _WIDEST_LINEAR > small)
    scale = max(small, 1e-150 * sizes.max()) if wide else typical
    return 2.0 ** math.floor(math.log2(scale)), wide


def _warp(scaled: Flat, warped: Bool[np.ndarray, " output"] | None) -> Flat:
    xp = library(scaled)
    return scaled if warped is None else xp.where(warped, xp.arcsinh(scaled), scaled)


def _product(left: Reals, right: Reals) -> Reals:
    return left @ right if library(left) is np else jnp.matmul(left, right, precision="highest")
