"""A program on vectors, run for all members with their axis last in every array.

`vmap` moves that axis to the front wherever a member's number meets a vector. Rows are then
gathered a number at a time, and a product loses its fast library.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array

from ppjax.engine.backend.cpu.fusion import apart, as_laid_out
from ppjax.engine.backend.cpu.quotient import evaluate_with_quotients
from ppjax.engine.backend.members import widened
from ppjax.model.jaxprs import Atom, read, type_of, variables

_BY_ELEMENT = {lax.add_p, lax.sub_p, lax.mul_p, lax.div_p, lax.pow_p, lax.min_p, lax.max_p}
_BY_ELEMENT |= {lax.eq_p, lax.ne_p, lax.lt_p, lax.le_p, lax.gt_p, lax.ge_p}
_BY_ELEMENT |= {lax.and_p, lax.or_p, lax.select_n_p}
_WHOLE_ROWS = lax.GatherDimensionNumbers((), (0,), (0,))


def keep_calls_apart(equation: JaxprEqn, values: dict[Var, Array]) -> None:
    """XLA's CPU back end would call a sine once per member, even of the time that all share."""
    if equation.primitive in (lax.sin_p, lax.cos_p, lax.tan_p):
        values[equation.outvars[0]] = apart(values[equation.outvars[0]])


def members_last(
    inputs: Sequence[Var],
    equations: Sequence[JaxprEqn],
    outputs: Sequence[Atom],
    leaves: Sequence[Array],
    width: int,
) -> list[Array]:
    """A leaf that all members share has a member axis of 1. The results have the full width."""
    pairs = list(zip(inputs, leaves, strict=True))
    values = {name: leaf[..., 0] if leaf.shape[-1] == 1 else leaf for name, leaf in pairs}
    own = {name for name, leaf in pairs if leaf.shape[-1] > 1}

    def widen(atom: Atom) -> Array:
        value = jnp.asarray(read(atom, values), type_of(atom).dtype)
        return value if own.intersection(variables([atom])) else widened(value[..., None], width)

    for equation in equations:
        if mapped := list(dict.fromkeys(x for x in variables(equation.invars) if x in own)):
            results = _map_equation(equation, mapped, values, widen)
            values.update(zip(equation.outvars, results, strict=True))
            own.update(equation.outvars)
        else:
            evaluate_with_quotients(equation, values)
        keep_calls_apart(equation, values)
    return list(map(widen, outputs))


def _map_equation(
    equation: JaxprEqn, mapped: list[Var], values: dict[Var, Array], widen: Callable[[Atom], Array]
) -> list[Array]:
    """Its results for all members. The operands that are `mapped` differ by member."""
    primitive, options, arrays = equation.primitive, equation.params, [values[x] for x in mapped]
    shape = (*type_of(equation.outvars[0]).shape, arrays[0].shape[-1])
    if primitive is lax.concatenate_p:
        return [lax.concatenate(list(map(widen, equation.invars)), options["dimension"])]
    if primitive is lax.reshape_p and options["dimensions"] is None:
        return [arrays[0].reshape(shape)]
    if primitive is lax.broadcast_in_dim_p:
        axes = (*options["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(arrays[0], shape, axes)]
    is_take = primitive is lax.gather_p and options["dimension_numbers"] == _WHOLE_ROWS
    if is_take and mapped == list(equation.invars[:1]) and arrays[0].ndim == 2:
        numbers = _WHOLE_ROWS._replace(offset_dims=(len(shape) - 1,))
        places = read(equation.invars[1], values)
        settings = {key: options[key] for key in ("mode", "fill_value")}
        return [lax.gather(arrays[0], places, numbers, (1, shape[-1]), **settings)]
    operands = {x: values[x] for x in variables(equation.invars)}
    if primitive in _BY_ELEMENT:
        mapped = [x for x in operands if x in mapped or type_of(x).ndim]
        arrays = [jnp.broadcast_to(widen(x), shape) for x in mapped]

    def for_one(*own: Array) -> list[Array]:
        known = operands | dict(zip(mapped, own, strict=True))
        evaluate_with_quotients(equation, known)
        return [known[x] for x in equation.outvars]

    results = jax.vmap(for_one, -1, -1)(*arrays)
    return [as_laid_out(results[0])] if primitive is lax.dot_general_p else results
