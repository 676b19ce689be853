"""What one observation says about the quantity u that it measures, given u ~ N(mean, variance).

Each likelihood is integrated over u, to Z. The first two derivatives of log Z by the mean then give
the mean and variance of u afterwards, and of all that is jointly normal with it (assumed-density
filtering). With normal errors that is exactly Kalman's update.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from ppjax.calibration.likelihood import laws

Members = Float[Array, " member"]

_NODES, _NEWTON_STEPS = 11, 4


class Evidence(NamedTuple):
    log_likelihood: Members
    slope: Members
    bend: Members


def of_value(value: Array, mean: Members, total: Members) -> Evidence:
    """A value with a normal error. `total` is the variance of u and of that error together."""
    return Evidence(laws.log_normal(value, mean, total), (value - mean) / total, -1 / total)


def of_value_below(limit: Array, mean: Members, total: Members) -> Evidence:
    """A value known only to be below `limit`, where `total` includes its error's variance."""
    log_share = laws.log_normal_below(limit, mean, total)
    slope = -jnp.exp(laws.log_normal(limit, mean, total) - log_share)
    return Evidence(log_share, slope, slope * ((limit - mean) / total - slope))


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
    terms = (nodes**2 - deviates**2) / 2 - laws.count_shortfall(count, jnp.exp(u), dispersion)
    terms += np.log(weights / weights.sum()) + jnp.log(narrowing)
    total = special.logsumexp(terms, axis=0)
    shares, (slopes, bends) = jnp.exp(terms - total), derivatives(u)
    slope = (shares * slopes).sum(axis=0)
    bend = (shares * (bends + (slopes - slope) ** 2)).sum(axis=0)
    return Evidence(total + laws.log_count_at_own_mean(count, dispersion), slope, bend)
