"""An ensemble of Equinox MLPs that runs as one batch, from points of the cube to trajectories."""

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ppjax.engine.backend.batches import join
from ppjax.surrogate.codec import Codec

# Each layer of every network as one matrix, with the bias as its last column: what is optimised
# and stored. They are float32, whose rounding is far below any network's error.
Layers = Sequence[Float[ArrayLike, "network outputs inputs"]]

# Brings the cube's coordinates to about unit variance.
_INPUT_GAIN = 2.0
_MOST_MEMBERS_AT_ONCE, _MOST_NUMBERS_AT_ONCE = 1024, 2**22


def initial_layers(networks: int, sizes: Sequence[int], random: np.random.Generator) -> Layers:
    return [
        (random.uniform(-1, 1, (networks, outputs, inputs + 1)) / inputs**0.5).astype(np.float32)
        for inputs, outputs in itertools.pairwise(sizes)
    ]


def as_mlp(layers: Sequence[Float[ArrayLike, "outputs inputs"]]) -> eqx.nn.MLP:
    """One network of the ensemble."""
    matrices = [jnp.asarray(layer) for layer in layers]
    (width, inputs), outputs = matrices[0].shape, len(matrices[-1])
    skeleton = eqx.filter_eval_shape(
        lambda: eqx.nn.MLP(
            inputs - 1, outputs, width, len(layers) - 1, jax.nn.silu, key=jax.random.key(0)
        )
    )
    return eqx.tree_at(
        lambda mlp: [part for linear in mlp.layers for part in (linear.weight, linear.bias)],
        skeleton,
        [part for matrix in matrices for part in (matrix[:, :-1], matrix[:, -1])],
    )


def evaluate(
    layers: Layers, points: Float[ArrayLike, "member name"]
) -> Float[Array, "network member rank"]:
    inputs = _INPUT_GAIN * jnp.asarray(points, jnp.float32)
    with jax.default_matmul_precision("highest"):
        return jax.vmap(lambda own: jax.vmap(as_mlp(own))(inputs))(layers)


class Emulator(eqx.Module):
    """The networks give coefficients, which the codec turns into flat trajectories."""

    layers: Layers
    codec: Codec

    def __call__(
        self, points: Float[ArrayLike, "member name"]
    ) -> tuple[Float[Array, "member output"], Float[Array, " member"]]:
        """The networks' mean trajectories, and their root-mean-square distance from the mean."""
        each = list(evaluate(self.layers, points))
        mean = sum(each[1:], each[0]) / len(each)
        squares = [(own - mean) ** 2 for own in each]
        spread = jnp.sqrt(sum(squares[1:], squares[0]).sum(axis=-1) / len(each))
        return self.codec.decode(mean), spread

    def run(
        self, points: Float[np.ndarray, "member name"]
    ) -> tuple[Float[np.ndarray, "member output"], Float[np.ndarray, " member"]]:
        """The trajectories and disagreements of any count of members, as NumPy's arrays."""
        count, most = len(points), _MOST_NUMBERS_AT_ONCE // len(self.codec.offset)
        width = min(_MOST_MEMBERS_AT_ONCE, most, 4 ** math.ceil(math.log2(count) / 2))
        padded = np.zeros((count + -count % width, points.shape[1]), np.float32)
        padded[:count] = points
        # The batch runner's handling of a tile would cost as much as these networks do.
        with jax.enable_x64(True):
            parts = [_compiled(self, part) for part in np.split(padded, len(padded) // width)]
        ys, spread = join(parts) if len(parts) > 1 else map(np.asarray, parts[0])
        return ys[:count], spread[:count].astype(float)


_compiled = jax.jit(Emulator.__call__)
