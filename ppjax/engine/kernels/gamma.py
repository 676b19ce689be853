"""The past averaged with a gamma density: past(y, mean, shape)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Complex, Float


class GammaDensity(NamedTuple):
    """age^(shape - 1) exp(-age / scale) / (Gamma(shape) scale^shape), with scale = mean / shape."""

    mean: Float[Array, "*each"]
    shape: Float[Array, "*each"]

    def __call__(self, s: Complex[Array, "*each"]) -> Complex[Array, "*each"]:
        return (1 + s * (self.mean / self.shape).astype(s.dtype)) ** -self.shape.astype(s.dtype)

    def at(self, age: Float[Array, "*each"]) -> Float[Array, "*each"]:
        """For a positive age. A history that changes with time needs it."""
        scaled = age * self.shape / self.mean
        return jnp.exp(self.shape * jnp.log(scaled) - scaled - gammaln(self.shape)) / age

    @property
    def fading_rate(self) -> Float[Array, "*each"]:
        """Below 1 / scale, so that the density times exp(rate * age) adds up to 1,000 at most."""
        share = jnp.minimum(1 - 1000 ** (-1 / self.shape), 0.95)
        return share * self.shape / jnp.maximum(self.mean, 1e-30)

    @property
    def reach(self) -> Float[Array, "*each"]:
        """Less than 1e-12 of it lies beyond this age."""
        return self.mean * (1 + 7 / jnp.sqrt(self.shape) + 22 / self.shape)
