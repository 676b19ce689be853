"""What a function still depends on once its known numbers are put in.

A seasonal term whose amplitude is 0 is no forcing, and nor is a harvest that is open all year.
What does not depend on an unknown is computed, and the identities of 0 and 1 do the rest.
"""

from collections.abc import Hashable, Mapping

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Float

from ppjax.model.flow import Flow
from ppjax.model.jaxprs import (
    Atom,
    Sources,
    evaluate,
    needed_for,
    read,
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
    sampled, values = sources_of(samples, flow.sources), dict(flow.constants)
    live = needed_for(flow.outputs, flow.equations)
    known = [each for each in live if flow.sources[each.outvars[0]] <= sampled]
    moving = [each for each in known if flow.sources[each.outvars[0]]]
    for equation in known:
        if not flow.sources[equation.outvars[0]]:
            evaluate(equation, values)
    terms = {variable: _as_term(value) for variable, value in values.items()}
    results = variables(result for equation in moving for result in equation.outvars)
    if not results:
        return terms

    def compute(*point: Array) -> list[Array]:
        own = values | dict(zip(samples, point, strict=True))
        for equation in moving:
            evaluate(equation, own)
        return [read(result, own) for result in results]

    numbers = sum(type_of(result).size for result in results)
    count = max(_FEWEST_SAMPLES, _MOST_NUMBERS // max(numbers, 1))
    tables = jax.vmap(compute)(*(jax.device_put(each[:count]) for each in samples.values()))
    for result, table in zip(results, map(np.asarray, tables), strict=True):
        if np.allclose(table, table[0], rtol=1e-12, atol=0, equal_nan=True):
            terms[result] = _as_term(table[0])
    return terms


def _as_term(value: object) -> Term:
    array = np.asarray(value, float)
    return float(array.flat[0]) if array.size and np.ptp(array) == 0 else array.tobytes()
