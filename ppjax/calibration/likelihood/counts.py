"""Poisson and negative binomial noise, for whole counts."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Float
from scipy import special, stats

from ppjax.calibration.data.reading import Data, Observed
from ppjax.calibration.likelihood.noise import (
    Bands,
    ByGroup,
    Curves,
    Jacobian,
    Misfit,
    ObservationNoise,
    Scatter,
    Values,
    best_scales,
    grouped,
)
from ppjax.errors import InputError

MAX_COUNT = 1e15
# At this scale the negative binomial is the Poisson, to rounding.
POISSON_SCALE = 1e-10

_SCALES_TRIED = np.array([POISSON_SCALE, 1e-7, 1e-5, 1e-3, 0.02, 0.1, 0.4, 1.5, 6, 100])
# A count of 0 may have a mean of 0, or one that the solver's error puts just below it.
_LEAST_MEAN, _UNDERSHOOT = 1e-10, 1e-6
_SERIES_FROM = 15
_TAILS = (0.025, 0.975)


@dataclass(frozen=True, eq=False)
class CountNoise(ObservationNoise):
    """A count has the model's value m as its mean, and the variance m + (scale * m)^2.

    The scale is 0 for the Poisson. For the negative binomial, of size k = 1 / scale^2, it is
    estimated. The weights are Fisher's, 1 / variance, as in a generalised linear model.
    """

    @classmethod
    def of(cls, data: Data, kind: str, separate: bool) -> "CountNoise":
        _check_counts(data, kind)
        if kind == "poisson" and separate:
            raise InputError(
                "separate_noise: Poisson noise has no scale to separate. Leave it out "
                "(--separate-noise), or use --noise negative-binomial."
            )
        scaled = np.full(len(data.values), kind != "poisson")
        return cls(kind, np.rint(data.values), *grouped(data, separate, scaled))

    def misfit(self, values: Values, targets: Values, counted: Observed) -> Misfit:
        means = np.where(_possible(values, targets), _means(values, targets, np), np.nan)

        members = [self.membership == k for k in range(len(self.groups) or 1)]
        parts = [(counted[own], targets[..., own], means[..., own]) for own in members]

        def costs(scales: ByGroup) -> ByGroup:
            each = [
                log_probability(seen, mean, scales[..., k, None] ** 2, np) @ share
                for k, (share, seen, mean) in enumerate(parts)
            ]
            return -np.stack(each, axis=-1)

        scales = np.full((*values.shape[:-1], len(parts)), POISSON_SCALE)
        if self.groups:
            scales = best_scales(costs, np.multiply.outer(_SCALES_TRIED, np.ones(scales.shape)))
        weights = counted / (means + (self.each(scales) * means) ** 2)
        cost, estimated = costs(scales).sum(axis=-1), scales[..., : len(self.groups)]
        return Misfit(cost, (means - targets) * weights, weights, estimated)

    def log_likelihood(self, cost: float) -> float:
        return -float(cost)

    def log_density(self, modelled: Array, scales: Array) -> Float[Array, ""]:
        possible = _possible(modelled, self.targets)
        means = _means(jnp.where(possible, modelled, 1), self.targets, jnp)
        extra = jnp.append(scales, 0)[self.membership] ** 2 + POISSON_SCALE**2
        total = log_probability(self.targets, means, extra, jnp).sum()
        return jnp.where(possible.all(), total, -jnp.inf)

    def first_scales(self) -> Float[np.ndarray, " group"]:
        return np.full(len(self.groups), 0.3)

    def scatter(self, values: Observed, jacobian: Jacobian) -> Scatter:
        _, slopes, weights, scales = self.misfit(values, self.targets, np.ones(len(values)))
        scales = np.where(scales > 2 * POISSON_SCALE, scales, 0)
        deviations = weights**-0.5
        return Scatter(scales, deviations, -slopes * deviations, weights, jacobian / deviations)

    def simulated(
        self, random: np.random.Generator, values: Observed, scatter: Scatter, count: int
    ) -> Values:
        extra = self.each(scatter.scales, 0) ** 2 + POISSON_SCALE**2
        rates = random.gamma(1 / extra, extra * values.clip(0), (count, len(values)))
        return random.poisson(rates).astype(float)

    def bands(self, fit: Curves, variance: Curves, scales: np.ndarray, quantile: float) -> Bands:
        """The fit's is by factors. A new count is negative binomial, with both variances."""
        means = np.maximum(fit, _LEAST_MEAN)
        relative = np.where(fit > _LEAST_MEAN, variance / means**2, 0)
        factor = np.exp(quantile * np.sqrt(relative))
        extra = (1 + relative) * (1 + (scales if self.groups else 0 * relative) ** 2) - 1
        ends = []
        for tail in _TAILS:
            size = 1 / extra.clip(1e-6 / means, None).clip(None, 1e6)
            ends.append(stats.nbinom.ppf(tail, size, size / (size + means)))
        return Bands(fit.clip(0) / factor, fit.clip(0) * factor, *ends)


def log_probability(counts: Any, means: Any, extra: Any, library: Any) -> Any:
    """Of the negative binomial with the variance m + a m^2, where a is `extra` and k = 1 / a:

        log P(y) = log(1 + a (y - m) / (1 + a m)) / a - y log(1 + (y - m) / (m (1 + a y)))
                   - log(2 pi y (1 + a y)) / 2 + d(y + k) - d(k) - d(y),

    with d the error of Stirling's formula, and only the first term at y = 0. Unlike a difference
    of log gamma functions, this keeps its digits for large counts and near the Poisson limit.
    """
    y, size = library.maximum(counts, 1), 1 / extra
    first = library.log1p(extra * (counts - means) / (1 + extra * means)) * size
    rest = -y * library.log1p((y - means) / (means * (1 + extra * y)))
    rest -= library.log(2 * math.pi * y * (1 + extra * y)) / 2
    rest += _stirling(y + size, library) - _stirling(size, library) - _stirling(y, library)
    return first + library.where(counts > 0, rest, 0)


def _stirling(x: Any, library: Any) -> Any:
    """log gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    is_small = x < _SERIES_FROM
    r = 1 / library.where(is_small, 1.0, x)
    square = r * r
    series = r * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))

    def direct(x: Any, gammaln: Any) -> Any:
        return gammaln(x) - (x - 0.5) * library.log(x) + x - math.log(2 * math.pi) / 2

    if library is not np:
        small = direct(jnp.where(is_small, x, 1.0), jax.scipy.special.gammaln)
        return jnp.where(is_small, small, series)
    series = np.array(series)
    series[is_small] = direct(np.asarray(x)[is_small], special.gammaln)
    return series


def _possible(values: Any, counts: Any) -> Any:
    return values > np.where(counts > 0, 0, -_UNDERSHOOT)


def _means(values: Any, counts: Any, library: Any) -> Any:
    return library.where((counts == 0) & (values < _LEAST_MEAN), _LEAST_MEAN, values)


def _check_counts(data: Data, kind: str) -> None:
    values, instead = data.values, "use --noise lognormal or normal"
    faults = {
        "is negative": (values < 0, "Correct it, or leave the cell empty if it is missing"),
        "is not a whole number": (
            np.abs(values - np.rint(values)) > 1e-9,
            f"Give the raw counts, with a term such as volume * N to match them, or {instead}",
        ),
        f"passes the limit of {MAX_COUNT:g}": (values > MAX_COUNT, f"For such sizes {instead}"),
        "is a detection limit": (data.censored, f"Write the count itself, or {instead}"),
        "has a stated error": (~np.isnan(data.errors), f"Leave --error out, or {instead}"),
    }
    for fault, (marked, remedy) in faults.items():
        if (wrong := np.flatnonzero(marked)).size:
            first = wrong[data.rows[wrong].argmin()]
            others = f" ({wrong.size - 1} more are like it)" * (wrong.size > 1)
            raise InputError(
                f"{data._place(first)}: {values[first]:.12g} {fault}{others}, but {kind} noise "
                f"is for plain counts. {remedy}."
            )
