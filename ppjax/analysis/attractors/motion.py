"""What kind of motion each run has settled into, from what was recorded of it.

The time after the transient is cut in two halves. A run has settled if its range is the same in
both. It is then on a cycle if its maxima repeat, and irregular if they are many and do not.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, Bool, Float

from ppjax.analysis.attractors.maxima import TIME, VALUE, last_maxima
from ppjax.analysis.attractors.request import Timing
from ppjax.engine.reductions import Reduction
from ppjax.engine.status import DOUBTS

_MAXIMA_KEPT = 32
_FEWEST_IRREGULAR, _LAST_COMPARED, _LONGEST_TREND = 16, 12, 8
# The ranges of two stretches of one chaotic run differ by less than this share.
_IRREGULAR_DRIFT = 0.25
# Even a power as low as 0.01 falls by more than this from one half to the next.
SHRINKS = 0.999
# A change of one tolerance between the halves leaves about this many to come under a power law.
SLACK = 5

ByState = Float[np.ndarray, "member state"]
Members = Bool[np.ndarray, " member"]
Halves = Float[np.ndarray, "member half state"]
# Each state's least and greatest value so far, in each half.
Ranges = list[tuple[Array, Array]]


class Motion(NamedTuple):
    final: ByState
    # Where the run is heading, if it slows down as a power of time does; else NaN.
    limit: ByState
    # In each half, at the steps.
    lows: Halves
    highs: Halves
    # After the transient, and between the steps if the method is of high order.
    low: ByState
    high: ByState
    mean: ByState
    # What a difference in each state is measured against.
    scale: ByState
    # The change of range between the halves, as a share of the scale.
    drift: Float[np.ndarray, " member"]
    # NaN unless the run is on a cycle.
    period: Float[np.ndarray, " member"]
    irregular: Members
    at_rest: Members
    # Whether its status says that the step was too long.
    doubtful: Members


def recording(states: int, timing: Timing) -> dict[str, Any]:
    """The arguments of a sweep that records what `judge_motion` needs."""
    maxima = last_maxima(tuple(range(states)), _MAXIMA_KEPT)
    return {
        "reductions": {"halves": _halves((timing.after + timing.end) / 2), "maxima": maxima},
        "times": timing.start + (timing.end - timing.start) * np.array([0.25, 0.5]),
        "transient": timing.transient,
    }


def rounding(precision: str) -> float:
    """The share of a state by which a run at rest may differ from its equilibrium."""
    return max(1e-6, float(np.finfo(precision).eps) ** 0.5)


@functools.lru_cache(maxsize=64)
def _halves(middle: float) -> Reduction:
    def start(y: Array) -> Ranges:
        return [(jnp.full_like(y, jnp.inf), jnp.full_like(y, -jnp.inf))] * 2

    def update(value: Ranges, t: Array, y: Array) -> Ranges:
        return [
            (jnp.where(inside & (y < low), y, low), jnp.where(inside & (y > high), y, high))
            for inside, (low, high) in zip((t < middle, t >= middle), value, strict=True)
        ]

    return Reduction(start, update, lambda value: jnp.stack([jnp.stack(half) for half in value]))


@np.errstate(all="ignore")
def judge_motion(
    result: xarray.Dataset, typical: Float[np.ndarray, " state"], tolerance: float
) -> Motion:
    """Judge a sweep's members, in a row. `typical` is the size of each state's starts."""

    def flat(name: str) -> np.ndarray:
        values = result[name].values.astype(float)
        return values.reshape(-1, *values.shape[result["status"].ndim :])

    lows, highs = np.moveaxis(flat("halves"), 2, 0)
    final, maxima, noise = flat("final"), flat("maxima"), rounding(result.attrs["precision"])
    ranges, sizes = highs - lows, np.maximum(np.abs(lows), np.abs(highs))
    spread = highs.max(axis=1) - lows.min(axis=1)
    still = spread <= noise * sizes[:, 1]
    fading = sizes[:, 1] < SHRINKS * sizes[:, 0]
    creeping = (spread <= tolerance * sizes[:, 1]) & (ranges[:, 1] < ranges[:, 0] * (1 - tolerance))
    moving = ~(still | creeping | (fading & (sizes[:, 1] <= tolerance * typical)))
    scale = np.where(moving, ranges[:, 1], np.maximum(sizes[:, 1], typical))
    change = np.maximum(np.ptp(lows, axis=1), np.ptp(highs, axis=1))
    drift = np.where(moving, change / scale, 0).max(axis=1)
    period, irregular = _rhythm(maxima, moving, scale, highs[:, 1], result.attrs["end"], tolerance)
    earlier = flat("trajectory")
    return Motion(
        final=final,
        limit=_aitken(earlier[:, 0], earlier[:, 1], final),
        lows=lows,
        highs=highs,
        low=flat("min"),
        high=flat("max"),
        mean=flat("mean"),
        scale=scale,
        drift=drift,
        period=np.where(drift <= tolerance, period, np.nan),
        irregular=irregular & (drift <= _IRREGULAR_DRIFT),
        at_rest=(still | (fading & (sizes[:, 1] <= noise * typical))).all(axis=1),
        doubtful=np.isin(flat("status"), DOUBTS),
    )


def _aitken(first: ByState, second: ByState, third: ByState) -> ByState:
    """The limit of y = limit + c t^-a from its values at T/4, T/2 and T. Exact for any a > 0."""
    ratio = (third - second) / (second - first)
    limit = np.where(np.abs(ratio) < 1, third + (third - second) * ratio / (1 - ratio), np.nan)
    return np.where(np.isclose(third, second, rtol=1e-9, atol=0), third, limit)


def _rhythm(
    maxima: Float[np.ndarray, "member state maximum column"],
    moving: Bool[np.ndarray, "member state"],
    scale: ByState,
    top: ByState,
    end: float,
    tolerance: float,
) -> tuple[Float[np.ndarray, " member"], Members]:
    """Each run's period, or NaN; and whether it is irregular. `top` is of the later half."""
    times, values = maxima[..., TIME], maxima[..., VALUE] / scale[..., None]
    largest, silence = functools.partial(np.fmax.reduce, axis=-1), end - times[..., -1]
    periods = _periods(times, values, _MAXIMA_KEPT, tolerance)
    # Repeating since chaos ended, or not any more, is not yet the run's whole story.
    repeats = moving & (largest(values) >= top / scale - tolerance) & (silence < 1.5 * periods)
    period = largest(np.where(repeats, periods, np.nan))
    lately = np.where(moving, _periods(times, values, _LAST_COMPARED, tolerance), np.nan)
    # A state with many maxima in each cycle may have too short a record to show it.
    span = times[..., -1] - np.fmin.reduce(times, axis=-1)
    is_full = np.isfinite(times[..., 0])
    judged = moving & ~(is_full & (span < 2.5 * largest(lately)[:, None]))
    turns = period[:, None] / periods
    in_step = (~repeats | (np.abs(turns - np.rint(turns)) <= tolerance * turns)).all(axis=1)
    agreed = (repeats | ~judged).all(axis=1)

    many = np.isfinite(times[..., -_FEWEST_IRREGULAR])
    goes_on = silence <= 3 * largest(np.diff(times))
    erratic = judged & many & goes_on & np.isnan(lately) & ~_trending(values)
    irregular = erratic.any(axis=1) | (agreed & ~in_step)
    return np.where(agreed & in_step, period, np.nan), irregular


def _periods(times: np.ndarray, values: np.ndarray, compared: int, tolerance: float) -> ByState:
    """The shortest time after which the last maxima come again, as high and as far apart."""
    periods = np.full(times.shape[:2], np.nan)
    for lag in range(_MAXIMA_KEPT // 2, 0, -1):
        rises, gaps = ((x[..., lag:] - x[..., :-lag])[..., -compared:] for x in (values, times))
        enough = np.isfinite(times[..., -lag - max(lag, 2)])
        latest = gaps[..., -1:]
        differs = (np.abs(rises) > tolerance) | (np.abs(gaps - latest) > SLACK * tolerance * latest)
        periods = np.where(enough & ~differs.any(axis=-1), latest[..., 0], periods)
    return periods


def _trending(values: np.ndarray) -> Bool[np.ndarray, "member state"]:
    """Whether the maxima only grow or only shrink from one cycle to the next."""
    rises = (values[..., lag:] - values[..., :-lag] for lag in range(1, _LONGEST_TREND + 1))
    return np.any([~((rise > 0).any(axis=-1) & (rise < 0).any(axis=-1)) for rise in rises], axis=0)
