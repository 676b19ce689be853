"""SOAP (Vyas et al., 2024) as an Optax transformation, which Optax itself lacks.

It is Adam in the eigenvectors of each layer's gradient covariances. For a gradient G with running
means M of G, L = U Λ Uᵀ of G Gᵀ, R = V Λ' Vᵀ of Gᵀ G, and S of (Uᵀ G V)², the direction is

    U (Uᵀ M V / sqrt(S)) Vᵀ.

Small regression networks are ill-conditioned, and reach a far lower error with it than with Adam.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

_MOMENTUM = 0.95
_MEMORY = 0.99
_TINY = 1e-12
_REFRESH_EVERY = 32

Matrices = Float[Array, "network rows columns"]


class _Layer(NamedTuple):
    mean: Matrices
    square: Matrices
    covariances: tuple[Array, Array]
    axes: tuple[Array, Array]


class SoapState(NamedTuple):
    updates: Int[Array, ""]
    layers: list[_Layer]


def scale_by_soap() -> optax.GradientTransformation:
    """Every leaf is a stack of matrices or of vectors, one for each network of an ensemble."""

    def init(weights: PyTree) -> SoapState:
        layers = [_empty(jnp.atleast_3d(leaf)) for leaf in jax.tree.leaves(weights)]
        return SoapState(jnp.zeros((), jnp.int32), layers)

    def update(
        gradients: PyTree, state: PyTree, weights: PyTree = None
    ) -> tuple[PyTree, SoapState]:
        leaves, structure = jax.tree.flatten(gradients)
        matrices = [jnp.atleast_3d(leaf) for leaf in leaves]
        layers = list(map(_take_in, state.layers, matrices))
        axes = lax.cond(
            state.updates % _REFRESH_EVERY == 0,
            lambda: [tuple(map(_eigenvectors, layer.covariances)) for layer in layers],
            lambda: [layer.axes for layer in layers],
        )
        count = state.updates + 1
        directions = []
        for index, (layer, gradient, leaf) in enumerate(zip(layers, matrices, leaves, strict=True)):
            left, right = axes[index]
            square = _blend(layer.square, (left.mT @ gradient @ right) ** 2, _MEMORY)
            mean = optax.tree.bias_correction(left.mT @ layer.mean @ right, _MOMENTUM, count)
            size = jnp.sqrt(optax.tree.bias_correction(square, _MEMORY, count))
            directions.append((left @ (mean / (size + _TINY)) @ right.mT).reshape(leaf.shape))
            layers[index] = layer._replace(square=square, axes=(left, right))
        return jax.tree.unflatten(structure, directions), SoapState(count, layers)

    return optax.GradientTransformation(init, update)


def _empty(like: Matrices) -> _Layer:
    left, right = (jnp.zeros((len(like), size, size), like.dtype) for size in like.shape[1:])
    return _Layer(jnp.zeros_like(like), jnp.zeros_like(like), (left, right), (left, right))


def _take_in(layer: _Layer, gradient: Matrices) -> _Layer:
    left, right = layer.covariances
    covariances = (
        _blend(left, gradient @ gradient.mT, _MEMORY),
        _blend(right, gradient.mT @ gradient, _MEMORY),
    )
    return layer._replace(mean=_blend(layer.mean, gradient, _MOMENTUM), covariances=covariances)


def _blend(old: Array, new: Array, kept: float) -> Array:
    return kept * old + (1 - kept) * new


def _eigenvectors(covariance: Matrices) -> Matrices:
    """Sorted by eigenvalue, which keeps them roughly in step with the running squares."""
    if covariance.shape[-1] == 1:
        return jnp.ones_like(covariance)
    largest = jnp.abs(covariance).max(axis=(1, 2), keepdims=True)
    return jnp.linalg.eigh(covariance / jnp.where(largest > 0, largest, 1))[1]
