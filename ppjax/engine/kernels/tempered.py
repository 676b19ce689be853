"""A derivative whose memory fades: its kernel on y' is multiplied by exp(-rate * age)."""

from typing import Any, NamedTuple

from jaxtyping import Complex, Float

from ppjax.engine.kernels.transform import Transform


class Tempered(NamedTuple):
    """That kernel's transform, derivative(s) / s, is shifted by the rate. For orders up to 1."""

    derivative: Transform
    rate: Float[Any, "*each"]

    def __call__(self, s: Complex[Any, "*each"]) -> Complex[Any, "*each"]:
        shifted = s + self.rate.astype(s.dtype)
        return s * self.derivative(shifted) / shifted
