"""The box of values that a surrogate covers, and its map onto the cube [-1, 1]^d."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ppjax.calibration.likelihood.laws import library
from ppjax.ensemble.design import spelt_keys
from ppjax.errors import InputError, located
from ppjax.model.arguments import checked_range

MAX_NAMES = 64
# Even sampling of a range wider than this factor would all but skip its lower decades.
_WIDEST_LINEAR = 100
# A face of the box may be missed by rounding, as in 0.1 + 0.2.
_ROUNDING = 1e-12

Points = Float[Any, "*member name"]


@dataclass(frozen=True)
class Box:
    names: tuple[str, ...]
    lows: tuple[float, ...]
    highs: tuple[float, ...]
    logarithmic: tuple[bool, ...]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return dict(zip(self.names, zip(self.lows, self.highs, strict=True), strict=True))

    def to_cube(self, values: Points) -> Points:
        low, high = self._even(np.array([self.lows, self.highs]))
        return 2 * (self._even(values) - low) / (high - low) - 1

    def from_cube(self, points: Points) -> Points:
        xp, logarithmic = library(points), np.array(self.logarithmic)
        low, high = self._even(np.array([self.lows, self.highs]))
        even = low + (points + 1) / 2 * (high - low)
        return xp.where(logarithmic, xp.exp(xp.where(logarithmic, even, 0)), even)

    def outside(self, values: Points) -> Bool[Any, "*member name"]:
        low, high = np.array([self.lows, self.highs])
        slack = _ROUNDING * np.abs([low, high])
        return ~((values >= low - slack[0]) & (values <= high + slack[1]))

    def _even(self, values: Points) -> Points:
        xp, logarithmic = library(values), np.array(self.logarithmic)
        return xp.where(logarithmic, xp.log(xp.where(logarithmic, values, 1)), values)


def make_box(vary: Mapping[str, tuple[float, float]]) -> Box:
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= MAX_NAMES:
        raise InputError(
            f'give from 1 to {MAX_NAMES} names to vary, each with a range: {{"eta": (0.7, 0.9)}}.'
        )
    ranges = []
    for name, ends in vary.items():
        with located(f"the range of {name}"):
            ranges.append(checked_range(ends))
    lows, highs = zip(*ranges, strict=True)
    logarithmic = tuple(low > 0 and high > _WIDEST_LINEAR * low for low, high in ranges)
    return Box(tuple(spelt_keys(vary)), lows, highs, logarithmic)
