"""Gauss-Newton for f(y) = 0 on a face of the non-negative orthant, from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ppjax.analysis.field.system import States, System, Values, undelayed

Stretch = Callable[[Float[np.ndarray, " member"]], Float[np.ndarray, " member"]]

# No state moves by more than a factor of ten in one step, so none changes its sign.
STEP_LIMITS = (-0.9, 9.0)
_FINISHED = 1e-9
# A double root cannot be found much more closely than the square root of the rounding.
_ACCEPTED = 1e-7
_RESIDUAL = 1e-13
_DAMPING = 1e-10
_SMALLEST, _LARGEST = 1e-18, 1e13


class NewtonResult(NamedTuple):
    y: States
    values: Values
    found: Bool[np.ndarray, " member"]


def gauss_newton(
    system: System,
    y: States,
    values: Values,
    *,
    per_capita: Bool[np.ndarray, " member"] | bool = True,
    stretch: Stretch | None = None,
    iterations: int = 60,
) -> NewtonResult:
    """Move each start to a root. Quadratic at a simple root; states that are 0 stay 0.

    Steps and tolerances are relative to each state, so units do not matter. `per_capita` solves
    f / y = 0, which is blind to the roots of smaller faces. With `stretch` the first varied name
    moves too, in units of stretch(value), and the shortest step leads to a nearby point of the
    branch (Moore-Penrose continuation).
    """
    y, values = y.copy(), values.copy()
    best = NewtonResult(y.copy(), values.copy(), np.zeros(len(y), bool))
    shortest = np.full(len(y), _ACCEPTED)
    per_capita = np.broadcast_to(per_capita, len(y))
    floor = _SMALLEST * np.minimum(system.typical, 1)
    ceiling = _LARGEST * np.maximum(system.typical, 1)
    active = np.arange(len(y))
    for _ in range(iterations):
        if not active.size:
            break
        matrix, rates = scaled_equations(
            system, y[active], values[active], per_capita[active], stretch
        )
        defined = np.isfinite(rates).all(axis=1) & np.isfinite(matrix).all(axis=(1, 2))
        active, matrix, rates = active[defined], matrix[defined], rates[defined]
        step = _least_squares(matrix, -rates)
        length = np.abs(step).max(axis=1)
        left = np.abs(rates + np.einsum("mij,mj->mi", matrix, step)).max(axis=1)
        moved = y[active] * (1 + step[:, : system.size].clip(*STEP_LIMITS))
        y[active] = np.where(moved < floor, 0.0, moved)
        if stretch is not None:
            values[active, 0] += stretch(values[active, 0]) * step[:, -1].clip(-0.5, 0.5)
        improved = (length <= shortest[active]) & (left <= _RESIDUAL)
        better = active[improved]
        shortest[better] = length[improved]
        best.y[better], best.values[better], best.found[better] = y[better], values[better], True
        active = active[(length > _FINISHED) & (moved < ceiling).all(axis=1)]
    return best


def scaled_equations(
    system: System,
    y: States,
    values: Values,
    per_capita: Bool[np.ndarray, " member"],
    stretch: Stretch | None,
) -> tuple[Float[np.ndarray, "member state unknown"], States]:
    """The derivative by relative changes, and the rates, with every equation of size 1."""
    rates, jacobian, slope = system.evaluate(y, values)
    with np.errstate(all="ignore"):
        present = y > 0
        matrix = np.where(present[:, None], undelayed(jacobian, system.delayed) * y[:, None], 0.0)
        diagonal = np.arange(system.size)
        matrix[:, diagonal, diagonal] -= np.where(present & per_capita[:, None], rates, 0.0)
        if stretch is not None:
            matrix = np.dstack([matrix, slope * stretch(values[:, 0])[:, None]])
        sizes = np.abs(matrix).sum(axis=2) + np.abs(rates)
        sizes[sizes == 0] = 1
        return matrix / sizes[..., None], rates / sizes


def _least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By QR, with enough damping that a singular system gives its shortest solution."""
    count, rows, columns = matrix.shape
    stacked = np.zeros((count, rows + columns, columns + 1))
    stacked[:, :rows, :-1], stacked[:, :rows, -1] = matrix, right
    stacked[:, rows:, :-1] = _DAMPING * np.eye(columns)
    upper = np.asarray(np.linalg.qr(stacked, mode="r"))[:, :columns]
    return np.linalg.solve(upper[..., :-1], upper[..., -1:])[..., 0]
