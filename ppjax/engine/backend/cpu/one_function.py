"""A loop over a few members as one compiled function, on JAX 0.10.

Its CPU back end launches each operation separately, which on a few members costs ten times the
arithmetic. It has a mark for calls to compile whole, but sets it on the tiniest loops only. Later
versions need no help. This file goes when JAX 0.10 is no longer supported.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from ppjax.engine.backend.closure import all_equations
from ppjax.engine.backend.cpu.product import NARROW_PRODUCT

NEEDED = jax.__version_info__ < (0, 11)

# Anything else may become a library call, which a marked call cannot hold.
_PLAIN = frozenset(
    """abs add add_any and broadcast_in_dim checkpoint closed_call concatenate convert_element_type
    copy cos custom_jvp_call custom_linear_solve div dynamic_slice dynamic_update_slice eq exp expm1
    gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or
    pad pow ppjax_together remat2 reshape rev scan select_n sign sin slice split sqrt square squeeze
    stack stop_gradient sub tan tanh transpose unstack while""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset({"reduce_and", "reduce_max", "reduce_or", "reduce_sum"})
_LARGEST_REDUCED = 1024

Arrays = Sequence[Array]


def as_one_function(function: Callable[[Arrays], Arrays], operands: Arrays) -> Arrays:
    """`function(operands)`, whose results share one floating type. Not for differentiating."""
    traced = jax.make_jaxpr(function)(operands)
    run, results = jaxpr_as_fun(traced), traced.out_avals
    # A lone result would be split among threads, which a marked call cannot do either.
    if len(results) < 2 or not all(map(_is_plain, all_equations(traced.eqns))):
        return run(*operands)
    # An operand that the compiler finds unused would abort it, so they travel as one array.
    flat = jnp.concatenate([x.ravel().astype(results[0].dtype) for x in operands])
    first, *rest = jax.jit(lambda flat: run(*_unpacked(flat, operands)))(flat)
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _is_plain(equation: Any) -> bool:
    if equation.primitive.name == "ppjax_product":
        return math.prod(equation.invars[0].aval.shape[1:]) <= NARROW_PRODUCT
    if equation.primitive.name in _REDUCTIONS:
        return equation.invars[0].aval.size <= _LARGEST_REDUCED
    return equation.primitive.name in _PLAIN


def _unpacked(flat: Array, like: Sequence[Any]) -> list[Array]:
    parts = jnp.split(flat, np.cumsum([math.prod(x.shape) for x in like])[:-1])
    return [part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, like, strict=True)]
