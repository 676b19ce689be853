"""`warming` in pycaputo, and with a variable order in vofd."""

import numba
import numpy as np
import vofd
from jaxtyping import Float
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import PECE
from pycaputo.stepping import evolve

from benchmarks.peers import warming

_rates = numba.njit(warming.rates)


def pycaputo_finals(pairs: Float[np.ndarray, "member 2"], end: float, steps: int) -> np.ndarray:
    """For pairs of eta and g1."""
    return np.array([pycaputo_pece(end, steps, *pair)[-1] for pair in pairs])


def pycaputo_pece(
    end: float, steps: int, eta: float, *values: float
) -> Float[np.ndarray, "time 3"]:
    method = PECE(
        ds=(CaputoDerivative(eta),) * 3,
        control=make_fixed_controller(end / steps, tstart=0.0, nsteps=steps),
        source=lambda t, y: np.array(warming.rates(*y, *values)),
        y0=(np.array(warming.START),),
        corrector_iterations=1,
    )
    events = evolve(method, dtinit=end / steps)
    return np.array([event.y for event in events if isinstance(event, StepCompleted)])[: steps + 1]


@numba.njit
def _default_rates(y: np.ndarray) -> np.ndarray:
    return np.array(_rates(y[0], y[1], y[2], 0.5, 0.5, 1.5))


def vofd_l1(orders: Float[np.ndarray, "member time"], step: float) -> Float[np.ndarray, "member 3"]:
    """Its first definition, which is the derivative form."""
    start = np.array(warming.START)[:, None]
    return np.array([vofd.v1_alg(_default_rates, own, start, step)[:, -1] for own in orders])
