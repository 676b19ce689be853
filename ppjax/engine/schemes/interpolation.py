"""Polynomials through equally spaced steps."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float


def lagrange_weights(position: Any, count: int) -> list[Any]:
    """The weights of steps 0 to count - 1 in the value at `position`. Order `count`."""
    return [
        math.prod((position - k) for k in range(count) if k != j)
        / math.prod(j - k for k in range(count) if k != j)
        for j in range(count)
    ]


@functools.cache
def to_powers(count: int) -> Float[np.ndarray, "power step"]:
    """From values at `count` steps to the coefficients of their polynomial about the middle one."""
    return np.linalg.inv(np.vander(np.arange(count) - count // 2, increasing=True))


def horner(coefficients: list[Any], position: Any) -> Any:
    """Coefficients run from the constant up."""
    return functools.reduce(lambda total, c: total * position + c, coefficients[::-1])


def derivative(coefficients: list[Any]) -> list[Any]:
    return [power * c for power, c in enumerate(coefficients) if power]
