"""The networks and the codec together: from points of the cube to flat trajectories."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ppjax.surrogate.codec import Codec
from ppjax.surrogate.networks import Layers, consensus

_MOST_MEMBERS_AT_ONCE = 1024
_MOST_NUMBERS_AT_ONCE = 2**22


class Emulator(eqx.Module):
    layers: Layers
    codec: Codec

    def __call__(
        self, points: Float[ArrayLike, "member name"]
    ) -> tuple[Float[Array, "member output"], Float[Array, " member"]]:
        """The trajectories, and how far the networks disagree on each."""
        coefficients, spread = consensus(self.layers, points)
        return self.codec.decode(coefficients), spread

    def run(
        self, points: Float[np.ndarray, "member name"]
    ) -> tuple[Float[np.ndarray, "member output"], Float[np.ndarray, " member"]]:
        """The same in NumPy and float64, for any count of members, from a few programs."""
        count, outputs = len(points), len(self.codec.offset)
        most = min(_MOST_MEMBERS_AT_ONCE, _MOST_NUMBERS_AT_ONCE // outputs)
        width = min(most, 4 ** math.ceil(math.log2(count) / 2))
        padded = np.zeros((count + -count % width, points.shape[1]), np.float32)
        padded[:count] = points
        with jax.enable_x64(True):
            parts = [_compiled(self, part) for part in np.split(padded, len(padded) // width)]
        ys, spread = (
            np.concatenate(own) if len(own) > 1 else np.asarray(own[0])
            for own in zip(*parts, strict=True)
        )
        return ys[:count], spread[:count].astype(float)


_compiled = jax.jit(Emulator.__call__)
