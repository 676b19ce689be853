"""Whether an implicit step is too long for a mode that should grow or last, and so damps it.

The run then rests on an unstable state, or flattens an oscillation, and so does one at half the
step. No comparison of runs shows that; the Jacobian does. An eigenvalue λ of it gives a mode
exp(s t) with s^order = gain λ / (1 - instant λ), which grows if Re s > 0. A method of order p
changes that rate by about |s| (|s| h)^p / 3, and the step is too long if that is half the growth
or more, and adds up over the run.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.members import broadcasting
from ppjax.engine.schemes.operators import KINDS
from ppjax.model.model import Model, internals

_MOST_CELLS = 16
# A factor of less than e to this power over the whole run does not matter.
_NOTICEABLE = 2.0
# The times in a run at which it is looked at. Resting and flattening both last.
TIMES_LOOKED_AT = 8

Jacobians = Float[Array, "time cell state state"]


@eqx.filter_jit
@broadcasting
def linearised(
    model: Model, ts: Float[Array, " time"], ys: Float[Array, "time state *space"]
) -> tuple[Jacobians, Float[Array, "time 3"]]:
    """The reaction's Jacobians in some cells, and the operator's instant, gain and order."""
    inner, space = internals(model), internals(model).definition.space
    definition, flat = inner.definition, ys.reshape(*ys.shape[:2], -1)
    cells = np.unique(np.linspace(0, flat.shape[2] - 1, _MOST_CELLS).astype(int))
    places = (
        {name: x.ravel()[cells].astype(ys.dtype) for name, x in space.mesh.items()} if space else {}
    )
    delayed = np.array([definition.places[delay.state] for delay in definition.delays], int)

    def in_cell(t: Array, y: Array, place: dict[str, Array]) -> Array:
        past = y[delayed]
        return jax.jacfwd(lambda y: inner.rate_vector(t, y, past, place))(y)

    def at(t: Array, y: Array) -> tuple[Array, Array]:
        jacobians = jax.vmap(in_cell, (None, 1, 0))(t, y[:, cells], places)
        if definition.fractal:
            dimension = inner.constants([definition.fractal])[0].astype(ys.dtype)
            jacobians *= dimension * t ** (dimension - 1)
        # Of orders by state the highest, which lets the most modes grow.
        order = inner.orders(t).max(keepdims=True)
        instant, gain, power = KINDS[definition.kind](order, inner.normalizations(order))
        numbers = (0 if instant is None else instant, gain, 1 if power is None else power)
        return jacobians, jnp.stack([jnp.asarray(x, ys.dtype).reshape(()) for x in numbers])

    return jax.vmap(at)(jnp.asarray(ts, ys.dtype), flat)


def damps_growth(
    linear: Any, step: Any, span: float, method_order: float, xp: Any
) -> Bool[Any, "*member"]:
    """From what `linearised` gives: in NumPy for many members, or in JAX for one."""
    jacobians, operator = linear
    eigenvalues = xp.linalg.eigvals(xp.where(xp.isfinite(jacobians), jacobians, 0))
    instant, gain, order = (operator[..., k, None, None] for k in range(3))
    below = 1 - instant * xp.real(eigenvalues), instant * xp.imag(eigenvalues)
    angle = xp.abs(xp.angle(eigenvalues) + xp.arctan2(below[1], below[0])) / order
    log_rate = xp.log(gain * xp.abs(eigenvalues) / xp.hypot(*below)) / order
    share = xp.cos(xp.minimum(angle, np.pi))
    over_run = log_rate + np.log(span)
    lasts = (share >= 0) | (over_run + xp.log(xp.abs(share)) < np.log(_NOTICEABLE))
    damping = method_order * xp.minimum(log_rate + xp.log(step), 1) - np.log(3)
    matters = lasts & (angle < np.pi) & (over_run + damping > np.log(_NOTICEABLE))
    too_long = damping > xp.log(xp.maximum(share, 0) / 2)
    return xp.any(matters & too_long, axis=(-3, -2, -1))
