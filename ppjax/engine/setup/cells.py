"""A model's functions of one point, as the time loop calls them: on `Rows`, and in every cell."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ppjax.engine.backend.rows import Packed, Rows
from ppjax.model.functions import Point
from ppjax.model.model import Model, internals
from ppjax.model.sections import Section


def as_point(y: Rows) -> Point:
    return y.array if isinstance(y, Packed) else list(y)


def rates_at_point(
    model: Model, t: Array, y: Rows, delayed: Sequence[Array], position: Mapping[str, Array]
) -> list[Array]:
    """As `y.like` takes them."""
    equations = internals(model).definition.equations
    is_apart = isinstance(equations, Section) and equations.is_one_by_one
    point = list(y) if is_apart else as_point(y)
    return jax.tree.leaves(internals(model).point_rates(t, point, delayed, position))


def in_cells(model: Model, function: Callable[..., Any], dtype: Any) -> Callable[..., Any]:
    """Arguments end in the axes of space, as do the results. `function` gets the place too."""
    space = internals(model).definition.space
    mesh = {name: jnp.asarray(x, dtype) for name, x in space.mesh.items()} if space else {}
    for _ in mesh:
        function = jax.vmap(function, -1, -1)
    return lambda *arguments: function(*arguments, mesh)


def at_one_time(model: Model, function: Callable[..., Any]) -> Callable[..., Any]:
    """Likewise, but its first argument is a time that all cells share."""

    def everywhere(t: Float[Array, ""], *arguments: Any) -> Any:
        return in_cells(model, functools.partial(function, t), t.dtype)(*arguments)

    return everywhere
