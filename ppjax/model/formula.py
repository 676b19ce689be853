"""Formulas: numbers, expressions or functions whose names have been checked against a model."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ppjax.errors import InputError, shorten, unknown
from ppjax.model.evaluation import DRAW, FUNCTIONS, UNARY, Evaluator
from ppjax.model.syntax import Call, Chain, Name, Node, Number, children, parse, walk

# Both hold for an expression with its terms written out.
MAX_DEPTH = 120
MAX_OPERATIONS = 20_000

# A number, an expression, or a function of the time and the named values.
Quantity = float | str | Callable[..., Any]


class Scope(dict[str, Any]):
    """The named values that a Python function receives: `p["r"]`, or `p.r`."""

    def __missing__(self, name: str) -> Any:
        raise unknown("name", name, self)

    def __getattribute__(self, name: str) -> Any:
        # A parameter wins over a dict method of the same name.
        if dict.__contains__(self, name) or not hasattr(dict, name) and name[:1] != "_":
            return self[name]
        return super().__getattribute__(name)


def _flattened(scope: Scope) -> tuple[Any, Any]:
    return tuple(dict.values(scope)), tuple(scope)


jax.tree_util.register_pytree_node(
    Scope, _flattened, lambda names, values: Scope(zip(names, values, strict=True))
)


@dataclass(frozen=True)
class Formula:
    """A quantity as it was written, with what is needed to evaluate it."""

    source: Quantity
    tree: Node | None = field(compare=False)
    terms: Mapping[str, Node] = field(compare=False)
    # Every name that it needs, its terms' included. A function may use any; it lists only t.
    names: frozenset[str] = field(compare=False)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if callable(self.source):
            return self.source(values["t"], Scope(values))
        assert self.tree is not None
        return Evaluator(values, self.terms)(self.tree)

    def concrete(self, values: Mapping[str, Any]) -> np.ndarray | None:
        """The value in NumPy, or None where it is not known before the computation runs."""
        if self.tree is None or any(
            name not in values or isinstance(values[name], jax.core.Tracer) for name in self.names
        ):
            return None
        known = {name: np.asarray(values[name], float) for name in self.names}
        with np.errstate(all="ignore"):
            return np.asarray(Evaluator(known, self.terms, np)(self.tree), float)


@dataclass(frozen=True)
class Delay:
    """The value of `state` a time `lag` ago, which equations know as `name`."""

    name: str
    state: str
    lag: Formula


@dataclass(frozen=True)
class CheckedPulse:
    """A `Pulse` as formulas, with its changes by state."""

    at: Formula
    every: Formula | None
    changes: tuple[tuple[str, Formula], ...]


def finite_number(value: Any) -> float:
    """`value` as a float. Text may be arithmetic without names, such as "2^-6"."""
    if isinstance(value, str):
        if value.strip().lstrip("+-").casefold() not in ("nan", "inf", "infinity"):
            value = Vocabulary((), ()).formula(value, ()).concrete({})
        value = float(value)
    if getattr(value, "shape", None) == () and not isinstance(value, jax.core.Tracer):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"must be a number, not {shorten(value)}.")
    if not abs(value) <= np.finfo(float).max.item():  # type: ignore[operator]
        raise InputError(f"must be a finite number, not {shorten(value)}.")
    return float(value)


class Vocabulary:
    """The names of a model under construction. It turns quantities into formulas."""

    def __init__(self, states: Collection[str], parameters: Collection[str]) -> None:
        self.states = states
        self.parameters = parameters
        self.delays: dict[str, Delay] = {}
        self.terms: dict[str, Node] = {}
        self._term_names: dict[str, frozenset[str]] = {}
        self._term_depths: dict[str, int] = {}

    def define(self, name: str, quantity: Quantity, allowed: Collection[str]) -> None:
        """Add a term, which later formulas may use."""
        tree = self.formula(quantity, allowed, with_past=True).tree
        if tree is None:
            raise InputError("a term must be a number or an expression.")
        self._term_names[name] = self._names(tree)
        self._term_depths[name] = self._depth(tree)
        self.terms[name] = tree

    def formula(
        self, quantity: Quantity, allowed: Collection[str], with_past: bool = False
    ) -> Formula:
        """Check a quantity that may use the names `allowed` and, if asked, past values."""
        if callable(quantity):
            return Formula(quantity, None, {}, frozenset({"t"}))
        if not isinstance(quantity, str):
            number = finite_number(quantity)
            return Formula(number, Number(number), self.terms, frozenset())
        tree = self._resolve(parse(quantity))
        return self._checked(quantity, tree, [*allowed, *(self.delays if with_past else ())])

    def _checked(self, source: str, tree: Node, allowed: Collection[str]) -> Formula:
        names = self._names(tree)
        for name in sorted(names.difference(allowed)):
            if name == DRAW:
                raise InputError(
                    "random(...) is for initial values only, in [states]. For noise along the "
                    "run, use [process_noise]."
                )
            if name == "t" or name in self.states or name in self.delays:
                usable = ", ".join([k for k in allowed if k != DRAW][:30]) or "numbers alone"
                raise InputError(f"{name} cannot be used here. Write it with: {usable}.")
            raise unknown("name", name, [k for k in (*allowed, *self.terms) if k != DRAW])
        if self._depth(tree) > MAX_DEPTH or self._too_long(tree):
            raise InputError(
                f"with its terms written out, this passes the limit of {MAX_DEPTH} levels or "
                f"{MAX_OPERATIONS:,} operations. Simplify it, or build the model in Python."
            )
        return Formula(source, tree, self.terms, names)

    def _resolve(self, node: Node) -> Node:
        """Check the calls, and turn each past value into the name of a delay."""
        if isinstance(node, Number | Name):
            return node
        if isinstance(node, Call) and node.name in self.states:
            return Name(self._delay(node).name)
        if isinstance(node, Call):
            self._check_call(node)
        operands = tuple(self._resolve(operand) for operand in node.operands)
        if isinstance(node, Call):
            if node.name == "random" and self._names(operands[0]).difference(self.parameters):
                raise InputError("random takes a number or a parameter, which picks the field.")
            return Call(node.name, operands)
        return Chain(node.symbols, operands)

    def _check_call(self, call: Call) -> None:
        if call.name not in (*FUNCTIONS, "-"):
            if call.name in self.parameters or call.name in self.terms:
                raise InputError(
                    f"{call.name} is neither a function nor a state, so no bracket can follow "
                    f"it. For a product, write {call.name} * (...)."
                )
            raise unknown("function", call.name, [*FUNCTIONS, *self.states])
        count = len(call.operands)
        if call.name in ("min", "max") and count < 2:
            raise InputError(f"{call.name} takes two or more arguments, not {count}.")
        wanted = {"where": 3, "mod": 2}.get(call.name, 1)
        if call.name in (*UNARY, "where", "mod", "random") and count != wanted:
            raise InputError(f"{call.name} takes {wanted} argument(s), not {count}.")

    def _delay(self, call: Call) -> Delay:
        parts = _signed_parts(self._resolve(call.operands[0]), 1)
        rest = [part for part in parts if part != (1, Name("t"))]
        varying = any(self._names(node).difference(self.parameters) for _, node in rest)
        if len(call.operands) != 1 or len(rest) != len(parts) - 1 or varying:
            for _, node in rest:
                for name in self._names(node).difference(self.parameters, self.states, {"t"}):
                    raise unknown("name", name, self.parameters)
            raise InputError(
                f"a past value is written {call.name}(t - delay), with a delay made of numbers "
                "and parameters. A delay that varies with time or state is not supported. "
                f"For a product, write {call.name} * (...)."
            )
        if rest and all(sign > 0 and not _is_negative(node) for sign, node in rest):
            raise InputError(
                f"{call.name}(t + ...) looks into the future. Write {call.name}(t - delay)."
            )
        signs = tuple("-" if sign > 0 else "+" for sign, _ in rest)
        operands = tuple(node for _, node in rest)
        lag = Chain(signs, (Number(0.0), *operands)) if rest else Number(0.0)
        text = _text(operands[0]) if signs == ("+",) else _text(lag)
        name = f"{call.name}(t - {text})"
        if name not in self.delays:
            self.delays[name] = Delay(name, call.name, self._checked(text, lag, self.parameters))
        return self.delays[name]

    def _names(self, tree: Node) -> frozenset[str]:
        used = {node.name for node in walk(tree) if isinstance(node, Name)} - {"pi"}
        if any(isinstance(node, Call) and node.name == "random" for node in walk(tree)):
            used.add(DRAW)
        return frozenset().union(*(self._term_names.get(name, {name}) for name in used))

    def _depth(self, node: Node) -> int:
        if isinstance(node, Name):
            return 1 + self._term_depths.get(node.name, 0)
        return 1 + max(map(self._depth, children(node)), default=0)

    def _too_long(self, tree: Node) -> bool:
        """Count as the evaluator works: each branch of a `where` computes its terms anew."""
        pending: list[tuple[Node, set[str]]] = [(tree, set())]
        for _ in range(MAX_OPERATIONS):
            node, seen = pending.pop()
            if isinstance(node, Name) and node.name in self.terms and node.name not in seen:
                seen.add(node.name)
                pending.append((self.terms[node.name], seen))
            branches = isinstance(node, Call) and node.name == "where"
            for position, child in enumerate(children(node)):
                pending.append((child, set() if branches and position else seen))
            if not pending:
                return False
        return True


def _signed_parts(node: Node, sign: int) -> list[tuple[int, Node]]:
    if isinstance(node, Call) and node.name == "-":
        return _signed_parts(node.operands[0], -sign)
    if isinstance(node, Chain) and node.symbols[0] in "+-":
        pairs = zip(("+", *node.symbols), node.operands, strict=True)
        return [p for s, part in pairs for p in _signed_parts(part, sign if s == "+" else -sign)]
    return [(sign, node)]


def _is_negative(node: Node) -> bool:
    return isinstance(node, Number) and math.copysign(1, node.value) < 0


def _text(node: Node) -> str:
    match node:
        case Number(value):
            return repr(value)
        case Name(name):
            return name
        case Call(name, operands):
            return f"{name}({', '.join(map(_text, operands))})"
        case Chain(symbols, (first, *rest)):
            links = "".join(f" {s} {_text(n)}" for s, n in zip(symbols, rest, strict=True))
            return f"({_text(first)}{links})"
    raise AssertionError(node)
