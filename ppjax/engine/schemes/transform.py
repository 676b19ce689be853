"""Solving  y - scale * Laplacian y = right  in the Laplacian's modes.

The cost does not grow with the scale. But every cell gets the rounding error of the largest.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dctn, idctn
from jaxtyping import Float

from ppjax.engine.schemes.stencil import Field, Number
from ppjax.model.parts import Space

# Up to this many cells on an axis, a product with the modes is faster than a fast transform.
_LONGEST_DENSE = 256


def by_transform(right: Field, scale: Number, space: Space) -> Field:
    """Divide each mode by 1 + scale * its decay rate. Exact but for rounding."""
    axes = tuple(range(len(space.axes)))

    def spread(values: Float[np.ndarray, "*space"]) -> Field:
        return jnp.asarray(values.reshape(values.shape + (1,) * (right.ndim - len(axes))), dtype)

    dtype, dense = right.dtype, max(space.shape) <= _LONGEST_DENSE
    divisor = 1 + scale * spread(decay_rates(space, halved=not dense))
    if dense:
        bases = [jnp.asarray(_modes(cells, space.boundary), dtype) for cells in space.shape]
        return _along_axes([basis.T for basis in bases], _along_axes(bases, right) / divisor)
    if space.boundary == "periodic":
        spectrum = jnp.fft.rfftn(right, axes=axes)
        return jnp.fft.irfftn(spectrum * (1 / divisor).astype(spectrum.dtype), space.shape, axes)
    if space.boundary == "neumann":
        return idctn(dctn(right, axes=axes) / divisor, axes=axes)
    # The sine transform is the cosine transform of alternating signs, in reverse order.
    signs = spread((-1.0) ** np.indices(space.shape).sum(axis=0))
    return signs * idctn(dctn(signs * right, axes=axes) / divisor, axes=axes)


def decay_rates(space: Space, halved: bool = True) -> Float[np.ndarray, "*mode"]:
    """Minus the Laplacian's eigenvalues, in the order that the transform gives its modes.

    If `halved`, a periodic last axis leaves out the repeated ones, as a real FFT does.
    """
    rates = []
    for axis in space.axes:
        modes = np.arange(axis.cells, dtype=float)
        if space.boundary == "periodic":
            modes = 2 * (
                modes[: axis.cells // 2 + 1] if halved and axis is space.axes[-1] else modes
            )
        elif space.boundary == "dirichlet":
            modes = axis.cells - modes
        rates.append((2 * np.sin(math.pi * modes / (2 * axis.cells)) / axis.spacing) ** 2)
    return np.sum(np.meshgrid(*rates, indexing="ij"), axis=0)


def _modes(cells: int, boundary: str) -> Float[np.ndarray, "mode cell"]:
    """Orthonormal, in the order of `decay_rates`."""
    mode, cell = np.ogrid[:cells, :cells]
    # Angles are reduced as integers, which loses nothing.
    if boundary == "periodic":
        waves = np.cos(2 * math.pi * (mode * cell % cells) / cells - math.pi / 4)
    else:
        waves = np.cos(math.pi * (mode * (2 * cell + 1) % (4 * cells)) / (2 * cells))
    if boundary == "dirichlet":
        waves = waves * (-1.0) ** cell
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def _along_axes(matrices: list[Field], y: Field) -> Field:
    # Without "highest", NVIDIA cards round to TF32.
    y = jnp.tensordot(matrices[0], y, 1, precision="highest")
    return jnp.moveaxis(jnp.tensordot(y, matrices[1].T, (1, 0), precision="highest"), -1, 1)
