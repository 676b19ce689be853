"""Observations as weighted least squares sees them, for training a hybrid and proposing starts.

This is normal or lognormal noise of a fixed size. Unlike a likelihood, it has a finite value and a
slope for any trajectory, which a search from far away needs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

from ppjax.calibration.data.reading import Data, Observed
from ppjax.calibration.likelihood.laws import Reals, library
from ppjax.calibration.likelihood.noise import ObservationNoise, noise_kind
from ppjax.errors import InputError, shorten, unknown
from ppjax.model.arguments import Numbers

# Below this ratio the logarithm goes on as its tangent, so that a value under zero has a misfit.
_LEAST_RATIO = 1e-3


@dataclass(frozen=True, eq=False)
class Observations:
    """One entry for each value that is not missing."""

    times: Observed
    states: Shaped[np.ndarray, " observation"]
    values: Observed
    # What a residual is measured in: its state's spread, or 1 for logarithms.
    units: Observed
    # Of the squared residuals.
    weights: Observed
    in_logarithms: bool

    @classmethod
    def of(cls, data: Data, noise: ObservationNoise) -> "Observations":
        """Those with a stated error weigh as 1 / error^2, and on average as much as any other."""
        values, in_logarithms = data.values.copy(), noise.kind == "lognormal"
        if in_logarithms:
            values[noise.censored] = np.exp(noise.targets[noise.censored])
        units, weights = _units(data.states, values, in_logarithms), np.ones(len(values))
        if (stated := ~np.isnan(data.errors)).any():
            precisions = (units / noise.sizes)[stated] ** 2
            weights[stated] = precisions / precisions.mean()
        return cls(data.times, data.states, values, units, weights, in_logarithms)

    @classmethod
    def from_columns(
        cls, times: Numbers, observed: Mapping[str, Numbers], states: Sequence[str], noise: str
    ) -> "Observations":
        """From a user's arrays: by state, a value or NaN at each of the times."""
        in_logarithms, ts = noise_kind(noise) == "lognormal", _column("times", times)
        if not np.isfinite(ts).all():
            raise InputError("times: must be finite numbers.")
        if not isinstance(observed, Mapping):
            raise InputError(f'observed: give values by state, such as {{"{states[0]}": [...]}}.')
        table = np.full((len(ts), len(states)), np.nan)
        for state, given in observed.items():
            if state not in states:
                raise unknown("state", state, states)
            column = _column(str(state), given)
            if len(column) != len(ts) or np.isinf(column).any():
                raise InputError(
                    f"{state}: give a finite value, or NaN, for each of the {len(ts):,} times."
                )
            table[:, states.index(state)] = column
        rows, columns = np.nonzero(~np.isnan(table))
        if not len(rows):
            raise InputError("observed: there is no value to match. Give at least one.")
        names, values = np.array(states)[columns], table[rows, columns]
        if in_logarithms and (values <= 0).any():
            raise InputError('lognormal noise needs positive values. Use noise="normal".')
        units = _units(names, values, in_logarithms)
        return cls(ts[rows], names, values, units, np.ones(len(rows)), in_logarithms)

    def squares(self, modelled: Reals) -> Reals:
        """Each residual's square, before its weight, with any axes of members first."""
        if not self.in_logarithms:
            return ((modelled - self.values) / self.units) ** 2
        ratio, xp = modelled / self.values, library(modelled)
        tangent = xp.minimum(ratio - _LEAST_RATIO, 0) / _LEAST_RATIO
        return (xp.log(xp.maximum(ratio, _LEAST_RATIO)) + tangent) ** 2


def _units(states: Shaped[np.ndarray, " observation"], values: Observed, in_logs: bool) -> Observed:
    units = np.ones(len(values))
    for state in () if in_logs else np.unique(states):
        own = values[states == state]
        units[states == state] = max(own.std(), 0.01 * np.abs(own).max()) or 1.0
    return units


def _column(name: str, values: Numbers) -> Float[np.ndarray, " time"]:
    try:
        column = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers, not {shorten(values)}.") from None
    if column.ndim != 1:
        raise InputError(f"{name}: must be a flat list of numbers.")
    return column
