"""Operators: each puts a step in the shape  y = known + weight * x,  where x samples f.

Two equations serve every operator. The integral one is

    y(t) = y0 + slope (t - start) + instant (x(t) - x(start)) + gain I^b x(t),

and a kind of operator is a choice of `instant`, `gain` and `b`. The derivative one is the Caputo
derivative itself,  I^(1 - order) y'(t) = x(t).  With a fractal dimension k, x = k t^(k-1) f.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from ppjax.engine.backend.rows import Rows, each_row
from ppjax.engine.history.memory import PerState, State

Time = Float[Array, " #member"]


class Coefficients(NamedTuple):
    instant: PerState | None
    gain: PerState | float
    # None for b = 1, which needs no memory.
    integral_order: PerState | None


KINDS: dict[str, Callable[[PerState, PerState], Coefficients]] = {
    "ordinary": lambda order, norm: Coefficients(None, 1.0, None),
    "caputo": lambda order, norm: Coefficients(None, 1.0, order),
    "caputo-fabrizio": lambda order, norm: Coefficients((1 - order) / norm, order / norm, None),
    "atangana-baleanu": lambda order, norm: Coefficients((1 - order) / norm, order / norm, order),
}


def power(base: Array | float, exponent: Array) -> Array:
    """For a positive base. Unlike `**`, it vectorises on a CPU."""
    return jnp.exp(exponent * (math.log(base) if isinstance(base, float) else jnp.log(base)))


class Fractal(eqx.Module):
    """The factor k t^(k-1) on f.

    From t = 0 it is singular, so f(start) is split off and its share is integrated exactly:
    I^b [k t^(k-1)] = Gamma(k+1) / Gamma(b+k) t^(b+k-1).
    """

    dimension: Float[Array, " #member"]
    split: Rows | None

    @classmethod
    def starting(
        cls, dimension: Float[Array, ""], rates: State, start: float, step: Time, may_split: bool
    ) -> tuple["Fractal", State]:
        """The factor, and the first sample of x, given f at the start and the first step."""
        if start > 0:
            return cls(dimension, None), dimension * power(start, dimension - 1) * rates
        # At k = 1 nothing is singular, and a split would drown tiny populations in its rounding.
        # There the first sample has Navot's end correction, so that the derivative in k is right.
        regular = dimension == 1
        first = rates * (1 + (dimension - 1) * (1 + jnp.log(step / (2 * math.pi))))
        split = Rows.of(jnp.where(regular, 0, rates)) if may_split else None
        return cls(dimension, split), jnp.where(regular, first, 0)

    def factor(self, t: Time) -> Float[Array, " #member"]:
        return self.dimension * power(t, self.dimension - 1)

    def sample(self, t: Time, rates: Rows) -> Rows:
        return (rates if self.split is None else rates - self.split) * self.factor(t)


class SingularShare(eqx.Module):
    """What the part of f that `Fractal` splits off adds to the integral equation."""

    dimension: Float[Array, " #member"]
    amplitude: Rows
    exponent: Rows
    instant: Rows | None

    @classmethod
    def build(cls, dimension: Array, split: State, coefficients: Coefficients) -> "SingularShare":
        instant, gain, order = coefficients
        total = dimension + (jnp.ones_like(split[:1]) if order is None else order)
        amplitude = gain * split * jnp.exp(gammaln(dimension + 1) - gammaln(total))
        at_once = None if instant is None else Rows.of(instant * split)
        return cls(dimension, Rows.of(amplitude), Rows.of(total - 1), at_once)

    def at(self, t: Time) -> Rows:
        share = self.amplitude * each_row(power, t, self.exponent)
        if self.instant is None:
            return share
        at_zero = (self.dimension <= 1).astype(t.dtype)
        return share + self.instant * (Fractal(self.dimension, None).factor(t) - at_zero)


class IntegralEquation(eqx.Module):
    """The memory holds x. Its weights carry gain * step^b, unless the order varies."""

    step: Time
    start: float = eqx.field(static=True)
    # y0 - instant x(start), or None where the memory carries it.
    offset: Rows | None = None
    slope: Rows | None = None
    instant: Rows | None = None
    singular: SingularShare | None = None

    def kernel_order(self, order: Rows) -> Rows:
        return order

    def shortened(self, shrinkage: Float[Array, ""]) -> "IntegralEquation":
        return dataclasses.replace(self, step=self.step * shrinkage)

    def split(
        self, t: Time, y: Rows, past: Rows, own: Rows, order: Rows | None
    ) -> tuple[Rows, Rows]:
        """`known` and `weight`, from the memory's sum and the weight of the step's own sample."""
        if order is not None:
            scale = each_row(power, self.step, order)
            past, own = scale * past, scale * own
        known = past if self.offset is None else past + self.offset
        if self.slope is not None:
            known += self.slope * (t - self.start)
        if self.singular is not None:
            known += self.singular.at(t)
        return known, own if self.instant is None else own + self.instant


class DerivativeEquation(eqx.Module):
    """The memory holds the increments of y, and the derivative is their sum over step^order."""

    # The order and step^order, or None where the order varies.
    order: Rows | None
    scale: Rows | None
    step: Time

    @classmethod
    def of(cls, order: Rows | None, step: Time) -> "DerivativeEquation":
        return cls(order, None if order is None else each_row(power, step, order), step)

    def shortened(self, shrinkage: Float[Array, ""]) -> "DerivativeEquation":
        return self.of(self.order, self.step * shrinkage)

    def kernel_order(self, order: Rows) -> Rows:
        return 1 - order

    def split(
        self, t: Time, y: Rows, past: Rows, own: Rows, order: Rows | None
    ) -> tuple[Rows, Rows]:
        scale = self.scale if order is None else each_row(power, self.step, order)
        assert scale is not None
        inverse = 1 / own
        return y - past * inverse, inverse * scale


Equation = IntegralEquation | DerivativeEquation
