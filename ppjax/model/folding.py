"""What a function still depends on once its known numbers are put in.

A seasonal term whose amplitude is 0 is no forcing, and nor is a harvest that is open all year.
What does not depend on an unknown is computed, and the identities of 0 and 1 do the rest.
"""

from collections.abc import Callable, Hashable, Mapping

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive, Var
from jaxtyping import Array, Float

from ppjax.model.flow import Flow
from ppjax.model.jaxprs import (
    Atom,
    Sources,
    evaluate,
    needed_for,
    sources_of,
    type_of,
    variables,
)

# Values with equal terms are equal. A float fills a constant array, bytes are any other constant,
# and a variable is the first that computed the value.
Term = float | bytes | Var
Samples = Mapping[Var, Float[np.ndarray, " sample"]]

_MOST_NUMBERS, _FEWEST_SAMPLES = 2**22, 64
_IDENTITIES = {lax.stop_gradient_p, lax.convert_element_type_p, lax.copy_p}
_PRODUCTS = {lax.mul_p, lax.dot_general_p, lax.and_p}
_REARRANGING = {lax.broadcast_in_dim_p, lax.reshape_p, lax.slice_p, lax.squeeze_p, lax.transpose_p}
_KEEPING_ZERO = {*_REARRANGING, lax.div_p, lax.neg_p, lax.reduce_sum_p}
# The usual operations by element, which NumPy does with nothing to compile.
_IN_NUMPY: dict[Primitive, Callable[..., np.ndarray]] = {
    **dict.fromkeys(_IDENTITIES, np.asarray),
    **{lax.add_p: np.add, lax.sub_p: np.subtract, lax.mul_p: np.multiply, lax.neg_p: np.negative},
    **{
        lax.lt_p: np.less,
        lax.le_p: np.less_equal,
        lax.gt_p: np.greater,
        lax.ge_p: np.greater_equal,
    },
    **{lax.and_p: np.bitwise_and, lax.not_p: np.invert, lax.abs_p: np.abs, lax.floor_p: np.floor},
    **{lax.sin_p: np.sin, lax.cos_p: np.cos, lax.exp_p: np.exp, lax.div_p: np.divide},
    lax.select_n_p: lambda index, *cases: np.choose(index.astype(int), cases),
}


def folded_sources(flow: Flow, samples: Samples) -> Sources:
    """The sources of the flow's outputs. Inputs that have no samples are unknown."""
    terms, sources = _constant_terms(flow, samples), {x: flow.sources[x] for x in flow.inputs}
    first_of: dict[Hashable, Var] = {}

    def term(atom: Atom) -> Term:
        return terms.get(atom, atom) if isinstance(atom, Var) else _as_term(atom.val)

    def sources_in(found: list[Term]) -> Sources:
        return sources_of((each for each in found if isinstance(each, Var)), sources)

    for equation in needed_for(flow.outputs, flow.equations):
        operands = list(map(term, equation.invars))
        simpler = _simplify(equation, operands)
        for place, result in enumerate(equation.outvars):
            key = (equation.primitive, tuple(equation.params.values()), place, *operands)
            sources[result] = sources_in(operands)
            terms.setdefault(
                result, first_of.setdefault(key, result) if simpler is None else simpler
            )
    return sources_in(list(map(term, flow.outputs)))


def _simplify(equation: JaxprEqn, operands: list[Term]) -> Term | None:
    primitive = equation.primitive
    if primitive in _PRODUCTS and 0.0 in operands:
        return 0.0
    if primitive in _IDENTITIES or (primitive in _KEEPING_ZERO and operands[0] == 0.0):
        return operands[0]
    if primitive is lax.pow_p and (operands[0] == 1.0 or operands[1] == 0.0):
        return 1.0
    if primitive is lax.select_n_p:
        index, *cases = operands
        cases = [cases[int(index)]] if isinstance(index, float) else cases
        return cases[0] if len(set(cases)) == 1 else None
    neutral = {lax.add_p: 0.0, lax.sub_p: 0.0, lax.mul_p: 1.0, lax.div_p: 1.0}.get(primitive)
    if neutral is not None and operands[1] == neutral:
        return operands[0]
    return operands[1] if primitive in (lax.add_p, lax.mul_p) and operands[0] == neutral else None


def _constant_terms(flow: Flow, samples: Samples) -> dict[Var, Term]:
    """Of the variables that depend on no unknown, and are the same at all the samples."""
    sampled = sources_of(samples, flow.sources)
    live = needed_for(flow.outputs, flow.equations)
    known = [each for each in live if flow.sources[each.outvars[0]] <= sampled]
    moving = [x for equation in known for x in equation.outvars if flow.sources[x]]
    count = max(_FEWEST_SAMPLES, _MOST_NUMBERS // (1 + sum(type_of(x).size for x in moving)))
    values = {x: np.asarray(value)[..., None] for x, value in flow.constants.items()}
    values |= {x: column[:count] for x, column in samples.items()}
    # What would have to be compiled is computed only on the way to something that moves.
    needed = {equation.outvars[0] for equation in needed_for(moving, known)}
    for equation in known:
        is_wanted = equation.primitive in _IN_NUMPY or equation.outvars[0] in needed
        if is_wanted and values.keys() >= set(variables(equation.invars)):
            values.update(zip(equation.outvars, _at_samples(equation, values), strict=True))
    return {
        variable: _as_term(table[..., 0])
        for variable, table in values.items()
        if table.shape[-1] == 1 or np.allclose(table, table[..., :1], 1e-12, 0, equal_nan=True)
    }


@np.errstate(all="ignore")
def _at_samples(equation: JaxprEqn, values: Mapping[Var, np.ndarray]) -> list[np.ndarray]:
    """Its results. Every array ends in an axis of samples, which is 1 long for a constant."""
    operands = [values[x] if isinstance(x, Var) else np.array([x.val]) for x in equation.invars]
    result = type_of(equation.outvars[0])
    if equation.primitive in _IN_NUMPY:
        table = _IN_NUMPY[equation.primitive](*operands).astype(result.dtype)
        return [np.broadcast_to(table, (*result.shape, table.shape[-1]))]
    own = {x: values[x] for x in variables(equation.invars)}

    def at_one(*arrays: Array) -> list[Array]:
        found = dict(zip(own, arrays, strict=True))
        evaluate(equation, found)
        return [found[x] for x in equation.outvars]

    count = max((table.shape[-1] for table in own.values()), default=1)
    tables = (np.broadcast_to(x, (*x.shape[:-1], count)) for x in own.values())
    return list(map(np.asarray, jax.vmap(at_one, -1, -1, axis_size=count)(*tables)))  # type: ignore[arg-type]


def _as_term(value: object) -> Term:
    array = np.asarray(value, float)
    return float(array.flat[0]) if array.size and np.ptp(array) == 0 else array.tobytes()
