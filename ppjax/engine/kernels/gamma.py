"""The past averaged with a gamma density: past(y, mean, shape)."""

from typing import Any, NamedTuple

from jaxtyping import Complex, Float


class GammaDensity(NamedTuple):
    """age^(shape - 1) exp(-age / scale) / (Gamma(shape) scale^shape), with scale = mean / shape."""

    mean: Float[Any, "*each"]
    shape: Float[Any, "*each"]

    def __call__(self, s: Complex[Any, "*each"]) -> Complex[Any, "*each"]:
        return (1 + s * (self.mean / self.shape).astype(s.dtype)) ** -self.shape.astype(s.dtype)
