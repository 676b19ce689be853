"""What the two sides of an equation do to e^(st), and the bounds that a count of roots needs.

The formulas are the engine's kernels. Every bound is for the part of the plane right of a line
Re s = shift, and for an interval of frequencies on that line.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ppjax.analysis.field.system import System, Values
from ppjax.engine.kernels.gamma import GammaDensity
from ppjax.engine.kernels.several_orders import SeveralOrders
from ppjax.engine.kernels.tempered import Tempered
from ppjax.model.formula import Formula

Numbers = Float[np.ndarray, " member"]
Frequencies = Complex[np.ndarray, " member"]
PerState = Float[np.ndarray, "member #state"]
PerDelay = Float[np.ndarray, "member delay"]
PerTerm = Float[np.ndarray, "member term"]

_DIFFERENCE, _ROUNDING = 1e-6, 2e-15


class PastFactors(NamedTuple):
    """P(s) = (1 + s lag / shape)^(-shape), or e^(-s lag) for a delay, whose shape is infinite.

    Right of its branch point, -shape / lag, |P| and |P'| fall as Re s or |Im s| rises.
    """

    lags: PerDelay
    shapes: PerDelay

    @property
    def scales(self) -> PerDelay:
        return self.lags / self.shapes

    def __call__(self, s: Frequencies) -> Complex[np.ndarray, "member delay"]:
        factors, averaged = np.exp(-s[:, None] * self.lags), np.isfinite(self.shapes)
        if averaged.any():
            each = np.broadcast_to(s[:, None], averaged.shape)[averaged]
            own = GammaDensity(self.lags[averaged], self.shapes[averaged])(each)
            # NumPy multiplies a whole power out, which overflows where P is all but 0.
            factors[averaged] = np.where(np.isnan(own) & (each.real >= 0), 0, own)
        return factors

    def ages(self, s: Frequencies) -> Complex[np.ndarray, "member delay"]:
        """-P'(s) / P(s)."""
        return self.lags / (1 + s[:, None] * self.scales)

    def largest_beyond(self, shift: Numbers, radius: Numbers) -> PerDelay:
        height = np.sqrt(np.maximum(radius - np.abs(shift), 0))
        return np.abs(self(shift + 1j * height * np.sqrt(radius + np.abs(shift))))

    def change(self, shift: Numbers, low: Numbers, reach: Numbers) -> PerDelay:
        """The most that P differs between two frequencies above `low` and within `reach`."""
        s = shift + 1j * low
        return np.abs(self(s)) * np.minimum(2, np.abs(self.ages(s)) * reach[:, None])


class DerivativeFactor(NamedTuple):
    """Phi(s): s^power, or the sum of the terms if there are any, and then tempered.

    The bounds hold for any positive mixture of s / (s + rate) and of powers of s up to 2, which
    covers every memory that fades monotonically. So another such kernel needs only its numbers,
    and a place in `__call__` and `is_power`. Unless Phi is s, the line must not lie left of 0.
    """

    # The highest, if there are terms.
    power: PerState
    tempering: PerState
    term_orders: PerTerm
    weights: PerTerm

    @property
    def is_power(self) -> Bool[np.ndarray, " member"]:
        return (self.tempering == 0).all(axis=1) & (self.term_orders.shape[1] == 0)

    @property
    def is_ordinary(self) -> Bool[np.ndarray, " member"]:
        return self.is_power & (self.power == 1).all(axis=1)

    @property
    def holds_the_start(self) -> Bool[np.ndarray, " member"]:
        """A term of order 0 is y - y0. Unless tempered, it stays when y has come to rest."""
        return ((self.term_orders == 0) & (self.weights > 0)).any(1) & (self.tempering == 0).any(1)

    def __call__(self, s: Frequencies) -> Complex[np.ndarray, "member #state"]:
        s = s[:, None]
        if self.is_power.all():
            return s**self.power
        terms = SeveralOrders(self.power[..., None], np.ones(1))
        if self.term_orders.shape[1]:
            terms = SeveralOrders(self.term_orders[:, None], self.weights[:, None])
        return np.where(s == 0, 0, Tempered(terms, self.tempering)(np.where(s == 0, 1, s)))

    def slope(self, s: Frequencies) -> Complex[np.ndarray, "member #state"]:
        if self.is_power.all():
            return self.power * s[:, None] ** (self.power - 1)
        # Along the real axis, so that no branch cut is crossed.
        step = _DIFFERENCE * np.abs(s)
        return (self(s + step) - self(s - step)) / (2 * step[:, None])

    def phase(self, s: Frequencies) -> PerState:
        """In the upper right quarter of the plane, where it lies between 0 and pi."""
        if self.is_power.all():
            return self.power * np.angle(s)[:, None]
        return np.abs(np.angle(self(s)))

    def least_beyond(self, radius: Numbers) -> PerState:
        """The parts of the mixture point within one angle, so they cancel only so far."""
        if self.is_power.all():
            return radius[:, None] ** self.power
        lowest = np.where(self.weights > 0, self.term_orders, 2).min(
            axis=1, keepdims=True, initial=2
        )
        spread = np.maximum(self.power - lowest, 1) * np.pi / 2
        return np.cos(spread / 2) * self(radius + 0j).real

    def change(self, shift: Numbers, low: Numbers, middle: Numbers, high: Numbers) -> PerState:
        """The most that Phi differs from its value at `middle`, which is nearer to `low`."""
        ends, power = (low, middle, high), self.power
        if not self.is_power.all():
            # |Phi'(shift + i w)| <= 2 Phi'(shift + w), as it is for each part of the mixture.
            below, centre, above = (self(shift + x + 0j).real for x in ends)
            return 2 * np.maximum(above - centre, centre - below) + _ROUNDING * above
        below, centre, above = (x[:, None] ** power for x in ends)
        steepest = power * np.hypot(shift, high)[:, None] ** (power - 1)
        concave = np.maximum(above - centre, centre - below)
        return np.where(power < 1, concave, steepest * (high - middle)[:, None])


def derivative_of(system: System, values: Values) -> DerivativeFactor:
    """Its power is the model's order, which not every operator raises s to."""
    definition, terms = system.definition, system.definition.operator_terms
    sections: tuple[Sequence[Formula | float], ...] = (
        definition.orders,
        definition.tempering or [0.0],
        [term.order for term in terms],
        [term.weight for term in terms],
    )
    return DerivativeFactor(*(system.quantities(each, values) for each in sections))
