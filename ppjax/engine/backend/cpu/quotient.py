"""Division whose derivatives share one reciprocal, because dividing is slow.

JAX 0.10's own rule also squares that reciprocal, which overflows once a dying population takes the
denominator below 1e-154.
"""

import functools
from collections.abc import Sequence

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Float

from ppjax.engine.backend.cpu.switch import HINTS
from ppjax.model.jaxprs import evaluate, is_real, read

Number = Float[Array, "*#shape"]


@jax.custom_jvp
def quotient(numerator: Number, denominator: Number) -> Number:
    # The signs cancel exactly. They leave the division one reader, without which JAX 0.10 gives it
    # a loop of its own on a CPU.
    return -lax.div(-numerator, denominator) if HINTS else lax.div(numerator, denominator)


@functools.partial(quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: Sequence[Number], tangents: Sequence[Number]) -> tuple[Number, Number]:
    """d(a / b) = (da - (a / b) db) / b."""
    inverse, (change, below) = 1 / primals[1], tangents
    value = primals[0] * inverse
    if not isinstance(below, SymbolicZero):
        change = -value * below if isinstance(change, SymbolicZero) else change - value * below
    return value, change * inverse


def evaluate_with_quotients(equation: JaxprEqn, values: dict[Var, Array]) -> None:
    """Add the equation's results to `values`, and let `quotient` divide real numbers."""
    if equation.primitive is lax.div_p and is_real(equation.outvars[0]):
        values[equation.outvars[0]] = quotient(*(read(atom, values) for atom in equation.invars))
    else:
        evaluate(equation, values)
