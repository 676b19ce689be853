"""Finding where in a step a switch or a pulse falls.

A place in the step is a number u from 0 to 1. Each switch has a setting, which is held fixed, and
margins, which are positive for as long as that setting is right. An event is where a margin
reaches zero, located on a parabola through three of its values. Order 3.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.near import SAME_INSTANT

# A place beyond the step.
BEYOND = 2
# The path is a little off, so a state's switch may be seen this much of a step late.
_LATE = 0.1

Field = Float[Array, "state *space member"]
Cells = Float[Array, "*space member"]
Settings = Float[Array, "switch *space member"]
ByMargin = Float[Array, "margin *space member"]


class Margin(NamedTuple):
    """What happens when one margin reaches zero."""

    setting: int
    # What is added to the setting; 0 turns it from 0 to 1 or back.
    move: int
    on_state: bool
    is_pulse: bool


def shares_to_events(
    layout: Sequence[Margin],
    margins_at: Callable[[Cells], ByMargin],
    u: Cells,
    changed: ByMargin,
    at_start: Bool[Array, ""] | bool,
) -> ByMargin:
    """For each margin, the share of the step after `u` that passes before it turns negative.

    That is BEYOND if it never does, and just below 0 for an event that the step before should have
    seen. `changed` is 1 for each margin whose switch has changed in this step already.
    """
    places = jnp.stack([u, (u + 1) / 2, jnp.ones_like(u)])
    now, middle, end = lax.map(margins_at, places)
    curve = 2 * (now - 2 * middle + end)
    slope = end - now - curve
    on_state = _by_margin([margin.on_state for margin in layout], u)
    # A switch that has just changed sits at zero, on whichever side rounding has left it.
    now = jnp.where((changed > 0) & (now < 0), 0, now)
    is_wrong = now + jnp.maximum(slope, 0) * jnp.where(on_state, _LATE, 1e-6).astype(u.dtype) < 0
    is_late = is_wrong & at_start & (now > _LATE * slope)
    root, has_root = _falling_root(jnp.where(is_late | (now >= 0), now, 0), slope, curve)
    has_root &= u < 1 - SAME_INSTANT
    shares = jnp.minimum(jnp.where(has_root, root, BEYOND), BEYOND)
    shares = jnp.where(is_wrong & ~(is_late & has_root), 0, shares)
    # A state that slides along its threshold would turn the switch without end.
    is_sliding = on_state & (changed > 0)
    # Of several wrong settings the first is mended first: the others may only follow from it.
    to_mend = is_wrong & ~is_late & ~is_sliding
    numbers = lax.broadcasted_iota("int32", to_mend.shape, 0)
    first = Rows.of(jnp.where(to_mend, numbers, len(numbers))).fold(jnp.minimum)
    return jnp.where(is_sliding | (numbers > first), BEYOND, shares)


def _falling_root(now: Array, slope: Array, curve: Array) -> tuple[Array, Array]:
    """Where now + slope v + curve v^2 falls through zero, and whether it does."""
    # Scaled, so that tiny populations do not underflow in the square.
    scale = lax.stop_gradient(jnp.abs(now) + jnp.abs(slope) + jnp.abs(curve))
    now, slope, curve = (x / jnp.where(scale > 0, scale, 1) for x in (now, slope, curve))
    square = slope**2 - 4 * curve * now
    below = jnp.sqrt(jnp.where(square > 0, square, 1)) - slope
    exists = (square > 0) & (below > 0)
    return 2 * now / jnp.where(exists, below, 1), exists


def move_settings(layout: Sequence[Margin], settings: Settings, fired: ByMargin) -> Settings:
    """The settings after the events of the margins that `fired`."""
    moves = _by_margin([margin.move for margin in layout], fired[0]).astype(fired.dtype)
    flips = 1 - 2 * settings[_owners(layout)]
    return settings + _by_setting(layout, fired * jnp.where(moves == 0, flips, moves))


def mark_changed(layout: Sequence[Margin], changed: ByMargin, fired: ByMargin) -> ByMargin:
    """Add the margins of the switches that `fired` to those that have changed in this step.

    A `floor` moves whatever depends on it, so switches on time are then looked at afresh.
    """
    is_floor = _by_margin([bool(m.move) and not m.is_pulse for m in layout], fired[0])
    any_floor = Rows.of(is_floor & (fired > 0)).fold(jnp.logical_or)
    kept = _by_margin([margin.on_state for margin in layout], fired[0]) | ~any_floor
    return jnp.maximum(_by_setting(layout, fired)[_owners(layout)], jnp.where(kept, changed, 0))


def _owners(layout: Sequence[Margin]) -> np.ndarray:
    return np.array([margin.setting for margin in layout], np.int32)


def _by_setting(layout: Sequence[Margin], by_margin: ByMargin) -> Settings:
    """The sum over each setting's margins, of which a `floor` has two, and the others one."""
    _, first, count = np.unique(_owners(layout), return_index=True, return_counts=True)
    last = by_margin[(first + count - 1).astype(np.int32)]
    has_two = _by_margin(list(count > 1), by_margin[0])
    return by_margin[first.astype(np.int32)] + jnp.where(has_two, last, 0)


def _by_margin(flags: Sequence[int], like: Array) -> np.ndarray:
    return np.reshape(flags, (-1, *(1,) * like.ndim))
