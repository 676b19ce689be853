"""Crossing a step in which the rates, or the states, jump.

The step, from u = 0 to 1, is cut where a margin reaches zero, located on a parabola through three
of its values. On each piece x is taken as its value at the piece's middle. So x is a staircase,
whose integral against the kernel is exact:

    y(u) = path(u) + pulses + scale * sum_q rise_q (u - edge_q)^b / Gamma(b + 1),

where the path is what y would have done had x stayed as it was. The edges are differentiated
with the rest, which gives a gradient the jump's term. The step's error is of order 2.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.rows import Rows

MOST_PIECES = 32
# Events this close, in steps, are one. A pulse this close to a step's end belongs to that step.
SAME_INSTANT = 1e-9
# The path is a little off, so a state's switch may be seen this much of a step late.
_LATE = 0.1
_SHORTEST_SHARE = 1 / 16

Field = Float[Array, "state *space member"]
Cells = Float[Array, "*space member"]
Settings = Float[Array, "switch *space member"]


class Margin(NamedTuple):
    """What happens when one margin reaches zero."""

    setting: int
    # What is added to the setting; 0 turns it from 0 to 1 or back.
    move: int
    on_state: bool
    is_pulse: bool


class EventStep(NamedTuple):
    """One step as functions of u, and of the states and settings there."""

    layout: tuple[Margin, ...]
    rates: Callable[[Cells, Field, Settings], Field]
    margins: Callable[[Cells, Field, Settings], Float[Array, "margin *space member"]]
    jumps: Callable[[Cells, Field, Array], Field]
    # The response of y, so many steps on, to a rise of x by 1.
    response: Callable[[Array], Array]
    first: Field
    last: Field
    x_before: Field
    # Whether y follows the staircase within the step. A stiff model's must keep to the path.
    follows: bool
    memoryless: bool
    # The error that all the pieces together may have, as a share of y.
    tolerance: Float[Array, " #member"]

    @property
    def allowance(self) -> Float[Array, " #member"]:
        """How far Euler's method may be off over a piece, before that is shortened."""
        return jnp.sqrt(self.tolerance) if self.follows and self.memoryless else self.tolerance

    def path(self, u: Cells) -> Field:
        return self.first + u * (self.last - self.first)


class Staircase(NamedTuple):
    edges: Float[Array, "piece *space member"]
    rises: Float[Array, "piece state *space member"]
    u: Cells
    x: Field
    settings: Settings
    pulses: Field
    # The mean over the step of how far y was off the path, where x was taken.
    departure: Field
    # 1 for each margin whose switch has changed in this step.
    changed: Float[Array, "margin *space member"]
    # Where the first and the last event were, or infinity; and the states before and after them.
    first_event: Cells
    last_event: Cells
    before: Field
    after: Field
    # 1 where the step held more than it could resolve.
    unresolved: Cells

    def effect(self, crossing: EventStep, u: Array | float) -> Field:
        """Of the staircase on y at u."""
        return jnp.sum(self.rises * crossing.response((u - self.edges)[:, None]), axis=0)

    def effects(self, crossing: EventStep, steps: int) -> Float[Array, "step state *space member"]:
        """At the end of this step and of the next few."""
        ends = jnp.arange(1, steps + 1, dtype=self.u.dtype)
        return lax.map(functools.partial(self.effect, crossing), ends)


def has_event(crossing: EventStep, settings: Settings) -> Bool[Array, "*space member"]:
    u = jnp.zeros_like(crossing.first[0])
    unchanged = jnp.zeros((len(crossing.layout), *u.shape), u.dtype)
    shares = _shares_to_events(crossing, u, crossing.path, settings, unchanged, True)
    return Rows.of(shares <= 1 + SAME_INSTANT).fold(jnp.logical_or)


def cross(
    crossing: EventStep, settings: Settings, active: Bool[Array, "*space member"]
) -> Staircase:
    """Cells that are not `active` are left as they are."""
    y, zero = crossing.first, jnp.zeros_like(crossing.first[0])
    stairs = Staircase(
        edges=jnp.zeros((MOST_PIECES, *zero.shape), y.dtype),
        rises=jnp.zeros((MOST_PIECES, *y.shape), y.dtype),
        u=jnp.where(active, zero, 2),
        x=crossing.x_before,
        settings=settings,
        pulses=jnp.zeros_like(y),
        departure=jnp.zeros_like(y),
        changed=jnp.zeros((len(crossing.layout), *zero.shape), y.dtype),
        first_event=zero + jnp.inf,
        last_event=zero + jnp.inf,
        before=y,
        after=y,
        unresolved=zero,
    )

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def guarded(stairs: Staircase, piece: Array) -> tuple[Staircase, None]:
        def advanced(stairs: Staircase) -> Staircase:
            after = _with_piece(crossing, stairs, piece)
            return jax.tree.map(lambda a, b: jnp.where(stairs.u < 2, a, b), after, stairs)

        return lax.cond((stairs.u < 2).any(), advanced, lambda same: same, stairs), None

    return lax.scan(guarded, stairs, jnp.arange(MOST_PIECES, dtype=jnp.int32))[0]


def _with_piece(crossing: EventStep, stairs: Staircase, piece: Array) -> Staircase:
    """One more piece, and the event that ends it. A finished cell has u = 2."""
    u, settings, is_last = (
        jnp.where(stairs.u < 2, stairs.u, 1),
        stairs.settings,
        piece == MOST_PIECES - 1,
    )

    def y_at(v: Cells, x: Field, follows: bool = crossing.follows) -> Field:
        y = crossing.path(v) + stairs.pulses
        if not follows:
            return y
        return y + stairs.effect(crossing, v) + (x - stairs.x) * crossing.response((v - u)[None])

    def at_middle(length: Cells, follows: bool = crossing.follows) -> Field:
        return crossing.rates(u + length / 2, y_at(u + length / 2, x_start, follows), settings)

    def on_average(length: Cells) -> Field:
        """Without memory only a piece's mean matters, and Runge-Kutta gives it to order 4."""
        if not (crossing.follows and crossing.memoryless):
            return at_middle(length)

        def stage(x: Field, share: Array) -> tuple[Field, Field]:
            x = crossing.rates(
                u + share * length, y_start + crossing.response(share * length) * x, settings
            )
            return x, x

        second, third, fourth = lax.scan(stage, x_start, jnp.array([0.5, 0.5, 1], u.dtype))[1]
        return (x_start + 2 * (second + third) + fourth) / 6

    y_start = y_at(u, stairs.x)
    x_start = crossing.rates(u, y_start, settings)
    ahead = functools.partial(y_at, x=x_start)
    shares = _shares_to_events(crossing, u, ahead, settings, stairs.changed, piece == 0)
    share = Rows.of(shares).fold(jnp.minimum)
    is_event = (share <= 1 + SAME_INSTANT) & ~is_last
    # Not a minimum: an event at the very end keeps its derivative.
    length = jnp.where(is_event, share, 1) * (1 - u)

    bend = jnp.abs(at_middle(length, True) - x_start) * crossing.response(jnp.abs(length)[None])
    size = jnp.abs(y_start) + jnp.abs(y_at(u + length, x_start, True) - y_start)
    # No tiny number in the divisor: XLA may merge it with the next, and flush that to zero.
    errors = Rows.of(bend / jnp.where(size > 0, size, 1))
    excess = lax.stop_gradient(errors).fold(jnp.maximum)
    excess /= crossing.allowance
    unresolved = is_last | (is_event & (stairs.first_event < 2) & (excess > 1))
    ends = jnp.ones_like(is_event)
    if crossing.follows:
        unresolved, ends = is_last & ends, (excess <= 1) | is_last
        shortened = jnp.maximum(0.9 * lax.rsqrt(jnp.maximum(excess, 1)), _SHORTEST_SHARE)
        length *= jnp.where(ends, 1, shortened)
    x, reached, is_event = on_average(length), u + length, is_event & ends

    fired = (is_event & (shares <= share + SAME_INSTANT)).astype(u.dtype)
    before, middle = y_at(reached, x), u + length / 2
    pulses = sum(margin.is_pulse for margin in crossing.layout)
    jump = crossing.jumps(reached, before, fired[-pulses:]) if pulses else 0 * before
    is_first = is_event & (stairs.first_event > 2)
    return Staircase(
        edges=lax.dynamic_update_index_in_dim(stairs.edges, u, piece, 0),
        rises=lax.dynamic_update_index_in_dim(stairs.rises, x - stairs.x, piece, 0),
        u=jnp.where(ends & ~is_event, 2, reached),
        x=x,
        settings=_moved(crossing.layout, settings, fired),
        pulses=stairs.pulses + jump,
        departure=stairs.departure + length * (y_at(middle, x_start) - y_at(middle, x, False)),
        changed=_changed(crossing.layout, stairs.changed, fired),
        first_event=jnp.where(is_first, reached, stairs.first_event),
        last_event=jnp.where(is_event, reached, stairs.last_event),
        before=jnp.where(is_first, before, stairs.before),
        after=jnp.where(is_event, before + jump, stairs.after),
        unresolved=jnp.where(unresolved, 1, stairs.unresolved),
    )


def _shares_to_events(
    crossing: EventStep,
    u: Cells,
    y_at: Callable[[Cells], Field],
    settings: Settings,
    changed: Array,
    at_start: Any,
) -> Float[Array, "margin *space member"]:
    """How much of the rest of the step passes before each margin turns negative; 2 if none does."""
    places = jnp.stack([u, (u + 1) / 2, jnp.ones_like(u)])
    _, margins = lax.scan(lambda _, v: (None, crossing.margins(v, y_at(v), settings)), None, places)
    now, middle, end = margins
    curve = 2 * (now - 2 * middle + end)
    slope = end - now - curve
    on_state = _by_margin([margin.on_state for margin in crossing.layout], u)
    # A switch that has just changed sits at zero, on whichever side rounding has left it.
    now = jnp.where((changed > 0) & (now < 0), 0, now)
    wrong = now + jnp.maximum(slope, 0) * jnp.where(on_state, _LATE, 1e-6).astype(u.dtype) < 0
    late = wrong & at_start & (now > _LATE * slope)
    now = jnp.where(late | (now >= 0), now, 0)
    # Scaled, so that tiny populations do not underflow in the square.
    scale = lax.stop_gradient(jnp.abs(now) + jnp.abs(slope) + jnp.abs(curve))
    now, slope, curve = (x / jnp.where(scale > 0, scale, 1) for x in (now, slope, curve))
    square = slope**2 - 4 * curve * now
    below = jnp.sqrt(jnp.where(square > 0, square, 1)) - slope
    found = (square > 0) & (below > 0) & (u < 1 - SAME_INSTANT)
    shares = jnp.where(found, 2 * now / jnp.where(found, below, 1), 2)
    shares = jnp.where(wrong & ~(late & found), 0, jnp.minimum(shares, 2))
    # A state that slides along its threshold would turn the switch without end.
    sliding = on_state & (changed > 0)
    # Of several wrong settings the first is mended first: the others may only follow from it.
    to_mend = wrong & ~late & ~sliding
    places = lax.broadcasted_iota("int32", to_mend.shape, 0)
    first = Rows.of(jnp.where(to_mend, places, len(places))).fold(jnp.minimum)
    return jnp.where(sliding | (places > first), 2, shares)


def _moved(layout: tuple[Margin, ...], settings: Settings, fired: Array) -> Settings:
    moves = _by_margin([margin.move for margin in layout], fired[0]).astype(fired.dtype)
    own = settings[np.array([margin.setting for margin in layout], np.int32)]
    return settings + _by_setting(layout, fired * jnp.where(moves == 0, 1 - 2 * own, moves))


def _changed(layout: tuple[Margin, ...], changed: Array, fired: Array) -> Array:
    """A `floor` moves whatever depends on it, so switches on time are then looked at afresh."""
    is_floor = _by_margin([bool(m.move) and not m.is_pulse for m in layout], fired[0])
    any_floor = Rows.of(is_floor & (fired > 0)).fold(jnp.logical_or)
    kept = _by_margin([margin.on_state for margin in layout], fired[0]) | ~any_floor
    own = _by_setting(layout, fired)[np.array([margin.setting for margin in layout], np.int32)]
    return jnp.maximum(own, jnp.where(kept, changed, 0))


def _by_setting(layout: tuple[Margin, ...], by_margin: Array) -> Settings:
    """The sum over each setting's margins, of which a `floor` has two, and the others one."""
    _, first, count = np.unique([m.setting for m in layout], return_index=True, return_counts=True)
    second = jnp.where(
        _by_margin(list(count > 1), by_margin[0]),
        by_margin[(first + count - 1).astype(np.int32)],
        0,
    )
    return by_margin[first.astype(np.int32)] + second


def _by_margin(flags: list[Any], like: Array) -> np.ndarray:
    return np.reshape(flags, (-1, *(1,) * like.ndim))
