"""Diffusion on cell centres: the three-point Laplacian (second order) and its fast inverse."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.fft import dctn, idctn
from jaxtyping import Array, Float

from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import PerState, State
from ppjax.model.parts import Space


class Diffusion(eqx.Module):
    """D * Laplacian, for arrays whose space axes follow the state axis."""

    coefficients: PerState
    space: Space = eqx.field(static=True)

    def apply(self, rows: Rows) -> Rows:
        y = rows.stacked()
        total = jnp.zeros_like(y)
        for position, axis in enumerate(self.space.axes, start=1):
            first, last = (lax.index_in_dim(y, end, position) for end in (0, axis.cells - 1))
            ghosts = {"neumann": (first, last), "dirichlet": (-first, -last)}
            before, after = ghosts.get(self.space.boundary, (last, first))
            padded = jnp.concatenate([before, y, after], position)
            total += jnp.diff(padded, 2, axis=position) / axis.spacing**2
        return Rows.of(self.coefficients * total)

    def solve(self, right: Rows, weight: Rows) -> Rows:
        """The y with y - weight * D * Laplacian y = right."""
        return Rows.of(self._by_transform(right.stacked(), weight.stacked()))

    def _by_transform(self, right: State, weight: PerState) -> State:
        axes = tuple(range(1, 1 + len(self.space.axes)))

        def spread(values: np.ndarray) -> Array:
            trailing = (1,) * (right.ndim - 1 - values.ndim)
            return jnp.asarray(values.reshape(1, *values.shape, *trailing), right.dtype)

        damping = 1 / (1 + weight * self.coefficients * spread(decay_rates(self.space)))
        if self.space.boundary == "periodic":
            spectrum = jnp.fft.rfftn(right, axes=axes)
            return jnp.fft.irfftn(spectrum * damping.astype(spectrum.dtype), self.space.shape, axes)
        if self.space.boundary == "neumann":
            return idctn(dctn(right, axes=axes) * damping, axes=axes)
        # The sine transform is the cosine transform of alternating signs, in reverse order.
        signs = spread((-1.0) ** np.indices(self.space.shape).sum(axis=0))
        return signs * idctn(dctn(signs * right, axes=axes) * damping, axes=axes)


def decay_rates(space: Space) -> Float[np.ndarray, "*mode"]:
    """Minus the Laplacian's eigenvalues, in the order that the transform gives its modes."""
    rates = []
    for axis in space.axes:
        modes = np.arange(axis.cells, dtype=float)
        if space.boundary == "periodic":
            modes = 2 * (modes[: axis.cells // 2 + 1] if axis is space.axes[-1] else modes)
        elif space.boundary == "dirichlet":
            modes = axis.cells - modes
        rates.append((2 * np.sin(math.pi * modes / (2 * axis.cells)) / axis.spacing) ** 2)
    return np.sum(np.meshgrid(*rates, indexing="ij"), axis=0)
