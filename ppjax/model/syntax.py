"""The expression language's grammar: text in, a tree out. Nothing is ever executed.

sum       = product (("+" | "-") product)*
product   = signed (("*" | "/" | "@") signed)*
signed    = ("+" | "-") signed | power
power     = atom (("^" | "**") signed)?
atom      = number | name | name "(" arguments ")" | "(" sum ")"
name      = word | word "[" integer ("," integer)? "]"
condition = sum (comparison sum)+        only as the first argument of where
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ppjax.errors import InputError, shorten

MAX_LENGTH = 10_000
MAX_NESTING = 50

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_TYPOGRAPHY = str.maketrans("−–×·", "--**")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str
    # Once it is checked against a model: 1 for a vector, and 2 for a matrix.
    rank: int = 0


@dataclass(frozen=True)
class Chain:
    """`operands[0] symbols[0] operands[1] ...`: a sum, a product, a power or a condition."""

    symbols: tuple[str, ...]
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Call:
    """A function, or a state's past value. The function "-" is negation."""

    name: str
    operands: tuple["Node", ...]
    rank: int = 0


# The parser makes none of the next four. They need shapes, which only a model has.
@dataclass(frozen=True)
class Element:
    """Of an array; or a row of a matrix."""

    array: Name
    place: tuple[int, ...]


@dataclass(frozen=True)
class Spread:
    """One number, for every element of an array."""

    operand: "Node"
    rank: int


@dataclass(frozen=True)
class Total:
    """The sum of all elements."""

    operand: "Node"
    rank: int


@dataclass(frozen=True)
class Product:
    """Of vectors and matrices."""

    left: "Node"
    right: "Node"
    ranks: tuple[int, int]


Node = Number | Name | Chain | Call | Element | Spread | Total | Product


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Chain() | Call():
            return node.operands
        case Element(operand) | Spread(operand) | Total(operand):
            return (operand,)
        case Product(left, right):
            return left, right
    return ()


def as_text(node: Node) -> str:
    match node:
        case Number(value):
            return repr(value)
        case Name(name):
            return name
        case Call(name, operands):
            return f"{name}({', '.join(map(as_text, operands))})"
        case Chain(symbols, (first, *rest)):
            links = "".join(f" {s} {as_text(n)}" for s, n in zip(symbols, rest, strict=True))
            return f"({as_text(first)}{links})"
        case Element(array, place):
            return f"{array.name}[{','.join(map(str, place))}]"
        case Product(left, right):
            return f"({as_text(left)} @ {as_text(right)})"
    return ("sum({})" if isinstance(node, Total) else "{}").format(as_text(children(node)[0]))


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def parse(text: str) -> Node:
    """The tree of an expression, or an InputError that points at the fault."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression is longer than the limit of {MAX_LENGTH:,} characters. "
            "Split it into [terms]."
        )
    parser = _Parser(text)
    tree = parser.sum()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        self.tokens = [(match.group(), match.start()) for match in found] + [("", len(text))]
        self.position = 0
        self.nesting = 0

    @property
    def token(self) -> str:
        return self.tokens[self.position][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def expect(self, token: str) -> None:
        if self.token != token:
            raise self.unexpected(repr(token) if token else "an operator")
        self.take()

    def unexpected(self, wanted: str) -> InputError:
        token, column = self.tokens[self.position]
        if token in _COMPARISONS:
            remedy = "A comparison belongs in where(condition, a, b)."
        elif wanted == "an operator" and (token == "(" or token[0].isalnum()):
            remedy = "Write * between factors."
        elif token == "," and wanted == "an operator":
            remedy = "Write decimals with a point."
        else:
            remedy = "An expression is arithmetic on numbers and names, not Python."
        found = shorten(token) if token else "the end"
        return InputError(
            f"expected {wanted} but found {found} at character {column + 1} "
            f"of {shorten(self.text)}. {remedy}"
        )

    def chain(self, symbols: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        found, operands = [], [operand()]
        while self.token in symbols:
            found.append(self.take())
            operands.append(operand())
        return Chain(tuple(found), tuple(operands)) if found else operands[0]

    def sum(self) -> Node:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Node:
        return self.chain(("*", "/", "@"), self.signed)

    def condition(self) -> Node:
        node = self.chain(_COMPARISONS, self.sum)
        if not (isinstance(node, Chain) and node.symbols[0] in _COMPARISONS):
            raise InputError(
                f"the first argument of where must be a comparison such as t < 5, "
                f"without brackets around it, in {shorten(self.text)}."
            )
        return node

    def signed(self) -> Node:
        # Every recursion of the grammar passes through here.
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise InputError(
                f"the expression is nested deeper than the limit of {MAX_NESTING} levels. "
                "Split it into [terms]."
            )
        if self.token in ("+", "-"):
            node = self.signed() if self.take() == "+" else _negated(self.signed())
        else:
            node = self.atom()
            if self.token in ("^", "**"):
                self.take()
                node = Chain(("^",), (node, self.signed()))
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        if self.token == "(":
            self.take()
            node = self.sum()
            self.expect(")")
            return node
        if _NUMBER.fullmatch(self.token):
            if not math.isfinite(float(self.token)):
                raise InputError(f"the number {shorten(self.token)} is too large. Rescale it.")
            return Number(float(self.take()))
        if not NAME.fullmatch(self.token):
            raise self.unexpected("a number or a name")
        name = self.take() + self.place()
        if self.token != "(":
            return Name(name)
        self.take()
        if name == "random" and self.token == ")":
            raise InputError("random takes a number, which picks the field. Write random(1).")
        operands = [self.condition() if name == "where" else self.sum()]
        while self.token == ",":
            self.take()
            operands.append(self.sum())
        self.expect(")")
        return Call(name, tuple(operands))

    def place(self) -> str:
        indices: list[int] = []
        while self.token == ("," if indices else "[") and len(indices) < 2:
            self.take()
            if not (self.token.isascii() and self.token.isdigit() and len(self.token) < 10):
                break
            indices.append(int(self.take()))
            if self.token == "]":
                self.take()
                if self.token != "[":
                    return f"[{','.join(map(str, indices))}]"
        if indices or self.tokens[self.position - 1][0] == "[":
            raise InputError(
                f"in {shorten(self.text)}, write an element with whole numbers from 0, "
                "as x[0] or A[0,1]."
            )
        return ""


def _negated(node: Node) -> Node:
    return Number(-node.value) if isinstance(node, Number) else Call("-", (node,))
