"""Which steps a run keeps, and the values at the times that were asked for."""

import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ppjax.engine.loop.run import Outcome, Picks
from ppjax.engine.schemes.grid import Grid, Schedule
from ppjax.errors import InputError, shorten
from ppjax.model.arguments import Numbers

MAX_KEPT_NUMBERS = 250_000_000

_STENCIL = 4
# A time this close to a step, in steps, is that step.
_SNAP = 1e-9


class Output(eqx.Module):
    """ys[k] = sum_j weights[k, j] * (the state at places[k, j])."""

    ts: Float[ArrayLike, " time"]
    weights: Float[ArrayLike, "time stencil"] | None
    picks: Any
    # Positions among the initial state, the final one, and then the kept ones.
    places: Int[ArrayLike, "time stencil"]
    in_range: Bool[ArrayLike, ""]

    def values(self, initial: Array, outcome: Outcome) -> Float[Array, "time state *space"]:
        kept = outcome.kept.reshape(-1, *initial.shape)
        ys = jnp.concatenate([initial[None], outcome.final[None], kept])[self.places]
        if self.weights is None:
            return ys[:, 0]
        weights = jnp.asarray(self.weights, ys.dtype)
        return jnp.sum(jnp.expand_dims(weights, range(2, ys.ndim)) * ys, axis=1)


def plan_output(
    grid: Grid, schedule: Schedule, times: Numbers | None, every: int | None, state_size: int
) -> Output:
    """Every `every`-th step and the last, or `times`, by cubic interpolation between steps."""
    if times is not None and every is not None:
        raise InputError("give times or every, not both.")
    if times is None:
        if every is not None and (not isinstance(every, numbers.Integral) or every < 1):
            raise InputError(f"every: must be a whole number of 1 or more, not {shorten(every)}.")
        _check_size(math.ceil(grid.steps / (every or 1)) + 1, state_size)
        steps = np.append(np.arange(0, grid.steps, min(every or 1, grid.steps)), grid.steps)
        return _on_steps(grid, schedule, grid.times(steps), steps[:, None], None)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
        return _traced(grid, schedule, jnp.atleast_1d(jnp.asarray(times, float)))
    ts = _checked_times(grid, times)
    _check_size(len(ts), state_size)
    position = np.clip((ts - grid.start) / grid.step, 0, grid.steps)
    if np.all(np.abs(position - np.rint(position)) < _SNAP):
        return _on_steps(grid, schedule, ts, np.rint(position).astype(int)[:, None], None)
    return _on_steps(grid, schedule, ts, *_stencil(position, grid.steps, np))


def _check_size(count: int, state_size: int) -> None:
    if count * state_size > MAX_KEPT_NUMBERS:
        raise InputError(
            f"keeping {count:,} times of {state_size:,} numbers passes the limit of "
            f"{MAX_KEPT_NUMBERS:,}. Keep fewer, with every (--every) or times (--times)."
        )


def _checked_times(grid: Grid, times: Numbers) -> Float[np.ndarray, " time"]:
    try:
        ts = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        raise InputError(f"times: must be numbers, not {shorten(times)}.") from None
    if ts.ndim != 1 or not ts.size:
        raise InputError("times: must be a flat list of one or more numbers.")
    outside = ts[~_inside(grid, ts, np.asarray(times).dtype)]
    if outside.size:
        raise InputError(
            f"times: {outside[0]:g} is outside the run, {grid.start:g} to {grid.end:g}. "
            "Move the end, or drop that time."
        )
    return ts


def _inside(grid: Grid, ts: Any, dtype: Any) -> Any:
    eps = np.finfo(dtype if np.issubdtype(dtype, np.floating) else float).eps
    slack = 4 * float(eps) * max(abs(grid.start), abs(grid.end))
    return (ts >= grid.start - slack) & (ts <= grid.end + slack)


def _stencil(position: Any, last: int, library: Any) -> tuple[Any, Any]:
    """The steps around each position, and their Lagrange weights. Order 4."""
    size = min(_STENCIL, last + 1)
    first = library.clip(library.floor(position) - 1, 0, last + 1 - size)
    u = position - first
    weights = [math.prod((u - k) / (j - k) for k in range(size) if k != j) for j in range(size)]
    steps = [first.astype("int32") + j for j in range(size)]
    return library.stack(steps, axis=1), library.stack(weights, axis=1)


def _on_steps(
    grid: Grid, schedule: Schedule, ts: np.ndarray, steps: np.ndarray, weights: np.ndarray | None
) -> Output:
    # The first and the last state are at hand anyway, at places 0 and 1.
    inner = np.sort(steps[(steps > 0) & (steps < grid.steps)])
    inner = inner[np.diff(inner, prepend=0) > 0]
    chunk, offset = np.divmod(inner - 1, schedule.chunk)
    rank = np.arange(len(inner)) - np.searchsorted(chunk, chunk)
    width = int(rank.max(initial=-1)) + 1
    picks: Any = None
    if 2 * width > schedule.chunk:
        places = steps + 1
    else:
        picks = np.zeros((schedule.chunks, width), np.int32)
        picks[chunk, rank] = offset
        places = np.append(chunk * width + rank + 2, 0)[np.searchsorted(inner, steps)]
    places = np.select([steps == 0, steps == grid.steps], [0, 1], places).astype(np.int32)
    return Output(ts, weights, picks, places, np.True_)


def _traced(grid: Grid, schedule: Schedule, ts: Float[Array, " time"]) -> Output:
    if ts.ndim != 1:
        raise InputError("times: must be a flat list of one or more numbers.")
    steps, weights = _stencil((ts - grid.start) / grid.step, grid.steps, jnp)
    picks: Picks = None
    places = steps + 1
    if 2 * steps.size <= schedule.chunk:
        # Any chunk may hold any of the times.
        chunk, offset = jnp.divmod(steps - 1, schedule.chunk)
        picks = jnp.broadcast_to(offset.ravel(), (schedule.chunks, steps.size))
        places = chunk * steps.size + jnp.arange(steps.size, dtype="int32").reshape(steps.shape) + 2
    in_range = _inside(grid, ts, ts.dtype).all()
    return Output(ts, weights, picks, jnp.where(steps == 0, 0, places), in_range)
