"""`allee` in JiTCDDE, compiled once, with the first delay as a control parameter."""

import contextlib
import functools
import tempfile
import warnings
from collections.abc import Callable

import numpy as np
import symengine
from jaxtyping import Float
from jitcdde import jitcdde, t, y

LONGEST_DELAY = 2.0


def allee_finals(delays: np.ndarray, start: tuple[float, ...], tolerance: float) -> np.ndarray:
    return np.array([_compiled(start)(delay, tolerance) for delay in delays])


@functools.cache
def _compiled(start: tuple[float, ...]) -> Callable[[float, float], Float[np.ndarray, " 3"]]:
    """A function from the delay and a tolerance to the state at t = 10."""
    tau, prey, predator, memory = symengine.Symbol("tau"), y(0), y(1), y(2)
    growth = 0.1 * prey * (1 - y(0, t - tau) / 0.2) * (y(0, t - 0.5) - 0.1)
    equations = [
        growth - 0.15 * prey**2 * predator / (0.5 + prey**2),
        predator * (0.21 * memory**2 / (0.5 + memory**2) - 0.4 - 0.31 * predator),
        (prey - memory) / 0.1,
    ]
    solver = jitcdde(equations, control_pars=[tau], max_delay=LONGEST_DELAY, verbose=False)
    # Its build would read the pyproject.toml of the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.compile_C(simplify=False)

    def final(delay: float, tolerance: float) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solver.purge_past()
            solver.constant_past(start)
            solver.set_integration_parameters(atol=tolerance / 100, rtol=tolerance, first_step=0.01)
            solver.set_parameters(delay)
            solver.adjust_diff()
            return solver.integrate(10.0)

    return final
