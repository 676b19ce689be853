"""The equation of small disturbances of an equilibrium, in many members at once.

Every operator gives disturbances e^(st) x with

    M(s) x = 0,   M(s) = diag(s^b) - diag(c s^b + g) J(s),   J(s) = J0 + sum_k J_k e^(-s lag_k),

where the instant part c, the gain g and the power b are those of the engine's integral equation.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from ppjax.analysis.system import Jacobians, System, Values, undelayed
from ppjax.engine.schemes.operators import KINDS
from ppjax.model.parts import Space

PerState = Float[np.ndarray, "member #state"]
Matrices = Float[np.ndarray, "member state state"]
ComplexMatrices = Complex[np.ndarray, "member state state"]

_ARRAYS = ("jacobian", "lags", "orders", "norms", "diffusivities", "fractal")


@dataclass(frozen=True)
class Linear:
    kind: str
    space: Space | None
    # The state that each past value belongs to.
    delayed: list[int]
    jacobian: Jacobians
    lags: Float[np.ndarray, "member delay"]
    orders: PerState
    norms: PerState
    diffusivities: PerState
    fractal: Float[np.ndarray, " member"]

    @classmethod
    def of(cls, system: System, jacobian: Jacobians, values: Values) -> "Linear":
        definition = system.definition
        orders = system.quantities(definition.orders, values)
        norms = [system.quantities([definition.normalization], values, order=o) for o in orders.T]
        fractal = np.ones(len(values))
        if definition.fractal:
            fractal = system.quantities([definition.fractal], values)[:, 0]
        diffusion = definition.diffusion if definition.space else definition.diffusion[:1]
        return cls(
            kind=definition.kind,
            space=definition.space,
            delayed=system.delayed,
            jacobian=jacobian,
            lags=system.quantities([delay.lag for delay in definition.delays], values),
            orders=orders,
            norms=np.hstack(norms),
            diffusivities=system.quantities(diffusion, values),
            fractal=fractal,
        )

    def __len__(self) -> int:
        return len(self.jacobian)

    def __getitem__(self, members: Any) -> "Linear":
        return dataclasses.replace(self, **{k: getattr(self, k)[members] for k in _ARRAYS})

    @property
    def size(self) -> int:
        return self.jacobian.shape[1]

    @cached_property
    def total(self) -> Matrices:
        """J(0), the Jacobian of the same model without delays."""
        return undelayed(self.jacobian, self.delayed)

    @cached_property
    def coefficients(self) -> tuple[PerState, PerState, PerState]:
        """c, g and b."""
        instant, gain, power = KINDS[self.kind](self.orders, self.norms)  # type: ignore[arg-type]
        zero = np.zeros_like(self.orders)
        return (
            zero if instant is None else np.asarray(instant),
            zero + np.asarray(gain),
            zero + 1 if power is None else np.asarray(power),
        )

    @cached_property
    def feels_delay(self) -> Bool[np.ndarray, " member"]:
        return ((self.jacobian[..., self.size :] != 0).any(axis=1) & (self.lags > 0)).any(axis=1)

    @cached_property
    def by_eigenvalues(self) -> Bool[np.ndarray, " member"]:
        """Whether the eigenvalues of J(0) settle everything: one order, and no delay."""
        return (self.orders == self.orders[:, :1]).all(axis=1) & ~self.feels_delay

    def within(self, present: Bool[np.ndarray, " state"]) -> "Linear":
        """The same for disturbances of some of the states only."""
        kept = present[self.delayed]
        places = np.cumsum(present) - 1
        by_state = {name: getattr(self, name) for name in ("orders", "norms", "diffusivities")}
        return dataclasses.replace(
            self,
            delayed=places[self.delayed][kept].tolist(),
            jacobian=self.jacobian[:, present][..., np.concatenate([present, kept])],
            lags=self.lags[:, kept],
            **{name: v[:, present] for name, v in by_state.items() if v.shape[1] > 1},
        )

    def in_mode(self, squares: Float[np.ndarray, " member"]) -> "Linear":
        """The equation of one spatial mode's amplitude, given its squared wavenumber."""
        jacobian, diagonal = self.jacobian.copy(), np.arange(self.size)
        jacobian[:, diagonal, diagonal] -= squares[:, None] * self.diffusivities
        return dataclasses.replace(self, jacobian=jacobian, space=None)

    def weighted(self, own: float, past: np.ndarray, absolute: bool = False) -> np.ndarray:
        """own * J0 + sum_k past[k] * J_k, or the same of their absolute values."""
        weights = np.hstack([np.full((len(past), self.size), own), past])[:, None]
        parts = np.abs(self.jacobian) if absolute else self.jacobian
        return undelayed(parts * weights, self.delayed)

    def characteristic(self, s: Complex[np.ndarray, " member"]) -> tuple[ComplexMatrices, ...]:
        """M(s), and I - c J(s), which is its derivative by s^b."""
        instant, gain, power = self.coefficients
        jacobian = self.weighted(1.0, np.exp(-s[:, None] * self.lags))
        mass = np.eye(self.size) - instant[..., None] * jacobian
        return (s[:, None] ** power)[..., None] * mass - gain[..., None] * jacobian, mass


def invert(matrices: np.ndarray) -> tuple[np.ndarray, Complex[np.ndarray, " member"]]:
    """The inverses, and each determinant over its size: 0, beside an identity, if singular."""
    identity = np.eye(matrices.shape[-1])
    finite = np.isfinite(matrices).all(axis=(1, 2))
    phase = np.linalg.slogdet(np.where(finite[:, None, None], matrices, 0)).sign
    return np.linalg.inv(np.where(np.abs(phase)[:, None, None] > 0.5, matrices, identity)), phase


def spectral_radius(matrices: np.ndarray) -> Float[np.ndarray, " member"]:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=1)
