"""Diffusion on cell centres: the three-point Laplacian (second order) and its implicit step.

Ahead of a front, any error that is not small beside the cell's own value grows into a population.
So the step is solved by a local stencil, and by a transform only where no cell is near empty.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ppjax.engine.backend.rows import Rows, each_field
from ppjax.engine.history.memory import PerState
from ppjax.engine.schemes import stencil
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.stencil import Field, Number
from ppjax.engine.schemes.transform import by_transform
from ppjax.model.parts import Space

# A transform costs about as much as this many passes of the stencil.
_PASSES_PER_TRANSFORM = 4


class Diffusion(eqx.Module):
    """D * Laplacian, for arrays whose space axes follow the state axis."""

    coefficients: PerState
    space: Space = eqx.field(static=True)
    budget: Budget | None = eqx.field(static=True, default=None)

    def apply(self, rows: Rows) -> Rows:
        def diffused(y: Field, coefficient: Number) -> Field:
            return stencil.exchange(y, _numbers(coefficient, self.space), self.space.boundary)

        return each_field(diffused, rows, Rows.of(self.coefficients))

    def solve(
        self, right: Rows, weight: Rows, tolerance: float = 0.0, state: Rows | None = None
    ) -> Rows:
        """The y with y - weight * D * Laplacian y = right.

        The error is `tolerance` times y - right nearby, or rounding. Whether any space is empty
        is read from `state`, by default `right`.
        """
        tolerance = max(tolerance, float(jnp.finfo(right[0].dtype).eps))
        solve = functools.partial(_solve, space=self.space, tolerance=tolerance, budget=self.budget)
        scale = weight * Rows.of(self.coefficients)
        return each_field(solve, right, scale, right if state is None else state)


@functools.partial(jax.jit, static_argnames=("space", "tolerance", "budget"))
def _solve(
    right: Field, scale: Number, state: Field, space: Space, tolerance: float, budget: Budget | None
) -> Field:
    """Derivatives solve the same symmetric system, in the same way."""
    right = jnp.broadcast_to(right, jnp.broadcast_shapes(right.shape, scale.shape))
    fixed, boundary = lax.stop_gradient(scale), space.boundary
    numbers = _numbers(fixed, space)

    def operator(y: Field) -> Field:
        return y - stencil.exchange(y, _numbers(scale, space), boundary)

    if len(space.axes) == 1:

        def on_line(_: object, right: Field) -> Field:
            return stencil.cyclic_reduction(
                right, numbers[0], boundary, tolerance, budget.line_passes if budget else None
            )

        return lax.custom_linear_solve(operator, right, on_line, symmetric=True)

    transforms = _is_occupied(lax.stop_gradient(state), numbers) & (
        stencil.chebyshev_passes(numbers, tolerance) > _PASSES_PER_TRANSFORM
    )

    def on_rectangle(_: object, right: Field) -> Field:
        def local(y: Field) -> Field:
            return stencil.chebyshev(
                y,
                numbers,
                boundary,
                tolerance,
                ~transforms,
                budget.rectangle_passes if budget else None,
            )

        def in_modes(y: Field) -> Field:
            return jnp.where(transforms, by_transform(y, fixed, space), y)

        if budget is not None:
            return local(in_modes(right))
        y = lax.cond(transforms.any(), in_modes, lambda same: same, right)
        return lax.cond(transforms.all(), lambda same: same, local, y)

    return lax.custom_linear_solve(operator, right, on_rectangle, symmetric=True)


def _numbers(scale: Number, space: Space) -> list[Number]:
    return [scale / axis.spacing**2 for axis in space.axes]


def _is_occupied(state: Field, numbers: list[Number]) -> Bool[Array, "1 1 *member"]:
    """Whether every cell will keep two thirds of its digits beside the largest one's rounding.

    It will if it has them now, or if one step spreads that much from corner to corner.
    Where absorbing walls take it on the way, they take the rounding error too.
    """
    least, size = float(jnp.finfo(state.dtype).eps) ** (1 / 3), jnp.abs(state)
    filled = size.min((0, 1), keepdims=True) > least * size.max((0, 1), keepdims=True)
    # A step spreads a point as exp(-cells / sqrt(c)).
    squared_distance = sum(cells**2 / c for cells, c in zip(state.shape, numbers, strict=False))
    return filled | (squared_distance < math.log(least) ** 2)
