"""The likelihood of Lotka-Volterra with process noise by Laplace's approximation, and exactly.

The unknown path is the logarithms of the states on a fine grid. Newton's method finds its mode,
with the exact Hessian, which is banded. Importance sampling around the mode gives the reference.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg, special

from benchmarks.series import OBSERVATION_NOISE, TRUTH, YEARS

_START = np.log([TRUTH["hare"], TRUTH["lynx"]])
_STEPS_PER_YEAR, _BANDS = 32, 3
_STEP = 1 / _STEPS_PER_YEAR

Path = Float[Array, " unknown"]


class Mode(NamedTuple):
    path: Float[np.ndarray, " unknown"]
    # The Cholesky factor of the Hessian, as upper bands.
    factor: Float[np.ndarray, "band unknown"]
    log_likelihood: float


def _log_joint(path: Path, logs: Float[Array, "year 2"], noise: float) -> Float[Array, ""]:
    """Of the path and the observations, with the trapezoid rule between the grid's points."""
    a, b, c, d, *_ = TRUTH.values()
    x = jnp.vstack([_START, path.reshape(-1, 2)])
    hare, lynx = jnp.exp(x).T
    drift = jnp.stack([a - b * lynx, d * hare - c], axis=1) - noise**2 / 2
    shocks = jnp.diff(x, axis=0) - _STEP * (drift[1:] + drift[:-1]) / 2
    stretch = jnp.log1p(_STEP**2 / 4 * b * d * hare[1:] * lynx[1:]).sum()
    normal = jax.scipy.stats.norm.logpdf
    process = normal(shocks, 0, noise * _STEP**0.5).sum() + stretch
    return process + (normal(logs, x[::_STEPS_PER_YEAR], OBSERVATION_NOISE) - logs).sum()


@jax.jit
def _expansion(path: Path, *rest: Array) -> tuple[Array, Path, Float[Array, "band unknown"]]:
    """Columns further apart than the bands reach share one product with the Hessian."""
    period, places = 2 * _BANDS + 1, np.arange(len(path))
    (value, gradient), product = jax.linearize(
        jax.value_and_grad(lambda x: _log_joint(x, *rest)), path
    )
    sums = jax.vmap(product)(1.0 * (places % period == np.arange(period)[:, None]))[1]
    rows = places - np.arange(_BANDS, -1, -1)[:, None]
    return value, gradient, -sums[places % period, rows.clip(0)]


def laplace(logs: Float[np.ndarray, "year 2"], noise: float) -> Mode:
    times = np.arange(1, YEARS[-1] * _STEPS_PER_YEAR + 1) * _STEP
    path = np.column_stack([np.interp(times, YEARS, own) for own in logs.T]).ravel()
    ridge = 0.0
    for _ in range(200):
        value, gradient, bands = map(np.array, _expansion(path, logs, noise))
        bands[-1] += ridge
        try:
            factor = linalg.cholesky_banded(bands)
        except linalg.LinAlgError:
            ridge = 4 * ridge + 1
            continue
        step = linalg.cho_solve_banded((factor, False), gradient)
        if step @ gradient < 1e-8 and not ridge:
            volume = len(path) * np.log(2 * np.pi) / 2 - np.log(factor[-1]).sum()
            return Mode(path, factor, float(value + volume))
        path, ridge = path + step, 0.0
    raise RuntimeError("Newton's method found no mode")


def sampled(logs: Float[np.ndarray, "year 2"], noise: float, mode: Mode, draws: int) -> float:
    deviates = np.random.default_rng(0).normal(size=(len(mode.path), draws // 2))
    deviates = np.hstack([deviates, -deviates])
    paths = mode.path + linalg.solve_banded((0, _BANDS), mode.factor, deviates).T
    joint = np.asarray(_many(paths, logs, noise)) - float(_log_joint(mode.path, logs, noise))
    weights = joint + (deviates**2).sum(axis=0) / 2
    return mode.log_likelihood + special.logsumexp(weights) - np.log(len(weights))


_many = jax.jit(jax.vmap(_log_joint, (0, None, None)))
