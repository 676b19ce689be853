"""Normal and lognormal noise, with or without a detection limit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from ppjax.calibration.data.reading import Data, Observed
from ppjax.calibration.likelihood import laws
from ppjax.calibration.likelihood.laws import Reals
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
    check_positive,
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

    # The least variance of each group.
    floors: Float[np.ndarray, " group"]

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
        groups, membership = assign_groups(data, separate, ~known)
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
        return cls(kind, targets, groups, membership, sizes, limits, np.array(floors))

    def on_scale(self, values: Values, jacobian: Jacobian) -> tuple[Values, Jacobian]:
        if self.kind == "normal":
            return values, jacobian
        absent = self.censored & (values < _ABSENT)
        with np.errstate(all="ignore"):
            slopes = np.where(absent[..., None, :], 0, jacobian / values[..., None, :])
            return np.log(np.where(absent, _ABSENT, values)), slopes

    def log_probability(
        self, modelled: Reals, scales: Reals, chosen: Chosen = slice(None)
    ) -> Reals:
        xp = laws.library(modelled, scales, chosen)
        edges = xp.asarray(np.maximum(self.targets, self.limits))[chosen]
        below, possible = xp.asarray(self.censored)[chosen], xp.isfinite(modelled)
        variances = xp.asarray(self.sizes * self.by_observation(scales))[..., chosen] ** 2
        if by_factors := self.kind == "lognormal":
            possible &= below | (modelled > 0)
            present = modelled > xp.where(below, _ABSENT, 0)
            modelled = xp.log(xp.where(present, modelled, _ABSENT))
        terms = laws.log_normal(edges, modelled, variances) - by_factors * edges
        if self.censored.any():
            terms = xp.where(below, laws.log_normal_below(edges, modelled, variances), terms)
        return xp.where(possible, terms, -np.inf)

    def misfit(self, values: Values, targets: Values, counted: Observed) -> Misfit:
        below = np.broadcast_to(targets < self.limits, values.shape)
        excess = (values - np.maximum(targets, self.limits)) / self.sizes
        measured, censored = counted * ~below, counted * below
        counts = self.sum_by_group(measured)
        squares = self.sum_by_group(measured * excess**2) + counts * np.append(self.floors, 0)
        # A group is as likely as it would be with every residual at their root mean square.
        typical = np.sqrt(squares / np.maximum(counts, 1))

        def costs(scales: ByGroup) -> ByGroup:
            variances = np.concatenate([scales**2, np.ones((*scales.shape[:-1], 1))], axis=-1)
            total = counts * laws.log_normal(typical, 0, variances)
            if censored.any():
                terms, own = np.zeros(values.shape), variances[..., self.membership]
                terms[below] = laws.log_normal_below(0, excess[below], own[below])
                total += self.sum_by_group(censored * terms)
            return -total

        above = self.sum_by_group(censored * excess.clip(0) ** 2)
        seen = counts[..., :-1] > 0
        scales = np.where(seen, np.sqrt((squares + above) / np.maximum(counts, 1))[..., :-1], 1)
        if censored.any() and self.groups:
            trials = np.multiply.outer(_AROUND_THE_GUESS, scales)
            scales = np.where(seen, best_scales(lambda s: costs(s)[..., :-1], trials), 1)
        cost = costs(scales).sum(axis=-1) + measured @ np.log(self.sizes)
        slopes, weights = excess / self.by_observation(scales), np.ones(values.shape)
        if censored.any():
            ratio = _mills_ratio(-slopes)
            weights = np.where(below, (ratio * (ratio - slopes)).clip(0, 1), 1)
            slopes = np.where(below, ratio, slopes)
        deviations = self.sizes * self.by_observation(scales)
        return Misfit(
            cost, counted * slopes / deviations, counted * weights / deviations**2, scales
        )

    def first_scales(self) -> Float[np.ndarray, " group"]:
        spreads = (self.targets[self.membership == k].std() for k in range(len(self.groups)))
        return np.array([0.3 * spread or 1.0 for spread in spreads])

    def scatter(self, values: Observed, jacobian: Jacobian) -> Scatter:
        below = self.censored
        misfit = self.misfit(values, self.targets, np.ones(len(values)))
        deviations = self.sizes * self.by_observation(misfit.scales)
        root = jacobian * np.sqrt(misfit.weights)
        # Each group gives up its share of the degrees of freedom that the fit took.
        widening = np.full(len(self.groups), 1 - len(jacobian) / (~below).sum().clip(1)) ** -0.5
        root = root / self.by_observation(widening)
        leverage = (np.maximum(self.targets, self.limits) - values) * np.sqrt(misfit.weights)
        for group in np.flatnonzero(self.sum_by_group(below)[:-1]):
            # Below a limit the scale and the curve trade off, so the scale's share is taken out.
            members = self.membership == group
            along = np.zeros(root.shape[1] + 1)
            along[: len(values)], along[-1] = leverage * members, (members & ~below).sum() ** 0.5
            root = np.pad(root, ((0, 0), (0, 1)))
            root -= np.outer(root @ along, along) / (along @ along)
        # Below a limit this is the residual that is expected there.
        residuals = -misfit.slopes * deviations / self.by_observation(widening)
        weights = misfit.weights / self.by_observation(widening) ** 2
        scales = misfit.scales * widening
        return Scatter(scales, residuals, weights, root)

    def simulate(
        self, random: np.random.Generator, values: Observed, scales: ByGroup, count: int
    ) -> Values:
        return random.normal(values, self.sizes * self.by_observation(scales), (count, len(values)))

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
    """Each observation's limit. A cell such as <0.5 has its own, if that is the higher."""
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
