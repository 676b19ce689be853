"""Runs that have numbers, but are known to be doubtful in a way that halving the step may not show.

A doubt is a status, so it survives `jit`, sweeps and fits. The time loop finds the doubt about
events. The doubt about damping is found here, after the run.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ppjax.engine.control.damping import damps_growth
from ppjax.engine.execute import Run, execute, untimed
from ppjax.engine.schemes.grid import Extent
from ppjax.engine.setup.output import Output
from ppjax.engine.setup.plan import Program
from ppjax.engine.status import DOUBTS, Status
from ppjax.errors import warn
from ppjax.model.model import Model

_TIMES_WATCHED = 8

Watched = Int[np.ndarray | Array, " watched"]


def later_rows(count: int) -> Watched:
    """Where to look for damping, among that many kept times. Its effects last."""
    return np.linspace(count // 2, count - 1, _TIMES_WATCHED if count > 1 else 1).astype(np.int32)


def execute_and_check(
    model: Model, program: Program, extent: Extent, output: Output, rows: Watched
) -> Run:
    """One member's run, with the status DAMPED_GROWTH if its states at these `rows` earn it."""
    run = execute(model, program, extent, output)
    if not program.method.is_implicit:
        return run
    order = program.method.order(1.0)
    status = _with_damping(untimed(model), order, extent, output.ts, run.ys, rows, run.status)
    return run._replace(status=status)


@eqx.filter_jit
def _with_damping(
    model: Model,
    method_order: float,
    extent: Extent,
    ts: Float[np.ndarray | Array, " time"],
    ys: Float[Array, "time state *space"],
    rows: Watched,
    status: Int[Array, ""],
) -> Int[Array, ""]:
    ts, ys = lax.stop_gradient((jnp.asarray(ts, ys.dtype)[rows], ys[rows]))
    span, steps = (jnp.asarray(x, ys.dtype) for x in (extent.span, jnp.maximum(extent.steps, 1)))
    damped = damps_growth(model, ts, ys, span / steps, span, method_order)
    return jnp.where(damped & (status == 0), jnp.int32(Status.DAMPED_GROWTH), status)


def warn_of_doubt(status: int, whom: str = "") -> None:
    """Where the status is known at once, a doubt is a warning too."""
    if status in DOUBTS:
        warn(f"{whom}{Status(status).message}.")
