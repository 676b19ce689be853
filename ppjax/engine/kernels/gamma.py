"""The past averaged with a gamma density: past(y, mean, shape)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Float


class GammaDensity(NamedTuple):
    """age^(shape - 1) exp(-age / scale) / (Gamma(shape) scale^shape), with scale = mean / shape."""

    mean: Float[Any, "*each"]
    shape: Float[Any, "*each"]

    def __call__(self, s: Complex[Any, "*each"]) -> Complex[Any, "*each"]:
        return (1 + s * (self.mean / self.shape).astype(s.dtype)) ** -self.shape.astype(s.dtype)

    def at(self, age: Float[Array, "*each"]) -> Float[Array, "*each"]:
        """For a positive age. A history that changes with time needs it."""
        scaled = age * self.shape / self.mean
        return jnp.exp(self.shape * jnp.log(scaled) - scaled - gammaln(self.shape)) / age

    @property
    def reach(self) -> Float[Array, "*each"]:
        """Less than 1e-12 of it lies beyond this age."""
        return self.mean * (1 + 7 / jnp.sqrt(self.shape) + 22 / self.shape)
