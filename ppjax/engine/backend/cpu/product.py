"""A constant matrix times the leading axis of an array: one product for all members."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array, Float

# Up to this many numbers in a state, a call to a matrix library costs more than the arithmetic.
NARROW_PRODUCT = 48


@dataclass(frozen=True, eq=False, repr=False)
class _Matrix:
    entries: Float[np.ndarray, "row inner"]


def shared_product(
    matrix: Float[np.ndarray, "row inner"], operand: Float[Array, "inner *rest"]
) -> Float[Array, "row *rest"]:
    """A primitive, because the transpose that JAX derives would reorder the members twice."""
    return _product_p.bind(operand, matrix=_Matrix(matrix))


def weighted_sum(weights: Sequence[Array], parts: Float[Array, "part *rest"]) -> Array:
    pairs = zip(weights, lax.split(parts, [1] * len(parts)), strict=True)
    first, *rest = (weight * part for weight, part in pairs)
    return sum(rest, first)


def leading(values: Float[np.ndarray, " first"], like: Array) -> Array:
    """Along the first axis, to broadcast against `like`."""
    return jnp.asarray(values.reshape(-1, *(1,) * (like.ndim - 1)), like.dtype)


def _multiply(operand: Array, *, matrix: _Matrix) -> Array:
    if operand[0].size <= NARROW_PRODUCT:
        return weighted_sum([leading(column, operand) for column in matrix.entries.T], operand)
    # Without "highest", NVIDIA cards round to TF32.
    return jnp.tensordot(
        jnp.asarray(matrix.entries, operand.dtype), operand, 1, precision="highest"
    )


def _abstract(operand: Any, *, matrix: _Matrix) -> Any:
    return operand.update(shape=(len(matrix.entries), *operand.shape[1:]))


_product_p = Primitive("ppjax_product")
_product_p.def_impl(_multiply)
_product_p.def_abstract_eval(_abstract)
ad.deflinear2(_product_p, lambda seed, _, *, matrix: [shared_product(matrix.entries.T, seed)])
mlir.register_lowering(_product_p, mlir.lower_fun(_multiply, multiple_results=False))
