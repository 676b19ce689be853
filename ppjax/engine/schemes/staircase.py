"""Crossing a step in which the rates, or the states, jump.

The step, from u = 0 to 1, is cut into pieces at its events. On each piece x is taken as its value
at the piece's middle. So x is a staircase, whose integral against the kernel is exact:

    y(u) = path(u) + pulses + sum_q rise_q response(u - edge_q).

The path is what y would have done had x stayed as it was, and the response is the kernel's
integral. The edges are differentiated with the rest, which gives a gradient the jump's term. The
step's error is of order 2.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.near import SAME_INSTANT, NearKernel
from ppjax.engine.schemes import events
from ppjax.engine.schemes.events import BEYOND, ByMargin, Cells, Field, Margin, Settings

MOST_PIECES = 32
_SHORTEST_SHARE = 1 / 16

Flags = Bool[Array, "*space member"]


class EventStep(NamedTuple):
    """One step, as functions of u and of the states and settings there."""

    layout: tuple[Margin, ...]
    rates: Callable[[Cells, Field, Settings], Field]
    margins: Callable[[Cells, Field, Settings], ByMargin]
    # The change of the states, given which pulses fire.
    jumps: Callable[[Cells, Field, Array], Field]
    kernel: NearKernel
    # The ends of the path.
    first: Field
    last: Field
    x_before: Field
    # Whether y follows the staircase within the step. A stiff model's must keep to the path.
    follows: bool
    # The error that all the pieces together may have, as a share of y.
    tolerance: Float[Array, " #member"]

    @property
    def by_runge_kutta(self) -> bool:
        """Without memory only a piece's mean matters, and Runge-Kutta gives it to order 4."""
        return self.follows and self.kernel.order is None

    def path(self, u: Cells) -> Field:
        return self.first + u * (self.last - self.first)

    def response(self, age: Cells) -> Field:
        return self.kernel.integral(age[None])

    def has_event(self, settings: Settings) -> Flags:
        u = jnp.zeros_like(self.first[0])
        unchanged = jnp.zeros((len(self.layout), *u.shape), u.dtype)
        shares = events.shares_to_events(
            self.layout, lambda v: self.margins(v, self.path(v), settings), u, unchanged, True
        )
        return Rows.of(shares <= 1 + SAME_INSTANT).fold(jnp.logical_or)


class Staircase(NamedTuple):
    """The pieces so far."""

    edges: Float[Array, "piece *space member"]
    rises: Float[Array, "piece state *space member"]
    # Where they end, or BEYOND in a cell that is finished; and x and the settings there.
    u: Cells
    x: Field
    settings: Settings
    pulses: Field
    # The mean over the step of how far y was off the path, where x was taken.
    departure: Field
    # 1 for each margin whose switch has changed in this step.
    changed: ByMargin
    # Where the first and the last event were, or infinity; and the states before and after them.
    first_event: Cells
    last_event: Cells
    before: Field
    after: Field
    # 1 where the step held more than it could resolve.
    unresolved: Cells

    def effect(self, kernel: NearKernel, u: Array) -> Field:
        """What the staircase adds to y at u."""
        return jnp.sum(self.rises * kernel.integral((u - self.edges)[:, None]), axis=0)

    def effects(self, kernel: NearKernel, steps: int) -> Float[Array, "step state *space member"]:
        """What it adds to y at the end of this step, and of the next few."""
        ends = jnp.arange(1, steps + 1, dtype=self.u.dtype)
        return lax.map(functools.partial(self.effect, kernel), ends)

    @property
    def mean_rise(self) -> Field:
        """The mean of x over the step, less its value before."""
        return jnp.sum(self.rises * (1 - self.edges)[:, None], axis=0)


def cross(crossing: EventStep, settings: Settings, active: Flags) -> Staircase:
    """The staircase over the whole step. Cells that are not `active` are left as they are."""
    y, zero = crossing.first, jnp.zeros_like(crossing.first[0])
    stairs = Staircase(
        edges=jnp.zeros((MOST_PIECES, *zero.shape), y.dtype),
        rises=jnp.zeros((MOST_PIECES, *y.shape), y.dtype),
        u=jnp.where(active, zero, BEYOND),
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
    def extend(stairs: Staircase, number: Array) -> tuple[Staircase, None]:
        def where_unfinished(stairs: Staircase) -> Staircase:
            longer = _add_piece(crossing, stairs, number)
            return jax.tree.map(lambda a, b: jnp.where(stairs.u < BEYOND, a, b), longer, stairs)

        return lax.cond(
            (stairs.u < BEYOND).any(), where_unfinished, lambda same: same, stairs
        ), None

    return lax.scan(extend, stairs, jnp.arange(MOST_PIECES, dtype=jnp.int32))[0]


class _Piece:
    """The piece that begins where a staircase ends, for any length that it may be given."""

    def __init__(self, crossing: EventStep, stairs: Staircase) -> None:
        self.crossing, self.stairs = crossing, stairs
        self.u = jnp.where(stairs.u < BEYOND, stairs.u, 1)
        self.y = self.y_at(self.u, stairs.x)
        self.x = self.rates(self.u, self.y)

    def rates(self, u: Cells, y: Field) -> Field:
        return self.crossing.rates(u, y, self.stairs.settings)

    def on_path(self, u: Cells) -> Field:
        return self.crossing.path(u) + self.stairs.pulses

    def on_stairs(self, u: Cells, x: Field) -> Field:
        """y at u, if this piece has the rates x."""
        own = (x - self.stairs.x) * self.crossing.response(u - self.u)
        return self.on_path(u) + self.stairs.effect(self.crossing.kernel, u) + own

    def y_at(self, u: Cells, x: Field) -> Field:
        return self.on_stairs(u, x) if self.crossing.follows else self.on_path(u)

    def margins(self, u: Cells) -> ByMargin:
        return self.crossing.margins(u, self.y_at(u, self.x), self.stairs.settings)

    def mean_rates(self, length: Cells) -> Field:
        if not self.crossing.by_runge_kutta:
            return self.rates(self.u + length / 2, self.y_at(self.u + length / 2, self.x))

        def stage(x: Field, share: Array) -> tuple[Field, Field]:
            y = self.y + self.crossing.response(share * length) * x
            return (self.rates(self.u + share * length, y),) * 2

        second, third, fourth = lax.scan(stage, self.x, jnp.array([0.5, 0.5, 1], self.u.dtype))[1]
        return (self.x + 2 * (second + third) + fourth) / 6

    def excess(self, length: Cells) -> Cells:
        """How far Euler's method is off over that length, as a multiple of what is allowed."""
        crossing, middle = self.crossing, self.u + length / 2
        change = jnp.abs(self.rates(middle, self.on_stairs(middle, self.x)) - self.x)
        size = jnp.abs(self.y) + jnp.abs(self.on_stairs(self.u + length, self.x) - self.y)
        # No tiny number in the divisor: XLA may merge it with the next, and flush that to zero.
        errors = change * crossing.response(jnp.abs(length)) / jnp.where(size > 0, size, 1)
        allowed = jnp.sqrt(crossing.tolerance) if crossing.by_runge_kutta else crossing.tolerance
        return Rows.of(lax.stop_gradient(errors)).fold(jnp.maximum) / allowed


def _add_piece(crossing: EventStep, stairs: Staircase, number: Int[Array, ""]) -> Staircase:
    """One more piece: to the next event or the step's end, or shorter if x changes too fast."""
    piece, layout, is_last = _Piece(crossing, stairs), crossing.layout, number == MOST_PIECES - 1
    shares = events.shares_to_events(layout, piece.margins, piece.u, stairs.changed, number == 0)
    share = Rows.of(shares).fold(jnp.minimum)
    is_event = (share <= 1 + SAME_INSTANT) & ~is_last
    # Not a minimum: an event at the very end keeps its derivative.
    length = jnp.where(is_event, share, 1) * (1 - piece.u)

    excess, had_event = piece.excess(length), stairs.first_event < BEYOND
    if crossing.follows:
        unresolved, is_whole = is_last, (excess <= 1) | is_last
        shortened = jnp.maximum(0.9 * lax.rsqrt(jnp.maximum(excess, 1)), _SHORTEST_SHARE)
        length *= jnp.where(is_whole, 1, shortened)
    else:
        # On the path a shorter piece would gain nothing.
        unresolved = is_last | (is_event & had_event & (excess > 1))
        is_whole = jnp.ones_like(is_event)

    x, end, middle = piece.mean_rates(length), piece.u + length, piece.u + length / 2
    is_event &= is_whole
    fired = (is_event & (shares <= share + SAME_INSTANT)).astype(end.dtype)
    y, pulses = piece.y_at(end, x), sum(margin.is_pulse for margin in layout)
    jump = crossing.jumps(end, y, fired[-pulses:]) if pulses else 0 * y
    is_first = is_event & (stairs.first_event > BEYOND)
    return Staircase(
        edges=lax.dynamic_update_index_in_dim(stairs.edges, piece.u, number, 0),
        rises=lax.dynamic_update_index_in_dim(stairs.rises, x - stairs.x, number, 0),
        u=jnp.where(is_whole & ~is_event, BEYOND, end),
        x=x,
        settings=events.move_settings(layout, stairs.settings, fired),
        pulses=stairs.pulses + jump,
        departure=stairs.departure + length * (piece.y_at(middle, piece.x) - piece.on_path(middle)),
        changed=events.mark_changed(layout, stairs.changed, fired),
        first_event=jnp.where(is_first, end, stairs.first_event),
        last_event=jnp.where(is_event, end, stairs.last_event),
        before=jnp.where(is_first, y, stairs.before),
        after=jnp.where(is_event, y + jump, stairs.after),
        unresolved=jnp.where(unresolved, 1, stairs.unresolved),
    )
