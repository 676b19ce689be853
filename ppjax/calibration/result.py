"""What `fit` returns."""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import xarray
from jaxtyping import Float

from ppjax.calibration import refits
from ppjax.calibration.covariance import Optimum
from ppjax.calibration.data import Data
from ppjax.calibration.memory import MemoryComparison
from ppjax.calibration.noise import SHARED
from ppjax.calibration.prediction import trace
from ppjax.errors import PpjaxWarning, unknown
from ppjax.model.arguments import MAX_SEED, whole_number
from ppjax.model.model import Model

FORMAT_VERSION = 1
MAX_REFITS = 100_000


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates by name. `cautions` lists every reason found to doubt them."""

    estimates: dict[str, float]
    # Infinite for a name that is not identifiable.
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    # In the order of `estimates`.
    correlations: Float[np.ndarray, "free free"] = field(repr=False)
    converged: bool
    cautions: tuple[str, ...]
    noise: str
    noise_scales: dict[str, float]
    log_likelihood: float
    aic: float
    # On the noise's scale, unweighted.
    residual_sum_of_squares: float
    starts: int
    failed_starts: int
    # How far each estimate would move at an exact step; None if that was not checked.
    step_bias: dict[str, float] | None
    # The solver's step and, under a tolerance, its estimated error at the estimates, by state.
    step: float
    solver_error: dict[str, float] | None
    memory: MemoryComparison | None
    # With the estimates in it.
    model: Model = field(repr=False)
    data: Data = field(repr=False)
    _optimum: Optimum = field(repr=False)

    @property
    def residuals(self) -> Float[np.ndarray, " observation"]:
        """Observed minus fitted, in standard deviations, in the order of `data`."""
        return self._optimum.residuals

    def profile(self, names: Sequence[str] | None = None) -> dict[str, refits.Profile]:
        """The profile likelihood of each name, by default all, from batches of refits."""
        free = list(self.estimates)
        chosen = free if names is None else [names] if isinstance(names, str) else list(names)
        for name in chosen:
            if name not in free:
                raise unknown("free name", name, free)
        with jax.enable_x64(True):
            found = refits.profiles(self._optimum, [free.index(name) for name in chosen])
        if any(profile.deviance.min() < -0.1 for profile in found):
            message = "a profile found a better optimum than the fit's. Fit with more starts."
            warnings.warn(message, PpjaxWarning, stacklevel=2)
        return dict(zip(chosen, found, strict=True))

    def bootstrap(self, samples: int = 200, *, seed: int = 0) -> refits.Bootstrap:
        """Refit this many data sets simulated from the fit, as one batch."""
        count = whole_number("samples", samples, 10, MAX_REFITS)
        with jax.enable_x64(True):
            return refits.bootstrap(self._optimum, count, whole_number("seed", seed, 0, MAX_SEED))

    def curves(self) -> xarray.Dataset:
        """By `t` and `state`: the `fit`, its 95% band (`lower`, `upper`), and the band of a new
        observation (`new_lower`, `new_upper`) where the noise's scale was estimated."""
        optimum, states = self._optimum, self.model.states
        with jax.enable_x64(True):
            times, (values, slopes, _) = trace(optimum.problem, optimum.point)
        spread = np.einsum("in,ij,jn->n", slopes, optimum.covariance, slopes).clip(0)
        values, spread = (array.reshape(len(times), -1) for array in (values, spread))
        scales = {state: self.noise_scales.get(SHARED, np.nan) for state in self.data.state_columns}
        noise = np.array([(scales | self.noise_scales).get(state, np.nan) for state in states])
        curves = {"fit": values}
        with np.errstate(all="ignore"):
            by_factors = self.noise == "lognormal"
            spread = spread / values**2 if by_factors else spread
            for prefix, variance in (("", spread), ("new_", spread + noise**2)):
                for side, sign in (("lower", -1), ("upper", 1)):
                    reach = sign * optimum.quantile * np.sqrt(variance)
                    curves[prefix + side] = values * np.exp(reach) if by_factors else values + reach
        arrays = {name: (("t", "state"), curve) for name, curve in curves.items()}
        return xarray.Dataset(arrays, {"t": times, "state": list(states)})

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, with a format version."""
        hidden = ("model", "data", "_optimum")
        return {
            "format": FORMAT_VERSION,
            **{name: value for name, value in vars(self).items() if name not in hidden},
            "correlations": self.correlations.tolist(),
            "memory": self.memory and dataclasses.asdict(self.memory),
            "data": {
                "observations": len(self.data.values),
                "rows_used": self.data.rows_used,
                "rows_read": self.data.rows_read,
                "time_column": self.data.time_column,
                "columns": self.data.state_columns,
                "unused_columns": self.data.unused_columns,
            },
        }
