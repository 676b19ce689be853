"""Normal and lognormal noise, with or without a detection limit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
from jaxtyping import Array, Float
from scipy import special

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
    check_positive,
    grouped,
)
from ppjax.errors import InputError, located, unknown
from ppjax.model.vocabulary import finite_number

DetectionLimit = float | Mapping[str, float]

# Below this share of the data's size, residuals are the solver's rounding and not noise.
_ROUNDING = 1e-8
# A model's value under this is below any detection limit for certain.
_ABSENT = 1e-30
_AROUND_THE_GUESS = np.geomspace(0.03, 30, 7)


@dataclass(frozen=True, eq=False)
class GaussianNoise(ObservationNoise):
    """g(observed) = g(model) + size * scale * z, with g the identity or the logarithm.

    `size` is a known standard error, whose scale is 1, or else 1, with an unknown scale that a
    group of observations shares. With each unknown scale at its best value, the negative log
    likelihood is, up to a constant,  sum over groups of n/2 log(RSS / n), plus chi^2 / 2.

    An observation below its limit L has the likelihood Phi((g(L) - g(model)) / (size * scale)),
    as in a tobit model. The best scale then has no closed form, and is searched for.
    """

    sizes: Observed
    floors: Float[np.ndarray, " group"]
    # Minus infinity where there is none. The target of an observation below it is half of it.
    limits: Observed

    @classmethod
    def of(
        cls, data: Data, kind: str, separate: bool, limit: DetectionLimit | None
    ) -> "GaussianNoise":
        limits, known = _limits(data, limit), ~np.isnan(data.errors)
        below = data.censored | (data.values < limits)
        targets, sizes = np.where(below, limits / 2, data.values), data.errors
        if kind == "lognormal":
            check_positive(data, below)
            # The lognormal whose coefficient of variation is the one reported.
            sizes = np.sqrt(np.log1p((sizes / np.where(below, limits, targets)) ** 2))
            targets = np.log(targets)
            limits = np.log(limits, where=limits > 0, out=np.full(len(limits), -np.inf))
        groups, membership = grouped(data, separate, ~known)
        floors = []
        for position, group in enumerate(groups):
            members = membership == position
            if below[members].all():
                raise InputError(
                    f"{data.source}: every observation of {group} is below the detection limit, "
                    "so its noise cannot be estimated. Lower the limit, or share the noise."
                )
            typical = 1.0 if kind == "lognormal" else np.abs(targets[members]).max() or 1.0
            floors.append((_ROUNDING * typical) ** 2)
        sizes = np.where(known, sizes, 1)
        return cls(kind, targets, groups, membership, sizes, np.array(floors), limits)

    @property
    def censored(self) -> np.ndarray:
        return self.targets < self.limits

    def on_scale(self, values: Values, jacobian: Jacobian) -> tuple[Values, Jacobian]:
        if self.kind == "normal":
            return values, jacobian
        absent = self.censored & (values < _ABSENT)
        with np.errstate(all="ignore"):
            slopes = np.where(absent[..., None, :], 0, jacobian / values[..., None, :])
            return np.log(np.where(absent, _ABSENT, values)), slopes

    def misfit(self, values: Values, targets: Values, counted: Observed) -> Misfit:
        below = np.broadcast_to(targets < self.limits, values.shape)
        excess = (values - np.maximum(targets, self.limits)) / self.sizes
        measured, censored = counted * ~below, counted * below
        counts, squares = self.sums(measured)[..., :-1], self.sums(measured * excess**2)
        known, squares = squares[..., -1], squares[..., :-1] + counts * self.floors

        def of_measured(scales: ByGroup) -> ByGroup:
            return counts * np.log(scales) + (squares / scales**2 - counts) / 2

        def of_censored(scales: ByGroup) -> ByGroup:
            terms = np.zeros(values.shape)
            terms[below] = special.log_ndtr(-(excess / self.each(scales))[below])
            return -self.sums(censored * terms)

        above = self.sums(censored * excess.clip(0) ** 2)[..., :-1]
        scales = np.sqrt((squares + above) / np.maximum(counts, 1))
        scales = np.where(counts > 0, scales, 1)
        if censored.any() and self.groups:
            trials = np.multiply.outer(_AROUND_THE_GUESS, scales)
            best = best_scales(lambda s: of_measured(s) + of_censored(s)[..., :-1], trials)
            scales = np.where(counts > 0, best, 1)
        cost = of_measured(scales).sum(axis=-1) + known / 2
        slopes, weights = excess / self.each(scales), np.ones(values.shape)
        if censored.any():
            cost += of_censored(scales).sum(axis=-1)
            ratio = _mills_ratio(-slopes)
            weights = np.where(below, (ratio * (ratio - slopes)).clip(0, 1), 1)
            slopes = np.where(below, ratio, slopes)
        deviations = self.sizes * self.each(scales)
        return Misfit(
            cost, counted * slopes / deviations, counted * weights / deviations**2, scales
        )

    def log_likelihood(self, cost: float) -> float:
        measured = ~self.censored
        constant = self.sums(measured)[:-1].sum() + measured.sum() * np.log(2 * np.pi)
        stretch = np.log(self.sizes) + (self.kind == "lognormal") * self.targets
        return float(-cost - constant / 2 - stretch[measured].sum())

    def log_density(self, modelled: Array, scales: Array) -> Float[Array, ""]:
        below, usable, stretch = self.censored, jnp.isfinite(modelled), 0.0
        if self.kind == "lognormal":
            usable &= below | (modelled > 0)
            present = modelled > np.where(below, _ABSENT, 0)
            modelled = jnp.log(jnp.where(present, modelled, _ABSENT))
            stretch = self.targets[~below].sum()
        deviations = self.sizes * jnp.append(scales, 1)[self.membership]
        normal = jax.scipy.stats.norm
        total = normal.logpdf(self.targets[~below], modelled[~below], deviations[~below]).sum()
        if below.any():
            total += normal.logcdf(self.limits[below], modelled[below], deviations[below]).sum()
        return jnp.where(usable.all(), total - stretch, -jnp.inf)

    def first_scales(self) -> Float[np.ndarray, " group"]:
        spreads = (self.targets[self.membership == k].std() for k in range(len(self.groups)))
        return np.array([0.3 * spread or 1.0 for spread in spreads])

    def scatter(self, values: Observed, jacobian: Jacobian) -> Scatter:
        below = self.censored
        misfit = self.misfit(values, self.targets, np.ones(len(values)))
        deviations = self.sizes * self.each(misfit.scales)
        root = jacobian * np.sqrt(misfit.weights)
        # Each group gives up its share of the degrees of freedom that the fit took.
        widening = np.full(len(self.groups), (1 - len(jacobian) / (~below).sum().clip(1)))
        widening = widening**-0.5
        root = root / self.each(widening)
        leverage = (np.maximum(self.targets, self.limits) - values) * np.sqrt(misfit.weights)
        for group in np.flatnonzero(self.sums(below)[:-1]):
            # Below a limit the scale and the curve trade off, so the scale's share is taken out.
            members = self.membership == group
            along = np.zeros(root.shape[1] + 1)
            along[: len(values)], along[-1] = leverage * members, (members & ~below).sum() ** 0.5
            root = np.pad(root, ((0, 0), (0, 1)))
            root -= np.outer(root @ along, along) / (along @ along)
        # Below a limit this is the residual that is expected there.
        residuals = -misfit.slopes * deviations / self.each(widening)
        weights = misfit.weights / self.each(widening) ** 2
        scales = misfit.scales * widening
        return Scatter(scales, self.sizes * self.each(scales), residuals, weights, root)

    def simulated(
        self, random: np.random.Generator, values: Observed, scatter: Scatter, count: int
    ) -> Values:
        return random.normal(values, scatter.deviations, (count, len(values)))

    def bands(self, fit: Curves, variance: Curves, scales: np.ndarray, quantile: float) -> Bands:
        by_factors = self.kind == "lognormal"
        if by_factors:
            variance = np.where(variance == 0, 0, variance / fit**2)
        reaches = [quantile * np.sqrt(each) for each in (variance, variance + scales**2)]
        moves = [sign * reach for reach in reaches for sign in (-1, 1)]
        return Bands(*(fit * np.exp(move) if by_factors else fit + move for move in moves))


def _mills_ratio(z: Values) -> Values:
    """phi(z) / Phi(z), in a form that is exact in both tails."""
    return math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))


def _limits(data: Data, limit: DetectionLimit | None) -> Observed:
    """A cell such as <0.5 carries its own limit, which holds if it is the higher."""
    observed, limits = list(data.state_columns), np.full(len(data.values), -np.inf)
    given = limit if isinstance(limit, Mapping) else dict.fromkeys(observed, limit)
    with located("detection_limit"):
        for name, value in given.items():
            if name not in observed:
                raise unknown("observed state", name, observed)
            if value is not None:
                if (number := finite_number(value)) <= 0:
                    raise InputError(f"must be above 0, not {number:g}.")
                limits[data.states == name] = number
    for name in observed:
        own = data.states == name
        if (own & data.censored).any():
            # Data simulated for the other rows need a limit too, and one that they all pass.
            least = min(data.values[own & data.censored].min(), data.values[own].min())
            limits[own] = np.maximum(limits[own], least if least > 0 else -np.inf)
    return np.where(data.censored, np.maximum(limits, data.values), limits)
