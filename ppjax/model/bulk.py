"""Long expressions as a few operations on arrays.

A compiler's time grows faster than its program. So the operations on single numbers are sorted into
groups of one kind and one depth, and each group is done at once, on operands gathered by index. A
hundred equations of a hundred terms each then take about five groups.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.model.arrays import Named
from ppjax.model.evaluation import Evaluator, guarded, is_comparison, is_small_integer
from ppjax.model.syntax import Call, Chain, Element, Name, Node, Number, as_text, children

# What an operation depends on. Groups keep these apart, so that constants are computed only once
# and a switch on time is not taken for one on a state.
CONSTANT, IN_TIME, ON_STATE = range(3)
# Longer sums and products are padded to a power of two, and reduced.
_LONGEST_WRITTEN_OUT = 4
_SPARSEST = 32
_NEUTRAL = {"+": 0.0, "*": 1.0}
_LOGIC: dict[str, Callable[..., Array]] = {"where": jnp.where, "guard": guarded}
_LOGIC |= {"not": jnp.invert, "and": jnp.logical_and}


class _Kind(NamedTuple):
    """What the operations of a group share."""

    depth: int
    depends: int
    name: str
    detail: Any
    operands: int


class _Slot(NamedTuple):
    """Where an operation's result is."""

    kind: _Kind
    position: int


class Bulk:
    """The values of `trees`, each of which is one number.

    `depends` tells what each name that is no constant depends on. `places` gives the position
    in the vector of states of every state and element of one.
    """

    def __init__(
        self,
        trees: Sequence[Node],
        terms: Mapping[str, Node],
        depends: Mapping[str, int],
        places: Mapping[str, int],
    ) -> None:
        self.terms, self.depends, self.places = terms, depends, places
        # The members of each group, by their operands or, at depth 0, by what they stand for.
        self.groups: dict[_Kind, dict[Any, int]] = {}
        self._of_terms: dict[tuple[str, tuple[_Slot, ...]], _Slot] = {}
        self.results = [self._slot(tree, ()) for tree in trees]

    @property
    def on_arrays(self) -> list[Node]:
        """The parts that work on whole vectors, and are computed one by one."""
        return [node for kind, own in self.groups.items() if kind.name == "other" for node in own]

    def __call__(self, values: Named, y: Float[Array, " state"] | None) -> Float[Array, " tree"]:
        """`y` is needed if the trees use states that have `places`."""
        plain, done = Evaluator(values, self.terms), dict[_Kind, Array]()
        dtype = jnp.result_type(float if y is None else y)
        for kind in sorted(self.groups, key=lambda kind: kind.depth):
            members = list(self.groups[kind])
            if not kind.depth:
                done[kind] = _leaves(kind, members, plain, y, dtype)
            elif kind.name == "linear":
                done[kind] = _linear(done, members, plain)
            elif kind.name == "long":
                operands = _gathered(done, [slot for each in members for slot in each])
                table = operands.reshape(len(members), -1)
                done[kind] = table.sum(axis=1) if kind.detail == "+" else table.prod(axis=1)
            else:
                columns = [_gathered(done, column) for column in zip(*members, strict=True)]
                done[kind] = _applied(kind, columns, plain)
        return _gathered(done, self.results)

    def _slot(self, node: Node, guards: tuple[_Slot, ...]) -> _Slot:
        """`guards` are the conditions of the branches of `where` that the node lies in."""
        match node:
            case Number() | Name("pi"):
                return self._number(math.pi if isinstance(node, Name) else node.value)
            case Name(name) if name in self.terms:
                if (name, guards) not in self._of_terms:
                    self._of_terms[name, guards] = self._slot(self.terms[name], guards)
                return self._of_terms[name, guards]
            case Chain(("^",), (base, Number(exponent))) if is_small_integer(exponent):
                return self._operation("power", int(exponent), self._slot(base, guards))
            case Chain(symbols, operands) if (
                symbols[0] in "+-" and len(operands) > _LONGEST_WRITTEN_OUT
            ):
                return self._sum(("+", *symbols), [self._factors(x, guards) for x in operands])
            case Chain(symbols, operands):
                return self._chain(symbols, [self._slot(each, guards) for each in operands])
            case Call("where", (condition, if_true, if_false)):
                chosen = self._slot(condition, guards)
                first = self._slot(if_true, (*guards, chosen))
                second = self._slot(if_false, (*guards, self._operation("not", None, chosen)))
                return self._operation("where", None, chosen, first, second)
            case Call("min" | "max" as name, operands):
                return self._in_pairs(name, [self._slot(each, guards) for each in operands])
            case Call(name, operands) if name != "random":
                return self._operation("call", name, *(self._slot(x, guards) for x in operands))
        slot = self._leaf(node)
        for chosen in guards:
            slot = self._operation("guard", None, chosen, slot)
        return slot

    def _leaf(self, node: Node) -> _Slot:
        if isinstance(node, Name | Element) and as_text(node) in self.places:
            return self._member(_Kind(0, ON_STATE, "state", None, 0), self.places[as_text(node)])
        if isinstance(node, Name):
            return self._member(_Kind(0, self.depends.get(node.name, CONSTANT), "name", 0, 0), node)
        if isinstance(node, Element):
            name = node.array.name
            depends = ON_STATE if name in self.terms else self.depends.get(name, CONSTANT)
            return self._member(_Kind(0, depends, "element", node.array, 0), node.place)
        return self._member(_Kind(0, ON_STATE, "other", None, 0), node)

    def _number(self, value: float) -> _Slot:
        return self._member(_Kind(0, CONSTANT, "number", None, 0), value.hex())

    def _factors(self, node: Node, guards: tuple[_Slot, ...]) -> list[_Slot]:
        is_product = isinstance(node, Chain) and set(node.symbols) == {"*"}
        return [self._slot(each, guards) for each in (children(node) if is_product else [node])]

    def _sum(self, signs: Sequence[str], terms: list[list[_Slot]]) -> _Slot:
        """A factor of all terms goes outside, and those linear in a state make a matrix's row."""
        common = [slot for slot in terms[0] if all(slot in term for term in terms)][:1]
        linear, rest = [], []
        for sign, term in zip(signs, terms, strict=True):
            if common:
                term.remove(common[0])
            varying = [slot for slot in term if slot.kind.depends != CONSTANT]
            is_linear = len(varying) == 1 and varying[0].kind.name == "state"
            # A row of a sparse matrix would cost more than its terms.
            if is_linear and _SPARSEST * len(terms) >= len(self.places):
                term.remove(varying[0])
                linear.append((-1.0 if sign == "-" else 1.0, self._product(term), varying[0]))
            else:
                rest.append((sign, self._product(term)))
        first = self._number(0.0)
        if linear:
            depth = 1 + max(factor.kind.depth for _, factor, _ in linear)
            first = self._member(_Kind(depth, ON_STATE, "linear", None, 0), tuple(linear))
        signs, slots = tuple(sign for sign, _ in rest), [slot for _, slot in rest]
        return self._product([*common, self._chain(signs, [first, *slots]) if rest else first])

    def _product(self, slots: list[_Slot]) -> _Slot:
        if len(slots) < 2:
            return slots[0] if slots else self._number(1.0)
        return self._chain(("*",) * (len(slots) - 1), slots)

    def _chain(self, symbols: tuple[str, ...], slots: list[_Slot]) -> _Slot:
        if is_comparison(symbols):
            links = zip(symbols, slots, slots[1:], strict=False)
            return self._in_pairs(
                "and", [self._operation("chain", (s,), a, b) for s, a, b in links]
            )
        if len(slots) <= _LONGEST_WRITTEN_OUT:
            return self._operation("chain", symbols, *slots)
        direct, inverse = "+-" if symbols[0] in "+-" else "*/"
        pairs = list(zip((direct, *symbols), slots, strict=True))
        above, below = ([slot for s, slot in pairs if s == sign] for sign in (direct, inverse))
        first = self._long(direct, above)
        if not below:
            return first
        return self._operation("chain", (inverse,), first, self._long(direct, below))

    def _long(self, symbol: str, slots: list[_Slot]) -> _Slot:
        spare = 2 ** math.ceil(math.log2(len(slots))) - len(slots)
        return self._operation("long", symbol, *slots, *[self._number(_NEUTRAL[symbol])] * spare)

    def _in_pairs(self, name: str, slots: list[_Slot]) -> _Slot:
        if len(slots) == 1:
            return slots[0]
        halves = (slots[: len(slots) // 2], slots[len(slots) // 2 :])
        kind = ("and", None) if name == "and" else ("call", name)
        return self._operation(*kind, *(self._in_pairs(name, half) for half in halves))

    def _operation(self, name: str, detail: Hashable, *operands: _Slot) -> _Slot:
        depth = 1 + max(slot.kind.depth for slot in operands)
        depends = max(slot.kind.depends for slot in operands)
        return self._member(_Kind(depth, depends, name, detail, len(operands)), operands)

    def _member(self, kind: _Kind, key: Hashable) -> _Slot:
        group = self.groups.setdefault(kind, {})
        return _Slot(kind, group.setdefault(key, len(group)))


def _leaves(
    kind: _Kind, members: list[Any], plain: Evaluator, y: Array | None, dtype: jnp.dtype
) -> Array:
    if kind.name == "number":
        return jnp.asarray(np.array([float.fromhex(text) for text in members]), dtype)
    if kind.name == "state" and y is not None:
        return taken(y, np.array(members))
    if kind.name == "element":
        array = jnp.asarray(plain(kind.detail), dtype)
        return taken(array.ravel(), np.ravel_multi_index(np.array(members).T, array.shape))  # type: ignore[arg-type]
    return jnp.stack([jnp.asarray(plain(node), dtype) for node in members])


def _linear(done: Mapping[_Kind, Array], rows: list[Any], plain: Evaluator) -> Array:
    entries = [(row, *term) for row, terms in enumerate(rows) for term in terms]
    places, signs, factors, states = zip(*entries, strict=True)
    read = done[states[0].kind]
    values = np.array(signs, read.dtype) * _gathered(done, factors)
    at = (np.array(places), np.array([state.position for state in states]))
    return plain.product(
        jnp.zeros((len(rows), len(read)), read.dtype).at[at].add(values), read, (2, 1)
    )


def _applied(kind: _Kind, columns: list[Array], plain: Evaluator) -> Array:
    if kind.name == "chain":
        return plain.chain(kind.detail, columns)
    if kind.name == "call":
        return plain.function(kind.detail, columns)
    if kind.name == "power":
        return jnp.power(columns[0], kind.detail)
    return _LOGIC[kind.name](*columns)


def _gathered(done: Mapping[_Kind, Array], slots: Sequence[_Slot]) -> Array:
    kinds = list(dict.fromkeys(slot.kind for slot in slots))
    starts = dict(zip(kinds, np.cumsum([0, *(len(done[k]) for k in kinds)]).tolist(), strict=False))
    places = np.array([starts[kind] + position for kind, position in slots])
    return taken(jnp.concatenate([done[kind] for kind in kinds]), places)


def taken(array: Array, places: Int[np.ndarray, " place"]) -> Array:
    if (np.diff(places) == 1).all():
        return array[places[0] : places[-1] + 1]
    return array.at[places.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
