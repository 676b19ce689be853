"""A state as one array per species, so that a step is plain arithmetic along the member axis."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Row = Float[Array, "*space #member"]


def _elementwise(function: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Rows", other: Any) -> "Rows":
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
        return cls(jnp.unstack(array, axis=axis))

    def stacked(self) -> Float[Array, "state *space"]:
        return jnp.stack(self.rows)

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


def each_row(function: Callable[..., Any], *arguments: Any) -> Rows:
    count = max(len(argument) for argument in arguments if isinstance(argument, Rows))
    return Rows(
        function(*(x[state] if isinstance(x, Rows) else x for x in arguments))
        for state in range(count)
    )


def where(condition: Any, if_true: Any, if_false: Any) -> Rows:
    return each_row(jnp.where, condition, if_true, if_false)
