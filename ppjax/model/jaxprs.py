"""Looking into traced programs, and running them an operation at a time."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import cast

import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array

Atom = Var | Literal
# Labels for the inputs that a variable is computed from.
Sources = frozenset[Hashable]


def all_equations(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations, and those inside their calls and loops."""
    for equation in equations:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(inner.eqns)


def type_of(atom: Atom) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def is_real(atom: Atom) -> bool:
    return jnp.issubdtype(type_of(atom).dtype, jnp.floating)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def sources_of(atoms: Iterable[Atom], sources: Mapping[Var, Sources]) -> Sources:
    return frozenset().union(*(sources.get(variable, ()) for variable in variables(atoms)))


def follow(equations: Iterable[JaxprEqn], given: Mapping[Var, Sources]) -> dict[Var, Sources]:
    """The sources of every variable, where each result has those of all its operands."""
    sources = dict(given)
    for equation in equations:
        own = sources_of((*equation.invars, *equation.outvars), sources)
        sources |= dict.fromkeys(equation.outvars, own)
    return sources


def needed_for(outputs: Iterable[Atom], equations: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """The equations that the outputs are computed from, in their order."""
    wanted, found = set(variables(outputs)), []
    for equation in reversed(equations):
        if wanted.intersection(equation.outvars):
            wanted.update(variables(equation.invars))
            found.append(equation)
    return found[::-1]


def is_same(a: Atom, b: Atom, makers: Mapping[Var, JaxprEqn]) -> bool:
    """Whether two values are computed in the same way, given the equation that makes each."""
    if isinstance(a, Literal) or isinstance(b, Literal):
        return str(a) == str(b)
    if a is b or a not in makers or b not in makers:
        return a is b
    first, second = makers[a], makers[b]
    if first.primitive is not second.primitive or first.primitive.multiple_results:
        return False
    if first.params != second.params or len(first.invars) != len(second.invars):
        return False
    return all(is_same(x, y, makers) for x, y in zip(first.invars, second.invars, strict=True))


def read(atom: Atom, values: Mapping[Var, Array]) -> Array:
    return atom.val if isinstance(atom, Literal) else values[atom]


def evaluate(equation: JaxprEqn, values: dict[Var, Array]) -> None:
    """Add the equation's results to `values`, which hold its operands."""
    primitive, operands = equation.primitive, [read(atom, values) for atom in equation.invars]
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    results = results if primitive.multiple_results else [results]
    values.update(zip(equation.outvars, results, strict=True))
