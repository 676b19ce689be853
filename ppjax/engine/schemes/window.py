"""The solution between steps: extremes, integrals and crossings of its interpolant. Order 7.

Where a model has switches, they are those of straight pieces instead. Order 2.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import polynomial

from ppjax.engine.backend.cpu.fusion import apart, one_loop
from ppjax.engine.backend.cpu.product import weighted_sum
from ppjax.engine.backend.indexing import fold_rows
from ppjax.engine.schemes.interpolation import derivative, horner, to_powers
from ppjax.engine.schemes.pieces import Pieces

NODES = 7
# A method of order 6 needs more steps than this for a cycle, so these hold one peak at most.
_STEPS_PER_PEAK = 16
REACH = NODES // 2

Field = Float[Array, "state *space member"]


class Window(NamedTuple):
    """A stretch of equal steps, led by NODES earlier ones. Position 0 is the last of those.

    REACH rows of no meaning follow, so that every group of steps can be read alike.
    """

    states: Float[Array, "step state *space member"]
    # The positions that count, which are none if `low` is above `high`. `high` is a step.
    low: Float[Array, " #member"]
    high: Float[Array, " #member"]
    # The position of the earliest state that is the solution's.
    earliest: Int[Array, ""]
    time_at_zero: Float[Array, " #member"]
    step: Float[Array, " #member"]
    pieces: Pieces | None = None

    @property
    def length(self) -> int:
        return len(self.states) - NODES - REACH


def extreme(window: Window, sign: int) -> Field:
    """The greatest value, or for a negative sign the least; infinitely bad if nothing counts.

    In each group of steps, Newton's method climbs the polynomial around the best step.
    """
    if window.pieces is not None:
        counts, _, ends = _counted_pieces(window, window.pieces)
        values = jnp.where(counts, jnp.maximum(*(sign * end for end in ends)), -jnp.inf)
        return sign * fold_rows(jnp.maximum, values.reshape(-1, *values.shape[2:]))
    nodes, u, low, high = _around_best_steps(window, sign)
    peaks = apart(jnp.where(low <= high, summit(nodes, u, low, high)[1], -jnp.inf))
    return sign * functools.reduce(jnp.maximum, jnp.unstack(peaks))


def summit(nodes: list[Array], u: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The position and height of the peak near `u`. Positions are about the middle node."""
    curve = _polynomial(nodes)
    slope, corner = derivative(curve), _corner(nodes, (u == 0) & (low <= -1) & (high >= 1))
    for _ in range(2):
        # Where the curve is not concave, the move is long and uphill, and stops at a bound.
        bend = jnp.maximum(-horner(derivative(slope), u), jnp.finfo(u.dtype).tiny)
        u = jnp.clip(u + horner(slope, u) / bend, low, high)
    return u, jnp.where(jnp.isnan(corner), horner(curve, u), corner)


def _corner(nodes: list[Array], inside: Array) -> Array:
    """Where the peak is a kink, the meeting of the lines on its two sides (order 2); else NaN."""
    slopes = [later - earlier for earlier, later in itertools.pairwise(nodes)]
    turn = slopes[1] - slopes[-2]
    # Around a smooth peak, the sides would bend by two thirds of the turn between them.
    is_kink = inside & (
        jnp.abs(slopes[1] - slopes[0]) + jnp.abs(slopes[-1] - slopes[-2]) < turn / 5
    )
    left, right = nodes[REACH - 1] + slopes[1], nodes[REACH + 1] - slopes[-2]
    meeting = jnp.clip((right - left) / jnp.where(is_kink, turn, 1), -1, 1)
    return jnp.where(is_kink, left + slopes[1] * meeting, jnp.nan)


@one_loop
def _around_best_steps(window: Window, sign: int) -> tuple[list[Array], Array, Array, Array]:
    """By group: NODES values, and the best step and its bounds as positions about their middle."""
    groups, dtype = window.length // _STEPS_PER_PEAK, window.states.dtype
    # Each group's steps, from 2 REACH before its first to REACH after its last.
    steps = [
        sign * window.states[NODES - 1 + offset :: _STEPS_PER_PEAK][:groups]
        for offset in range(-2 * REACH, _STEPS_PER_PEAK + REACH + 1)
    ]
    first = _STEPS_PER_PEAK * lax.broadcasted_iota(dtype, steps[0].shape, 0)
    low, high = window.low - first, window.high - first
    best, where = jnp.full_like(first, -jnp.inf), jnp.full_like(first, -2)
    for offset in range(_STEPS_PER_PEAK + 1):
        values = steps[2 * REACH + offset]
        better = (low <= offset) & (offset <= high) & (values > best)
        best, where = jnp.where(better, values, best), jnp.where(better, offset, where)
    earliest = window.earliest.astype(dtype) - first
    centre = jnp.maximum(jnp.minimum(where, high - REACH), earliest + REACH)
    # Shifting by each power of two in turn takes fewer operations than selecting every node.
    shift = centre + REACH
    for power in (16, 8, 4, 2, 1):
        moves = shift >= power
        kept = min(len(steps), NODES + power - 1)
        later = steps[power:] + steps[-1:] * power
        steps = [jnp.where(moves, a, b) for a, b in zip(later[:kept], steps, strict=False)]
        shift = jnp.where(moves, shift - power, shift)
    bottom = jnp.where(where < 0, jnp.inf, jnp.maximum(where - 1, low))
    return steps, where - centre, bottom - centre, jnp.minimum(where + 1, high) - centre


def integral(window: Window) -> tuple[Field, Float[Array, " #member"]]:
    """Of the states over the time that counts, and that time. Each step looks NODES back."""
    steps = jnp.arange(window.length, dtype=window.low.dtype)[:, None]
    begins = jnp.clip(window.low - steps, 0, 1)
    counts = steps < window.high
    duration = window.step * jnp.where(counts, 1 - begins, 0).sum(axis=0)
    if window.pieces is not None:
        counted, lengths, (first, last) = _counted_pieces(window, window.pieces)
        areas = jnp.where(counted, lengths * (first + last) / 2, 0)
        return window.step * fold_rows(jnp.add, areas.reshape(-1, *areas.shape[2:])), duration
    # A step's polynomial is about its stencil's middle, and the step is the stencil's last.
    shift = REACH - 1
    antiderivatives = polynomial.polyint(to_powers(NODES)).T.tolist()
    weights = 0
    for node, antiderivative in enumerate(antiderivatives):
        area = float(horner(antiderivative, shift + 1)) - horner(antiderivative, shift + begins)
        share = jnp.where(counts & (begins < 1), area, 0)
        weights += jnp.pad(share, [(node, NODES - 1 - node), (0, 0)])  # type: ignore[assignment]
    total = weighted_sum(list(weights), window.states[1:-REACH])[0]  # type: ignore[call-overload]
    return window.step * total, duration


def first_negative(window: Window, linear: Callable[[Array], Array]) -> Float[Array, " member"]:
    """The time at which a `linear` function of the states first falls below zero, or infinity.

    The function takes steps of states, and gives a number for each step and member.
    """
    if window.pieces is not None:
        return _first_negative_on_pieces(window, window.pieces, linear)
    window = window._replace(states=linear(window.states))
    values = window.states[NODES:-REACH]
    positions = 1 + lax.broadcasted_iota("int32", values.shape, 0)
    below = (values < 0) & (positions.astype(values.dtype) <= window.high)
    where = 1 + jnp.argmax(below, axis=0).astype(jnp.int32)
    centre = jnp.minimum(where, window.high.astype(jnp.int32) - REACH)
    centre = jnp.maximum(centre, window.earliest + REACH)
    places = centre + np.arange(NODES - 1 - REACH, NODES + REACH, dtype=np.int32)[:, None]
    curve = _polynomial(list(jnp.take_along_axis(window.states, places, 0, mode="clip")))
    high = (where - centre).astype(values.dtype)
    before, after = horner(curve, high - 1), horner(curve, high)
    u = jnp.clip(high - after / jnp.where(before > after, after - before, -1), high - 1, high)
    for _ in range(3):
        fall = jnp.minimum(horner(derivative(curve), u), -jnp.finfo(u.dtype).tiny)
        u = jnp.clip(u - horner(curve, u) / fall, high - 1, high)
    position = u + centre.astype(u.dtype)
    return jnp.where(below.any(axis=0), window.time_at_zero + position * window.step, jnp.inf)


def _counted_pieces(window: Window, pieces: Pieces) -> tuple[Array, Array, tuple[Array, Array]]:
    """Whether each counts, for how long, and its values where that begins and ends."""
    steps = lax.broadcasted_iota(window.low.dtype, pieces.begins.shape, 1)
    low = window.low - steps
    counts = (low <= pieces.ends) & (steps < window.high)
    return (
        counts,
        pieces.ends - jnp.maximum(pieces.begins, low),
        (pieces.on_each(low), pieces.to_values),
    )


def _first_negative_on_pieces(
    window: Window, pieces: Pieces, linear: Callable[[Array], Array]
) -> Array:
    first, last = (jax.vmap(linear)(values) for values in pieces[2:])
    begins, ends = (x.reshape(3, window.length, -1, x.shape[-1]).mean(axis=2) for x in pieces[:2])
    steps = lax.broadcasted_iota(first.dtype, first.shape, 1)
    share = jnp.where(first < 0, 0, first / jnp.where(first > last, first - last, 1))
    below = (jnp.minimum(first, last) < 0) & (steps < window.high)
    positions = jnp.where(below, steps + begins + share * (ends - begins), jnp.inf)
    return window.time_at_zero + window.step * fold_rows(
        jnp.minimum, positions.reshape(-1, first.shape[-1])
    )


def _polynomial(nodes: list[Array]) -> list[Any]:
    """Its coefficients about the middle node. Differences from that keep a constant exact."""
    rises = [node - nodes[REACH] for node in nodes]
    rows = to_powers(NODES)[1:].tolist()
    return [nodes[REACH], *(sum(c * x for c, x in zip(row, rises, strict=True)) for row in rows)]
