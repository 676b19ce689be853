"""A traced function whose captured numbers are explicit, so that they can differ by member."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ppjax.engine.backend.cpu.fusion import apart
from ppjax.engine.backend.cpu.jacobian import repays_slopes, through_slopes
from ppjax.engine.backend.jaxprs import all_equations, evaluate, read, variables
from ppjax.engine.backend.member_axis import SCALAR_CALLS, members_last
from ppjax.engine.backend.members import each_member


@dataclass(frozen=True, eq=False, repr=False)
class _Program:
    inputs: Sequence[Any]
    equations: Sequence[Any]
    outputs: Sequence[Any]
    structure: Any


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
        varying, named, repeated = set(jaxpr.invars), set(values), []
        for equation in jaxpr.eqns:
            reads = variables(equation.invars)
            if equation.effects or varying.intersection(reads):
                varying.update(equation.outvars)
                repeated.append(equation)
                continue
            evaluate(equation, values)
            if named.intersection(reads):
                named.update(equation.outvars)
            else:
                # Arithmetic on literals stays where the compiler can fold it.
                repeated.append(equation)
        reads = [atom for equation in repeated for atom in equation.invars] + list(jaxpr.outvars)
        kept = [variable for variable in dict.fromkeys(variables(reads)) if variable in named]
        inputs = [*kept, *jaxpr.invars]
        program = _Program(inputs, repeated, jaxpr.outvars, jax.tree.structure(shapes))
        return cls([values[variable] for variable in kept], program)

    @property
    def size(self) -> int:
        """How many operations one call takes."""
        return sum(1 for _ in all_equations(self.program.equations))

    @property
    def reads(self) -> list[set[int]]:
        """For each result, the places of the inputs that it needs: the captured ones come first."""
        needs = {variable: {place} for place, variable in enumerate(self.program.inputs)}
        for equation in self.program.equations:
            needed = set().union(*(needs[variable] for variable in variables(equation.invars)))
            needs |= dict.fromkeys(equation.outvars, needed)
        return [set().union(*map(needs.get, variables([atom]))) for atom in self.program.outputs]  # type: ignore[arg-type]

    @property
    def is_on_vectors(self) -> bool:
        return any(eq.primitive.name in ("dot_general", "gather") for eq in self.program.equations)

    def on_members(self, width: int, *arguments: PyTree) -> list[Array]:
        """Its results as a list, where every leaf ends in a member axis."""
        leaves, structure = jax.tree.flatten((self, arguments))

        def flat(leaves: Sequence[Array]) -> list[Array]:
            if not is_elementwise and self.is_on_vectors:
                return members_last(self.program, leaves, width)
            closure, own = jax.tree.unflatten(structure, leaves)
            return list(each_member(lambda f, *at: f(*at), width, closure, *own))

        is_elementwise = all(leaf.ndim == 1 for leaf in leaves)
        if self.directions and is_elementwise and repays_slopes(self.directions, self.reads):
            return list(through_slopes(flat, self.reads, len(self.captured))(leaves))
        return flat(leaves)

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self.program
        values = dict(zip(program.inputs, jax.tree.leaves((self.captured, arguments)), strict=True))
        for equation in program.equations:
            evaluate(equation, values)
            if equation.primitive.name in SCALAR_CALLS:
                values[equation.outvars[0]] = apart(values[equation.outvars[0]])
        results = [jnp.asarray(read(atom, values), atom.aval.dtype) for atom in program.outputs]
        return jax.tree.unflatten(program.structure, results)
