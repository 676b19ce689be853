"""Starts for a fit: search the whole box with the surrogate, where a trajectory is nearly free."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from ppjax.engine.backend.batches import Runner
from ppjax.engine.setup.support import PROPOSALS, refusal_of
from ppjax.errors import InputError, located, unknown
from ppjax.model.arguments import MAX_SEED, whole_number
from ppjax.model.vocabulary import finite_number
from ppjax.surrogate.observations import Observations
from ppjax.surrogate.storage import Contents

MAX_STARTS, USUAL_STARTS = 64, 4
_SURVEY_POWER = 13
# Each start is then refined in rounds of trials within a radius that shrinks.
_ROUNDS, _TRIALS, _SHRINK = 12, 128, 0.7
# Starts differ by at least this much of the cube's side of 2, along some name.
_APART = 0.2
_MEMBERS_AT_ONCE = 1024

Points = Float[np.ndarray, "member name"]


def propose_starts(
    surrogate: Contents, data: Observations, count: int, fixed: Mapping[str, float], seed: int
) -> list[dict[str, float]]:
    """The best few distinct points of a survey of the box, each refined by random trials."""
    from scipy.stats import qmc

    count = whole_number("count", count, 1, MAX_STARTS)
    random = np.random.default_rng(whole_number("seed", seed, 0, MAX_SEED))
    box = surrogate._box
    held, free = _held_point(surrogate, fixed), np.array([name not in fixed for name in box.names])
    misfit = _misfit(surrogate, data)

    survey = 2 * qmc.Sobol(len(free), rng=random).random_base2(_SURVEY_POWER) - 1
    survey = np.where(free, survey, held)
    best = _best_apart(survey, misfit(survey), count, _APART)
    for turn in range(_ROUNDS):
        moves = random.uniform(-1, 1, (len(best), _TRIALS, len(free))) * free
        moves[:, 0] = 0
        trials = (best[:, None] + _APART * _SHRINK**turn * moves).clip(-1, 1)
        misfits = misfit(trials.reshape(-1, len(free))).reshape(len(best), _TRIALS)
        best = trials[np.arange(len(best)), misfits.argmin(axis=1)]
    starts = box.from_cube(_best_apart(best, misfits.min(axis=1), count, _APART / 20))
    return [
        {name: value for name, value in zip(box.names, row, strict=True) if name not in fixed}
        for row in starts.clip(box.lows, box.highs).tolist()
    ]


def _held_point(surrogate: Contents, fixed: Mapping[str, float]) -> Float[np.ndarray, " name"]:
    """A point of the cube with the `fixed` names at their values."""
    box = surrogate._box
    values = np.array(box.lows)
    for name, value in fixed.items():
        if name not in box.names:
            raise unknown("varied name", name, box.names)
        with located(name):
            values[box.names.index(name)] = finite_number(value)
            if box.outside(values).any():
                low, high = box.ranges[name]
                raise InputError(
                    f"is held at {value}, outside the surrogate's box, {low:g} to {high:g}. "
                    "Free it, or set it inside."
                )
    if len(fixed) == len(box.names):
        raise InputError("fixed: holds every name of the box, which leaves none to propose.")
    return box.to_cube(values)


def _misfit(surrogate: Contents, data: Observations) -> Callable[[Points], np.ndarray]:
    """The weighted sum of squares at points of the cube, by a cubic spline between times."""
    from scipy.interpolate import make_interp_spline

    ts = surrogate.ts
    if surrogate.space is not None:
        raise InputError(refusal_of(PROPOSALS).message)
    slack = 1e-9 * max(abs(ts[0]), abs(ts[-1]))
    for time in data.times[(data.times < ts[0] - slack) | (data.times > ts[-1] + slack)][:1]:
        raise InputError(
            f"an observation at t = {time:g} is outside the surrogate's times, {ts[0]:g} to "
            f"{ts[-1]:g}. Train it to a later end, or drop that observation."
        )
    distinct, places = np.unique(data.times, return_inverse=True)
    columns = [surrogate.states.index(state) for state in data.states]

    def misfit(points: Points, width: int) -> Float[np.ndarray, " member"]:
        ys = surrogate._emulator.run(points)[0].reshape(len(points), *surrogate._shape)
        ys = make_interp_spline(ts, ys, k=min(3, len(ts) - 1), axis=1)(distinct)
        squares = data.squares(ys[:, places, columns]) @ data.weights
        return np.where(surrogate._calibration.near_failure(points), np.inf, squares)

    return functools.partial(Runner(_MEMBERS_AT_ONCE, lanes=1).run, misfit)


def _best_apart(points: Points, misfits: np.ndarray, count: int, apart: float) -> Points:
    """The best point, then the best of those that are not close to it, and so on."""
    chosen: list[np.ndarray] = []
    left = points[np.argsort(misfits, kind="stable")]
    left = left[: max(1, np.isfinite(misfits).sum())]
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[np.abs(left - left[0]).max(axis=1) > apart]
    return np.array(chosen)
