"""The numbers being fitted, and the coordinates that the descent moves in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " free"]
Points = Float[np.ndarray, "*member free"]


class Unknown(NamedTuple):
    """One entry of `Unknowns`."""

    initial: float
    lower: float
    upper: float
    scale: float
    in_operator: bool = False
    squared: bool = False


@dataclass(frozen=True, eq=False)
class Unknowns:
    """value = scale * sinh(coordinate).

    That is the logarithm for a value far above its scale, so that rates of any size take like
    steps, but it reaches zero and beyond, so that an estimate can sit on any bound. For the size of
    a noise it is the square that moves so, since the likelihood is flat in the size itself at 0.
    """

    names: tuple[str, ...]
    initial: Vector
    lower: Vector
    upper: Vector
    scale: Vector
    # Which of them set an order or a fractal dimension.
    in_operator: Bool[np.ndarray, " free"]
    squared: Bool[np.ndarray, " free"]

    @classmethod
    def of(cls, each: Mapping[str, Unknown]) -> "Unknowns":
        table = np.reshape(list(each.values()), (-1, len(Unknown._fields))).astype(float)
        initial, lower, upper, scale, in_operator, squared = table.T
        return cls(tuple(each), initial, lower, upper, scale, in_operator > 0, squared > 0)

    def __getitem__(self, place: int) -> Unknown:
        return Unknown(*(getattr(self, field)[place] for field in Unknown._fields))

    def values(self, coordinates: Points) -> Points:
        """The values at these coordinates, which are exactly the bounds on the box's faces."""
        low, high = self.box
        inside = self.scale * np.sinh(coordinates)
        inside = np.where(self.squared, np.sqrt(inside.clip(0)), inside)
        inside = np.clip(inside, self.lower, self.upper)
        return np.select(
            [coordinates <= low, coordinates >= high], [self.lower, self.upper], inside
        )

    def coordinates(self, values: Points) -> Points:
        return np.arcsinh(values ** np.where(self.squared, 2, 1) / self.scale)

    def slopes(self, coordinates: Points) -> Points:
        """The derivative of each value by its coordinate."""
        with np.errstate(divide="ignore"):
            inner = np.where(self.squared, 2 * self.values(coordinates), 1)
            return self.scale * np.cosh(coordinates) / inner

    def step_factors(self, coordinates: Points) -> Points:
        """1, or more where a positive number is so near 0 that its coordinate hardly moves it."""
        by_factors = (self.lower >= 0) & ~self.in_operator
        return np.where(by_factors, np.maximum(1, 30 / np.cosh(np.minimum(coordinates, 30))), 1)

    @property
    def box(self) -> tuple[Vector, Vector]:
        """The bounds, in coordinates."""
        return self.coordinates(self.lower), self.coordinates(self.upper)

    def named(self, vector: Float[np.ndarray, "free ..."]) -> dict[str, Any]:
        return dict(zip(self.names, vector.tolist(), strict=True))
