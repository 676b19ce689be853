"""A model's functions of one point, as the time loop calls them: on `Rows`, and in every cell."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, PyTree

from ppjax.engine.backend.rows import Packed, Rows
from ppjax.model.functions import Point, Position
from ppjax.model.model import Model, internals
from ppjax.model.sections import Section


def as_point(y: Rows) -> Point:
    return y.array if isinstance(y, Packed) else list(y)


def rates_at_point(
    model: Model, t: Array, y: Rows, delayed: Sequence[Array], position: Position
) -> list[Array]:
    """The rates of one member in one cell, as `y.like` takes them."""
    equations = internals(model).definition.equations
    is_apart = isinstance(equations, Section) and equations.is_one_by_one
    point = list(y) if is_apart else as_point(y)
    return jax.tree.leaves(internals(model).point_rates(t, point, delayed, position))


def in_cells(
    model: Model, function: Callable[..., PyTree], dtype: DTypeLike
) -> Callable[..., PyTree]:
    """A function of one cell, whose last argument is the place, as one of whole fields."""
    mesh = {name: jnp.asarray(x, dtype) for name, x in internals(model).definition.mesh.items()}
    for _ in mesh:
        function = jax.vmap(function, -1, -1)
    return lambda *arguments: function(*arguments, mesh)


def at_one_time(model: Model, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`in_cells` for a function whose first argument is a time that all cells share."""

    def everywhere(t: Float[Array, ""], *arguments: PyTree) -> PyTree:
        return in_cells(model, functools.partial(function, t), t.dtype)(*arguments)

    return everywhere
