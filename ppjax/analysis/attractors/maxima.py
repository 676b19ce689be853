"""The last local maxima of a run, recorded as it goes.

A maximum is a step that is above its neighbours. It is then located on the polynomial through the
seven steps around it, which is of order 7 in its value and 6 in its time. Beside a pulse or a
switch it is the highest corner of the straight pieces, of order 2.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ppjax.engine.backend.cpu.fusion import NARROWEST_JOINED, one_loop
from ppjax.engine.backend.indexing import scatter_rows
from ppjax.engine.reductions import Recorder, WindowFold
from ppjax.engine.schemes.window import NODES, REACH, Window, summit

# The columns of a record.
NUMBER, TIME, VALUE = range(3)
# Maxima closer than this many steps are not resolved anyway, so the highest stands for them.
_GROUP = 4
# A rise of fewer roundings than this is noise on a steady state.
_NOISE = 64
# More than a window has groups, so that none of its maxima overwrites another.
_FEWEST_ROWS = 33

Series = Float[Array, "series member"]
Grouped = Float[Array, "group series member"]


class Tally(NamedTuple):
    found: Series
    # The time of the latest maximum, and the least value since.
    latest: Series
    trough: Series


class Ring(NamedTuple):
    # For each series: times and values, with maximum k, from 0, in row k modulo the rows.
    rows: tuple[Float[Array, "row 2 member"], ...]
    tally: Tally
    # The end of the transient, once it has been seen.
    since: Float[Array, " member"]
    # Those of the steps that lead the next window.
    corners: Float[Array, "step 2 series member"]


class Candidates(NamedTuple):
    # Minus infinity in a group that has no maximum.
    time: Grouped
    value: Grouped
    # The least of the steps just before it, of those just after it, and of its group.
    before: Grouped
    after: Grouped
    least: Grouped


@functools.lru_cache(maxsize=64)  # The same request is then the same compiled program.
def last_maxima(states: tuple[int, ...], keep: int) -> Recorder:
    """Record (state, keep, column): the newest last, after rows of NaN if there are too few.

    A field counts by its mean over space. The last three steps are too late to hold a maximum.
    """
    start, update = functools.partial(_start, states, keep), functools.partial(_update, states)
    label = f"the last {keep} maxima of the states {states}"
    fold = WindowFold(start, update, functools.partial(_finish, keep))
    return Recorder.of(label, (len(states), keep, 3), fold)


def _start(states: tuple[int, ...], keep: int, y: Array, counted: Array, t: float) -> Ring:
    def full(value: float, *leading: int) -> Array:
        return jnp.full((*leading, len(states), y.shape[-1]), value, y.dtype)

    rows = (jnp.zeros((max(keep, _FEWEST_ROWS), 2, y.shape[-1]), y.dtype),) * len(states)
    tally = Tally(full(0), full(-jnp.inf), full(jnp.inf))
    return Ring(rows, tally, full(jnp.inf)[0], full(-jnp.inf, NODES, 2))


def _update(states: tuple[int, ...], ring: Ring, window: Window) -> Ring:
    begins = window.time_at_zero + window.low * window.step
    since = jnp.where(window.low <= window.high, jnp.minimum(ring.since, begins), ring.since)
    corners = None
    if window.pieces is not None:
        corners = jnp.concatenate([ring.corners, _corners(states, window)])
        ring = ring._replace(corners=corners[-NODES:])
    candidates = _candidates(_series(states, window.states), corners, window)
    tally, numbers = lax.scan(functools.partial(_count, since, window.step), ring.tally, candidates)
    room = len(ring.rows[0])
    assert len(numbers) <= room
    beyond = room + lax.broadcasted_iota("int32", numbers.shape, 0)
    places = jnp.where(numbers < 0, beyond, numbers.astype(jnp.int32) % room)
    new = jnp.stack([candidates.time, candidates.value], 1)
    # A narrow loop is compiled whole, and then cannot hold a scatter.
    narrow = new.shape[-1] < NARROWEST_JOINED
    rows = [scatter_rows(x, places[:, k], new[:, :, k], narrow) for k, x in enumerate(ring.rows)]
    return Ring(tuple(rows), tally, since, ring.corners)


def _series(states: tuple[int, ...], steps: Array) -> Float[Array, "step series member"]:
    chosen = jnp.stack([steps[:, state] for state in states], 1)
    return chosen.mean(axis=tuple(range(2, chosen.ndim - 1))) if chosen.ndim > 3 else chosen


def _corners(states: tuple[int, ...], window: Window) -> Float[Array, "step 2 series member"]:
    """The time and value of each step's higher corner. Minus infinity if it has no event."""
    assert window.pieces is not None
    begins, ends, before, after = (part[1] for part in window.pieces)
    first, last = (_series((0,), place) for place in (begins, ends))
    before, after = _series(states, before), _series(states, after)
    position = lax.broadcasted_iota(first.dtype, first.shape, 0)
    time = window.time_at_zero + window.step * (position + jnp.where(before >= after, first, last))
    happened = (last > 0) | (before != after)
    return jnp.stack([time, jnp.where(happened, jnp.maximum(before, after), -jnp.inf)], 1)


@one_loop
def _candidates(series: Array, corners: Array | None, window: Window) -> Candidates:
    """Each group's highest peak, from position 1 - REACH on: those have all their nodes by now."""
    groups, first = window.length // _GROUP, 1 - REACH

    def shifted(steps: Array, offset: int) -> Grouped:
        return steps[NODES - 1 + first + offset :: _GROUP][:groups]

    own = [shifted(series, offset) for offset in range(_GROUP)]
    origin = first + _GROUP * lax.broadcasted_iota(series.dtype, own[0].shape, 0)
    earliest = window.earliest.astype(series.dtype)
    best, place = jnp.full_like(origin, -jnp.inf), jnp.zeros_like(origin)
    for offset, y in enumerate(own):
        inside = (origin + offset - REACH >= earliest) & (origin + offset + REACH <= window.high)
        is_peak = (y >= shifted(series, offset - 1)) & (y > shifted(series, offset + 1))
        better = inside & is_peak & (y > best)
        best, place = jnp.where(better, y, best), jnp.where(better, offset, place)

    def beside(steps: Array, lag: int) -> Grouped:
        chosen = shifted(steps, lag)
        for offset in range(1, _GROUP):
            chosen = jnp.where(place == offset, shifted(steps, offset + lag), chosen)
        return chosen

    @one_loop
    def around(best: Grouped, place: Grouped) -> tuple[list[Grouped], Grouped, Grouped]:
        return [beside(series, lag) for lag in range(-REACH, REACH + 1)], best, place

    nodes, best, place = around(best, place)
    at_step = window.time_at_zero + window.step * (origin + place)
    zero = jnp.zeros_like(origin)
    u, value = summit(nodes, zero, zero - 1, zero + 1)
    time = at_step + window.step * u
    if corners is not None:
        heights = {lag: beside(corners[:, 1], lag) for lag in range(1 - REACH, REACH + 1)}
        rough = functools.reduce(jnp.maximum, heights.values()) > -jnp.inf
        time, value = jnp.where(rough, at_step, time), jnp.where(rough, best, value)
        for lag in (0, 1):
            higher = heights[lag] > value
            time = jnp.where(higher, beside(corners[:, 0], lag), time)
            value = jnp.where(higher, heights[lag], value)
    lows = (functools.reduce(jnp.minimum, part) for part in (nodes[:REACH], nodes[REACH:], own))
    return Candidates(jnp.where(best > -jnp.inf, time, -jnp.inf), value, *lows)


def _count(since: Array, step: Array, tally: Tally, one: Candidates) -> tuple[Tally, Series]:
    """The tally after a candidate, and its number among the maxima, or -1 if it is none."""
    noise = _NOISE * jnp.finfo(one.value.dtype).eps * jnp.abs(one.value)
    risen = one.value - jnp.minimum(tally.trough, one.before) > noise
    # Where a graded start lengthens its step, the same maximum is seen twice.
    is_new = risen & (one.time >= since) & (one.time > tally.latest + step)
    after = Tally(
        found=jnp.where(is_new, tally.found + 1, tally.found),
        latest=jnp.where(is_new, one.time, tally.latest),
        trough=jnp.where(is_new, one.after, jnp.minimum(tally.trough, one.least)),
    )
    return after, jnp.where(is_new, tally.found, -1)


def _finish(keep: int, ring: Ring) -> Float[Array, "series keep 3"]:
    rows, found = jnp.stack(ring.rows), ring.tally.found
    numbers = found[:, None, None] + np.arange(1 - keep, 1, dtype=found.dtype)[:, None]
    places = (numbers.astype(jnp.int32) - 1) % rows.shape[1]
    record = jnp.concatenate([numbers, jnp.take_along_axis(rows, places, 1)], -1)
    return jnp.where(numbers >= 1, record, jnp.nan)
