"""Observations as weighted least squares sees them, for training a hybrid and proposing starts.

This is normal or lognormal noise of a fixed size. Unlike a likelihood, it has a finite value and a
slope for any trajectory, which a search from far away needs.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ppjax.calibration.data.reading import Data, Observed
from ppjax.calibration.likelihood.laws import Reals, library
from ppjax.calibration.likelihood.noise import ObservationNoise, noise_kind
from ppjax.errors import InputError, shorten, unknown
from ppjax.model.arguments import Numbers

# Below this ratio the logarithm goes on as its tangent, so that a value under zero has a misfit.
_LEAST_RATIO = 1e-3


class Observations:
    """One entry for each value that is not missing."""

    def __init__(
        self, times: Observed, states: np.ndarray, values: Observed, by_factors: bool
    ) -> None:
        self.times, self.states, self.values, self.by_factors = times, states, values, by_factors
        # What a residual is measured in, and what its square counts for.
        self.units, self.weights = np.ones((2, len(values)))
        for state in () if by_factors else np.unique(states):
            own = values[states == state]
            self.units[states == state] = max(own.std(), 0.01 * np.abs(own).max()) or 1.0

    @classmethod
    def of(cls, data: Data, noise: ObservationNoise) -> "Observations":
        """A fit's data. Stated errors weigh as 1 / error^2, and on average as any other value."""
        values, by_factors = data.values.copy(), noise.kind == "lognormal"
        if by_factors:
            values[noise.censored] = np.exp(noise.targets[noise.censored])
        found = cls(data.times, data.states, values, by_factors)
        if (stated := ~np.isnan(data.errors)).any():
            precisions = (found.units / noise.sizes)[stated] ** 2
            found.weights[stated] = precisions / precisions.mean()
        return found

    @classmethod
    def from_columns(
        cls, times: Numbers, observed: Mapping[str, Numbers], states: Sequence[str], noise: str
    ) -> "Observations":
        """Check a user's arrays: by state, a value or NaN at each of the times."""
        by_factors, ts = noise_kind(noise) == "lognormal", as_numbers("times", times)
        if ts.ndim != 1 or not np.isfinite(ts).all():
            raise InputError("times: must be a flat list of finite numbers.")
        if not isinstance(observed, Mapping):
            raise InputError(f'observed: give values by state, such as {{"{states[0]}": [...]}}.')
        table = np.full((len(ts), len(states)), np.nan)
        for state, given in observed.items():
            if state not in states:
                raise unknown("state", state, states)
            column = as_numbers(str(state), given)
            if column.shape != ts.shape or np.isinf(column).any():
                raise InputError(
                    f"{state}: give a finite value, or NaN, for each of the {len(ts):,} times."
                )
            table[:, states.index(state)] = column
        rows, columns = np.nonzero(~np.isnan(table))
        if not len(rows):
            raise InputError("observed: there is no value to match. Give at least one.")
        if by_factors and (table <= 0).any():
            raise InputError('lognormal noise needs positive values. Use noise="normal".')
        return cls(ts[rows], np.array(states)[columns], table[rows, columns], by_factors)

    def squares(self, modelled: Reals) -> Reals:
        """Each residual's square, before its weight, with any axes of members first."""
        if not self.by_factors:
            return ((modelled - self.values) / self.units) ** 2
        ratio, xp = modelled / self.values, library(modelled)
        tangent = xp.minimum(ratio - _LEAST_RATIO, 0) / _LEAST_RATIO
        return (xp.log(xp.maximum(ratio, _LEAST_RATIO)) + tangent) ** 2


def as_numbers(name: str, values: Numbers) -> Float[np.ndarray, "..."]:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers, not {shorten(values)}.") from None
