"""Division whose derivatives share one reciprocal, because dividing is slow.

JAX 0.10's own rule also squares that reciprocal, which overflows once a dying population takes the
denominator below 1e-154.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ppjax.engine.backend.cpu.switch import HINTS

Number = Float[Array, "*#shape"]


@jax.custom_jvp
def quotient(numerator: Number, denominator: Number) -> Number:
    # The signs cancel exactly. They leave the division one reader, without which JAX 0.10 gives it
    # a loop of its own on a CPU.
    return -lax.div(-numerator, denominator) if HINTS else lax.div(numerator, denominator)


@functools.partial(quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: Sequence[Number], tangents: Sequence[Any]) -> tuple[Number, Number]:
    """d(a / b) = (da - (a / b) db) / b."""
    inverse, (change, below) = 1 / primals[1], tangents
    value = primals[0] * inverse
    if not isinstance(below, SymbolicZero):
        change = -value * below if isinstance(change, SymbolicZero) else change - value * below
    return value, change * inverse
