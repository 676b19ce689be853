"""Product-integration rules: how samples are joined before they meet the kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from numpy.polynomial import Polynomial

from ppjax.engine.history.power_law import higher_moments, interval_moments


@dataclass(frozen=True)
class Rule:
    """On the step from sample x[j-1] to x[j], with u running from 0 to 1, the integrand is

    sum_k shapes[k](u) x[j-k],  where each shape is a polynomial, given from its constant up.
    """

    shapes: tuple[tuple[float, ...], ...]

    @classmethod
    def of_differences(cls, factors: Sequence[Polynomial]) -> "Rule":
        """The integrand is the sum of factors[k](u) times the k-th backward difference of x[j]."""
        shapes: list[Any] = [
            sum((-1) ** age * math.comb(k, age) * factor for k, factor in enumerate(factors))
            for age in range(len(factors))
        ]
        size = max(len(factor.coef) for factor in factors)
        return cls(tuple(tuple(np.pad(s.coef, (0, size - len(s.coef))).tolist()) for s in shapes))

    @property
    def older(self) -> int:
        """How many samples before its own a step reads."""
        return len(self.shapes) - 1

    @property
    def needs_older(self) -> bool:
        return any(map(any, self.shapes[1:]))

    @property
    def means(self) -> list[float]:
        """The integral of each shape: the weights where there is no memory."""
        return [sum(c / (power + 1) for power, c in enumerate(shape)) for shape in self.shapes]

    def weights(self, order: Float[ArrayLike, "*batch"], count: int) -> tuple[Any, list[Any]]:
        """The exact weights of an integral over whole steps.

        The first result weighs a sample k steps back. The others weigh the samples at and before
        the integral's lower end, newest first, when that end is k + 1 steps back.
        """
        library = np if isinstance(order, np.ndarray) else jnp
        moments = [*interval_moments(order, count), *higher_moments(order, count, self.shapes[0])]
        return self.of_moments(moments, library)

    def of_moments(self, moments: Sequence[Any], library: Any) -> tuple[Any, list[Any]]:
        """The two results of `weights`, from any kernel's integrals against each power of u."""
        parts: list[Any] = [
            sum(c * m for c, m in zip(shape, moments, strict=True)) for shape in self.shapes
        ]
        # From the oldest sample on: each is also, a step later, the sample before the next.
        sums = [parts.pop()]
        for part in reversed(parts):
            sums.append(part + library.concatenate([0 * part[:1], sums[-1][:-1]]))
        return sums[-1], sums[-2::-1]

    def absorption(
        self, rates: Float[np.ndarray, " mode"], steps: int
    ) -> Float[np.ndarray, "mode older+steps"]:
        """The integral of some steps' samples against exp(-rate * time to the last of them)."""
        # Gauss-Legendre is exact to rounding here, and has no 0/0 at small rates.
        nodes, weights = np.polynomial.legendre.leggauss(40)
        u = (nodes + 1) / 2
        decayed = np.exp(-np.outer(rates, 1 - u)) * weights / 2
        ages = np.exp(-np.outer(rates, np.arange(steps)[::-1]))
        matrix = np.zeros((len(rates), self.older + steps), rates.dtype)
        for age, shape in enumerate(self.shapes):
            first = self.older - age
            matrix[:, first : first + steps] += ages * (decayed @ Polynomial(shape)(u))[:, None]
        return matrix


def newton_factors(count: int) -> list[Polynomial]:
    """Newton's backward interpolation through `count` samples, as factors on their differences."""
    factors = [Polynomial([1.0])]
    for k in range(count - 1):
        factors.append(factors[-1] * Polynomial([k - 1, 1]) / (k + 1))
    return factors


# For samples of the right-hand side.
RECTANGLE = Rule(((0, 0), (1, 0)))
TRAPEZOID = Rule(((0, 1), (1, -1)))
ADAMS_6 = Rule.of_differences(newton_factors(6))
# Cubic interpolation alone is unstable on stiff problems. Higher differences do not lower its
# order, and these three were chosen numerically for the widest sector of stability: as wide as
# that of BDF4 at order 1 (73 degrees), with stiff modes shrinking by 0.7 a step.
STIFF_4 = Rule.of_differences(
    [*newton_factors(4), *(c * Polynomial([1, -1]) for c in (0.359, -0.202, 0.035))]
)
# For noise, whose sample holds for the whole of its step.
HELD = Rule(((1, 0),))
# For increments of the solution: the slope of its linear, quadratic or quintic interpolant.
L1 = Rule(((1, 0), (0, 0)))
L1_2 = Rule(((0.5, 1), (0.5, -1)))
BDF_5 = Rule.of_differences([factor.deriv() for factor in newton_factors(6)[1:]])
