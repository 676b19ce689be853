"""What one observation says about the quantity u that it measures, given u ~ N(mean, variance).

Each likelihood is integrated over u, to Z. The first two derivatives of log Z by the mean then give
the mean and variance of u afterwards, and of all that is jointly normal with it (assumed-density
filtering). With normal errors that is exactly Kalman's update.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

Members = Float[Array, " member"]

_NODES, _NEWTON_STEPS = 11, 4
# At this dispersion the negative binomial is the Poisson, to rounding.
_POISSON = 1e-18


class Evidence(NamedTuple):
    log_likelihood: Members
    slope: Members
    bend: Members


def of_value(value: Array, mean: Members, total: Members) -> Evidence:
    """`total` is the variance of u and that of the error together."""
    slope = (value - mean) / total
    return Evidence(-(slope * (value - mean) + jnp.log(2 * math.pi * total)) / 2, slope, -1 / total)


def of_value_below(limit: Array, mean: Members, total: Members) -> Evidence:
    z = (limit - mean) / jnp.sqrt(total)
    log_share = special.log_ndtr(z)
    hazard = jnp.exp(-(z**2 + math.log(2 * math.pi)) / 2 - log_share)
    return Evidence(log_share, -hazard / jnp.sqrt(total), -hazard * (hazard + z) / total)


def of_count(count: Array, mean: Members, variance: Members, dispersion: Members) -> Evidence:
    """A count of mean m = exp(u) and variance m + dispersion m^2.

    By Gauss-Hermite quadrature around the mode of u, to about six digits.
    """

    def derivatives(u: Array) -> tuple[Array, Array]:
        expected = jnp.exp(u)
        share = 1 / (1 + dispersion * expected)
        return (count - expected) * share, -expected * (1 + dispersion * count) * share**2

    # u = mean + variance * pull, which holds for a variance of 0 too.
    pull = (jnp.log(count + 0.5) - mean) / (variance + 1 / (count + 0.5) + dispersion)
    for _ in range(_NEWTON_STEPS):
        slope, bend = derivatives(mean + variance * pull)
        pull += (slope - pull) / (1 - variance * bend)
    nodes, weights = (x[:, None] for x in np.polynomial.hermite_e.hermegauss(_NODES))
    # The floor keeps the root's derivative finite.
    spread, narrowing = jnp.sqrt(variance + 1e-30), (1 - variance * bend) ** -0.5
    deviates = spread * pull + narrowing * nodes
    u = mean + spread * deviates
    terms = _log_count(count, u, dispersion) + (nodes**2 - deviates**2) / 2
    terms += np.log(weights / weights.sum()) + jnp.log(narrowing)
    total = special.logsumexp(terms, axis=0)
    shares, (slopes, bends) = jnp.exp(terms - total), derivatives(u)
    slope = (shares * slopes).sum(axis=0)
    bend = (shares * (bends + (slopes - slope) ** 2)).sum(axis=0)
    return Evidence(total + _log_arrangements(count, dispersion), slope, bend)


def _log_count(count: Array, u: Array, dispersion: Members) -> Array:
    """The part of the log likelihood that depends on u."""
    positive = jnp.maximum(dispersion, _POISSON)
    return count * u - (count + 1 / positive) * jnp.log1p(positive * jnp.exp(u))


def _log_arrangements(count: Array, dispersion: Members) -> Members:
    """log of prod(1 + j dispersion for j < count) / count!, by Stirling's series near Poisson."""
    size = 1 / jnp.maximum(dispersion, _POISSON)
    small = jnp.minimum(size, 100)
    exact = special.gammaln(count + small) - special.gammaln(small) - count * jnp.log(small)
    series = (count + size - 0.5) * jnp.log1p(count / size) - count
    for power, factor in ((1, 1 / 12), (3, -1 / 360)):
        series += factor * ((1 / (count + size)) ** power - (1 / size) ** power)
    return jnp.where(size < 100, exact, series) - special.gammaln(count + 1)
