"""Formulas: numbers, expressions or functions whose names have been checked against a model."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ppjax.errors import unknown
from ppjax.model.arrays import Named, Shape, assigned, whole_name
from ppjax.model.evaluation import Evaluator
from ppjax.model.syntax import Node

# A number, an expression, or a function of the time and the named values.
Quantity = float | str | Callable[..., ArrayLike]


class Scope(dict[str, PyTree]):
    """The named values that a Python function receives: `p["r"]`, or `p.r`."""

    def __missing__(self, name: str) -> PyTree:
        raise unknown("name", name, self)

    def __getattribute__(self, name: str) -> PyTree:
        # A parameter wins over a dict method of the same name.
        if dict.__contains__(self, name) or not hasattr(dict, name) and name[:1] != "_":
            return self[name]
        return super().__getattribute__(name)


def _flatten(scope: Scope) -> tuple[tuple[PyTree, ...], tuple[str, ...]]:
    return tuple(dict.values(scope)), tuple(scope)


jax.tree_util.register_pytree_node(
    Scope, _flatten, lambda names, values: Scope(zip(names, values, strict=True))
)


@dataclass(frozen=True)
class Formula:
    """A quantity as it was written, with what is needed to evaluate it.

    Values may have further axes, such as times or cells, before those of a vector or matrix.
    """

    source: Quantity
    tree: Node | None = field(compare=False)
    terms: Mapping[str, Node] = field(compare=False)
    # Every name that it needs, its terms' included, and an element's as that of its array.
    # A function may use any; it lists only t.
    names: frozenset[str] = field(compare=False)
    # Of what was written. With a `place`, the formula is that one element of it.
    shape: Shape = ()
    place: int | None = None

    def __call__(self, values: Named) -> Array:
        if callable(self.source):
            return self._own(self.source(values["t"], Scope(values)))
        assert self.tree is not None
        return self._own(Evaluator(values, self.terms)(self.tree))

    def concrete(self, values: Named) -> np.ndarray | None:
        """The value in NumPy, or None where it is not known before the computation runs.

        Among the `values`, an element such as `A[0,1]` replaces that of its array.
        """
        if elements := {k: x for k, x in values.items() if k[-1] == "]" and self.uses(k)}:
            values = assigned(values, elements)
        if self.tree is None or any(
            name not in values or isinstance(values[name], jax.core.Tracer) for name in self.names
        ):
            return None
        known = {name: np.asarray(values[name], float) for name in self.names}
        with np.errstate(all="ignore"):
            return self._own(np.asarray(Evaluator(known, self.terms, np)(self.tree), float))

    def uses(self, name: str) -> bool:
        """An element counts as used if its array is."""
        return whole_name(name) in self.names

    @property
    def whole(self) -> "Formula":
        return self if self.place is None else dataclasses.replace(self, place=None)

    def for_each(self, count: int) -> list["Formula"]:
        """One for each element of a vector. A single number serves them all."""
        if not self.shape:
            return [self] * count
        return [dataclasses.replace(self, place=place) for place in range(count)]

    def _own(self, value: Any) -> Any:
        return value if self.place is None or not np.ndim(value) else value[..., self.place]


@dataclass(frozen=True)
class Delay:
    """A past value of `state`, which equations know as `name`.

    It is the value a time `lag` ago. With a `gamma_shape`, it is the whole past averaged with a
    gamma density of that shape, whose mean is `lag`.
    """

    name: str
    state: str
    lag: Formula
    gamma_shape: Formula | None = None
    # Whether the lag depends on more than parameters: on the time, the place or the states.
    varies: bool = False
