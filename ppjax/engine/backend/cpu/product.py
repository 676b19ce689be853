"""A constant matrix times the leading axis of an array: one product for all members."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from ppjax.engine.backend.cpu.switch import HINTS

# Up to this many numbers in a state, a call to a matrix library costs more than the arithmetic.
NARROW_PRODUCT = 48
_LONGEST_WRITTEN_OUT = 64


@dataclass(frozen=True, eq=False, repr=False)
class _Matrix:
    entries: Float[np.ndarray, "row inner"]


def shared_product(
    matrix: Float[np.ndarray, "row inner"], operand: Float[Array, "inner *rest"]
) -> Float[Array, "row *rest"]:
    """A primitive, because the transpose that JAX derives would reorder the members twice."""
    return _bind(matrix, operand, 0) if HINTS else _dot(matrix, operand)


def weighted_product(
    weights: Float[Array, "row #state *rest"] | None,
    matrix: Float[np.ndarray, "row inner"],
    operand: Float[Array, "inner state *rest"],
) -> Float[Array, "row state *rest"]:
    """weights * (matrix @ operand). Reverse mode stores the operand, which has the fewer rows."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def product(weights: Array | None, operand: Array) -> Array:
        rows = shared_product(matrix, operand)
        if weights is None:
            return rows
        return _weighted(weights, rows) if HINTS else weights * rows

    return product(weights, operand)


@jax.custom_jvp
def _weighted(weights: Array, rows: Array) -> Array:
    return weights * rows


@_weighted.defjvp
def _weighted_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    """Repeated by state, so that its transpose adds rows where a CPU would reduce slowly."""
    (weights, rows), (weights_dot, rows_dot) = primals, tangents
    repeated = jnp.concatenate([weights_dot] * (rows.shape[1] // weights.shape[1]), axis=1)
    return weights * rows, repeated * rows + weights * rows_dot


def written_out(
    matrix: Float[np.ndarray, "row inner"], operand: Float[Array, "inner *rest"]
) -> Float[Array, "row *rest"]:
    """The product as plain arithmetic, which joins the loop of whatever reads it."""
    return weighted_sum([leading(column, operand) for column in matrix.T], operand)


def weighted_sum(weights: Sequence[Array], parts: Float[Array, "part *rest"]) -> Array:
    pairs = zip(weights, lax.split(parts, [1] * len(parts)), strict=True)
    first, *rest = (weight * part for weight, part in pairs)
    return sum(rest, first)


def leading(values: Float[np.ndarray, " first"], like: Array) -> Array:
    """The values along a first axis, ready to broadcast against `like`."""
    return jnp.asarray(values.reshape(-1, *(1,) * (like.ndim - 1)), like.dtype)


def _bind(matrix: np.ndarray, operand: Array, batched: int) -> Array:
    """The product is with the axis after the first `batched`."""
    return _product_p.bind(operand, matrix=_Matrix(matrix), batched=batched)


def _multiply(operand: Array, *, matrix: _Matrix, batched: int = 0) -> Array:
    entries = matrix.entries
    if batched:
        lead, rest = operand.shape[:batched], operand.shape[batched + 1 :]
        if math.prod(rest) <= NARROW_PRODUCT:
            for_one = functools.partial(_multiply, matrix=matrix, batched=batched - 1)
            return jax.vmap(for_one)(operand)
        # A matrix for each spares XLA from reordering the operand.
        matrices = jnp.broadcast_to(jnp.asarray(entries, operand.dtype), (*lead, *entries.shape))
        flat = operand.reshape(*lead, entries.shape[1], -1)
        return jnp.matmul(matrices, flat, precision="highest").reshape(*lead, -1, *rest)
    if operand[0].size > NARROW_PRODUCT:
        return _dot(entries, operand)
    if len(operand) <= _LONGEST_WRITTEN_OUT:
        return written_out(entries, operand)
    columns = jnp.asarray(
        entries.T.reshape(*entries.T.shape, *(1,) * (operand.ndim - 1)), operand.dtype
    )
    total = jnp.zeros((len(entries), *operand.shape[1:]), operand.dtype)
    return lax.scan(lambda total, x: (total + x[0] * x[1], None), total, (columns, operand))[0]


def _dot(matrix: np.ndarray, operand: Array) -> Array:
    # Without "highest", NVIDIA cards round to TF32.
    return jnp.tensordot(jnp.asarray(matrix, operand.dtype), operand, 1, precision="highest")


def _abstract(operand: ShapedArray, *, matrix: _Matrix, batched: int) -> ShapedArray:
    shape = operand.shape
    return operand.update(shape=(*shape[:batched], len(matrix.entries), *shape[batched + 1 :]))


def _transpose(seed: Array, _: object, *, matrix: _Matrix, batched: int) -> list[Array]:
    return [_bind(matrix.entries.T, seed, batched)]


def _batch(
    operands: Sequence[Array], axes: Sequence[int], *, matrix: _Matrix, batched: int
) -> tuple[Array, int]:
    return _bind(matrix.entries, jnp.moveaxis(operands[0], axes[0], 0), batched + 1), 0


_product_p = Primitive("ppjax_product")
_product_p.def_impl(_multiply)
_product_p.def_abstract_eval(_abstract)
ad.deflinear2(_product_p, _transpose)
batching.primitive_batchers[_product_p] = _batch
mlir.register_lowering(_product_p, mlir.lower_fun(_multiply, multiple_results=False))
