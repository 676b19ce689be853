"""A program on vectors, run for all members with their axis last in every array.

`vmap` moves that axis to the front wherever a member's number meets a vector. Rows are then
gathered a number at a time, and a product loses its fast library.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ppjax.engine.backend.cpu.fusion import apart, as_laid_out
from ppjax.engine.backend.jaxprs import evaluate, read, variables
from ppjax.engine.backend.members import widened

_BY_ELEMENT = frozenset("add and div eq ge gt le lt max min mul ne or pow select_n sub".split())  # noqa: SIM905
# XLA's CPU back end would call these once per member, even on the time that all members share.
SCALAR_CALLS = frozenset({"sin", "cos", "tan"})
_WHOLE_ROWS = lax.GatherDimensionNumbers((), (0,), (0,))


def members_last(program: Any, leaves: Sequence[Array], width: int) -> list[Array]:
    """A leaf that all members share has a member axis of 1. The results have the full width."""
    pairs = list(zip(program.inputs, leaves, strict=True))
    values = {name: leaf[..., 0] if leaf.shape[-1] == 1 else leaf for name, leaf in pairs}
    own = {name for name, leaf in pairs if leaf.shape[-1] > 1}

    def wide(atom: Any) -> Array:
        value = jnp.asarray(read(atom, values), atom.aval.dtype)
        return value if own.intersection(variables([atom])) else widened(value[..., None], width)

    for equation in program.equations:
        inputs = list(dict.fromkeys(x for x in variables(equation.invars) if x in own))
        if inputs:
            values.update(
                zip(equation.outvars, _mapped(equation, inputs, values, wide), strict=True)
            )
            own.update(equation.outvars)
        else:
            evaluate(equation, values)
        if equation.primitive.name in SCALAR_CALLS:
            values[equation.outvars[0]] = apart(values[equation.outvars[0]])
    return list(map(wide, program.outputs))


def _mapped(equation: Any, inputs: list[Any], values: dict[Any, Array], wide: Any) -> list[Array]:
    name, options, arrays = equation.primitive.name, equation.params, [values[x] for x in inputs]
    shape = (*equation.outvars[0].aval.shape, arrays[0].shape[-1])
    if name == "concatenate":
        return [lax.concatenate(list(map(wide, equation.invars)), options["dimension"])]
    if name == "reshape" and options["dimensions"] is None:
        return [arrays[0].reshape(shape)]
    if name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(arrays[0], shape, axes)]
    is_take = name == "gather" and options["dimension_numbers"] == _WHOLE_ROWS
    if is_take and inputs == list(equation.invars[:1]) and arrays[0].ndim == 2:
        numbers, places = (
            _WHOLE_ROWS._replace(offset_dims=(len(shape) - 1,)),
            read(equation.invars[1], values),
        )
        settings = {key: options[key] for key in ("mode", "fill_value")}
        return [lax.gather(arrays[0], places, numbers, (1, shape[-1]), **settings)]
    if name in _BY_ELEMENT:
        inputs = [
            x for x in dict.fromkeys(variables(equation.invars)) if x in inputs or x.aval.ndim
        ]
        arrays = [jnp.broadcast_to(wide(x), shape) for x in inputs]
    results = jax.vmap(functools.partial(_one, equation, inputs, values), -1, -1)(*arrays)
    return [as_laid_out(results[0])] if name == "dot_general" else results


def _one(equation: Any, inputs: list[Any], values: dict[Any, Array], *arrays: Array) -> list[Array]:
    known = {x: values[x] for x in variables(equation.invars)} | dict(
        zip(inputs, arrays, strict=True)
    )
    evaluate(equation, known)
    return [known[x] for x in equation.outvars]
