"""Looking into traced programs, and running them an operation at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array

from ppjax.engine.backend.cpu.quotient import quotient

# Library functions whose inner comparisons are no switches of the model.
_KEPT_WHOLE = ("gamma", "searchsorted", "interp", "logaddexp", "softplus", "clip")


def all_equations(equations: Sequence[Any]) -> Iterator[Any]:
    """With those inside calls and loops."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(inner.eqns)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def read(atom: Any, values: dict[Any, Array]) -> Array:
    return atom.val if isinstance(atom, Literal) else values[atom]


def evaluate(equation: Any, values: dict[Any, Array]) -> None:
    primitive = equation.primitive
    operands = [read(atom, values) for atom in equation.invars]
    results: Any
    with equation.ctx.manager:
        if primitive is lax.div_p and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            results = quotient(*operands)
        else:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    results = results if primitive.multiple_results else [results]
    values.update(zip(equation.outvars, results, strict=True))


def inlined(function: Callable[..., Any], *examples: Any) -> Any:
    """Its traced program with the calls written out, and with remainders and `ceil` as floors."""

    def run(traced: Any, *operands: Any) -> list[Array]:
        values = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
        values |= zip(traced.jaxpr.invars, operands, strict=True)
        for equation in traced.jaxpr.eqns:
            arguments = [read(atom, values) for atom in equation.invars]
            call = equation.params["name"] if equation.primitive.name == "jit" else None
            is_real = all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars)
            if call == "remainder" and is_real:
                a, b = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in arguments)
                values[equation.outvars[0]] = a - b * jnp.floor(a / b)
            elif equation.primitive is lax.ceil_p:
                values[equation.outvars[0]] = -jnp.floor(-arguments[0])
            elif call is not None and not any(name in call for name in _KEPT_WHOLE):
                results = run(equation.params["jaxpr"], *arguments)
                values.update(zip(equation.outvars, results, strict=True))
            else:
                evaluate(equation, values)
        return [read(atom, values) for atom in traced.jaxpr.outvars]

    traced = jax.make_jaxpr(function)(*examples)
    return jax.make_jaxpr(lambda *operands: run(traced, *operands))(*jax.tree.leaves(examples))
