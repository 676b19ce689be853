"""What is gathered along a run, and never fed back into it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ppjax.engine.backend.cpu.fusion import one_loop
from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Row, Rows
from ppjax.engine.parts.events import Events
from ppjax.engine.reductions import Reduction, WindowFold, is_by_state
from ppjax.engine.schemes.grid import RATIO, Clock
from ppjax.engine.schemes.pieces import Marks, Pieces, unmarked
from ppjax.engine.schemes.window import NODES, REACH, Window
from ppjax.engine.setup.problem import Problem

# No step in a level this far down, or further, lies on the grid of full steps.
_DEEPEST_ON_GRID = 4


class Monitor(NamedTuple):
    # The least value of any state, or of each if they are packed; NaN once any has not been finite.
    lowest: Row
    # With noise, the same over the values that are numbers, to tell why a run failed.
    lowest_finite: Row | None
    reduced: tuple[PyTree, ...]


def start_monitor(problem: Problem, y: Rows) -> Monitor:
    width, dtype = y[0].shape[-1], problem.program.dtype
    numbers = jnp.zeros((1, 1), jnp.int32)
    times = jnp.full((1, 1), problem.clock.start, dtype)
    reduced = []
    for reduction in problem.program.reductions:
        if isinstance(reduction, WindowFold):
            reduced.append(
                reduction.start(y.stacked(), problem.transient == 0, problem.clock.start)
            )
        else:
            start = functools.partial(_start, reduction)
            reduced.append(each_member(start, width, _parts(reduction, y)))
    first = lax.stop_gradient(y.arrays[0])
    monitor = Monitor(first, first if problem.definition.noisy else None, tuple(reduced))
    return _observe(problem, monitor, numbers, numbers == 0, times, [y])


def observe_block(
    problem: Problem, monitor: Monitor, numbers: Int[Array, "step 1"], states: Sequence[Rows]
) -> Monitor:
    clock, grading = problem.clock, problem.program.grading
    # Folds over steps see equally spaced ones: of a graded start, those on the full steps' grid.
    level = jnp.minimum((grading.steps - clock.base) // grading.length, _DEEPEST_ON_GRID)
    parts = jnp.asarray([RATIO**k for k in range(_DEEPEST_ON_GRID + 1)], jnp.int32)[level]
    full, rest = numbers, jnp.zeros_like(numbers)
    if grading.levels:
        full, rest = jnp.divmod(numbers - clock.base + grading.lead, parts)
    counts = (rest == 0) & (numbers <= clock.last)
    return _observe(problem, monitor, full, counts, clock.times(numbers), states)


def observe_stretch(
    problem: Problem, monitor: Monitor, done: Int[Array, ""], states: Float[Array, "step ..."]
) -> Monitor:
    """`states` are those of the stretch after `done` steps, laid out as in a `Window`."""
    reduced = list(monitor.reduced)
    for whole_run in (False, True):
        folds = {
            position: fold
            for position, fold in enumerate(problem.program.reductions)
            if isinstance(fold, WindowFold) and fold.whole_run == whole_run
        }
        if not folds:
            continue
        window = _window(problem.clock, done, states, 0 if whole_run else problem.transient)
        if problem.parts_of(Events):
            ys, marks = unmarked(states)
            steps, own = slice(NODES, -REACH), slice(NODES - 1, -REACH - 1)
            pieces = Pieces.of(ys[own], ys[steps], Marks(*(part[steps] for part in marks)))
            window = window._replace(states=ys, pieces=pieces)

        def update(values: dict, window: Window = window, folds: dict = folds) -> dict:
            return {at: fold.update(values[at], window) for at, fold in folds.items()}

        values = {position: reduced[position] for position in folds}
        if problem.branches:
            values = lax.cond((window.low <= window.high).any(), update, lambda same: same, values)
        else:
            values = update(values)
        for position, value in values.items():
            reduced[position] = value
    return monitor._replace(reduced=tuple(reduced))


def finish(reduction: Reduction | WindowFold, values: PyTree, like: Array) -> Array:
    """One member's result, from its entry in `reduced`. `like` has the shape of its states."""
    if isinstance(reduction, WindowFold):
        return reduction.finish(values)
    results = [jnp.asarray(reduction.finish(value)) for value in values]
    return jnp.stack(results).reshape(like.shape) if is_by_state(reduction) else results[0]


def _window(clock: Clock, done: Array, states: Array, transient: Array | float) -> Window:
    length, dtype = len(states) - NODES - REACH, states.dtype
    left, elapsed = clock.last - done, clock.elapsed(done)
    high = jnp.clip(left, 0, length).astype(dtype)
    low = jnp.maximum((transient - elapsed) / clock.step, 0)
    # A transient as long as the run still leaves an instant to average over.
    instant = jnp.finfo(dtype).eps ** 0.5
    low = jnp.where(left <= length, jnp.minimum(low, high - instant), low)
    # A graded start's first level is too coarse for t^order, and too short to matter.
    skipped = (left <= 0) | ((done == 0) & (clock.grading.levels > 0))
    low = jnp.where(skipped, length + 1, jnp.minimum(low, length + 1))
    earliest = jnp.where(done == 0, 0, 1 - NODES).astype(jnp.int32)
    return Window(states, low, high, earliest, clock.start + elapsed, clock.step)


def _observe(
    problem: Problem,
    monitor: Monitor,
    full_steps: Int[Array, "step #member"],
    counts: Bool[Array, "step #member"],
    times: Float[Array, "step #member"],
    states: Sequence[Rows],
) -> Monitor:
    @one_loop
    def observed(lows: PyTree, values: dict[int, PyTree]) -> tuple[PyTree, dict[int, PyTree]]:
        total = jnp.zeros_like(lows[0])
        for row in lax.stop_gradient([row for y in states for row in y.arrays]):
            lows, total = jax.tree.map(functools.partial(_lower, row), lows), total + row
        for position, fold in folds.items():
            counted = counts if fold.whole_run else counts & (full_steps >= problem.first_reduced)
            parts = [_parts(fold, y) for y in states]
            arguments = (counted, times, values[position], parts)
            values[position] = each_member(functools.partial(_fold, fold), width, *arguments)
        # Zero while all is finite: cheaper than a test of every value.
        return (lows[0] + (total - total), lows[1]), values

    width, reductions = monitor.lowest.shape[-1], problem.program.reductions
    folds = {at: fold for at, fold in enumerate(reductions) if isinstance(fold, Reduction)}
    before = {position: monitor.reduced[position] for position in folds}
    lows, after = observed(lax.stop_gradient((monitor.lowest, monitor.lowest_finite)), before)
    reduced = tuple(after.get(position, value) for position, value in enumerate(monitor.reduced))
    return monitor._replace(lowest=lows[0], lowest_finite=lows[1], reduced=reduced)


def _lower(row: Row, lowest: Row) -> Row:
    return jnp.where(row < lowest, row, lowest)


def _parts(reduction: Reduction, y: Rows) -> list[Array]:
    return list(y.arrays) if is_by_state(reduction) else [y.stacked()]


def _start(reduction: Reduction, parts: Sequence[Array]) -> list[PyTree]:
    values = [reduction.start(y) for y in parts]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, parts[0].dtype), values)


def _fold(
    reduction: Reduction, counts: Array, times: Array, values: PyTree, states: Sequence[PyTree]
) -> PyTree:
    for counted, t, parts in zip(counts, times, states, strict=True):
        updated = [reduction.update(value, t, y) for value, y in zip(values, parts, strict=True)]
        values = jax.tree.map(functools.partial(_choose, counted), updated, values)
    return values


def _choose(condition: Array, new: Array, old: Array) -> Array:
    return jnp.where(condition, jnp.asarray(new, old.dtype), old)
