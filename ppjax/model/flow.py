"""The flow of data through a traced function: what each value is computed from, and where it jumps.

A **switch** is a comparison or a floor of a real number that changes. Those are the jumps that the
time loop can hold fixed and locate, so other kinds are written with them where that can be done.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxprs_in_params, primitives
from jaxtyping import Array, PyTree

from ppjax.model import jumps
from ppjax.model.jaxprs import (
    Atom,
    Sources,
    all_equations,
    is_real,
    is_same,
    needed_for,
    sources_of,
    type_of,
    variables,
)

_CALLS = {primitives.jit_p, primitives.remat_p, primitives.closed_call_p, primitives.call_p}
_IN_A_LOOP = "a comparison or rounding inside a loop, such as lax.scan, lax.while_loop or a search"
_IN_A_RULE = "a comparison or rounding inside a function with a derivative rule of its own"
_WRITE_IT, _MOVE_IT = "Write it with jnp.where", "Move it out, and write it with jnp.where"


class Unlocated(NamedTuple):
    """A jump that is no switch, in the words of a warning."""

    cause: str
    remedy: str


class Flow:
    """A traced function as one list of equations, with its calls written out.

    Attributes:
        sources: for each variable, the labels of the inputs that it is computed from. A variable
            that has any is said to change.
        constants: the values of the variables that the function closed over.
    """

    def __init__(
        self, traced: ClosedJaxpr | Jaxpr, labels: Sequence[Sources], call: JaxprEqn | None = None
    ) -> None:
        """`call` is the equation that holds the program, if one does."""
        self.inputs: list[Var] = list(getattr(traced, "jaxpr", traced).invars)
        self.sources = dict(zip(self.inputs, labels, strict=True))
        self.constants: dict[Var, Array] = {}
        self.equations: list[JaxprEqn] = []
        # The variables that change between jumps too, as a floor's result does not.
        self._sliding = {variable for variable, own in self.sources.items() if own}
        self.outputs = self._write_out(traced, self.inputs, call)

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: tuple[Sources, PyTree]) -> "Flow":
        """Each argument is given as its labels and an example."""
        labels = [own for own, example in arguments for _ in jax.tree.leaves(example)]
        return cls(jax.make_jaxpr(function)(*(example for _, example in arguments)), labels)

    def switches(self) -> dict[Var, JaxprEqn]:
        """The switches, by their results. An `abs` that feeds one counts: it may hide a window."""
        found, deciding = {}, set[Var]()
        for equation in reversed(needed_for(self.outputs, self.equations)):
            primitive, result = equation.primitive, equation.outvars[0]
            decides = bool(deciding.intersection(equation.outvars))
            can_be_held = primitive in jumps.SWITCHES or (primitive is lax.abs_p and decides)
            changes = can_be_held and self.sources[result] and is_real(equation.invars[0])
            if changes and not jumps.is_continuous(equation):
                found[result] = equation
            if decides or result in found:
                deciding.update(variables(equation.invars))
        return dict(reversed(found.items()))

    def unlocated(self) -> Iterator[Unlocated]:
        """The jumps that cannot be written as switches."""
        live = needed_for(self.outputs, self.equations)
        used = set(variables([*self.outputs, *(x for each in live for x in each.invars)]))
        makers = {result: each for each in live for result in each.outvars}
        for equation in filter(self._slides, live):
            if (primitive := equation.primitive) in jumps.SWITCHES:
                continue
            equation = equation.replace(outvars=[x for x in equation.outvars if x in used])
            if jumps.is_cut_off(equation):
                cause, remedy = "jnp.interp with left or right, or of its slope", _WRITE_IT
            elif self._picks_extreme(equation):
                cause, remedy = "the derivative of a maximum or minimum", _WRITE_IT
            elif primitive is lax.div_p and _is_sign(equation, makers):
                cause, remedy = "a quotient of a number and its absolute value", _WRITE_IT
            elif jumps.is_jump(equation) and not jumps.is_continuous(equation):
                # JAX 0.12 has one primitive for several operations, which this key tells apart.
                operation = equation.params.get("_prim", primitive)
                cause, remedy = f"the operation {operation}", _WRITE_IT
            elif self._holds_jump(equation):
                is_loop = primitive in (lax.scan_p, lax.while_p)
                cause, remedy = _IN_A_LOOP if is_loop else _IN_A_RULE, _MOVE_IT
            else:
                continue
            place = source_info_util.summarize(equation.source_info)
            yield Unlocated(f"{cause}, at {place}" if place else cause, remedy)

    def has_jumps(self) -> bool:
        return bool(self.switches()) or any(self.unlocated())

    def is_smooth(self) -> bool:
        """Whether nothing that changes passes through a jump or a kink."""
        changing = (each for each in self.equations if sources_of(each.invars, self.sources))
        is_rough = any(each.primitive in jumps.ROUGH for each in all_equations(changing))
        return not is_rough and not any(self.unlocated())

    def _write_out(
        self, traced: ClosedJaxpr | Jaxpr, operands: Sequence[Atom], call: JaxprEqn | None
    ) -> list[Atom]:
        """Append the equations of a call, with new variables since it may be made twice."""
        jaxpr = getattr(traced, "jaxpr", traced)
        self.constants.update(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=False))
        renamed = dict(zip(jaxpr.invars, operands, strict=True))

        def rename(atoms: Sequence[Atom]) -> list[Atom]:
            return [renamed.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

        for written in jaxpr.eqns:
            results = [Var(result.aval) for result in written.outvars]
            equation = written.replace(invars=rename(written.invars), outvars=results)
            if call is not None and jumps.is_differentiated(call):
                source = written.source_info.replace(name_stack=call.source_info.name_stack)
                equation = equation.replace(source_info=source)
            if (inner := self._expansion(equation)) is None:
                self._append(equation)
            else:
                results = self._write_out(inner, equation.invars, equation)  # type: ignore[assignment]
            renamed.update(zip(written.outvars, results, strict=True))
        return rename(jaxpr.outvars)

    def _append(self, equation: JaxprEqn) -> None:
        self.equations.append(equation)
        self.sources |= dict.fromkeys(equation.outvars, sources_of(equation.invars, self.sources))
        if self._slides(equation) and equation.primitive is not lax.floor_p:
            results = equation.outvars
            self._sliding.update(
                x for x in results if jnp.issubdtype(type_of(x).dtype, jnp.inexact)
            )

    def _expansion(self, equation: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
        """The program to put in the equation's place, if any."""
        primitive, rule = equation.primitive, jumps.as_floors(equation)
        if primitive is lax.cond_p and not equation.effects and self._holds_jump(equation):
            rule = jumps.as_selection(equation)
        elif not (self._slides(equation) or primitive in (primitives.jit_p, lax.ceil_p)):
            rule = None
        if (rule is None and primitive not in _CALLS) or jumps.is_continuous(equation):
            return None
        if rule is None:
            return next(x for x in equation.params.values() if isinstance(x, ClosedJaxpr | Jaxpr))
        return jax.make_jaxpr(rule)(*(atom.aval for atom in equation.invars))

    def _slides(self, equation: JaxprEqn) -> bool:
        return not self._sliding.isdisjoint(variables(equation.invars))

    def _picks_extreme(self, equation: JaxprEqn) -> bool:
        """JAX differentiates a maximum by asking which operand equals it."""
        if equation.primitive is not lax.eq_p or not jumps.is_differentiated(equation):
            return False
        both_slide = len(self._sliding.intersection(variables(equation.invars))) == 2
        return both_slide and not jumps.is_continuous(equation)

    def _holds_jump(self, equation: JaxprEqn) -> bool:
        """Whether a program inside the equation jumps as the equation's operands change."""
        programs = list(jaxprs_in_params(equation.params))
        if not programs or not self._slides(equation) or jumps.is_continuous(equation):
            return False
        operands = equation.invars[1:] if equation.primitive is lax.cond_p else equation.invars
        for inner in programs:
            slides = [isinstance(atom, Var) and atom in self._sliding for atom in operands]
            if len(slides) != len(inner.invars) or equation.primitive is lax.while_p:
                slides = [True] * len(inner.invars)
            # An input of a loop that is shaped like a result may be fed with it.
            results = inner.outvars if equation.primitive is lax.scan_p else []
            fed = {result.aval.str_short() for result in results}
            labels = [
                frozenset({"operand"} if own or variable.aval.str_short() in fed else ())
                for own, variable in zip(slides, inner.invars, strict=True)
            ]
            if Flow(inner, labels, equation).has_jumps():
                return True
        return False


def _is_sign(quotient: JaxprEqn, makers: Mapping[Var, JaxprEqn]) -> bool:
    """Whether it is abs(x) / x or x / abs(x)."""
    for size, number in (quotient.invars, quotient.invars[::-1]):
        maker = makers.get(size) if isinstance(size, Var) else None
        if maker and maker.primitive is lax.abs_p and is_same(maker.invars[0], number, makers):
            return True
    return False
