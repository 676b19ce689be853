"""The global error of a run, from its differences to the two before it.

Local error is no guide: on a cycle it adds up to a thousand times itself. So whole runs are
compared. If the error falls as steps^-p, and the step count grew by r, the later run's error is
their difference over r^p - 1 (Richardson). p is measured from the two latest differences, and
never assumed. Steps in a ratio of sqrt(2) also meet the memory's exponentials at different
places, so the kernel's error shows in the difference as the step's does.

All of this runs in NumPy for many members at once, or in JAX for one.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ppjax.engine.control.divergence import PROBES
from ppjax.engine.execute import Run
from ppjax.engine.reductions import Builtin
from ppjax.engine.setup.plan import Plan

_ORDERS = np.array([0.5, 1, 1.5, 2, 3, 4, 5])
# The kernel's error and rounding do not fall with the step, and may hide below this share.
_LEAST_SHARE = 0.25
# Before this share of the run, a method with no graded start is poor on t^order.
_FIRST_JUDGED = 1 / 32


class Sample(NamedTuple):
    """What is compared of a run."""

    # The probes, the kept times, and the summaries by state.
    states: Float[Array, "*member time state cell"]
    events: Float[Array, "*member event"]

    @classmethod
    def of(cls, plan: Plan, run: Run, xp: ModuleType) -> "Sample":
        members = run.status.shape
        states, events = [run.ys], [xp.zeros((*members, 0), run.ys.dtype)]
        for reduction, value in zip(plan.reductions, run.reduced, strict=True):
            if isinstance(reduction, Builtin) and reduction.by_state:
                states.append(xp.expand_dims(value, len(members)))
            elif isinstance(reduction, Builtin):
                events.append(value[..., None])
        joined = xp.concatenate(states, axis=len(members))
        return cls(
            joined.reshape(*joined.shape[: len(members) + 2], -1), xp.concatenate(events, -1)
        )


class Difference(NamedTuple):
    by_state: Float[Array, "*member state"]
    # The largest, in tolerances.
    change: Float[Array, "*member"]
    # At each probe: in tolerances, and as a share of the state's size.
    changes: Float[Array, "*member probe"]
    gaps: Float[Array, "*member probe"]

    @property
    def gap(self) -> Float[Array, "*member"]:
        return self.gaps.max(axis=-1)

    @classmethod
    def of(cls, plan: Plan, earlier: Sample, later: Sample, xp: ModuleType) -> "Difference":
        assert plan.tolerance is not None
        rtol, atol, probes = plan.tolerance.rtol, plan.tolerance.atol, len(PROBES)
        tiny = xp.finfo(later.states.dtype).tiny
        differences = xp.max(xp.abs(later.states - earlier.states), axis=-1)
        size = xp.max(xp.abs(later.states), axis=(-3, -1))[..., None, :]
        changes = xp.max(differences / xp.maximum(atol + rtol * size, tiny), axis=-1)
        gaps = xp.max(differences[..., :probes, :] / xp.maximum(size + atol / rtol, tiny), axis=-1)
        first = int(np.searchsorted(PROBES, _FIRST_JUDGED))
        moved = xp.where(later.events == earlier.events, 0, xp.abs(later.events - earlier.events))
        judged = xp.concatenate([changes[..., first:], moved / (rtol * plan.grid.span)], -1)
        by_state = xp.max(differences[..., first:, :], axis=-2)
        return cls(by_state, xp.max(judged, axis=-1), changes[..., :probes], gaps)


class Change(NamedTuple):
    """From one run to the next."""

    # In tolerances. Infinite if there was no run before.
    size: Float[Array, "*member"]
    # Of their steps.
    ratio: Float[Array, "*member"]


class Estimate(NamedTuple):
    # In tolerances. Infinite where the runs so far cannot tell.
    error: Float[Array, "*member"]
    # The order of convergence that was seen, or 0 for none.
    order: Float[Array, "*member"]


def estimate_error(
    change: Change, before: Change, order: float, smooth: bool, xp: ModuleType
) -> Estimate:
    """From the two latest changes. `order` is the most that the method can show."""
    (size, ratio), has_three = change, xp.isfinite(before.size)
    orders = xp.asarray(_ORDERS[(max(1, order - 0.5) if smooth else 1) >= _ORDERS], size.dtype)
    # What the change before would be over this one, at each order.
    expected = (before.ratio[..., None] ** orders - 1) / (1 - ratio[..., None] ** -orders)
    seen = xp.max(xp.where(size[..., None] * expected <= before.size[..., None], orders, 0), -1)
    seen = xp.where(has_three, seen, 0)
    cautious = size / (ratio - 1)
    error = size * xp.maximum(1 / (ratio ** xp.maximum(seen, 0.5) - 1), _LEAST_SHARE)
    # Two runs may agree by chance. The one before tells how little the error can have become.
    fastest = order + 1 if smooth else min(order, 2)
    least = before.size / (before.ratio**fastest - 1) / ratio**fastest
    if smooth:
        error = xp.where(has_three, xp.maximum(error, xp.minimum(least, cautious)), cautious)
    else:
        # At a kink the error depends on where in a step it falls, and so jumps about.
        error = xp.maximum(xp.maximum(cautious, size), least)
    return Estimate(error, seen)
