"""The equation of small disturbances of an equilibrium, in many members at once.

Every operator gives disturbances e^(st) x with

    M(s) x = 0,   M(s) = diag(Phi(s)) - diag(c Phi(s) + g) J(s),   J(s) = J0 + sum_k J_k P_k(s),

where the instant part c, the gain g and the power b are those of the engine's integral equation.
Phi(s) is s^b and P_k(s) is e^(-s lag_k), unless the model has another kind of past.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ppjax.analysis.field.system import Jacobians, States, System, Values, undelayed
from ppjax.analysis.field.transforms import (
    DerivativeFactor,
    PastFactors,
    PerDelay,
    PerState,
    PerTerm,
    derivative_of,
)
from ppjax.engine.schemes.operators import KINDS
from ppjax.model.parts import Space

Matrices = Float[np.ndarray, "member state state"]
ComplexMatrices = Complex[np.ndarray, "member state state"]

_BY_STATE = ("orders", "norms", "tempering", "diffusivities")
_ARRAYS = (*_BY_STATE, "jacobian", "lags", "shapes", "term_orders", "weights", "fractal")


class OperatorTerms(NamedTuple):
    """The instant part c, the gain g and the power b of an operator's integral equation."""

    instant: PerState
    gain: PerState
    power: PerState


class Characteristic(NamedTuple):
    # M(s).
    matrix: ComplexMatrices
    # I - c J(s), which is the derivative of M by Phi.
    mass: ComplexMatrices


class Inverses(NamedTuple):
    # The identity in place of a singular matrix's inverse.
    matrices: ComplexMatrices
    # Each determinant over its size, and 0 if singular.
    phase: Complex[np.ndarray, " member"]


@dataclass(frozen=True)
class LinearEquation:
    kind: str
    space: Space | None
    # The state that each past value belongs to.
    delayed: list[int]
    jacobian: Jacobians
    lags: PerDelay
    shapes: PerDelay
    orders: PerState
    norms: PerState
    tempering: PerState
    term_orders: PerTerm
    weights: PerTerm
    diffusivities: PerState
    fractal: Float[np.ndarray, " member"]

    @classmethod
    def of(
        cls, system: System, jacobian: Jacobians, y: States | None, values: Values
    ) -> "LinearEquation":
        """The equation at the equilibria `y`, or at none in particular."""
        definition = system.definition
        orders, tempering, term_orders, weights = derivative_of(system, values)
        shapes = [delay.gamma_shape or np.inf for delay in definition.delays]
        norms = [system.quantities([definition.normalization], values, order=o) for o in orders.T]
        diffusion = definition.diffusion if definition.space else definition.diffusion[:1]
        return cls(
            kind=definition.kind,
            space=definition.space,
            delayed=system.delayed,
            jacobian=jacobian,
            lags=system.frozen_lags(y, values),
            shapes=system.quantities(shapes, values),
            orders=orders,
            norms=np.hstack(norms),
            tempering=tempering,
            term_orders=term_orders,
            weights=weights,
            diffusivities=system.quantities(diffusion, values),
            fractal=system.quantities([definition.fractal or 1.0], values)[:, 0],
        )

    def __len__(self) -> int:
        return len(self.jacobian)

    def __getitem__(self, members: np.ndarray | list[int]) -> "LinearEquation":
        return dataclasses.replace(self, **{k: getattr(self, k)[members] for k in _ARRAYS})

    @property
    def size(self) -> int:
        return self.jacobian.shape[1]

    @cached_property
    def total(self) -> Matrices:
        """J(0), the Jacobian of the same model without delays."""
        return undelayed(self.jacobian, self.delayed)

    @cached_property
    def coefficients(self) -> OperatorTerms:
        instant, gain, power = KINDS[self.kind](self.orders, self.norms)  # type: ignore[arg-type]
        zero = np.zeros_like(self.orders)
        return OperatorTerms(
            zero if instant is None else np.asarray(instant),
            zero + np.asarray(gain),
            zero + 1 if power is None else np.asarray(power),
        )

    @property
    def derivative(self) -> DerivativeFactor:
        power = self.coefficients.power
        return DerivativeFactor(power, self.tempering, self.term_orders, self.weights)

    @property
    def past(self) -> PastFactors:
        return PastFactors(self.lags, self.shapes)

    @cached_property
    def feels_delay(self) -> Bool[np.ndarray, " member"]:
        return ((self.jacobian[..., self.size :] != 0).any(axis=1) & (self.lags > 0)).any(axis=1)

    @cached_property
    def by_eigenvalues(self) -> Bool[np.ndarray, " member"]:
        """Whether the eigenvalues of J(0) decide everything: one power, and no delay."""
        one_order = (self.orders == self.orders[:, :1]).all(axis=1)
        return one_order & self.derivative.is_power & ~self.feels_delay

    def within(self, present: Bool[np.ndarray, " state"]) -> "LinearEquation":
        """The equation for disturbances of some of the states only."""
        kept = present[self.delayed]
        places = np.cumsum(present) - 1
        by_state = {name: getattr(self, name) for name in _BY_STATE}
        return dataclasses.replace(
            self,
            delayed=places[self.delayed][kept].tolist(),
            jacobian=self.jacobian[:, present][..., np.concatenate([present, kept])],
            lags=self.lags[:, kept],
            shapes=self.shapes[:, kept],
            **{name: v[:, present] for name, v in by_state.items() if v.shape[1] > 1},
        )

    def in_mode(self, squares: Float[np.ndarray, " member"]) -> "LinearEquation":
        """The equation of one spatial mode's amplitude, given its squared wavenumber."""
        jacobian, diagonal = self.jacobian.copy(), np.arange(self.size)
        jacobian[:, diagonal, diagonal] -= squares[:, None] * self.diffusivities
        return dataclasses.replace(self, jacobian=jacobian, space=None)

    def weighted(self, own: float, past: np.ndarray, absolute: bool = False) -> np.ndarray:
        """own * J0 + sum_k past[k] * J_k, or the same of their absolute values."""
        weights = np.hstack([np.full((len(past), self.size), own), past])[:, None]
        parts = np.abs(self.jacobian) if absolute else self.jacobian
        return undelayed(parts * weights, self.delayed)

    def characteristic(self, s: Complex[np.ndarray, " member"]) -> Characteristic:
        instant, gain, _ = self.coefficients
        jacobian = self.weighted(1.0, self.past(s))
        mass = np.eye(self.size) - instant[..., None] * jacobian
        matrix = self.derivative(s)[..., None] * mass - gain[..., None] * jacobian
        return Characteristic(matrix, mass)


def invert(matrices: np.ndarray) -> Inverses:
    identity = np.eye(matrices.shape[-1])
    finite = np.isfinite(matrices).all(axis=(1, 2))
    phase = np.linalg.slogdet(np.where(finite[:, None, None], matrices, 0)).sign
    regular = np.where(np.abs(phase)[:, None, None] > 0.5, matrices, identity)
    return Inverses(np.linalg.inv(regular), phase)


def spectral_radius(matrices: np.ndarray) -> Float[np.ndarray, " member"]:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=1)
