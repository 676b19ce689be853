"""Product-integration rules: how samples are joined before they meet the kernel."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ppjax.engine.history.power_law import interval_moments


@dataclass(frozen=True)
class Rule:
    """On the step from sample x[j-1] to x[j], with u running from 0 to 1, the integrand is

    (newer[0] + newer[1] u) x[j] + (older[0] + older[1] u) x[j-1].
    """

    newer: tuple[float, float]
    older: tuple[float, float]

    @property
    def needs_older(self) -> bool:
        return any(self.older)

    def weights(self, order: Float[ArrayLike, "*batch"], count: int) -> tuple[Any, Any]:
        """The exact weights of an integral over whole steps.

        The first array weighs a sample k steps back. The second weighs the oldest sample, k + 1
        steps back, which has a step on one side only.
        """
        level, ramp = interval_moments(order, count)
        newer = self.newer[0] * level + self.newer[1] * ramp
        older = self.older[0] * level + self.older[1] * ramp
        library = np if isinstance(order, np.ndarray) else jnp
        return newer + library.concatenate([0 * older[:1], older[:-1]]), older

    def absorption(
        self, rates: Float[np.ndarray, " mode"], block: int
    ) -> Float[np.ndarray, "mode block+1"]:
        """The integral of a block's samples against exp(-rate * time to the block's end)."""
        # Gauss-Legendre is exact to rounding here, and has no 0/0 at small rates.
        nodes, weights = np.polynomial.legendre.leggauss(32)
        u = (nodes + 1) / 2
        decayed = np.exp(-np.outer(rates, 1 - u)) * weights / 2
        ages = np.exp(-np.outer(rates, np.arange(block)[::-1]))
        matrix = np.zeros((len(rates), block + 1))
        matrix[:, 1:] += ages * (decayed @ (self.newer[0] + self.newer[1] * u))[:, None]
        matrix[:, :-1] += ages * (decayed @ (self.older[0] + self.older[1] * u))[:, None]
        return matrix


# For samples of the right-hand side.
RECTANGLE = Rule(newer=(0, 0), older=(1, 0))
TRAPEZOID = Rule(newer=(0, 1), older=(1, -1))
# For increments of the solution: the slope of its linear, or quadratic, interpolant.
L1 = Rule(newer=(1, 0), older=(0, 0))
L1_2 = Rule(newer=(0.5, 1), older=(0.5, -1))
