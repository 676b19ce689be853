"""What `fit` returns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import xarray
from jaxtyping import Float

from ppjax.calibration.data.reading import Data
from ppjax.calibration.filtering.forecast import OneStepError, one_step_errors, trace_filtered
from ppjax.calibration.likelihood.noise import COUNTS, SHARED
from ppjax.calibration.solving.prediction import trace
from ppjax.calibration.uncertainty import refits
from ppjax.calibration.uncertainty.covariance import Optimum
from ppjax.calibration.uncertainty.memory import MemoryComparison
from ppjax.errors import InputError, unknown, warn
from ppjax.model.arguments import MAX_SEED, whole_number
from ppjax.model.arrays import element_name, split_name
from ppjax.model.model import Model

# Format 1 is still written where it can say everything.
FORMAT_VERSION = 2
MAX_REFITS = 100_000


@dataclass(frozen=True)
class ProcessNoiseFit:
    """The noise in the process, and how well the fit forecasts with it."""

    # What multiplies each state, or the model's own noise. A size with a name is in `estimates`.
    scales: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    # By observed state or term.
    one_step_errors: dict[str, OneStepError]

    @classmethod
    def of(cls, optimum: Optimum) -> "ProcessNoiseFit":
        problem, groups = optimum.problem, optimum.problem.process_noise.groups
        scales = problem.unknowns.values(optimum.point)[problem.named :].tolist()
        ends = map(tuple, optimum.intervals()[problem.named :].tolist())
        return cls(
            dict(zip(groups, scales, strict=False)),
            dict(zip(groups, ends, strict=False)),
            one_step_errors(problem, optimum.point),
        )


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
    process_noise: ProcessNoiseFit | None
    log_likelihood: float
    aic: float
    # On the noise's scale, unweighted, and without those below a detection limit.
    residual_sum_of_squares: float
    # How many observations were below one.
    censored: int
    starts: int
    failed_starts: int
    # How far each estimate would move at an exact step; None if that was not checked.
    step_bias: dict[str, float] | None
    # The solver's step and, under a tolerance, its estimated error at the estimates, by state.
    step: float
    solver_error: dict[str, float] | None
    memory: MemoryComparison | None
    # With the estimates in it. With groups it is the first one's, and `models` has each by label.
    model: Model = field(repr=False)
    models: dict[str, Model] = field(repr=False)
    data: Data = field(repr=False)
    _optimum: Optimum = field(repr=False)

    @property
    def residuals(self) -> Float[np.ndarray, " observation"]:
        """Observed minus fitted, in standard deviations, in the order of `data`. With process
        noise, what is fitted is the forecast from the observations before."""
        return self._optimum.scatter.residuals

    def profile(self, names: Sequence[str] | None = None) -> dict[str, refits.Profile]:
        """The profile likelihood of each name or array, by default all, from batches of refits."""
        free = list(self.estimates)
        chosen = free if names is None else [names] if isinstance(names, str) else list(names)
        chosen = [own for name in chosen for own in _meant_by(name, free)]
        with jax.enable_x64(True):
            found = refits.profiles(self._optimum, [free.index(name) for name in chosen])
        if any(profile.deviance.min() < -0.1 for profile in found):
            warn("a profile found a better optimum than the fit's. Fit with more starts.")
        return dict(zip(chosen, found, strict=True))

    def bootstrap(self, samples: int = 200, *, seed: int = 0) -> refits.Bootstrap:
        """Refit this many data sets simulated from the fit, as one batch."""
        count = whole_number("samples", samples, 10, MAX_REFITS)
        with jax.enable_x64(True):
            return refits.bootstrap(self._optimum, count, whole_number("seed", seed, 0, MAX_SEED))

    def curves(self, group: str | None = None) -> xarray.Dataset:
        """By `t` and `state`, observed terms included: the `fit`, its 95% band (`lower`, `upper`),
        and that of a new observation (`new_lower`, `new_upper`) unless its errors were stated.
        Where the data have several groups, give the label of one.

        With process noise the `fit` at each time is the state given the observations until then,
        and it goes on past the last as a forecast."""
        optimum, problem = self._optimum, self._optimum.problem
        labels, names = self.data.labels, (*self.model.states, *problem.terms)
        if group is None and len(labels) > 1:
            raise InputError(f"group: give the label of one, such as curves({labels[0]!r}).")
        if group is not None and str(group) not in labels:
            raise unknown("group", group, labels)
        index = 0 if group is None else labels.index(str(group))
        follow = trace_filtered if problem.process else trace
        with jax.enable_x64(True):
            times, (values, unseen, slopes) = follow(problem, optimum.point, index)
        variance = unseen + (slopes * (optimum.covariance @ slopes)).sum(axis=0).clip(0)
        values, variance = (array.reshape(len(times), -1) for array in (values, variance))
        scales = {state: self.noise_scales.get(SHARED, np.nan) for state in self.data.state_columns}
        noise = np.array([(scales | self.noise_scales).get(name, np.nan) for name in names])
        with np.errstate(all="ignore"):
            bands = problem.noise.bands(values, variance, noise, optimum.quantile)
        curves = {"fit": values, **bands._asdict()}
        arrays = {name: (("t", "state"), curve) for name, curve in curves.items()}
        return xarray.Dataset(arrays, {"t": times, "state": list(names)})

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, with a format version."""
        hidden = ("model", "models", "data", "_optimum")
        is_new = self.noise in COUNTS or self.data.labels or self.censored or self.process_noise
        return {
            "format": FORMAT_VERSION if is_new else 1,
            **{name: value for name, value in vars(self).items() if name not in hidden},
            "correlations": self.correlations.tolist(),
            "process_noise": self.process_noise and dataclasses.asdict(self.process_noise),
            "memory": self.memory and dataclasses.asdict(self.memory),
            "data": {
                "observations": len(self.data.values),
                "rows_used": self.data.rows_used,
                "rows_read": self.data.rows_read,
                "time_column": self.data.time_column,
                "columns": self.data.state_columns,
                "unused_columns": self.data.unused_columns,
                "where": self.data.where,
                "group_columns": self.data.group_columns,
                "experiments": [
                    {
                        "label": each.label,
                        "observations": len(each.observations),
                        "start": each.start,
                        "end": each.end,
                        "conditions": each.conditions,
                    }
                    for each in self._optimum.problem.experiments
                ],
            },
        }


def _meant_by(name: str, free: Sequence[str]) -> list[str]:
    """The free names that `name` stands for: itself, or else all its elements or groups."""
    spelt = name if name in free else element_name(*split_name(name))
    if found := [own for own in free if own == spelt or own.startswith(f"{spelt}[")]:
        return found
    raise unknown("free name", name, free)
