"""Turning what was written into formulas: checking its names, its calls and its shapes."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ppjax.errors import InputError, shorten, unknown
from ppjax.model.arrays import (
    Shape,
    check_place,
    common_shape,
    in_words,
    product_shape,
    split_name,
    whole_name,
)
from ppjax.model.evaluation import DRAW, FUNCTIONS, UNARY, operations
from ppjax.model.formula import Delay, Formula, Quantity
from ppjax.model.lags import lag_of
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
    as_text,
    children,
    parse,
    walk,
)

# Both hold for an expression with its terms written out.
MAX_DEPTH = 120
MAX_OPERATIONS = 20_000

_ARGUMENTS = dict.fromkeys((*UNARY, "random", "sum"), 1) | {"mod": 2, "where": 3, "past": 3}

Shaped = tuple[Node, Shape]


def finite_number(value: Any) -> float:
    """`value` as a float. Text may be arithmetic without names, such as "2^-6"."""
    if isinstance(value, str):
        if value.strip().lstrip("+-").casefold() not in ("nan", "inf", "infinity"):
            value = Vocabulary((), (), {}).formula(value, ()).concrete({})
        value = float(value)
    if getattr(value, "shape", None) == () and not isinstance(value, jax.core.Tracer):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"must be a number, not {shorten(value)}.")
    if not abs(value) <= np.finfo(float).max.item():  # type: ignore[operator]
        raise InputError(f"must be a finite number, not {shorten(value)}.")
    return float(value)


class Vocabulary:
    """The names of a model under construction. `shapes` has those of its vectors and matrices."""

    def __init__(
        self, states: Collection[str], parameters: Collection[str], shapes: Mapping[str, Shape]
    ) -> None:
        self.states = states
        self.parameters = parameters
        self.shapes = dict(shapes)
        self.delays: dict[str, Delay] = {}
        self.terms: dict[str, Node] = {}
        self._term_names: dict[str, frozenset[str]] = {}
        self._term_depths: dict[str, int] = {}

    def define(self, name: str, quantity: Quantity, allowed: Collection[str]) -> Formula:
        """Add a term, which later formulas may use."""
        term = self.formula(quantity, allowed, with_past=True, shape=None)
        if term.tree is None:
            raise InputError("a term must be a number or an expression.")
        self._term_names[name], self.shapes[name] = term.names, term.shape
        self._term_depths[name] = self._depth(term.tree)
        self.terms[name] = term.tree
        return term

    def formula(
        self,
        quantity: Quantity,
        allowed: Collection[str],
        with_past: bool = False,
        shape: Shape | None = (),
    ) -> Formula:
        """Check a quantity that may use the names `allowed` and, if asked, past values.

        It must be one number or have that `shape`, unless that is None.
        """
        if callable(quantity):
            return Formula(quantity, None, {}, frozenset({"t"}), shape or ())
        if not isinstance(quantity, str):
            number = finite_number(quantity)
            return Formula(number, Number(number), self.terms, frozenset())
        tree = self._resolve(parse(quantity), allowed)
        names = [*allowed, *(self.delays if with_past else ())]
        return self._checked(quantity, tree, names, shape)

    def declare_delay(self, name: str, given: object, allowed: Collection[str]) -> None:
        """Add a past value that Python gives as `(state, delay)` or `(state, mean, shape)`."""
        if not isinstance(given, tuple | list) or len(given) not in (2, 3):
            raise InputError("give (state, delay), or (state, mean, shape) for an average.")
        state, *numbers = given
        own, is_average = self._state_shape(state), len(numbers) == 2
        names = self.parameters if is_average else allowed
        self._add_delay(
            name, state, *(self.formula(x, names, not is_average, own) for x in numbers)
        )

    def _checked(
        self, source: str, resolved: Shaped, allowed: Collection[str], wanted: Shape | None
    ) -> Formula:
        tree, shape = resolved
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
        if self._depth(tree) > MAX_DEPTH or operations([tree], self.terms, MAX_OPERATIONS) is None:
            raise InputError(
                f"with its terms written out, this passes the limit of {MAX_DEPTH} levels or "
                f"{MAX_OPERATIONS:,} operations. Simplify it, or build the model in Python."
            )
        if wanted is not None and shape not in ((), wanted):
            remedy = "Give them one shape" if wanted else "Take an element, as in x[0], or sum(...)"
            raise InputError(
                f"{shorten(source)} is {in_words(shape)}, but {in_words(wanted)} is needed here. "
                f"{remedy}."
            )
        return Formula(source, tree, self.terms, names, shape)

    def _resolve(self, node: Node, allowed: Collection[str]) -> Shaped:
        """Check the calls and the shapes, and turn each past value into the name of a delay."""
        match node:
            case Number():
                return node, ()
            case Name(name):
                return self._named(name, allowed)
            case Call(name, _) if whole_name(name) in self.states:
                return self._named(self._past_value(node, allowed), allowed)
            case Call(name, operands):
                self._check_call(node)
                if name == "past":
                    return self._named(self._average(operands, allowed), allowed)
                return self._call(name, [self._resolve(each, allowed) for each in operands])
            case Chain(symbols, operands):
                return _chain(symbols, [self._resolve(each, allowed) for each in operands])
        raise AssertionError(node)

    def _named(self, name: str, allowed: Collection[str]) -> Shaped:
        whole, place = split_name(name)
        shape = self.shapes.get(whole, ())
        if not place:
            return Name(name, len(shape)), shape
        if not any(whole in names for names in (allowed, self.states, self.terms)):
            raise unknown("name", whole, [k for k in (*allowed, *self.terms) if k != DRAW])
        check_place(whole, shape, place, row_too=True)
        return Element(Name(whole, len(shape)), place), shape[len(place) :]

    def _call(self, name: str, operands: Sequence[Shaped]) -> Shaped:
        if name == "sum":
            node, shape = operands[0]
            return Total(node, len(shape)) if shape else node, ()
        if name == "random" and self._names(operands[0][0]).difference(self.parameters):
            raise InputError("random takes a number or a parameter, which picks the field.")
        nodes, shape = _by_element(operands)
        return Call(name, nodes, len(shape)), shape

    def _check_call(self, call: Call) -> None:
        if call.name not in (*FUNCTIONS, "sum", "past", "-"):
            if whole_name(call.name) in (*self.parameters, *self.terms):
                raise InputError(
                    f"{call.name} is neither a function nor a state, so no bracket can follow "
                    f"it. For a product, write {call.name} * (...)."
                )
            raise unknown("function", call.name, [*FUNCTIONS, "sum", "past", *self.states])
        count = len(call.operands)
        if call.name in ("min", "max") and count < 2:
            raise InputError(f"{call.name} takes two or more arguments, not {count}.")
        if count != (wanted := _ARGUMENTS.get(call.name, count)):
            example = ": past(state, mean, shape)" if call.name == "past" else ""
            raise InputError(f"{call.name} takes {wanted} argument(s), not {count}{example}.")

    def _past_value(self, call: Call, allowed: Collection[str]) -> str:
        own = self._state_shape(call.name)
        # Without t, it is far more likely a product that lacks its sign.
        if len(call.operands) != 1 or not self._mentions_time(call.operands[0]):
            raise InputError(
                f"a past value is written {call.name}(t - delay). "
                f"For a product, write {call.name} * (...)."
            )
        tree, text = lag_of(call.name, call.operands[0])
        lag = self._resolve(tree, allowed)
        name = f"{call.name}(t - {text})"
        self._add_delay(name, call.name, self._checked(text, lag, [*allowed, *self.delays], own))
        return name

    def _mentions_time(self, node: Node) -> bool:
        if isinstance(node, Name):
            return "t" in self._term_names.get(whole_name(node.name), {node.name})
        is_past = isinstance(node, Call) and whole_name(node.name) in self.states
        return not is_past and any(map(self._mentions_time, children(node)))

    def _average(self, operands: Sequence[Node], allowed: Collection[str]) -> str:
        state, texts = as_text(operands[0]), [as_text(each) for each in operands[1:]]
        if not isinstance(operands[0], Name) or whole_name(state) not in self.states:
            raise InputError(
                f"past(state, mean, shape) averages a state, and {shorten(state)} is none."
            )
        own = self._state_shape(state)
        mean, shape = (
            self._checked(text, self._resolve(node, allowed), self.parameters, own)
            for text, node in zip(texts, operands[1:], strict=True)
        )
        self._add_delay(name := f"past({state}, {', '.join(texts)})", state, mean, shape)
        return name

    def _state_shape(self, state: str) -> Shape:
        whole, place = split_name(state)
        if whole not in self.states:
            raise unknown("state", state, self.states)
        if place:
            check_place(whole, self.shapes.get(whole, ()), place)
        return () if place else self.shapes.get(whole, ())

    def _add_delay(self, name: str, state: str, lag: Formula, shape: Formula | None = None) -> None:
        varies = shape is None and not lag.names.issubset(self.parameters)
        self.delays.setdefault(name, Delay(name, state, lag, shape, varies))
        self.shapes[name] = self._state_shape(state)

    def _names(self, tree: Node) -> frozenset[str]:
        used = set()
        for node in walk(tree):
            if isinstance(node, Name) or (isinstance(node, Call) and node.name == "random"):
                used.add(node.name if isinstance(node, Name) else DRAW)
        return frozenset().union(*(self._term_names.get(name, {name}) for name in used - {"pi"}))

    def _depth(self, node: Node) -> int:
        if isinstance(node, Name):
            return 1 + self._term_depths.get(node.name, 0)
        return 1 + max(map(self._depth, children(node)), default=0)


def _chain(symbols: Sequence[str], operands: Sequence[Shaped]) -> Shaped:
    """From left to right, so that `r * A @ x` is `(r * A) @ x`."""
    if symbols.count("@") > MAX_DEPTH:
        raise InputError(f"a product has more than the limit of {MAX_DEPTH} matrices.")
    signs: list[str] = []
    pending = [operands[0]]

    def joined() -> Shaped:
        nodes, shape = _by_element(pending)
        return Chain(tuple(signs), nodes) if signs else nodes[0], shape

    for symbol, (node, shape) in zip(symbols, operands[1:], strict=True):
        if symbol != "@":
            signs.append(symbol)
            pending.append((node, shape))
            continue
        # A factor on the matrix goes outside, so that members with their own can share the matrix.
        factors = (
            pending[:-1] if signs[-1:] == ["*"] and not any(s for _, s in pending[:-1]) else []
        )
        left, left_shape = pending[-1] if factors else joined()
        result = product_shape(left_shape, shape, [shorten(as_text(x)) for x in (left, node)])
        product = Product(left, node, (len(left_shape), len(shape)))
        signs, pending = signs if factors else [], [*factors, (product, result)]
    return joined()


def _by_element(operands: Sequence[Shaped]) -> tuple[tuple[Node, ...], Shape]:
    shapes = [shape for _, shape in operands]
    is_mixed = len(set(shapes) - {()}) > 1
    shape = common_shape(shapes, [shorten(as_text(n)) if is_mixed else "" for n, _ in operands])
    return tuple(
        node if own == shape or isinstance(node, Number) else Spread(node, len(shape))
        for node, own in operands
    ), shape
