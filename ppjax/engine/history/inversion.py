"""Any kernel from its Laplace transform, as weights on exponentials that all members share.

Time is counted in steps. The kernel K is the Bromwich integral of its transform along a hyperbola,
by the trapezoid rule, which converges geometrically. Its weights are the least-squares fit of K on
a fixed ladder of rates. Both steps are linear, and the same for every kernel, so each is a constant
matrix, and the weights are as smooth as the transform.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import block_diag

from ppjax.engine.history.rules import Rule

# A kernel that is sharper than this would need huge weights of both signs on real rates.
_SHARPEST_ON_REAL_RATES = 4
# How many factors of e a transform may grow by, between the real axis and the rates or the contour.
_GROWTH = 5.0
_LONGEST_LEVEL = 400


@dataclass(frozen=True)
class FittedLadder:
    """Rates in a geometric sequence, on a ray at `angle` to the real axis, and the rate 0.

    It serves transforms that grow no faster towards the negative axis than (1 + s)^-sharpness does.
    At an angle a from that axis this has the size sin(a)^-sharpness, and n real modes to each
    factor of e in the rate leave exp(-pi n (pi/2 - a)) of it.
    """

    fastest: float
    spacing: float
    rungs: int
    angle: float
    steps: int
    sharpness: float
    tolerance: float
    rounding: float

    @classmethod
    def covering(
        cls, steps: int, tolerance: float, ratio: int | None, sharpness: float, dtype: str
    ) -> "FittedLadder":
        """With a `ratio`, steps that many times as long have the same rates, some rungs higher."""
        rounding = float(np.finfo(dtype).eps)
        tolerance = max(tolerance, 100 * rounding)
        digits = math.log(1 / tolerance)
        angle = 0.0 if sharpness <= _SHARPEST_ON_REAL_RATES else _angle_of_growth(sharpness)
        angles = np.linspace(max(angle, 0.01), 1.55, 200)
        needed = digits + _spare(sharpness, angle) - sharpness * np.log(np.sin(angles))
        spacing = (2 if angle else 1) * (np.pi * (np.pi / 2 - angles) / needed).max()
        if ratio is not None:
            spacing = math.log(ratio) / math.ceil(math.log(ratio) / spacing)
        fastest = 0.62 * digits + (5 if angle else 1) * math.sqrt(sharpness)
        rungs = math.ceil(math.log(1.3 * fastest * steps) / spacing) + 1
        return cls(fastest, float(spacing), rungs, angle, steps, sharpness, tolerance, rounding)

    @property
    def rates(self) -> Float[np.ndarray, " mode"] | Complex[np.ndarray, " pair"]:
        sizes = self.fastest * np.exp(self.spacing * np.arange(1 - self.rungs, 1))
        return np.append(0.0, sizes * np.exp(1j * self.angle) if self.angle else sizes)

    def lengthened(self, ratio: int) -> Float[np.ndarray, "mode mode"]:
        """From unweighted modes to those of a step `ratio` times as long.

        They move up the ladder. Those that enter at its foot are fitted over the time gone by.
        """
        shift, rates = round(math.log(ratio) / self.spacing), self.rates
        places = np.resize(np.arange(len(rates)), len(real_form(rates)))
        matrix = np.eye(len(places), k=-shift)
        times = _LONGEST_LEVEL * np.sin(np.linspace(0, np.pi / 2, 200)) ** 2
        before, after = (real_form(np.exp(-np.outer(r, times))) for r in (rates, rates / ratio))
        slow, entering = np.abs(rates[places]) * _LONGEST_LEVEL < 20, places <= shift
        matrix[entering] = 0
        fitted = np.linalg.lstsq(before[slow].T, after[entering].T, rcond=4 * self.rounding)[0]
        matrix[np.ix_(entering, slow)] = fitted.T
        return matrix


def real_form(values: np.ndarray) -> Float[np.ndarray, "mode *rest"]:
    """A mode with a complex rate is two real ones. All the real parts come first."""
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


class Projection(NamedTuple):
    """weights = to_weights @ (of_values @ K(times)), or with of_transform @ real_form(K^(nodes)).

    The two factors are kept apart because their product would lose most digits.
    """

    times: Float[np.ndarray, " time"]
    nodes: Complex[np.ndarray, " node"]
    of_values: Float[np.ndarray, "mode time"]
    of_transform: Float[np.ndarray, "mode 2*node"]
    to_weights: Float[np.ndarray, "mode mode"]


@functools.lru_cache(maxsize=16)
def fit_on(ladder: FittedLadder) -> Projection:
    """For times from 1 to the ladder's steps, with each factor in time counting alike."""
    even = np.linspace(0, 1, 5 * len(real_form(ladder.rates)) // 2)
    times = ladder.steps ** ((even + np.sin(even * np.pi / 2) ** 2) / 2)
    # An average's error adds up over time. An operator's is judged beside its own growing integral.
    emphasis = times ** (1.0 if ladder.sharpness else 0.5)
    basis = real_form(np.exp(-np.outer(ladder.rates.conj(), times))) * emphasis
    sizes = np.linalg.norm(basis, axis=1)
    sizes[sizes == 0] = 1
    left, strengths, right = np.linalg.svd(basis / sizes[:, None], full_matrices=False)
    damped = strengths / (strengths**2 + (10 * ladder.rounding) ** 2)
    nodes, factors = _contour(ladder, ladder.steps)
    inverse = _real_part(np.exp(np.outer(times, nodes)) * factors)
    of_values = right * emphasis
    return Projection(times, nodes, of_values, of_values @ inverse, left * damped / sizes[:, None])


@functools.lru_cache(maxsize=32)
def near_on(
    ladder: FittedLadder, rule: Rule, block: int
) -> tuple[Complex[np.ndarray, " node"], Float[np.ndarray, "lags_then_edges lag 2*node"]]:
    """The weights of a block's own samples and of those before it, from the transform at nodes."""
    nodes, factors = _contour(ladder, block)
    # K may be singular in the first step, so there its repeated integrals are inverted. They have
    # poles of high order at 0, from which their own contour keeps away.
    first_nodes, first_factors = _contour(ladder, 1, scale=5.0, widest=0.8)
    points, weights = np.polynomial.legendre.leggauss(24 + int(np.abs(nodes).max() / 2))
    u = (points + 1) / 2
    within, starts = np.exp(np.outer(nodes, 1 - u)) * weights / 2, np.arange(1, block)[:, None]
    moments = []
    for power in range(len(rule.shapes[0])):
        first = math.factorial(power) * np.exp(first_nodes) / first_nodes ** (power + 1)
        later = np.exp(starts * nodes) * (within @ u**power)
        moments.append(_real_part(block_diag(first * first_factors, later * factors)))
    lags, edges = rule.of_moments(moments, np)
    return np.concatenate([first_nodes, nodes]), np.stack([lags, *edges])


def values_on(
    ladder: FittedLadder, ages: Float[np.ndarray, " age"], integrated: bool
) -> tuple[Complex[np.ndarray, " node"], Float[np.ndarray, "age 2*node"]]:
    """K or its integral from 0, from the transform at nodes. Each age has a contour of its own."""
    nodes, factors = _contour(ladder, 1, scale=5.0, widest=0.8)
    rows = [factors * np.exp(nodes) / (nodes if integrated else age) for age in ages]
    return np.outer(1 / ages, nodes).ravel(), _real_part(block_diag(*rows))


def _contour(
    ladder: FittedLadder, last: int, scale: float = 1.0, widest: float = 1.2
) -> tuple[Complex[np.ndarray, " node"], ...]:
    """K(t) = Re sum_q factor_q exp(node_q t) K^(node_q), for t from 1 to `last`."""
    digits = math.log(1 / ladder.tolerance) + 5 + scale
    opening = min(widest, math.pi / 2 - _angle_of_growth(ladder.sharpness)) / 2
    spacing = 2 * math.pi * opening / (digits + 4)
    reach = math.acosh(1 + digits * last / scale / math.sin(opening))
    angles = 1j * spacing * np.arange(0.5, reach / spacing + 1) - opening
    return scale / last * (1 + np.sin(angles)), scale / last * spacing / math.pi * np.cos(angles)


def _spare(sharpness: float, angle: float) -> float:
    """Measured: a finite run needs fewer factors of e than the bound for all times."""
    return -4 if not sharpness else -2 if angle else -0.5


def _angle_of_growth(sharpness: float) -> float:
    return math.asin(math.exp(-_GROWTH / sharpness)) if sharpness else 0.0


def _real_part(matrix: Complex[np.ndarray, "row node"]) -> Float[np.ndarray, "row 2*node"]:
    """It takes the real form of a vector to the real part of `matrix` times that vector."""
    return np.hstack([matrix.real, -matrix.imag])
