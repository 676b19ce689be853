"""`sensitivity`: which of the varied names a summary depends on, by Sobol's indices."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray

from ppjax.engine.status import Status, is_usable
from ppjax.ensemble.design import make_design
from ppjax.ensemble.sweep import sweep
from ppjax.ensemble.task import SUMMARIES
from ppjax.errors import ComputationError, InputError, unknown
from ppjax.model.arguments import whole_number
from ppjax.model.chance import without_noise
from ppjax.model.model import Model, check_is_model

MAX_SAMPLES = 2**20
_RESAMPLES = 400
Summary = str | Callable[[xarray.Dataset], xarray.DataArray]


def sensitivity(
    model: Model,
    vary: Mapping[str, tuple[float, float]],
    summary: Summary = "final",
    *,
    samples: int = 1024,
    seed: int = 0,
    **settings: Any,
) -> xarray.Dataset:
    """First-order and total indices, for names that are uniform on their (low, high).

    The result has `first_order` and `total` by `name`, and a 95% bootstrap interval of each. The
    estimators are Saltelli's (2010), through SciPy, from samples * (names + 2) members.

    Args:
        summary: a variable of a sweep, "amplitude" (max - min), or a function of the sweep.
        samples: a power of two.
        settings: any other arguments of `sweep`: a run's settings, `reductions`, `scheduler`...

    Returns:
        A dataset of the indices and their intervals.

    Raises:
        InputError: as `sweep` does.
        ComputationError: if a member fails or misses the tolerance, or its summary is not finite.

    Example:
        >>> import ppjax as pp
        >>> model = pp.Model({"n": "a + 0 * b"}, {"n": 0}, {"a": 1, "b": 1}, end=1, step=0.5)
        >>> indices = pp.sensitivity(model, {"a": (0, 1), "b": (0, 1)}, samples=64)
        >>> indices["total"].sel(state="n").values.round()
        array([1., 0.])
    """
    count = whole_number("samples", samples, 16, MAX_SAMPLES)
    if count & (count - 1):
        raise InputError(f"samples: must be a power of two, such as {2 ** count.bit_length():,}.")
    known = ("final", *SUMMARIES, "amplitude", *(settings.get("reductions") or ()))
    if not callable(summary) and summary not in known:
        raise unknown("summary", summary, known)
    ranges = make_design(vary, samples=1).axes
    twice = {f"{side} {name}": ends for side in "AB" for name, ends in ranges.items()}
    drawn = make_design(twice, samples=count, seed=seed).members(0, count)
    # The design A, then B, then A with each name in turn taken from B.
    sides = {name: ["A", "B", *("AB"[name == other] for other in ranges)] for name in ranges}
    lists = {k: np.concatenate([drawn[f"{side} {k}"] for side in own]) for k, own in sides.items()}
    check_is_model(model)
    result = sweep(without_noise(model, "Sensitivity analysis"), lists, paired=True, **settings)
    values = _summary(result, summary).reset_coords(drop=True).transpose(..., "member")

    indices = _indices(values.values.reshape(-1, len(ranges) + 2, count).astype(float), seed)
    own, shape = values.dims[:-1], (*values.shape[:-1], len(ranges))
    variables = {}
    for kind, (estimate, interval) in zip(("first_order", "total"), indices, strict=True):
        variables[kind] = ((*own, "name"), estimate.reshape(shape))
        variables[f"{kind}_interval"] = (("end", *own, "name"), interval.reshape(2, *shape))
    accuracy = {"largest_error": float(result["error"].max())} if "error" in result else {}
    label = summary if isinstance(summary, str) else "summary"
    return xarray.Dataset(
        variables,
        {**values.coords, "name": list(ranges), "end": ["low", "high"]},
        accuracy | {"summary": label, "samples": count, "members": result.sizes["member"]},
    )


def _summary(result: xarray.Dataset, summary: Summary) -> xarray.DataArray:
    failed = result["status"].values[~is_usable(result["status"].values)]
    if failed.size:
        raise ComputationError(
            f"{failed.size:,} members failed, and indices need every one. Narrow the ranges. "
            f"The first failure: {Status(int(failed[0])).message}."
        )
    if callable(summary):
        values = summary(result)
        if "member" not in getattr(values, "dims", ()):
            raise InputError("summary: the function must return an array along `member`.")
    else:
        values = result["max"] - result["min"] if summary == "amplitude" else result[summary]
        # A field has too many cells to judge each.
        if "state" in values.dims:
            values = values.mean([d for d in values.dims if d not in ("member", "state")])
    if not np.isfinite(values).all():
        raise ComputationError(
            "the summary is not finite in some members, as the time of an event that never "
            "happens is. Lengthen the run, or cap the summary."
        )
    return values


def _indices(values: np.ndarray, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """First-order and total indices with intervals, from values by output, design and sample."""
    from scipy.stats import sobol_indices

    count = values.shape[-1]

    def estimate(values: np.ndarray) -> np.ndarray:
        parts = {"f_A": values[:, 0], "f_B": values[:, 1], "f_AB": values[:, 2:].swapaxes(0, 1)}
        # A second output keeps SciPy from squeezing the shapes.
        doubled = {key: np.concatenate([part, part], axis=-2) for key, part in parts.items()}
        found = sobol_indices(func=doubled, n=count)
        both = np.stack([found.first_order, found.total_order])
        return both.reshape(2, 2 * len(values), -1)[:, : len(values)]

    # SciPy's own bootstrap takes no seed.
    random = np.random.default_rng(seed)
    again = [estimate(values[..., random.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    intervals = np.quantile(again, [0.025, 0.975], axis=0).swapaxes(0, 1)
    return list(zip(estimate(values), intervals, strict=True))
