"""The kernel K(s) = s^(b-1) / Gamma(b) of the integral of order b, with s counted in steps."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

DEFAULT_TOLERANCE = 1e-8

_TAIL_NODES = 10


def interval_moments(order: Any, count: int) -> tuple[Float[Any, "lag *batch"], ...]:
    """The integrals of K and of K * (k + 1 - s) over s in [k, k + 1], for k below `count`.

    Exact for every order in [0, 2], in NumPy or JAX as `order` is. Differences of powers cancel
    at large k, hence expm1.
    """
    library, special = (
        (np, scipy.special) if isinstance(order, np.ndarray) else (jnp, jax.scipy.special)
    )
    lags = np.arange(1.0, count).reshape(-1, *(1,) * order.ndim)
    lag, log_lag, log_ratio = (
        x.astype(order.dtype) for x in (lags, np.log(lags), np.log1p(1 / lags))
    )
    first = library.exp(-special.gammaln(order + 1))
    power = library.exp(order * log_lag) * first
    growth = library.expm1(order * log_ratio)
    level = library.concatenate([first[None], power * growth])
    ramp = library.concatenate([first[None], power * ((lag + 1) * growth - order)])
    return level, ramp / (order + 1)


@dataclass(frozen=True)
class Ladder:
    """K(s) = sum_q weight_q(b) exp(-rate_q s), for s from 1 to the length of the run, where

        weight_q(b) = density(b) rate_q^(1-b) + tail_q(b) slowest^(1-b).

    K is the Laplace transform of sin(pi b) / pi * r^(-b), and the trapezoid rule in log r gives
    the first term, on a geometric ladder of rates, with relative error near exp(-pi^2 / spacing).
    The rates do not depend on b. The second term folds the infinitely many rungs below the
    slowest onto rate 0 and the lowest rungs, by polynomial interpolation in r, whose moments are
    geometric series. Both are analytic in b, so they hold for all of [0, 2), and at b = 1 they
    leave rate 0 alone, with weight 1.
    """

    slowest: float
    spacing: float
    rungs: int
    tolerance: float

    @classmethod
    def covering(cls, steps: int, tolerance: float) -> "Ladder":
        spacing = math.pi**2 / math.log(6 / tolerance)
        slowest = 0.15 * min(1.0, (tolerance / 1e-7) ** 0.2) / steps
        fastest = 0.7 * math.log(1 / tolerance)
        rungs = max(math.ceil(math.log(fastest / slowest) / spacing) + 1, _TAIL_NODES - 1)
        # What rounding the count up has gained goes to the slow end, where errors add up.
        return cls(fastest * math.exp(-spacing * (rungs - 1)), spacing, rungs, tolerance)

    @property
    def rates(self) -> Float[np.ndarray, " mode"]:
        return np.append(0.0, self.slowest * np.exp(self.spacing * np.arange(self.rungs)))

    def density(self, order: Float[np.ndarray, " order"]) -> Float[np.ndarray, "1 order"]:
        return (self.spacing * np.sin(math.pi * order) / math.pi)[None]

    def tail(self, order: Float[np.ndarray, " order"]) -> Float[np.ndarray, "node order"]:
        powers = np.arange(_TAIL_NODES)[:, None]
        gap = powers + 1 - order
        # density / expm1(spacing * gap), without its 0/0 at gap 0.
        moments = (-1.0) ** powers * np.sinc(gap) / scipy.special.exprel(self.spacing * gap)
        nodes = self.rates[:_TAIL_NODES] / self.slowest
        others = [np.delete(nodes, index) for index in range(_TAIL_NODES)]
        pairs = zip(nodes, others, strict=True)
        lagrange = [np.poly(rest)[::-1] / np.prod(node - rest) for node, rest in pairs]
        return np.array(lagrange) @ moments
