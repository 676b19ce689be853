"""Solving  y - sum over axes of c d2 y = right  by passes of the three-point stencil d2.

Here c = weight D / spacing^2 is the diffusion number. A pass combines a few cells, so each cell's
rounding error is in proportion to the values near it, and empty space stays empty. The number of
passes follows from c alone, for each member apart. Given a `count` of passes, a member that needs
more gets NaN. Arrays begin with their space axes.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ppjax.engine.schemes.budget import repeat

Field = Float[Array, "*space_and_member"]
# One number to a member, shaped to broadcast against a field.
Number = Float[Array, "*ones_and_member"]

# Reached where one axis has c near 10^7 and the other does not mix the field.
_MOST_PASSES = 100_000


def second_difference(y: Field, axis: int, boundary: str) -> Field:
    """y[i-1] - 2 y[i] + y[i+1], with a ghost cell beyond each end."""
    last, cell = y.shape[axis] - 1, lax.broadcasted_iota("int32", y.shape, axis)

    def shifted(by: int) -> Field:
        widths = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(y.ndim)]
        return lax.pad(y, jnp.zeros((), y.dtype), widths)

    if boundary == "periodic":
        ghosts = shifted(-last), shifted(last)
    else:
        ghosts = (y, y) if boundary == "neumann" else (-y, -y)
    before = jnp.where(cell == 0, ghosts[0], shifted(1))
    after = jnp.where(cell == last, ghosts[1], shifted(-1))
    return (before - y) + (after - y)


def exchange(y: Field, numbers: Sequence[Number], boundary: str) -> Field:
    """The sum over axes of c d2 y."""
    first, *rest = (c * second_difference(y, axis, boundary) for axis, c in enumerate(numbers))
    return sum(rest, first)


def cyclic_reduction(
    right: Field, number: Number, boundary: str, tolerance: float, count: int | None = None
) -> Field:
    """On a line, in about log4(c) + 5 passes. With d2[s] the difference over s cells,

        (1 - c d2[s])^-1 = (1 - c g d2[2 s])^-1 (1 + g d2[s]),   g = c / (1 + 4 c).

    As g < 1/4, each pass is a mean with positive weights. A wall is a mirror on a ring.
    """
    cells = len(right)
    if boundary != "periodic":
        right = jnp.concatenate([right, right[::-1] if boundary == "neumann" else -right[::-1]])
    ring = len(right)

    def smooth(loop: tuple[Field, Number, Array]) -> tuple[Field, Number, Array]:
        y, c, stride = loop
        share, twice = jnp.where(c > tolerance, c / (1 + 4 * c), 0), jnp.concatenate([y, y])
        after, before = (
            lax.dynamic_slice_in_dim(twice, start, ring, allow_negative_indices=False)
            for start in (stride, ring - stride)
        )
        return y + share * ((before - y) + (after - y)), c * share, 2 * stride % ring

    first = (right, number, jnp.int32(1))
    y, left, _ = repeat(lambda loop: (loop[1] > tolerance).any(), smooth, first, count)
    return y[:cells] if count is None else jnp.where(left > tolerance, jnp.nan, y[:cells])


def chebyshev_passes(numbers: Sequence[Number], tolerance: float) -> Number:
    """How many passes shrink every mode's error by `tolerance`: it falls as 2 rate^passes."""
    total = sum(numbers[1:], numbers[0])
    root = jnp.sqrt(1 + 4 * total)
    # The rate is (root - 1) / (root + 1).
    return math.log(2 / tolerance) / jnp.log1p((1 + root) / (2 * total))


def chebyshev(
    right: Field,
    numbers: Sequence[Number],
    boundary: str,
    tolerance: float,
    wanted: Bool[Array, "*ones_and_member"],
    count: int | None = None,
) -> Field:
    """On a rectangle, by Chebyshev's acceleration of Jacobi's iteration, in O(sqrt(c)) passes:

        y[k+1] = y[k-1] + omega[k] (y[k] - y[k-1] + residual(y[k]) / (1 + 2 C)),
        omega[k] = 1 / (1 - omega[k-1] (C / (1 + 2 C))^2),   C = the sum of c.

    Solving axis by axis would leave an error of cx cy d2 d2 y, which is of order 2 * order in
    the step. From y[0] = right, every pass keeps the total. Members not `wanted` get `right`.
    """
    total = sum(numbers[1:], numbers[0])
    inverse = 1 / (1 + 2 * total)
    needed = jnp.where(wanted, chebyshev_passes(numbers, tolerance), 0)
    most = _MOST_PASSES if count is None else count
    passes = jnp.where(needed <= most, needed, 0)

    def following(omega: Number | float) -> Number:
        return 1 / (1 - omega * (total * inverse) ** 2)

    def improved(y: Field, older: Field, omega: Number) -> Field:
        residual = right - y + exchange(y, numbers, boundary)
        return older + omega * (y - older + inverse * residual)

    # Two passes at a time, so that each overwrites its own array and nothing is copied.
    def twice(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        left, older, y, first, second = loop
        older = improved(y, older, jnp.where(left > 0, first, 0))
        y = improved(older, y, jnp.where(left > 0, second, 0))
        return left - 2, older, y, following(second), following(following(second))

    start: tuple[Array, ...] = (passes, right, right, jnp.ones_like(total), following(2.0))
    y = repeat(lambda loop: (loop[0] > 0).any(), twice, start, count and count // 2)[2]
    return jnp.where(needed > most, jnp.nan, y)
