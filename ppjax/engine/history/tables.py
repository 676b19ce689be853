"""Weights as polynomials in the order, fitted once in float64.

A run then needs only Horner's rule: cheap enough for an order that changes every step, smooth to
every derivative, and as good in float32 as float32 allows.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ppjax.engine.history.power_law import Ladder
from ppjax.engine.history.rules import Rule

_NODES = 40
_ROUNDING = 2e-14


@dataclass(frozen=True)
class OrderPolynomial:
    """value(b) = (1 - b) at_zero + b at_one + b (1 - b) polynomial(b - centre), in each column.

    Orders 0 and 1, where the kernel has no memory, are exact. A population may then fall by any
    number of powers of ten without rounding in the far past swamping it.
    """

    centre: float
    # Rows: at_zero, at_one, then the polynomial's coefficients from the highest power down.
    numbers: Float[np.ndarray, "row *column"]

    @classmethod
    def fit(
        cls, function: Callable[[np.ndarray], np.ndarray], top: float, error: float
    ) -> "OrderPolynomial":
        """Approximate each row of `function(orders)` on [0, top], to an absolute `error`."""
        ends = function(np.array([0.0, 1.0])).T
        halves = np.rint(2 * ends) / 2
        at_zero, at_one = np.where(np.abs(ends - halves) < 1e-9, halves, ends)
        nodes = chebyshev.chebpts1(_NODES)
        b = (nodes + 1) * top / 2
        rest = function(b).T - np.outer(1 - b, at_zero) - np.outer(b, at_one)
        # Fitting the product, not the quotient, keeps rounding near the ends from being amplified.
        for degree in range(1, _NODES - 10):
            basis = chebyshev.chebvander(nodes, degree) * (b * (1 - b))[:, None]
            series = np.linalg.lstsq(basis, rest)[0]
            if np.abs(basis @ series - rest).max() < error * max(1, np.abs(rest).max()):
                break
        units = np.eye(degree + 1)
        to_powers = np.array(
            [np.pad(chebyshev.cheb2poly(u), (0, degree - k)) for k, u in enumerate(units)]
        )
        powers = to_powers.T @ series / (top / 2) ** np.arange(degree + 1)[:, None]
        return cls(top / 2, np.vstack([at_zero, at_one, powers[::-1]]))

    def __len__(self) -> int:
        return self.numbers.shape[1]

    def __call__(self, order: Array, column: int | None = None) -> Array:
        """One column; or all, along the first axis of `order`, which has their count or 1."""
        numbers = self.numbers.astype(order.dtype)
        if column is None:
            numbers = numbers.reshape(*numbers.shape, *(1,) * (order.ndim - 1))
        at_zero, at_one, *powers = numbers if column is None else numbers[:, column]
        shifted = order - self.centre
        polynomial = functools.reduce(lambda total, c: total * shifted + c, powers)
        return order * (at_one + (1 - order) * polynomial) + (1 - order) * at_zero


class WeightTables(NamedTuple):
    density: OrderPolynomial
    tail: OrderPolynomial
    lags: OrderPolynomial
    # One for each sample before the block, newest first.
    edges: tuple[OrderPolynomial, ...]


def near_weights(rule: Rule, count: int, order: Array) -> Float[Array, "lag *each"]:
    """Of the `count` newest samples."""
    return _near_weights(rule, count)(order[None])


@functools.cache
def _near_weights(rule: Rule, count: int) -> OrderPolynomial:
    return OrderPolynomial.fit(lambda order: rule.weights(order, count)[0], 2.0, _ROUNDING)


@functools.lru_cache(maxsize=64)
def tabulate(rule: Rule, ladder: Ladder, block: int, varying: bool) -> WeightTables:
    """A varying order stays in [0, 1], and pays at every step for each digit."""
    top, error = (1.0, max(ladder.tolerance / 100, _ROUNDING)) if varying else (2.0, _ROUNDING)
    fit = functools.partial(OrderPolynomial.fit, top=top, error=error)
    lags = fit(lambda order: rule.weights(order, block)[0])
    edges = [
        fit(lambda order, age=age: rule.weights(order, block)[1][age])  # type: ignore[misc]
        for age in range(rule.older)
    ]
    return WeightTables(fit(ladder.density), fit(ladder.tail), lags, tuple(edges))
