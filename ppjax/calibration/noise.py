"""The noise on the observations, and the likelihood that it gives."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.data import Data, Observed
from ppjax.errors import InputError, located
from ppjax.model.parts import choice

KINDS = ("normal", "lognormal")
# The name of the scale that states share. No state can have it.
SHARED = "all states"

# Below this share of the data's size, residuals are the solver's rounding and not noise.
_ROUNDING = 1e-8

Residuals = Float[np.ndarray, "*member observation"]
ByGroup = Float[np.ndarray, "*member group"]


@dataclass(frozen=True, eq=False)
class Noise:
    """g(observed) = g(model) + size * scale * z, with g the identity or the logarithm.

    `size` is a known standard error, whose scale is 1, or else 1, with an unknown scale that a
    group of observations shares. With each unknown scale at its best value, the negative log
    likelihood is, up to a constant,  sum over groups of n/2 log(RSS / n), plus chi^2 / 2.
    """

    kind: str
    targets: Observed
    sizes: Observed
    groups: tuple[str, ...]
    # Each observation's group. Those with known errors form one more, after the others.
    membership: Int[np.ndarray, " observation"]
    floors: Float[np.ndarray, " group"]

    @classmethod
    def of(cls, data: Data, kind: str, separate: bool) -> "Noise":
        kind = noise_kind(kind)
        targets, sizes, known = data.values, data.errors, ~np.isnan(data.errors)
        if kind == "lognormal":
            check_positive(data)
            # The lognormal whose coefficient of variation is the one reported.
            targets, sizes = np.log(targets), np.sqrt(np.log1p((sizes / targets) ** 2))
        labels = data.states if separate else np.full(len(targets), SHARED)
        groups = tuple(dict.fromkeys(labels[~known].tolist()))
        membership = np.full(len(targets), len(groups))
        floors = []
        for position, group in enumerate(groups):
            members = (labels == group) & ~known
            membership[members] = position
            typical = 1.0 if kind == "lognormal" else np.abs(targets[members]).max() or 1.0
            floors.append((_ROUNDING * typical) ** 2)
        return cls(kind, targets, np.where(known, sizes, 1), groups, membership, np.array(floors))

    @property
    def counts(self) -> Int[np.ndarray, " group"]:
        return np.bincount(self.membership, minlength=len(self.groups) + 1)[:-1]

    def sums(self, terms: Residuals) -> ByGroup:
        """By group, with those of known error last."""
        groups = range(len(self.groups) + 1)
        return np.stack([terms[..., self.membership == k].sum(axis=-1) for k in groups], axis=-1)

    def cost(self, residuals: Residuals, counted: Residuals) -> tuple[np.ndarray, Residuals]:
        """The negative log likelihood of the `counted` residuals, and each one's weight in it."""
        squares, counts = self.sums(counted * residuals**2), self.sums(counted)[..., :-1]
        variances = squares[..., :-1] / np.maximum(counts, 1) + self.floors
        cost = (counts * np.log(variances)).sum(axis=-1) / 2 + squares[..., -1] / 2
        return cost, counted / self.each(variances)

    def each(self, by_group: ByGroup) -> Residuals:
        """Each observation's own value, which is 1 where its error is known."""
        ones = np.ones((*by_group.shape[:-1], 1))
        return np.concatenate([by_group, ones], axis=-1)[..., self.membership]

    def log_likelihood(self, cost: float) -> float:
        """Of the observations themselves, not their logarithms, so that kinds can be compared."""
        constant = self.counts.sum() + len(self.targets) * np.log(2 * np.pi)
        change_of_variable = self.targets.sum() if self.kind == "lognormal" else 0.0
        return float(-cost - constant / 2 - np.log(self.sizes).sum() - change_of_variable)


def noise_kind(name: str) -> str:
    with located("noise"):
        return choice("noise", str(name).casefold().replace("log-", "log"), KINDS)


def check_positive(data: Data) -> None:
    wrong = np.flatnonzero(data.values <= 0)
    if wrong.size:
        others = f" (nor can {wrong.size - 1} more)" * (wrong.size > 1)
        raise InputError(
            f"{data._place(wrong[0])}: {data.values[wrong[0]]:g} cannot occur under lognormal "
            f"noise{others}. Use normal noise (--noise normal), or leave the cell empty if "
            "nothing was measured."
        )
