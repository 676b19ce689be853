"""Which steps a run keeps, and the values at the times that were asked for."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ppjax.engine.backend.cpu.fusion import apart
from ppjax.engine.backend.indexing import gather_rows, scatter_rows
from ppjax.engine.backend.members import Tile
from ppjax.engine.history.near import SAME_INSTANT
from ppjax.engine.schemes.grid import Clock, Grid
from ppjax.engine.schemes.interpolation import lagrange_weights
from ppjax.engine.schemes.pieces import Pieces, unmarked
from ppjax.engine.setup.plan import Plan, Schedule
from ppjax.errors import InputError, shorten
from ppjax.model.arguments import Numbers

MAX_KEPT_NUMBERS = 250_000_000

# A time this close to a step, in steps, is that step.
_SNAP = 1e-9

Steps = Float[Array, "step state *space member"]


class Kept(eqx.Module):
    """Where the time loop stores steps: `width` of them from each of `firsts`, or else all."""

    firsts: Int[Array, "time #member"] | None
    width: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def slots(self, numbers: Int[Array, " step"]) -> Int[Array, " step"]:
        """For one member. A step that is not kept gets a slot beyond the last."""
        if self.firsts is None:
            return numbers - 1
        after = jnp.searchsorted(self.firsts, numbers, "right", method="scan_unrolled")
        time = after.astype("int32") - 1
        offset = numbers - self.firsts[jnp.maximum(time, 0)]
        beyond = self.size + jnp.arange(len(numbers), dtype="int32")
        return jnp.where((time >= 0) & (offset < self.width), time * self.width + offset, beyond)

    def numbers(self) -> Int[Array, "slot #member"]:
        """The step that each slot is for."""
        if self.firsts is None:
            return jnp.arange(1, self.size + 1, dtype="int32")[:, None]
        offsets = jnp.arange(self.width, dtype="int32")[:, None]
        return (self.firsts[:, None] + offsets).reshape(self.size, -1)

    def stored(self, buffer: Steps, done: Int[Array, ""], states: Steps, tile: Tile) -> Steps:
        if self.firsts is None:
            return lax.dynamic_update_slice_in_dim(buffer, states, done, 0)
        return scatter_rows(buffer, self._slots_after(done, len(states)), states, tile.whole)

    def fetched(self, buffer: Steps, done: Int[Array, ""], count: int) -> Steps:
        """The transpose of `stored`, for `count` steps."""
        if not self.size:
            return buffer
        return gather_rows(buffer, self._slots_after(done, count))

    def _slots_after(self, done: Int[Array, ""], count: int) -> Int[Array, "step #member"]:
        numbers = done + jnp.arange(1, count + 1, dtype=done.dtype)
        if self.firsts is None:
            return self.slots(numbers)[:, None]
        return jax.vmap(lambda own: own.slots(numbers), -1, -1)(self)


class Stencils(NamedTuple):
    """ys[k] = sum_j weights[k, j] * (the state after step numbers[k, j])."""

    numbers: Int[Array, "time stencil"]
    weights: Float[Array, "time stencil"] | None
    # Each time, in steps after its stencil's first.
    positions: Float[Array, " time"] | None
    kept: Kept

    def values(
        self, initial: Array, final: Array, buffer: Array
    ) -> Float[Array, "time state *space"]:
        if not self.kept.size:
            return jnp.broadcast_to(final, (len(self.numbers), *final.shape))
        slots = self.kept.slots(self.numbers.ravel()).reshape(self.numbers.shape)
        axes = range(2, 2 + initial.ndim)
        ys = buffer.at[apart(slots)].get(mode="clip")
        rows, ys = ys, ys[:, :, : len(initial)]
        ys = jnp.where(jnp.expand_dims(self.numbers == 0, axes), initial, ys)
        if self.weights is None:
            return ys[:, 0]
        weights = jnp.unstack(jnp.expand_dims(apart(self.weights), axes), axis=1)
        first, *rest = (w * y for w, y in zip(weights, jnp.unstack(ys, axis=1), strict=True))
        smooth = apart(sum(rest, first))
        return smooth if rows.shape == ys.shape else self._near_events(ys, rows, smooth)

    def _near_events(self, ys: Array, rows: Array, smooth: Array) -> Array:
        """A polynomial through a kink or a jump is wrong at the first order, or worse."""
        assert self.positions is not None
        step = jnp.clip(jnp.ceil(self.positions - SAME_INSTANT), 1, ys.shape[1] - 1)
        times, index = jnp.arange(len(ys)), step.astype(jnp.int32)
        pieces = Pieces.of(ys[times, index - 1], ys[times, index], unmarked(rows[times, index])[1])
        straight = pieces.at(jnp.expand_dims(self.positions - step + 1, range(1, smooth.ndim)))
        return jnp.where((rows[:, 1:, -1:] > 0).any(axis=1), straight, smooth)


class Output(eqx.Module):
    """The times that were asked for. Nothing here depends on the step, unless `steps` is given."""

    ts: Float[np.ndarray | Array, " time"]
    # Since the start; apart from `ts`, because float32 would lose it in a calendar year.
    elapsed: Float[np.ndarray | Array, " time"]
    # The steps, where every time lies on one.
    steps: Int[ArrayLike, " time"] | None
    in_range: Bool[ArrayLike, ""]
    width: int = eqx.field(static=True)
    ordered: bool = eqx.field(static=True)
    only_the_end: bool = eqx.field(static=True, default=False)

    def slots(self, schedule: Schedule) -> int:
        """How many steps the loop stores."""
        count = 0 if self.only_the_end else np.size(self.ts) * self.width
        return schedule.steps if 2 * count > schedule.steps else count

    def stencils(self, clock: Clock, schedule: Schedule) -> Stencils:
        """For one member. Lagrange interpolation on the steps of one level, of order `width`."""
        weights = positions = None
        if self.steps is not None:
            firsts = jnp.asarray(self.steps)
        else:
            elapsed, top = jnp.asarray(self.elapsed, clock.step.dtype), clock.last
            if clock.grading.levels:
                level = clock.level_at(elapsed)
                clock = clock.at_level(level)
                top = jnp.where(level > 0, clock.grading.length, clock.last - clock.base)
            position = elapsed / clock.step - clock.offset
            first = jnp.floor(position).astype(jnp.int32) - (self.width // 2 - 1)
            first = jnp.maximum(jnp.minimum(first, top + 1 - self.width), 0)
            positions = position - first.astype(position.dtype)
            weights = jnp.stack(lagrange_weights(positions, self.width), 1)
            firsts = clock.base + first
        size = self.slots(schedule)
        listed = (
            None if size in (0, schedule.steps) else firsts if self.ordered else jnp.sort(firsts)
        )
        numbers = firsts[:, None] + jnp.arange(self.width, dtype="int32")
        return Stencils(numbers, weights, positions, Kept(listed, self.width, size))

    def padded(self, count: int) -> "Output":
        """With the last time repeated, up to `count` times."""

        def longer(array: Any) -> Any:
            return None if array is None else np.pad(array, (0, count - len(array)), mode="edge")

        arrays = {name: longer(getattr(self, name)) for name in ("ts", "elapsed", "steps")}
        return dataclasses.replace(self, **arrays)


def plan_output(
    plan: Plan, times: Numbers | None, every: int | None, state_size: int, any_times: bool = False
) -> Output:
    """Every `every`-th step of the plan's grid and the last, or `times`.

    With `any_times`, no use is made of their lying on steps, so others share the program.
    """
    grid, steps = plan.grid, None
    if times is not None and every is not None:
        raise InputError("give times or every, not both.")
    on_grid = plan.tolerance is None and not plan.method.graded
    width = min(plan.stencil, plan.steps + 1) if on_grid else plan.stencil
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
        traced = jnp.atleast_1d(jnp.asarray(times, float))
        if traced.ndim != 1:
            raise InputError("times: must be a flat list of one or more numbers.")
        in_range = _inside(grid, traced, traced.dtype).all()
        return Output(traced, traced - grid.start, None, in_range, width, ordered=False)
    if times is None:
        if every is not None and (not isinstance(every, numbers.Integral) or every < 1):
            raise InputError(f"every: must be a whole number of 1 or more, not {shorten(every)}.")
        _check_size(math.ceil(grid.steps / (every or 1)) + 1, state_size)
        steps = np.append(np.arange(0, grid.steps, min(every or 1, grid.steps)), grid.steps)
        ts, elapsed = grid.times(steps), steps * grid.step
    else:
        ts = _checked_times(grid, times)
        _check_size(len(ts), state_size)
        elapsed = np.clip(ts - grid.start, 0, grid.span)
        if not any_times and np.all(
            np.abs(elapsed / grid.step - np.rint(elapsed / grid.step)) < _SNAP
        ):
            steps = np.rint(elapsed / grid.step)
    ordered = bool(np.all(np.diff(ts) >= 0))
    only_the_end = steps is not None and bool(np.all(steps == grid.steps))
    if steps is not None and (on_grid or only_the_end):
        return Output(
            ts,
            elapsed,
            (steps * plan.substeps).astype(np.int32),
            np.True_,
            1,
            ordered,
            only_the_end,
        )
    return Output(ts, elapsed, None, np.True_, width, ordered)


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
