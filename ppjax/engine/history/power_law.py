"""The kernel K(s) = s^(b-1) / Gamma(b) of the integral of order b, with s counted in steps."""

import math
from collections.abc import Sized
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


def higher_moments(order: Any, count: int, powers: Sized) -> list[Float[np.ndarray, "lag *batch"]]:
    """As `interval_moments`, of K * (k + 1 - s)^m for m from 2 up, and in NumPy only.

    Exact on the first interval, and by Gauss-Legendre, exact to rounding, on the others.
    """
    if len(powers) <= 2:
        return []
    nodes, weights = np.polynomial.legendre.leggauss(24)
    u = (nodes + 1) / 2
    lags = np.arange(2.0, count + 1).reshape(-1, *(1,) * order.ndim, 1) - u
    kernel = lags ** (order[..., None] - 1) * scipy.special.rgamma(order)[..., None] * weights / 2
    return [
        np.vstack([math.factorial(m) * scipy.special.rgamma(order + m + 1), kernel @ u**m])
        for m in range(2, len(powers))
    ]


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

    For the trapezoid rule on this integral, see Beylkin and Monzon (2010), "Approximation by
    exponential sums revisited", Applied and Computational Harmonic Analysis 28.
    """

    slowest: float
    spacing: float
    rungs: int
    tolerance: float

    @classmethod
    def covering(cls, steps: int, tolerance: float, ratio: int | None = None) -> "Ladder":
        """With a `ratio`, steps that many times as long have the same rates, some rungs higher."""
        spacing = math.pi**2 / math.log(6 / tolerance)
        if ratio is not None:
            spacing = math.log(ratio) / math.ceil(math.log(ratio) / spacing)
            tolerance = max(6 * math.exp(-(math.pi**2) / spacing), tolerance / 20)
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
        return self._lagrange() @ moments

    def lengthened(self, ratio: int) -> Float[np.ndarray, "mode mode"]:
        """From unweighted modes to those of a step `ratio` times as long.

        They move up the ladder. Those that enter at its foot are interpolated in the rate.
        """
        shift = round(math.log(ratio) / self.spacing)
        matrix = np.eye(self.rungs + 1, k=-shift)
        entering = self.rates[: shift + 1] / (self.slowest * ratio)
        powers = np.vander(entering, _TAIL_NODES, increasing=True)
        matrix[: shift + 1, :_TAIL_NODES] = powers @ self._lagrange().T
        matrix[0] = np.eye(1, self.rungs + 1)
        return matrix

    def _lagrange(self) -> Float[np.ndarray, "node power"]:
        """The polynomials in rate / slowest that interpolate on the lowest modes."""
        nodes = self.rates[:_TAIL_NODES] / self.slowest
        others = [np.delete(nodes, index) for index in range(_TAIL_NODES)]
        pairs = zip(nodes, others, strict=True)
        return np.array([np.poly(rest)[::-1] / np.prod(node - rest) for node, rest in pairs])
