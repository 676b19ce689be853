"""The states of a step: one array for each of a few, and one array for all of many.

Apart, a step is plain arithmetic along the member axis, which XLA makes into one loop. But its
program then grows with the states, and its time to compile grows faster still.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Union

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ppjax.engine.backend.cpu.fusion import one_loop
from ppjax.model.definition import FEW_STATES

Row = Float[Array, "*space #member"]
Operand = Union["Rows", ArrayLike]


def _elementwise(
    function: Callable[[Row, Row], Row], reflected: bool = False
) -> Callable[["Rows", Operand], "Rows"]:
    def method(self: "Rows", other: Operand) -> "Rows":
        return each_row(function, *((other, self) if reflected else (self, other)))

    return method


@jax.tree_util.register_pytree_node_class
class Rows:
    """In arithmetic, a single row or a plain array stands for every row."""

    # Makes NumPy's scalars defer to the reflected operators.
    __array_ufunc__ = None

    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows = tuple(rows)

    @classmethod
    def of(cls, array: Float[Array, "state *space"], axis: int = 0) -> "Rows":
        """Axes before the states' must be taken away before any row is picked."""
        if array.shape[axis] > FEW_STATES:
            return Packed(array, array.shape[axis])
        return Rows(jnp.unstack(array, axis=axis))

    @property
    def arrays(self) -> tuple[Array, ...]:
        """As they are held."""
        return self.rows

    def like(self, arrays: Iterable[Array]) -> "Rows":
        """As many others, held in the same way."""
        return Rows(arrays)

    def stacked(self) -> Float[Array, "state *space"]:
        return jnp.stack(self.rows)

    def part(self, first: int, stop: int) -> "Rows":
        return Rows(self.rows[first:stop])

    def at(self, place: int | slice) -> Array:
        """One state's row, or the rows of a vector as one array."""
        return (
            self[place] if isinstance(place, int) else self.part(place.start, place.stop).stacked()
        )

    def fold(self, combine: Any) -> Row:
        """Over the states, with one of JAX's universal functions."""
        return functools.reduce(combine, self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, state: int) -> Row:
        return self.rows[state if len(self.rows) > 1 else 0]

    __add__, __radd__ = _elementwise(operator.add), _elementwise(operator.add, True)
    __sub__, __rsub__ = _elementwise(operator.sub), _elementwise(operator.sub, True)
    __mul__, __rmul__ = _elementwise(operator.mul), _elementwise(operator.mul, True)
    __truediv__, __rtruediv__ = _elementwise(operator.truediv), _elementwise(operator.truediv, True)

    def tree_flatten(self) -> tuple[tuple[Row, ...], None]:
        return self.rows, None

    @classmethod
    def tree_unflatten(cls, _: None, rows: Iterable[Row]) -> "Rows":
        return cls(rows)


@jax.tree_util.register_pytree_node_class
class Packed(Rows):
    """The states as one array, when they are more than a few."""

    def __init__(self, array: Float[Array, "state *space #member"], count: int) -> None:
        self.array, self.count = array, count

    @property
    def rows(self) -> tuple[Row, ...]:  # type: ignore[override]
        return jnp.unstack(self.array)

    @property
    def arrays(self) -> tuple[Array, ...]:
        return (self.array,)

    def like(self, arrays: Iterable[Array]) -> "Packed":
        """They may come one by one, as a model that is written state by state gives them."""
        parts = one_loop(list)(arrays)
        return Packed(jnp.stack(parts) if len(parts) > 1 else parts[0], self.count)

    def stacked(self) -> Float[Array, "state *space"]:
        return self.array

    def part(self, first: int, stop: int) -> Rows:
        return Rows.of(self.array[first:stop])

    def fold(self, combine: Any) -> Row:
        return combine.reduce(self.array, axis=0)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, state: int) -> Row:
        return self.array[state]

    def tree_flatten(self) -> tuple[tuple[Array], int]:  # type: ignore[override]
        return (self.array,), self.count

    @classmethod
    def tree_unflatten(cls, count: int, arrays: Iterable[Array]) -> "Packed":  # type: ignore[override]
        return cls(*arrays, count)  # type: ignore[call-arg,arg-type]


def each_row(function: Callable[..., Array], *arguments: Operand) -> Rows:
    """`function` works element by element, and so takes packed states all at once."""
    count = max(len(argument) for argument in arguments if isinstance(argument, Rows))
    if any(isinstance(argument, Packed) for argument in arguments):
        whole = (
            x.stacked() if isinstance(x, Rows) and len(x) > 1 else _row(x, 0) for x in arguments
        )
        return Packed(function(*whole), count)
    return Rows(function(*(_row(x, state) for x in arguments)) for state in range(count))


def each_field(function: Callable[..., Array], *arguments: Rows) -> Rows:
    """Apply a `function` that must see one state at a time, such as a stencil in space."""
    axes = tuple(0 if len(rows) > 1 else None for rows in arguments)
    is_packed = any(isinstance(rows, Packed) for rows in arguments)
    return each_row(jax.vmap(function, axes) if is_packed else function, *arguments)


def _row(argument: Operand, state: int) -> ArrayLike:
    return argument[state] if isinstance(argument, Rows) else argument


def where(condition: Operand, if_true: Operand, if_false: Operand) -> Rows:
    return each_row(jnp.where, condition, if_true, if_false)
