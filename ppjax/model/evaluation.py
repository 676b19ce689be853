"""The value of an expression tree: in JAX to compute, in NumPy to validate without a device."""

import functools
import math
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ppjax.model.arrays import Named, Place
from ppjax.model.syntax import (
    Call,
    Chain,
    Element,
    Name,
    Node,
    Number,
    Product,
    Spread,
    Total,
    children,
)

UNARY = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "gamma", "sigmoid", "floor")
FUNCTIONS = (*UNARY, "mod", "min", "max", "where", "random")
# What an expression that calls `random` needs among its values. No user's name can be this.
DRAW = "random()"
# The key of the matrices that have patches: what all members share of each, and their own elements.
PATCHES = "patches()"

_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"}
_COMPARISON = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
_PRODUCTS = {
    (1, 1): "...j,...j->...",
    (2, 1): "...ij,...j->...i",
    (1, 2): "...j,...jk->...k",
    (2, 2): "...ij,...jk->...ik",
}
_LARGEST_INTEGER_POWER = 64
# A shorter product costs less as plain arithmetic than as a call to a matrix library.
_LONGEST_WRITTEN_OUT = 8


class Evaluator:
    """Evaluates trees over named values. A term is computed when first used, and once.

    The axes of a vector or matrix come last, after any that the values have as times or cells.
    Arrays are those of the `library`, and a constant may be a plain float.
    """

    # That of the condition, in a branch of `where`.
    rank = 0

    def __init__(self, values: Named, terms: Mapping[str, Node], library: ModuleType = jnp) -> None:
        self.values = values
        self.terms = terms
        self.library = library
        self.computed: dict[str, Array] = {}
        self.patches = values.get(PATCHES, {})

    def __call__(self, node: Node) -> Array:
        match node:
            case Number(value):
                return cast(Array, value)
            case Name("pi"):
                return cast(Array, math.pi)
            case Name(name) if name in self.terms:
                if name not in self.computed:
                    self.computed[name] = self(self.terms[name])
                return self.computed[name]
            case Name():
                return self.named(node)
            case Chain(("^",), (base, Number(exponent))) if is_small_integer(exponent):
                # Repeated multiplication: faster, and differentiable at a base of zero or less.
                return self.library.power(self(base), int(exponent))
            case Chain(symbols, operands):
                return self.chain(symbols, [self(operand) for operand in operands])
            case Call("where", (condition, if_true, if_false), rank):
                by_element = rank
                if isinstance(condition, Spread) and not self.rank:
                    condition, by_element = condition.operand, 0
                chosen = self(condition)
                return self.library.where(
                    _with_axes(chosen, rank - by_element),
                    self._branch(chosen, by_element)(if_true),
                    self._branch(~chosen, by_element)(if_false),
                )
            case Call("random", (number,)):
                return self.values[DRAW](self(number))
            case Call(name, operands):
                return self.function(name, [self(operand) for operand in operands])
        return self.across_elements(node)

    def named(self, name: Name) -> Array:
        return self.values[name.name]

    def across_elements(self, node: Node) -> Array:
        match node:
            case Element(array, place):
                return self(array)[(..., *place, *[slice(None)] * (array.rank - len(place)))]
            case Spread(operand, rank):
                return _with_axes(self(operand), rank)
            case Total(operand, rank):
                return self(operand).sum(axis=tuple(range(-rank, 0)))
            case Product(Name(name), right, (2, 1)) if name in self.patches:
                shared, own = self.patches[name]
                return self._patched_product(shared, own, self(right))
            case Product(left, right, ranks):
                return self.product(self(left), self(right), ranks)
        raise AssertionError(node)

    def product(self, left: Array, right: Array, ranks: tuple[int, int]) -> Array:
        is_short = ranks == (2, 1) and jnp.shape(right)[-1] <= _LONGEST_WRITTEN_OUT
        if is_short and self.library is not np:
            first, *rest = (left[..., j] * right[..., j, None] for j in range(right.shape[-1]))
            return sum(rest, first)
        # Without "highest", NVIDIA cards round to TF32.
        options = {} if self.library is np else {"precision": "highest"}
        return self.library.einsum(_PRODUCTS[ranks], left, right, **options)

    def _patched_product(self, shared: Array, own: Mapping[Place, Array], vector: Array) -> Array:
        """One product for all members, where a matrix for each would be read from memory anew."""
        result = self.product(shared, vector, (2, 1))
        for (row, column), entry in own.items():
            change = (entry - shared[row, column]) * vector[..., column]
            result += jnp.where(np.arange(len(shared)) == row, change[..., None], 0)
        return result

    def chain(self, symbols: tuple[str, ...], operands: list[Array]) -> Array:
        if is_comparison(symbols):
            links = zip(symbols, operands, operands[1:], strict=False)
            holds = [getattr(self.library, _COMPARISON[s])(a, b) for s, a, b in links]
            return functools.reduce(self.library.logical_and, holds)
        result = operands[0]
        for symbol, operand in zip(symbols, operands[1:], strict=True):
            result = getattr(self.library, _ARITHMETIC[symbol])(result, operand)
        return result

    def function(self, name: str, operands: list[Array]) -> Array:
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

    def _branch(self, chosen: Bool[Array, "*shape"], rank: int) -> "Evaluator":
        return self if self.library is np else _Branch(self, chosen, rank)


class _Branch(Evaluator):
    """Its values pass no derivative where it is not chosen.

    `where` alone would let a NaN in the unused branch reach the gradient.
    """

    def __init__(self, outer: Evaluator, chosen: Bool[Array, "*shape"], rank: int) -> None:
        super().__init__(outer.values, outer.terms)
        if isinstance(outer, _Branch) and outer.rank:
            chosen = chosen & outer.chosen
        self.outer: Evaluator = outer
        self.chosen: Bool[Array, "*shape"] = chosen
        self.rank, self.patches = rank, {}

    def named(self, name: Name) -> Array:
        if name.name not in self.computed:
            chosen = _with_axes(self.chosen, name.rank - self.rank)
            self.computed[name.name] = guarded(chosen, self.outer.named(name))
        return self.computed[name.name]

    def across_elements(self, node: Node) -> Array:
        """An element that is chosen may need the others, so these count wherever any is."""
        if not self.rank:
            return super().across_elements(node)
        return guarded(self.chosen, self._anywhere(node))

    @functools.cached_property
    def _anywhere(self) -> Evaluator:
        outer = self.outer
        if isinstance(outer, _Branch) and outer.rank:
            outer = outer._anywhere
        return _Branch(outer, self.chosen.any(axis=tuple(range(-self.rank, 0))), 0)


def guarded(chosen: Bool[Array, "*shape"], value: Array) -> Array:
    """The value, which passes a derivative only where it is chosen."""
    return jnp.where(chosen, value, jax.lax.stop_gradient(value))


def operations(trees: Iterable[Node], terms: Mapping[str, Node], most: int) -> int | None:
    """Their count, or None past `most`. Each branch of a `where` computes its terms anew."""
    shared: set[str] = set()
    pending, count = [(tree, shared) for tree in trees], 0
    while pending and count < most:
        (node, seen), count = pending.pop(), count + 1
        if isinstance(node, Name) and node.name in terms and node.name not in seen:
            seen.add(node.name)
            pending.append((terms[node.name], seen))
        branches = isinstance(node, Call) and node.name == "where"
        for position, child in enumerate(children(node)):
            pending.append((child, set() if branches and position else seen))
    return None if pending else count


def is_comparison(symbols: tuple[str, ...]) -> bool:
    return symbols[0] in _COMPARISON


def is_small_integer(exponent: float) -> bool:
    return exponent.is_integer() and abs(exponent) <= _LARGEST_INTEGER_POWER


def _with_axes(value: Array, count: int) -> Array:
    return value[(..., *[None] * count)] if count > 0 and np.ndim(value) else value


@jax.jit
def _gamma(x: Array) -> Array:
    """A call of its own, which the digests of stored sweeps hold."""
    return jax.scipy.special.gamma(x)
