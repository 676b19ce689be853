"""An ensemble of Equinox MLPs that runs as one batch, from points of the cube to coefficients."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

# Each layer of every network as one matrix, with the bias as its last column: what is optimised
# and stored. They are float32, whose rounding is far below any network's error.
Layers = Sequence[Float[ArrayLike, "network outputs inputs"]]

# Brings the cube's coordinates to about unit variance.
_INPUT_GAIN = 2.0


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


def consensus(
    layers: Layers, points: Float[ArrayLike, "member name"]
) -> tuple[Float[Array, "member rank"], Float[Array, " member"]]:
    """The networks' mean, and their root-mean-square distance from it."""
    each = list(evaluate(layers, points))
    mean = sum(each[1:], each[0]) / len(each)
    squares = [(own - mean) ** 2 for own in each]
    return mean, jnp.sqrt(sum(squares[1:], squares[0]).sum(axis=-1) / len(each))
