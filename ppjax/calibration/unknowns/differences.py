"""Derivatives by the unknowns, from neighbouring points that run as members of the same batch.

The unknowns are few and a member is cheap. So this needs only the program that solves, which
compiles in a third of the time of its derivative and serves every other purpose of a fit too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.unknowns.coordinates import Points, Unknowns

# In coordinates. They balance truncation against rounding, at about 1e-9 and 1e-6.
_SECOND_ORDER_STEP, _FIRST_ORDER_STEP = 1e-5, 2e-7
# One side's slope is this many times the other's only across a jump.
_JUMP = 100.0


class Neighbours(NamedTuple):
    """Each point, and then the same with one unknown after another moved by each offset."""

    values: Float[np.ndarray, "point neighbour slot"]
    offsets: Float[np.ndarray, "point side slot"]

    @classmethod
    def of(
        cls, unknowns: Unknowns, points: Points, slots: Int[np.ndarray, " slot"], sides: int
    ) -> "Neighbours":
        """Neighbours within the bounds, for slopes whose order is `sides`: 2, 1, or 0 for none."""
        low, high = unknowns.box
        usual = _SECOND_ORDER_STEP if sides == 2 else _FIRST_ORDER_STEP
        step = np.minimum(usual * unknowns.step_factors(points), (high - low) / 4)
        first = np.where(points + step <= high, step, -step)
        fits = (low <= points - first) & (points - first <= high)
        offsets = np.stack([first, np.where(fits, -first, 2 * first)], axis=1)[:, :sides]
        with np.errstate(all="ignore"):
            centre = unknowns.values(points[:, None])[..., slots]
            moved = unknowns.values(points[:, None] + offsets)[..., slots]
        each = np.where(np.eye(len(slots), dtype=bool), moved[:, :, None], centre[:, :, None])
        values = np.concatenate([centre, each.reshape(len(points), -1, len(slots))], axis=1)
        return cls(values, offsets[..., slots])

    def slopes(
        self, results: Float[np.ndarray, "point neighbour result"]
    ) -> Float[np.ndarray, "point slot result"]:
        """The results' derivatives by the coordinates. Beside a jump, as when a pulse falls on an
        observation, or beside values that fail, they are those of the other side."""
        points, sides, slots = self.offsets.shape
        offsets = self.offsets[..., None]
        if not sides:
            return np.zeros((points, slots, results.shape[-1]))
        with np.errstate(all="ignore"):
            changes = results[:, 1:] - results[:, :1]
            slopes = changes.reshape(points, sides, slots, -1) / offsets
            if sides == 1:
                return slopes[:, 0]
            (near, far), (a, b) = slopes.swapaxes(0, 1), offsets.swapaxes(0, 1)
            sizes = np.abs(slopes).max(axis=-1, keepdims=True)
            one, other = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf).swapaxes(0, 1)
            choices = [(other > _JUMP * one) & (one > 0), (one > _JUMP * other) & (other > 0)]
            return np.select(choices, [near, far], (b * near - a * far) / (b - a))
