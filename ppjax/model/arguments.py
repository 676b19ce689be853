"""Checks of the numbers that users pass as arguments."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ppjax.errors import InputError, located, shorten
from ppjax.model.vocabulary import finite_number

MAX_SEED = 2**63 - 1

# What a user may give as a list of numbers.
Numbers = ArrayLike | Sequence[float]


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:
        raise InputError(
            f"{name}: must be a whole number from {least:,} to {most:,}, not {shorten(value)}."
        )
    return int(value)


def not_negative(name: str, value: object) -> float:
    with located(name):
        number = finite_number(value)
        if number < 0:
            raise InputError(f"must be zero or more, not {number:g}.")
    return number


def checked_range(ends: Any) -> tuple[float, float]:
    """The ends of a pair (low, high)."""
    is_pair = isinstance(ends, tuple | list) or getattr(ends, "ndim", 0) == 1
    if not is_pair or len(ends) != 2:
        raise InputError(f"give a pair (low, high), not {shorten(ends)}.")
    low, high = map(finite_number, ends)
    if not 1e-9 * max(abs(low), abs(high)) < high - low < np.inf:
        raise InputError(f"the low end must be below the high end, not {low:g} and {high:g}.")
    return low, high
