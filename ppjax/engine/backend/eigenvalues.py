"""Eigenvalues of many small matrices, without leaving the device.

On a card, JAX finds them on the host, a matrix at a time. This is a primitive so that a CPU does
not pay for tracing what only a card runs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Complex, Float

_LARGEST_BY_QR, _QR_PASSES = 16, 24


def eigenvalues(matrices: Float[Array, "*each row row"]) -> Complex[Array, "*each row"]:
    """Those of each matrix. They have no derivative."""
    if matrices.shape[-1] > _LARGEST_BY_QR:
        return jnp.linalg.eigvals(lax.stop_gradient(matrices))
    return _eigenvalues_p.bind(lax.stop_gradient(matrices))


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


_eigenvalues_p = Primitive("ppjax_eigenvalues")
_eigenvalues_p.def_impl(jnp.linalg.eigvals)
_eigenvalues_p.def_abstract_eval(
    lambda a: jax.core.ShapedArray(a.shape[:-1], np.result_type(a.dtype, np.complex64))
)
batching.primitive_batchers[_eigenvalues_p] = lambda operands, axes: (
    eigenvalues(jnp.moveaxis(operands[0], axes[0], 0)),
    0,
)
_on_a_card = jnp.vectorize(eigenvalues_by_qr, signature="(n,n)->(n)")
mlir.register_lowering(_eigenvalues_p, mlir.lower_fun(_on_a_card, False))
mlir.register_lowering(_eigenvalues_p, mlir.lower_fun(jnp.linalg.eigvals, False), platform="cpu")
