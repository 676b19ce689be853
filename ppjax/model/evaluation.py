"""The value of an expression tree: in JAX to compute, in NumPy to validate without a device."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppjax.model.syntax import Call, Chain, Name, Node, Number

UNARY = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "gamma", "sigmoid", "floor")
FUNCTIONS = (*UNARY, "mod", "min", "max", "where", "random")
# What an expression that calls `random` needs among its values. No user's name can be this.
DRAW = "random()"

_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"}
_COMPARISON = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
_LARGEST_INTEGER_POWER = 64


class Evaluator:
    """Evaluates trees over named values. A term is computed when first used, and once."""

    def __init__(
        self, values: Mapping[str, Any], terms: Mapping[str, Node], library: Any = jnp
    ) -> None:
        self.values = values
        self.terms = terms
        self.library = library
        self.computed: dict[str, Any] = {}

    def __call__(self, node: Node) -> Any:
        match node:
            case Number(value):
                return value
            case Name("pi"):
                return math.pi
            case Name(name) if name in self.terms:
                if name not in self.computed:
                    self.computed[name] = self(self.terms[name])
                return self.computed[name]
            case Name(name):
                return self.values[name]
            case Chain(("^",), (base, Number(exponent))) if _is_small_integer(exponent):
                # Repeated multiplication: faster, and differentiable at a base of zero or less.
                return self.library.power(self(base), int(exponent))
            case Chain():
                return self._chain(node)
            case Call("where", (condition, if_true, if_false)):
                chosen = self(condition)
                return self.library.where(
                    chosen, self._branch(chosen)(if_true), self._branch(~chosen)(if_false)
                )
            case Call("random", (number,)):
                return self.values[DRAW](self(number))
            case Call(name, operands):
                return self._function(name, [self(operand) for operand in operands])

    def _chain(self, node: Chain) -> Any:
        operands = [self(operand) for operand in node.operands]
        if node.symbols[0] in _COMPARISON:
            links = zip(node.symbols, operands, operands[1:], strict=False)
            holds = [getattr(self.library, _COMPARISON[s])(a, b) for s, a, b in links]
            return functools.reduce(self.library.logical_and, holds)
        result = operands[0]
        for symbol, operand in zip(node.symbols, operands[1:], strict=True):
            result = getattr(self.library, _ARITHMETIC[symbol])(result, operand)
        return result

    def _function(self, name: str, operands: list[Any]) -> Any:
        if name in ("min", "max"):
            return functools.reduce(getattr(self.library, name + "imum"), operands)
        if name == "mod":
            value, period = operands
            return value - period * self.library.floor(value / period)
        if name == "gamma" and self.library is not np:
            return _gamma(operands[0])
        if name in ("gamma", "sigmoid"):
            import scipy.special

            special = scipy.special if self.library is np else jax.scipy.special
            return (special.gamma if name == "gamma" else special.expit)(operands[0])
        return getattr(self.library, "negative" if name == "-" else name)(operands[0])

    def _branch(self, chosen: Any) -> "Evaluator":
        if self.library is np:
            return self
        return Evaluator(_Guarded(self.values, chosen), self.terms)


@jax.jit
def _gamma(x: Any) -> Any:
    """A call of its own, so that the comparisons inside it are not taken for switches."""
    return jax.scipy.special.gamma(x)


class _Guarded(dict[str, Any]):
    """Values that pass no derivative where a branch is not chosen.

    `where` alone would let a NaN in the unused branch reach the gradient.
    """

    def __init__(self, values: Mapping[str, Any], chosen: Any) -> None:
        self.unguarded = values
        self.chosen = chosen

    def __missing__(self, name: str) -> Any:
        value = self.unguarded[name]
        if name == DRAW:
            return value
        self[name] = jnp.where(self.chosen, value, jax.lax.stop_gradient(value))
        return self[name]


def _is_small_integer(exponent: float) -> bool:
    return exponent.is_integer() and abs(exponent) <= _LARGEST_INTEGER_POWER
