"""A traced function whose captured numbers are explicit, so that they can differ by member."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, PyTree, PyTreeDef

from ppjax.engine.backend.cpu.jacobian import repays_slopes, through_slopes
from ppjax.engine.backend.cpu.quotient import evaluate_with_quotients
from ppjax.engine.backend.member_axis import keep_calls_apart, members_last
from ppjax.engine.backend.members import each_member
from ppjax.model.jaxprs import (
    Atom,
    Sources,
    all_equations,
    follow,
    read,
    sources_of,
    type_of,
    variables,
)

_CAPTURED, _VARYING = frozenset({"captured"}), frozenset({"varying"})
_ON_VECTORS = {lax.dot_general_p, lax.gather_p}


@dataclass(frozen=True, eq=False, repr=False)
class _Program:
    inputs: Sequence[Var]
    equations: Sequence[JaxprEqn]
    outputs: Sequence[Atom]
    structure: PyTreeDef


class Closure(eqx.Module):
    """Its leaves are the parameters, and any traced value that a user's function closed over.

    What depends on those alone is computed here, once, and not at every step.
    """

    captured: list[Array]
    program: _Program = eqx.field(static=True)
    # How many tangents forward mode pushes through it at once, where that is known.
    directions: int = eqx.field(static=True, default=0)

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Closure":
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        jaxpr = traced.jaxpr
        values = dict(zip(jaxpr.constvars, map(jnp.asarray, traced.consts), strict=True))
        effects = [result for each in jaxpr.eqns if each.effects for result in each.outvars]
        given = dict.fromkeys(values, _CAPTURED) | dict.fromkeys(jaxpr.invars + effects, _VARYING)
        sources, repeated = follow(jaxpr.eqns, given), []
        for equation in jaxpr.eqns:
            own = _VARYING if equation.effects else sources_of(equation.invars, sources)
            if own <= _CAPTURED:
                evaluate_with_quotients(equation, values)
            # Arithmetic on literals is repeated too, so that the compiler can fold it.
            if own != _CAPTURED:
                repeated.append(equation)
        reads = [atom for equation in repeated for atom in equation.invars] + list(jaxpr.outvars)
        kept = [each for each in dict.fromkeys(variables(reads)) if sources[each] == _CAPTURED]
        inputs = [*kept, *jaxpr.invars]
        program = _Program(inputs, repeated, jaxpr.outvars, jax.tree.structure(shapes))
        return cls([values[variable] for variable in kept], program)

    @property
    def size(self) -> int:
        """How many operations one call takes."""
        return sum(1 for _ in all_equations(self.program.equations))

    def on_members(self, width: int, *arguments: PyTree) -> list[Array]:
        """Its results as a list, where every leaf ends in a member axis."""
        program, (leaves, structure) = self.program, jax.tree.flatten((self, arguments))
        is_elementwise = all(leaf.ndim == 1 for leaf in leaves)
        if not is_elementwise and any(each.primitive in _ON_VECTORS for each in program.equations):
            return members_last(program.inputs, program.equations, program.outputs, leaves, width)

        def flat(leaves: Sequence[Array]) -> list[Array]:
            closure, own = jax.tree.unflatten(structure, leaves)
            return list(each_member(lambda f, *at: f(*at), width, closure, *own))

        if self.directions and is_elementwise:
            reads = self._reads()
            if repays_slopes(self.directions, reads):
                return list(through_slopes(flat, reads, len(self.captured))(leaves))
        return flat(leaves)

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self.program
        values = dict(zip(program.inputs, jax.tree.leaves((self.captured, arguments)), strict=True))
        for equation in program.equations:
            evaluate_with_quotients(equation, values)
            keep_calls_apart(equation, values)
        results = [jnp.asarray(read(atom, values), type_of(atom).dtype) for atom in program.outputs]
        return jax.tree.unflatten(program.structure, results)

    def _reads(self) -> list[Sources]:
        """For each result, the places of the inputs that it needs: the captured ones come first."""
        program = self.program
        places = {each: frozenset({place}) for place, each in enumerate(program.inputs)}
        sources = follow(program.equations, places)
        return [sources_of([atom], sources) for atom in program.outputs]
