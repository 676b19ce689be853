"""`resource-diffusion` and a logistic invasion in py-pde, on the same cells."""

from collections.abc import Callable, Mapping

import numpy as np
import pde
from jaxtyping import Float

Field = Float[np.ndarray, "state x y"]

_FOOD = "0.9 / (0.79 * Q + 0.9 * P)"
RESOURCE = {
    "P": f"P * (-0.381 + 0.9 * {_FOOD} + 0.0092 * Q) + 0.1 * laplace(P)",
    "Q": f"Q * (-0.001 + 0.79 * {_FOOD} - 0.0092 * P) + 0.05 * laplace(Q)",
}
INVASION = {"u": "u * (1 - u) + laplace(u)"}


def compile_field(
    equations: Mapping[str, str],
    length: float,
    start: Field,
    step: float,
    solver: str,
    backend: str = "numba",
) -> Callable[[float], Field]:
    """A function from the end to the field there, on a closed square. The stepper is built once."""
    # Its JAX back end would otherwise round to float32.
    pde.config["backend.jax.dtype_downcasting"] = False
    grid = pde.CartesianGrid([(0, length)] * 2, start.shape[1:])
    fields = [pde.ScalarField(grid, np.array(values)) for values in start]
    first = pde.FieldCollection(fields) if len(fields) > 1 else fields[0]
    system = pde.PDE(dict(equations), bc={"derivative": 0})
    stepper = pde.solvers.base.SolverBase.from_name(
        solver, pde=system, backend=backend
    ).make_stepper(first, step)

    def final(end: float) -> Field:
        state = first.copy()
        stepper(state, 0.0, end)
        return state.data.reshape(start.shape)

    return final
