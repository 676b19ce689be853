"""The kernel over its first few steps: all that noise and events ask of it.

Ages are counted in steps, and the kernel k is scaled to match, so that its integrals are weights.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from ppjax.engine.backend.cpu.product import leading
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.fitted import Levels, product_by_level
from ppjax.engine.history.memory import Index, PerState
from ppjax.engine.history.rules import HELD, Rule
from ppjax.engine.history.tables import near_weights
from ppjax.engine.kernels.transform import Transform

# Events this close, in steps, are one. A pulse this close to a step's end belongs to that step.
SAME_INSTANT = 1e-9
# The fourth roots of the ages between which a kernel's integral is tabulated, and the table's size.
_ROOTS, _BEND_TERMS = (0.05, 1.75), 12
# Below this age the spread takes the kernel for a power law. Above it, this many nodes sum it.
_YOUNGEST, _SPREAD_NODES = 1e-9, 24


class Asked(NamedTuple):
    """The weights that a part wants: those of a rule, for so many of the latest samples."""

    rule: Rule
    samples: int
    of_increments: bool = False


class NearKernel(NamedTuple):
    """Its integral up to age u is  exp(bend(u)) scale u^order / Gamma(order + 1)."""

    # None for a constant kernel, which has no memory.
    order: PerState | None
    scale: PerState
    # A polynomial in the age's fourth root, from its highest power down. None for a power law.
    bend: Float[Array, "power #state *space #member"] | None
    # The rule's weights, newest first.
    lags: Float[Array, "lag #state *space #member"]
    # For noise: the root mean square of k less its mean, over the first step.
    spread: PerState | None

    def integral(self, age: Float[Array, "*each"]) -> Float[Array, "*each"]:
        """The response of y, so many steps on, to a rise of x by 1."""
        if self.order is None:
            return self.scale * age
        positive = age > SAME_INSTANT
        log_age = jnp.log(jnp.where(positive, age, 1))
        logs = self.order * log_age - gammaln(self.order + 1)
        if self.bend is not None:
            place = (jnp.clip(jnp.exp(log_age / 4), *_ROOTS) - _ROOTS[0]) / np.ptp(_ROOTS).item()
            logs += jnp.polyval(self.bend, 2 * place - 1, unroll=_BEND_TERMS)
        return self.scale * jnp.where(positive, jnp.exp(logs), 0)


class FixedNear(eqx.Module):
    """A kernel that stays the same, with a first axis for the levels of a graded start."""

    by_level: NearKernel

    @classmethod
    def of_power_law(
        cls, asked: Asked, order: PerState | None, gain: PerState, steps: Float[Array, " level"]
    ) -> "FixedNear":
        return cls(jax.vmap(lambda step: _power_law(asked, order, gain, step))(steps))

    @classmethod
    def of_transform(
        cls, asked: Asked, kernel: Transform, order: PerState, levels: Levels
    ) -> "FixedNear":
        """`order` is the power of the age with which its integral begins."""
        places = chebyshev.chebpts1(_BEND_TERMS)
        ages = np.interp(places, (-1, 1), _ROOTS) ** 4
        power_law = order * leading(np.log(ages), order[None]) - gammaln(order + 1)
        bends = jnp.log(levels.values(kernel, ages, integrated=True)) - power_law
        bend = product_by_level(np.linalg.inv(np.vander(places)), bends)
        lags = levels.near(kernel, asked.rule, asked.samples)[0]
        orders = jnp.broadcast_to(order, (len(lags), *order.shape))
        spread = _spread(kernel, order, lags[:, 0], levels) if asked.rule == HELD else None
        return cls(NearKernel(orders, jnp.ones_like(orders), bend, lags, spread))

    @property
    def is_constant(self) -> bool:
        return self.by_level.order is None

    def at_level(self, level: Index) -> "FixedNear":
        def own(table: Array) -> Array:
            return lax.dynamic_slice_in_dim(table, level, 1, allow_negative_indices=False)

        return jax.tree.map(own, self)

    def now(self, step: Float[Array, " #member"], order: Rows | None) -> NearKernel:
        return jax.tree.map(lambda table: table[0], self.by_level)


class VaryingNear(eqx.Module):
    """The power law of a variable order, which is another at every step."""

    asked: Asked = eqx.field(static=True)
    is_constant = False

    def at_level(self, level: Index) -> "VaryingNear":
        return self

    def now(self, step: Float[Array, " #member"], order: Rows | None) -> NearKernel:
        assert order is not None
        return _power_law(self.asked, order.stacked(), 1.0, step)


AnyNear = FixedNear | VaryingNear


def _power_law(
    asked: Asked, order: PerState | None, gain: PerState | float, step: Array
) -> NearKernel:
    """k(u) = gain step^order u^(order - 1) / Gamma(order)."""
    scale = gain * (step if order is None else jnp.exp(order * jnp.log(step)))
    power = jnp.ones_like(scale) if order is None else order
    if asked.of_increments:
        return NearKernel(
            order, scale, None, near_weights(asked.rule, asked.samples, 1 - power), None
        )
    lags, spread = scale * near_weights(asked.rule, asked.samples, power), None
    if order is not None and asked.rule == HELD:
        spread = lags[0] * _relative_spread(order)
    return NearKernel(order, scale, None, lags, spread)


def _relative_spread(order: PerState) -> PerState:
    """Of a power law, over its mean. The sign keeps it smooth through order 1."""
    # A state without noise may have a low order.
    return (1 - order) / jnp.sqrt(jnp.where(order > 0.5, 2 * order - 1, 1))


def _spread(kernel: Transform, order: PerState, mean: Array, levels: Levels) -> Array:
    """By Gauss's rule in the logarithm of the age. Like `mean`, it has a first axis of levels."""
    nodes, weights = legendre.leggauss(_SPREAD_NODES)
    ages = _YOUNGEST ** ((1 - nodes) / 2)
    widths = -math.log(_YOUNGEST) / 2 * weights * ages
    excess = levels.values(kernel, ages, integrated=False) - mean[:, None]
    first = levels.values(kernel, np.array([_YOUNGEST]), integrated=True)[:, 0] / _YOUNGEST
    earliest = _YOUNGEST * ((first - mean) ** 2 + (first * _relative_spread(order)) ** 2)
    squares = product_by_level(widths[None], excess**2)[:, 0] + earliest
    size = jnp.sqrt(jnp.maximum(squares, jnp.finfo(mean.dtype).tiny))
    return jnp.where(first < mean, -size, size)
