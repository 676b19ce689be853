"""The log-probability of an observation under each law of noise.

Every function works element by element, in NumPy or JAX, on arguments that broadcast. So one
observation can be scored against a whole batch of predictions.
"""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

# An array of either library, or a plain number.
Reals = Float[Any, "..."]

# At this coefficient of variation the negative binomial is the Poisson, to rounding.
POISSON_SCALE = 1e-10
_SERIES_FROM = 15


def library(*arrays: Reals) -> ModuleType:
    """JAX if any of these is its own. Otherwise NumPy, which costs no compiling."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def log_normal(value: Reals, mean: Reals, variance: Reals) -> Reals:
    """The log density of a normal number at `value`."""
    return -((value - mean) ** 2 / variance + library(variance).log(2 * math.pi * variance)) / 2


def log_normal_below(limit: Reals, mean: Reals, variance: Reals) -> Reals:
    """The log probability that a normal number is below `limit`."""
    z = (limit - mean) / library(variance).sqrt(variance)
    return (scipy.special if library(z) is np else jax.scipy.special).log_ndtr(z)


def log_count(count: Reals, mean: Reals, dispersion: Reals) -> Reals:
    """The log probability of a negative binomial count y, of mean m and variance m + a m^2.

    The `dispersion` a is 0 for the Poisson. Unlike a difference of log gamma functions, the two
    parts keep their digits for large counts and near the Poisson limit.
    """
    return log_count_at_own_mean(count, dispersion) - count_shortfall(count, mean, dispersion)


def count_shortfall(count: Reals, mean: Reals, dispersion: Reals) -> Reals:
    """The log probability that a count y loses if its mean is m and not y: half the deviance,

    y log(y (1 + a m) / (m (1 + a y))) - log((1 + a y) / (1 + a m)) / a.
    """
    xp = library(count, mean, dispersion)
    y, m, a = count, mean, xp.maximum(dispersion, POISSON_SCALE**2)
    change = (y - m) / (m * (1 + a * y))
    # Rounding must not take the ratio to 0, where a vast mean would become infinitely likely.
    change = xp.maximum(change, xp.finfo(xp.result_type(change)).eps - 1)
    return y * xp.log1p(change) - xp.log1p(a * (y - m) / (1 + a * m)) * (1 / a)


def log_count_at_own_mean(count: Reals, dispersion: Reals) -> Reals:
    """The log probability of a count y whose mean is y. With d the error of Stirling's formula,

    d(y + 1 / a) - d(1 / a) - d(y) - log(2 pi y (1 + a y)) / 2,  and 0 at y = 0.
    """
    xp = library(count, dispersion)
    y, a = xp.maximum(count, 1), xp.maximum(dispersion, POISSON_SCALE**2)
    errors = _stirling_error(y + 1 / a) - _stirling_error(1 / a) - _stirling_error(y)
    return xp.where(count > 0, errors - xp.log(2 * math.pi * y * (1 + a * y)) / 2, 0)


def _stirling_error(x: Reals) -> Reals:
    """log gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    xp, is_small = library(x), x < _SERIES_FROM
    r = 1 / xp.where(is_small, 1.0, x)
    square = r * r
    series = xp.asarray(r * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))))
    # NumPy can skip the dear gamma function where the series serves.
    small = np.asarray(x)[is_small] if xp is np else jnp.where(is_small, x, 1.0)
    log_gamma = (scipy.special if xp is np else jax.scipy.special).gammaln(small)
    direct = log_gamma - (small - 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    if xp is jnp:
        return jnp.where(is_small, direct, series)
    series[is_small] = direct
    return series
