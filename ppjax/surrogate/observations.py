"""Observations given as arrays: times, and by state a value at each."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from ppjax.calibration.likelihood.noise import noise_kind
from ppjax.errors import InputError, shorten, unknown
from ppjax.model.arguments import Numbers
from ppjax.surrogate.box import library


class Observations:
    """One entry for each value that is not missing, with what makes its residual of unit size."""

    def __init__(
        self, times: Numbers, observed: Mapping[str, Numbers], states: Sequence[str], noise: str
    ) -> None:
        self.in_logarithms = noise_kind(noise) == "lognormal"
        ts = _column("times", times)
        if not np.isfinite(ts).all():
            raise InputError("times: must be finite numbers.")
        if not isinstance(observed, Mapping):
            raise InputError(f'observed: give values by state, such as {{"{states[0]}": [...]}}.')
        table = np.full((len(ts), len(states)), np.nan)
        for state, values in observed.items():
            if state not in states:
                raise unknown("state", state, states)
            column = _column(str(state), values)
            if len(column) != len(ts) or np.isinf(column).any():
                raise InputError(
                    f"{state}: give a finite value, or NaN, for each of the {len(ts):,} times."
                )
            table[:, states.index(state)] = column
        rows, self.states = np.nonzero(~np.isnan(table))
        if not len(rows):
            raise InputError("observed: there is no value to match. Give at least one.")
        self.times, self.values = ts[rows], table[rows, self.states]
        if self.in_logarithms and (self.values <= 0).any():
            raise InputError('lognormal noise needs positive values. Use noise="normal".')
        self.units = np.ones(len(rows))
        for index in () if self.in_logarithms else np.unique(self.states):
            own = self.values[self.states == index]
            size = np.abs(own).max()
            self.units[self.states == index] = max(own.std(), 0.01 * size) or 1.0

    def residuals(self, modelled: Float[ArrayLike, "*member entry"]) -> Float[ArrayLike, "..."]:
        if not self.in_logarithms:
            return (modelled - self.values) / self.units
        # Below this ratio the logarithm goes on as its tangent, so a value under zero has a misfit.
        least, ratio, xp = 1e-3, modelled / self.values, library(modelled)
        return xp.log(xp.maximum(ratio, least)) + xp.minimum(ratio - least, 0) / least


def _column(name: str, values: Numbers) -> Float[np.ndarray, " time"]:
    try:
        column = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers, not {shorten(values)}.") from None
    if column.ndim != 1:
        raise InputError(f"{name}: must be a flat list of numbers.")
    return column
