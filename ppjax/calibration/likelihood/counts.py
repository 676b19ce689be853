"""Poisson and negative binomial noise, for whole counts."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import stats

from ppjax.calibration.data.reading import Data, Observed
from ppjax.calibration.likelihood.laws import POISSON_SCALE, Reals, library, log_count
from ppjax.calibration.likelihood.noise import (
    Bands,
    ByGroup,
    Chosen,
    Curves,
    Jacobian,
    Misfit,
    ObservationNoise,
    Scatter,
    Values,
    assign_groups,
    best_scales,
)
from ppjax.errors import InputError

MAX_COUNT = 1e15
_SCALES_TRIED = np.array([POISSON_SCALE, 1e-7, 1e-5, 1e-3, 0.02, 0.1, 0.4, 1.5, 6, 100])
# A count of 0 may have a mean of 0, or one that the solver's error puts just below it.
_LEAST_MEAN, _UNDERSHOOT = 1e-10, 1e-6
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
        ones = np.ones(len(data.values))
        groups, membership = assign_groups(data, separate, np.full(len(ones), kind != "poisson"))
        return cls(
            kind, np.rint(data.values), groups, membership, sizes=ones, limits=-np.inf * ones
        )

    def log_probability(
        self, modelled: Reals, scales: Reals, chosen: Chosen = slice(None)
    ) -> Reals:
        xp = library(modelled, scales, chosen)
        counts = xp.asarray(self.targets)[chosen]
        dispersions = xp.asarray(self.by_observation(scales, 0))[..., chosen] ** 2
        means, possible = _usable_means(modelled, counts)
        return xp.where(possible, log_count(counts, means, dispersions), -np.inf)

    def misfit(self, values: Values, targets: Values, counted: Observed) -> Misfit:
        means, possible = _usable_means(values, targets)
        means = np.where(possible, means, np.nan)
        members = [self.membership == k for k in range(len(self.groups) or 1)]
        parts = [(counted[own], targets[..., own], means[..., own]) for own in members]

        def costs(scales: ByGroup) -> ByGroup:
            each = [
                log_count(seen, mean, scales[..., k, None] ** 2) @ share
                for k, (share, seen, mean) in enumerate(parts)
            ]
            return -np.stack(each, axis=-1)

        scales = np.full((*values.shape[:-1], len(parts)), POISSON_SCALE)
        if self.groups:
            scales = best_scales(costs, np.multiply.outer(_SCALES_TRIED, np.ones(scales.shape)))
        weights = counted / (means + (self.by_observation(scales) * means) ** 2)
        cost, estimated = costs(scales).sum(axis=-1), scales[..., : len(self.groups)]
        return Misfit(cost, (means - targets) * weights, weights, estimated)

    def first_scales(self) -> Float[np.ndarray, " group"]:
        return np.full(len(self.groups), 0.3)

    def scatter(self, values: Observed, jacobian: Jacobian) -> Scatter:
        misfit = self.misfit(values, self.targets, np.ones(len(values)))
        scales = np.where(misfit.scales > 2 * POISSON_SCALE, misfit.scales, 0)
        deviations = misfit.weights**-0.5
        return Scatter(scales, -misfit.slopes * deviations, misfit.weights, jacobian / deviations)

    def simulate(
        self, random: np.random.Generator, values: Observed, scales: ByGroup, count: int
    ) -> Values:
        extra = self.by_observation(scales, 0) ** 2 + POISSON_SCALE**2
        rates = random.gamma(1 / extra, extra * values.clip(0), (count, len(values)))
        return random.poisson(rates).astype(float)

    def bands(self, fit: Curves, variance: Curves, scales: np.ndarray, quantile: float) -> Bands:
        """The fit's band is by factors. A new count is negative binomial, with both variances."""
        means = np.maximum(fit, _LEAST_MEAN)
        relative = np.where(fit > _LEAST_MEAN, variance / means**2, 0)
        factor = np.exp(quantile * np.sqrt(relative))
        extra = (1 + relative) * (1 + (scales if self.groups else 0 * relative) ** 2) - 1
        ends = []
        for tail in _TAILS:
            size = 1 / extra.clip(1e-6 / means, None).clip(None, 1e6)
            ends.append(stats.nbinom.ppf(tail, size, size / (size + means)))
        return Bands(fit.clip(0) / factor, fit.clip(0) * factor, *ends)


def _usable_means(values: Reals, counts: Reals) -> tuple[Reals, Reals]:
    """Positive means for the model's values, and whether each value makes its count possible."""
    xp = library(values, counts)
    possible = (values > xp.where(counts > 0, 0, -_UNDERSHOOT)) & (values < np.inf)
    means = xp.where((counts == 0) & (values < _LEAST_MEAN), _LEAST_MEAN, values)
    return xp.where(possible, means, 1), possible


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
