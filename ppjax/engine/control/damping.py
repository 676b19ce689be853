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
from jaxtyping import Array, Bool, Complex, Float

from ppjax.engine.backend.members import broadcasting
from ppjax.engine.schemes.operators import KINDS
from ppjax.model.model import Model, internals

_MOST_CELLS = 16
# A factor of less than e to this power over the whole run does not matter.
_NOTICEABLE = 2.0
# On a card, JAX finds eigenvalues on the host, a matrix at a time. Small ones are kept from that.
_LARGEST_BY_QR, _QR_PASSES = 16, 24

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

    def at(t: Scalar, y: Float[Array, "state *space"]) -> Bool[Array, ""]:
        # Of orders by state the highest, which lets the most modes grow.
        highest = inner.orders(t).max(keepdims=True)
        numbers = KINDS[inner.definition.kind](highest, inner.normalizations(highest))
        instant, gain, order = (
            lax.stop_gradient(jnp.asarray(default if x is None else x, t.dtype))
            for x, default in zip(numbers, (0, 1, 1), strict=True)
        )
        values = jax.vmap(eigenvalues)(lax.stop_gradient(_jacobians(model, t, y)))
        below = 1 - instant * values.real, instant * values.imag
        angle = jnp.abs(jnp.angle(values) + jnp.arctan2(below[1], below[0])) / order
        log_rate = jnp.log(gain * jnp.abs(values) / jnp.hypot(*below)) / order
        growing_share = jnp.cos(jnp.minimum(angle, math.pi))
        over_run, noticeable = log_rate + jnp.log(span), math.log(_NOTICEABLE)
        lasts = (growing_share >= 0) | (over_run + jnp.log(jnp.abs(growing_share)) < noticeable)
        log_damping = method_order * jnp.minimum(log_rate + jnp.log(step), 1) - math.log(3)
        matters = lasts & (angle < math.pi) & (over_run + log_damping > noticeable)
        return (matters & (log_damping > jnp.log(jnp.maximum(growing_share, 0) / 2))).any()

    return jax.vmap(at)(ts, ys).any()


def _jacobians(
    model: Model, t: Scalar, y: Float[Array, "state *space"]
) -> Float[Array, "cell state state"]:
    """Of the reaction in some cells, with each past value held at its state's present one."""
    inner = internals(model)
    definition, flat = inner.definition, y.reshape(len(y), -1)
    cells = np.unique(np.linspace(0, flat.shape[1] - 1, _MOST_CELLS).astype(int))
    mesh = definition.space.mesh if definition.space else {}
    places = {name: x.ravel()[cells].astype(y.dtype) for name, x in mesh.items()}
    delayed = np.array([definition.places[delay.state] for delay in definition.delays], int)

    def in_cell(y: Array, place: dict[str, Array]) -> Array:
        past = y[delayed]
        return jax.jacfwd(lambda y: inner.rate_vector(t, y, past, place))(y)

    jacobians = jax.vmap(in_cell, (1, 0))(flat[:, cells], places).astype(y.dtype)
    if definition.fractal:
        dimension = inner.constants([definition.fractal])[0].astype(y.dtype)
        jacobians *= dimension * t ** (dimension - 1)
    return jnp.where(jnp.isfinite(jacobians), jacobians, 0)


def eigenvalues(matrix: Float[Array, "row row"]) -> Complex[Array, " row"]:
    if len(matrix) > _LARGEST_BY_QR:
        return jnp.linalg.eigvals(matrix)
    return lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=eigenvalues_by_qr)


def eigenvalues_by_qr(matrix: Float[Array, "row row"]) -> Complex[Array, " row"]:
    """QR iteration with Rayleigh's shift, a fixed number of passes for each row from the last up.

    It converges quadratically. A row's first shift is moved off the real axis, which a real
    matrix would never leave.
    """
    size, rows = len(matrix), np.arange(len(matrix), dtype=np.int32)
    kind = np.result_type(matrix.dtype, np.complex64)
    identity = jnp.eye(size, dtype=kind)

    def improve(a: Array, count: Array) -> tuple[Array, None]:
        last = size - 1 - count // _QR_PASSES
        unsolved = (rows[:, None] <= last) & (rows <= last)
        coupling = jnp.where(rows < last, jnp.abs(a[last]), 0).max().astype(kind)
        shift = a[last, last] + jnp.where(count % _QR_PASSES, 0, (0.3 + 0.7j) * coupling)
        q, r = jnp.linalg.qr(jnp.where(unsolved, a - shift * identity, identity))
        return jnp.where(unsolved, jnp.dot(r, q, precision="highest") + shift * identity, a), None

    counts = jnp.arange((size - 1) * _QR_PASSES, dtype=jnp.int32)
    return jnp.diagonal(lax.scan(improve, matrix.astype(kind), counts)[0])
