"""`resource-diffusion` in py-pde, on the same cells."""

from collections.abc import Callable

import numpy as np
import pde
from jaxtyping import Float

Field = Float[np.ndarray, "2 x y"]


def compile_resource(
    start: Field, step: float, solver: str, backend: str = "numba"
) -> Callable[[float], Field]:
    """A function from the end to the field there. The stepper is built once."""
    grid = pde.CartesianGrid([(0, 10)] * 2, start.shape[1:])
    food = "0.9 / (0.79 * Q + 0.9 * P)"
    equations = {
        "P": f"P * (-0.381 + 0.9 * {food} + 0.0092 * Q) + 0.1 * laplace(P)",
        "Q": f"Q * (-0.001 + 0.79 * {food} - 0.0092 * P) + 0.05 * laplace(Q)",
    }
    first = pde.FieldCollection([pde.ScalarField(grid, np.array(values)) for values in start])
    system = pde.PDE(equations, bc={"derivative": 0})
    stepper = pde.solvers.base.SolverBase.from_name(
        solver, pde=system, backend=backend
    ).make_stepper(first, step)

    def final(end: float) -> Field:
        state = first.copy()
        stepper(state, 0.0, end)
        return state.data

    return final
