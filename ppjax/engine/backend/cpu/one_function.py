"""A loop over a few members as one compiled function, on JAX 0.10.

Its CPU back end launches each operation separately, which on a few members costs twenty times the
arithmetic. It has a mark for calls to compile whole, but sets it on the tiniest loops only. Later
versions need no help. This file goes when JAX 0.10 is no longer supported.

XLA aborts on a marked call that holds a library routine, or that ignores an operand. So a loop is
marked only if every operation in it is on a list of plain ones, and each operand is also a result.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from ppjax.engine.backend.cpu.product import NARROW_PRODUCT
from ppjax.engine.backend.cpu.switch import HINTS
from ppjax.model.jaxprs import all_equations, type_of

NEEDED = HINTS and jax.__version_info__ < (0, 11)

# By name, since a later JAX need not have them all. A test holds them against JAX 0.10.
_PLAIN = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp closed_call
    concatenate cond convert_element_type copy cos custom_jvp_call custom_linear_solve digamma div
    dynamic_slice dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite
    jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not or pad pow
    ppjax_together rem rsqrt remat2 reshape rev scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    {"argmax", "reduce_min", "reduce_and", "reduce_max", "reduce_or", "reduce_sum"}
)
_LARGEST_REDUCED = 1024

Arrays = Sequence[Array]


def as_one_function(function: Callable[[Arrays], Arrays], operands: Arrays) -> Arrays:
    """`function(operands)`. Not for differentiating."""
    traced = jax.make_jaxpr(function)(operands)
    run = jaxpr_as_fun(traced)
    if not all(map(_is_plain, all_equations(traced.eqns))):
        return run(*operands)
    kinds = list(dict.fromkeys(x.dtype for x in operands))
    groups = [[x for x in operands if x.dtype == kind] for kind in kinds]

    def whole(flats: Arrays) -> tuple[Arrays, Arrays]:
        triples = zip(kinds, flats, groups, strict=True)
        parts = {kind: iter(_unpack(flat, group)) for kind, flat, group in triples}
        # With these the call also has two results or more. A lone one would be split among threads.
        witnesses = [~flat[:1] if flat.dtype == bool else -flat[:1] for flat in flats]
        return run(*(next(parts[x.dtype]) for x in operands)), witnesses

    flats = [
        jnp.concatenate([x.ravel() for x in group] + [jnp.zeros(1, group[0].dtype)])
        for group in groups
    ]
    (first, *rest), _ = jax.jit(whole)(flats)
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _is_plain(equation: JaxprEqn) -> bool:
    name, shapes = equation.primitive.name, list(map(type_of, equation.invars))
    if name == "ppjax_product":
        return math.prod(shapes[0].shape[1 + equation.params["batched"] :]) <= NARROW_PRODUCT
    if name in _REDUCTIONS:
        return shapes[0].size <= _LARGEST_REDUCED or shapes[0].dtype == bool
    return name in _PLAIN


def _unpack(flat: Array, like: Arrays) -> list[Array]:
    parts = jnp.split(flat, np.cumsum([x.size for x in like]))
    return [part.reshape(x.shape) for part, x in zip(parts, like, strict=False)]
