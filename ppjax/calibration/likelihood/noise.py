"""What every kind of noise on the observations has: a likelihood, and scales shared by groups."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.optimize import elementwise

from ppjax.calibration.data.reading import Data, Observed
from ppjax.calibration.likelihood.laws import Reals, library
from ppjax.errors import InputError, located
from ppjax.model.parts import choice

CONTINUOUS, COUNTS = ("normal", "lognormal"), ("poisson", "negative-binomial")
# The name of the scale that states share. No state can have it.
SHARED = "all states"

Values = Float[np.ndarray, "*member observation"]
Jacobian = Float[np.ndarray, "*member free observation"]
ByGroup = Float[np.ndarray, "*member group"]
Curves = Float[np.ndarray, "time quantity"]
Marks = Bool[np.ndarray, " observation"]
Chosen = slice | Int[ArrayLike, "..."]


class Misfit(NamedTuple):
    """The negative log likelihood on the noise's scale, with each scale at its best value."""

    cost: Float[np.ndarray, "*member"]
    # Its first and second derivatives by each of the model's values. The second is never negative.
    slopes: Values
    weights: Values
    scales: ByGroup


class Scatter(NamedTuple):
    """The noise at an optimum."""

    scales: Float[np.ndarray, " group"]
    # Observed minus fitted, in standard deviations.
    residuals: Observed
    weights: Observed
    # R R' is the information on the unknowns.
    root: Float[np.ndarray, "free row"]


class Bands(NamedTuple):
    """The 95% band of the fit, and that of a new observation."""

    lower: Curves
    upper: Curves
    new_lower: Curves
    new_upper: Curves


@dataclass(frozen=True, eq=False)
class ObservationNoise(ABC):
    """Values and `targets` are on the noise's scale: logarithms if it is lognormal."""

    kind: str
    targets: Observed
    # Each has a scale to estimate.
    groups: tuple[str, ...]
    # Each observation's group. Those with no scale to estimate form one more, after the others.
    membership: Int[np.ndarray, " observation"]
    # The known standard errors on the noise's scale, and 1 where there is none.
    sizes: Observed
    # The detection limits, or minus infinity. The target of an observation below one is half of it.
    limits: Observed

    @property
    def censored(self) -> Marks:
        """Which observations are known only to lie below a detection limit."""
        return self.targets < self.limits

    def sum_by_group(self, terms: Values) -> ByGroup:
        """The observations that have no scale to estimate are summed last."""
        groups = range(len(self.groups) + 1)
        return np.stack([terms[..., self.membership == k].sum(axis=-1) for k in groups], axis=-1)

    def by_observation(self, scales: Reals, otherwise: float = 1.0) -> Reals:
        """Each observation's entry of the groups' `scales`, or `otherwise` if it has no scale."""
        rest = np.full((*scales.shape[:-1], 1), otherwise)
        return library(scales).concatenate([scales, rest], axis=-1)[..., self.membership]

    def on_scale(self, values: Values, jacobian: Jacobian) -> tuple[Values, Jacobian]:
        """The model's values and their derivatives, on the noise's scale."""
        return values, jacobian

    @abstractmethod
    def log_probability(
        self, modelled: Reals, scales: Reals, chosen: Chosen = slice(None)
    ) -> Reals:
        """The log probability of each `chosen` observation, given the model's own value for it.

        In NumPy or JAX, with any axes of members before the observations' or the groups' axis.
        It is minus infinity where the model's value makes the observation impossible.
        """

    @abstractmethod
    def misfit(self, values: Values, targets: Values, counted: Observed) -> Misfit:
        """Score the `targets` whose `counted` is 1. An impossible one has no finite cost."""

    def log_likelihood(self, cost: Reals) -> Reals:
        """From a cost on the noise's scale to the data's own, so that kinds can be compared."""
        return -cost - (self.kind == "lognormal") * self.targets[~self.censored].sum()

    @abstractmethod
    def first_scales(self) -> Float[np.ndarray, " group"]:
        """Rough scales, from which a sampler can start."""

    @abstractmethod
    def scatter(self, values: Observed, jacobian: Jacobian) -> Scatter:
        """Estimate the noise from the fitted values and their derivatives."""

    @abstractmethod
    def simulate(
        self, random: np.random.Generator, values: Observed, scales: ByGroup, count: int
    ) -> Values:
        """Draw the targets of `count` new data sets around the fitted `values`."""

    @abstractmethod
    def bands(self, fit: Curves, variance: Curves, scales: np.ndarray, quantile: float) -> Bands:
        """Bands around the model's own values. A quantity's scale is NaN where it is unknown."""


def noise_kind(name: str, kinds: Sequence[str] = CONTINUOUS) -> str:
    with located("noise"):
        return choice("noise", str(name).casefold().replace("log-", "log"), kinds)


def assign_groups(
    data: Data, separate: bool, scaled: Marks
) -> tuple[tuple[str, ...], Int[np.ndarray, " observation"]]:
    """The groups and the membership, where the `scaled` observations need a scale."""
    labels = data.states if separate else np.full(len(data.values), SHARED)
    groups = tuple(dict.fromkeys(labels[scaled].tolist()))
    membership = np.full(len(labels), len(groups))
    for position, group in enumerate(groups):
        membership[(labels == group) & scaled] = position
    return groups, membership


def best_scales(
    cost: Callable[[ByGroup], ByGroup], trials: Float[np.ndarray, "trial *member group"]
) -> ByGroup:
    """Each cost's minimum between the first and the last of its rising `trials`."""
    costs = np.array([cost(trial) for trial in trials])
    best = np.where(np.isnan(costs), np.inf, costs).argmin(axis=0)
    middle = best.clip(1, len(trials) - 2)
    chosen, *bracket = (
        np.log(np.take_along_axis(trials, index[None], 0)[0])
        for index in (best, middle - 1, middle, middle + 1)
    )

    def at(logarithms: np.ndarray, places: np.ndarray) -> np.ndarray:
        every = chosen.flatten()
        every[places.astype(int)] = logarithms
        return cost(np.exp(every).reshape(chosen.shape)).ravel()[places.astype(int)]

    places = np.arange(best.size).reshape(best.shape)
    found = elementwise.find_minimum(at, bracket, args=(places,), tolerances={"xatol": 1e-5})
    return np.exp(np.where((best == middle) & np.isfinite(found.x), found.x, chosen))


def check_positive(data: Data, excused: Marks) -> None:
    wrong = np.flatnonzero((data.values <= 0) & ~excused)
    if wrong.size:
        others = f" (nor can {wrong.size - 1} more)" * (wrong.size > 1)
        raise InputError(
            f"{data._place(wrong[0])}: {data.values[wrong[0]]:g} cannot occur under lognormal "
            f"noise{others}. Give the least value that could be seen (--detection-limit), or use "
            "normal noise (--noise normal) or, for counts, --noise negative-binomial."
        )
