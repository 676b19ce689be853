"""Whether an implicit step is too long for a mode that should grow or last, and so damps it.

The run then rests on an unstable state, or flattens an oscillation, and so does one at half the
step. No comparison of runs shows that; the Jacobian does. An eigenvalue λ of it gives a mode
exp(s t) with s^order = gain λ / (1 - instant λ), which grows if Re s > 0. A method of order p
changes that rate by about |s| (|s| h)^p / 3, and the step is too long if that is half the growth
or more, and adds up over the run.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.eigenvalues import eigenvalues
from ppjax.engine.backend.members import broadcasting
from ppjax.engine.schemes.operators import KINDS
from ppjax.model.model import Model, internals

_MOST_CELLS = 16
# A factor of less than e to this power over the whole run does not matter.
_NOTICEABLE = 2.0

Scalar = Float[Array, ""]


@broadcasting
def damps_growth(
    model: Model,
    ts: Float[Array, " time"],
    ys: Float[Array, "time state *space"],
    step: Scalar,
    span: Scalar,
    method_order: float,
) -> Bool[Array, ""]:
    """Whether one member's step does so at any of these times and states."""
    inner = internals(model)

    def linearise(t: Scalar, y: Float[Array, "state *space"]) -> tuple[Array, list[Array]]:
        # Of orders by state the highest, which lets the most modes grow.
        highest = inner.orders(t).max(keepdims=True)
        numbers = KINDS[inner.definition.kind](highest, inner.normalizations(highest))
        filled = (
            default if x is None else x for x, default in zip(numbers, (0, 1, 1), strict=True)
        )
        return _jacobians(model, t, y), [jnp.asarray(x, t.dtype).reshape(1, 1) for x in filled]

    jacobians, (instant, gain, order) = lax.stop_gradient(jax.vmap(linearise)(ts, ys))
    values = eigenvalues(jacobians)
    # The logarithm of s, in real arithmetic: its size, and its angle.
    real, imaginary = values.real, values.imag
    below = 1 - instant * real, instant * imaginary
    log_rate = jnp.log(gain * jnp.hypot(real, imaginary) / jnp.hypot(*below)) / order
    angle = jnp.abs(jnp.arctan2(imaginary, real) + jnp.arctan2(below[1], below[0])) / order
    growing_share = jnp.cos(jnp.minimum(angle, math.pi))
    over_run, noticeable = log_rate + jnp.log(span), math.log(_NOTICEABLE)
    lasts = (growing_share >= 0) | (over_run + jnp.log(jnp.abs(growing_share)) < noticeable)
    log_damping = method_order * jnp.minimum(log_rate + jnp.log(step), 1) - math.log(3)
    matters = lasts & (angle < math.pi) & (over_run + log_damping > noticeable)
    return (matters & (log_damping > jnp.log(jnp.maximum(growing_share, 0) / 2))).any()


def _jacobians(
    model: Model, t: Scalar, y: Float[Array, "state *space"]
) -> Float[Array, "cell state state"]:
    """Of the reaction in some cells, with each past value held at its state's present one."""
    inner = internals(model)
    definition, flat = inner.definition, y.reshape(len(y), -1)
    cells = np.unique(np.linspace(0, flat.shape[1] - 1, _MOST_CELLS).astype(int))
    places = {name: x.ravel()[cells].astype(y.dtype) for name, x in definition.mesh.items()}
    delayed = np.array([definition.places[delay.state] for delay in definition.delays], int)

    def in_cell(y: Array, place: dict[str, Array]) -> Array:
        past = y[delayed]
        return jax.jacfwd(lambda y: inner.rate_vector(t, y, past, place))(y)

    jacobians = jax.vmap(in_cell, (1, 0))(flat[:, cells], places).astype(y.dtype)
    if definition.fractal:
        dimension = inner.constants([definition.fractal])[0].astype(y.dtype)
        jacobians *= dimension * t ** (dimension - 1)
    return jnp.where(jnp.isfinite(jacobians), jacobians, 0)
