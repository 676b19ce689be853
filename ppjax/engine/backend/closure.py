"""A traced function whose captured numbers are explicit, so that they can differ by member."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ppjax.engine.backend.cpu.fusion import apart
from ppjax.engine.backend.jaxprs import all_equations, evaluate, read, variables

# XLA's CPU back end would call these once per member, even on the time that all members share.
_SCALAR_CALLS = frozenset({"sin", "cos", "tan"})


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

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self.program
        values = dict(zip(program.inputs, jax.tree.leaves((self.captured, arguments)), strict=True))
        for equation in program.equations:
            evaluate(equation, values)
            if equation.primitive.name in _SCALAR_CALLS:
                values[equation.outvars[0]] = apart(values[equation.outvars[0]])
        results = [jnp.asarray(read(atom, values), atom.aval.dtype) for atom in program.outputs]
        return jax.tree.unflatten(program.structure, results)
