"""The memory as a few extra states, so that a filter can carry its uncertainty.

    K(s) = s^(b-1) / Gamma(b) ~ sum_q weight_q(b) exp(-rate_q s),  from one step to the whole run.

A filter's work grows as the square of the modes. So these are fitted by least squares, which needs
8 to 12 for three digits, where the engine's ladder has 30 for eight. Order 1 is exact.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy import special

_LAGS = 48
# The slowest rate in units of the run, and the fastest in units of the step.
_SLOWEST, _FASTEST = 0.4, 2.0


class Absorption(NamedTuple):
    """Over a step, mode <- decay * mode + earlier * x(start) + later * x(end), for a linear x."""

    decay: Float[ArrayLike, "*step mode"]
    earlier: Float[ArrayLike, "*step mode"]
    later: Float[ArrayLike, "*step mode"]


class KernelModes(NamedTuple):
    rates: Float[ArrayLike, " mode"]
    step: Float[ArrayLike, ""]
    # The lags that are fitted, in steps, and the map from the kernel there to the weights.
    log_lags: Float[ArrayLike, " lag"]
    solver: Float[ArrayLike, "mode lag"]

    @classmethod
    def covering(cls, span: float, step: float, has_memory: bool) -> "KernelModes":
        """Without memory there is one mode, the plain integral."""
        steps = max(span / step, 8)
        count = 2 * max(4, math.ceil(math.log(steps) / 2.8 + 1.65)) if has_memory else 1
        rates = np.append(0.0, np.geomspace(_SLOWEST / steps, _FASTEST, count - 1))
        lags = np.geomspace(0.8, steps, _LAGS)
        # Evens out the relative error at the middle of the orders below 1.
        emphasis = lags**0.2
        solver = np.linalg.pinv(np.exp(-np.outer(lags, rates)) * emphasis[:, None]) * emphasis
        return cls(rates / step, np.float64(step), np.log(lags), solver)

    def weights(self, order: Float[Array, "state member"]) -> Float[Array, "mode state member"]:
        """The modes' weights in s^(b-1), which is the kernel without its gamma function."""
        excess = jnp.expm1((order - 1) * jnp.asarray(self.log_lags)[:, None, None])
        fitted = jnp.tensordot(self.solver, excess, 1, precision="highest")
        constant = jnp.eye(len(fitted), 1)[..., None]
        return (constant + fitted) * jnp.exp((order - 1) * jnp.log(self.step))

    def absorption(self, lengths: Float[np.ndarray, " step"]) -> Absorption:
        exponents = -np.outer(lengths, np.asarray(self.rates))
        whole = special.exprel(exponents)
        later = special.hyp1f1(1, 3, exponents) / 2
        return Absorption(
            np.exp(exponents), *(lengths[:, None] * x for x in (whole - later, later))
        )
