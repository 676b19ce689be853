"""`orbits`: the points of an orbit diagram, along one name."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray
from jaxtyping import Float

from ppjax.analysis.attractors.maxima import NUMBER, TIME, VALUE, last_maxima
from ppjax.analysis.attractors.request import (
    Timing,
    apply_settings,
    check_free,
    outcomes,
)
from ppjax.engine.setup.settings import Settings, takes_settings
from ppjax.engine.setup.support import ATTRACTORS
from ppjax.ensemble.sweep import Progress, sweep
from ppjax.errors import InputError, located, unknown, warn
from ppjax.files import PathLike, check_headings
from ppjax.model.arguments import Numbers, whole_number
from ppjax.model.model import Model
from ppjax.model.vocabulary import finite_number

MAX_KEPT = 100_000
MAXIMUM, SAMPLE, STEADY, DRIFTING, FAILED = "maximum", "sample", "steady", "drifting", "failed"
_COLUMNS = ("t", "kind", "status")


@takes_settings
def orbits(
    model: Model,
    vary: Mapping[str, Numbers],
    state: str | None = None,
    *,
    period: float | str | None = None,
    keep: int = 500,
    transient: float | None = None,
    out: PathLike | None = None,
    scheduler: object = None,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> xarray.Dataset:
    """Find a state's local maxima after the transient, for each value of one name.

    Maxima are located between steps. A tolerance bounds the error of the run that they are read
    from, as in `sweep`, but is not tested on each of them. It does bound the samples of a `period`.

    Args:
        model: from `load_model` or `Model`, without process noise.
        vary: one name, and its list of values.
        state: the state to follow. Default: the first. A field counts by its mean over space.
        period: take a sample at every whole period after the start, in place of the maxima. It is
            a length of time, or the name of a parameter.
        keep: how many points to keep of each run. If there are more, these are the last.

    The other arguments are those of `sweep`.

    Returns:
        A dataset of each `value` and its time `t`, along the name and `point`. The newest point is
        last, and a run with fewer points than others begins with NaN. Each run has its `status`,
        the `count` of points that it had, and a `kind`: "maximum", "sample" or "failed"; or
        "steady" if the state is at rest, or "drifting" if it moves without a maximum. For those
        two the count is 0, and the one point is the final value.

    Raises:
        InputError: unless exactly one name is varied, for an unknown state, or if no whole period
            ends after the transient.

    Example:
        >>> import ppjax as pp
        >>> wave = pp.Model({"n": "a * cos(t)"}, {"n": 0.0}, {"a": 1.0}, end=30, step=0.1)
        >>> pp.orbits(wave, {"a": [1, 2]})["value"].values.round(5)
        array([[1., 1.],
               [2., 2.]])
    """
    model, timing, others = apply_settings(model, transient, settings, ATTRACTORS)
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError("an orbit diagram runs along one name. Vary exactly one.")
    check_free(vary, ("value", "point", "kind", "count"))
    state = model.states[0] if state is None else state
    if state not in model.states:
        raise unknown("state", state, model.states)
    keep = whole_number("keep", keep, 1, MAX_KEPT)
    recorded: dict[str, Any]
    if period is None:
        recorded = {"reductions": {"maxima": last_maxima((model.states.index(state),), keep)}}
    else:
        period = _checked_period(model, period, vary)
        times, count = _whole_periods(timing, period, keep)
        recorded = {"times": times}
    result = sweep(
        model,
        vary,
        transient=timing.transient,
        out=out,
        scheduler=scheduler,
        progress=progress,
        **others,
        **recorded,
    )
    final = _of_state(result["final"], state, 1)
    failed = np.isnan(_of_state(result["mean"], state, 1))
    if period is None:
        record = result["maxima"].values[:, 0].astype(float)
        low, high = (_of_state(result[name], state, 1) for name in ("min", "max"))
        steady = high - low <= np.finfo(result.attrs["precision"]).eps ** 0.5 * np.abs(high)
        counts = np.where(steady, 0, np.nan_to_num(record[:, -1, NUMBER])).astype(int)
        kinds = np.select([failed, steady, counts == 0], [FAILED, STEADY, DRIFTING], MAXIMUM)
        ts, values = record[..., TIME], record[..., VALUE]
        ts[counts == 0], values[counts == 0] = np.nan, np.nan
        ts[counts == 0, -1], values[counts == 0, -1] = timing.end, final[counts == 0]
    else:
        values = _of_state(result["trajectory"], state, 2)
        ts = np.tile(times, (len(values), 1))
        counts, kinds = np.where(failed, 0, count), np.where(failed, FAILED, SAMPLE)
    ts[failed], values[failed] = np.nan, np.nan
    if cut := int((counts > keep).sum()):
        warn(
            f"{cut:,} members had more than {keep:,} points, and only their last {keep:,} are "
            f"kept. To have them all, raise keep (--keep) to {counts.max():,}."
        )
    (name,), used = vary, np.clip(counts.max(), 1, keep)
    found = outcomes(result).assign(
        value=((name, "point"), values[:, -used:]),
        t=((name, "point"), ts[:, -used:]),
        count=(name, counts),
        kind=(name, kinds),
    )
    return found.assign_attrs({"followed": state} | ({} if period is None else {"period": period}))


def orbit_headings(name: str, state: str) -> list[str]:
    """The table's headings. If the followed state's start is varied, that column says so."""
    headings = [f"{name}_start" if name == state else name, state, *_COLUMNS]
    check_headings(headings)
    return headings


def orbit_table(found: xarray.Dataset) -> dict[str, np.ndarray]:
    """A row for each point, and one without numbers for each member that failed."""
    (name,), listed = found["status"].dims, np.isfinite(found["value"].values)
    listed[:, -1] = True
    members = np.nonzero(listed)[0]
    columns = [found[name].values[members], *(found[k].values[listed] for k in ("value", "t"))]
    columns += [found[each].values[members] for each in ("kind", "status")]
    return dict(zip(orbit_headings(str(name), found.attrs["followed"]), columns, strict=True))


def _of_state(summary: xarray.DataArray, state: str, leading: int) -> Float[np.ndarray, "..."]:
    values = summary.sel(state=state).values.astype(float)
    return values.reshape(*values.shape[:leading], -1).mean(axis=-1)


def _checked_period(model: Model, period: float | str, vary: Mapping[str, Numbers]) -> float:
    with located("period"):
        if isinstance(period, str) and period in model.parameters:
            if period in vary:
                raise InputError(
                    f"all members are sampled at the same times, so {period} cannot be varied. "
                    "Use the maxima, or measure the model's time in periods."
                )
            period = model.values[period]
        if (length := finite_number(period)) <= 0:
            raise InputError(f"must be a length of time above 0, not {length:g}.")
    return length


def _whole_periods(
    timing: Timing, period: float, keep: int
) -> tuple[Float[np.ndarray, " time"], int]:
    """The ends of the last `keep` periods after the transient, and how many end there in all."""
    periods = (timing.end - timing.start) / period
    if periods > 2**53:
        raise InputError(f"period: {period:g} is too short to count in this run. Lengthen it.")
    first, last = math.ceil(timing.transient / period - 1e-9), math.floor(periods + 1e-9)
    if last < max(first, 1):
        raise InputError(
            f"period: no period of {period:g} ends between t = {timing.after:g} and "
            f"{timing.end:g}. Move the end, or shorten the transient."
        )
    numbers = np.arange(max(first, last + 1 - keep), last + 1)
    return np.minimum(timing.start + period * numbers, timing.end), last + 1 - first
