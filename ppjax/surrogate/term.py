"""A small network to stand for an unknown term of a model's equations."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ppjax.errors import InputError, located
from ppjax.model.arguments import MAX_SEED, checked_range, whole_number
from ppjax.model.vocabulary import finite_number


class NeuralTerm(eqx.Module):
    """An MLP of one or more numbers, to give a Python model as a parameter: `p.term(prey)`.

    Args:
        ranges: the (low, high) that each input is expected to cover.
        size: the expected size of the output, near which it starts.
        positive: keep the output above zero.

    Raises:
        InputError: for an empty range, or a width or depth that is out of bounds.

    Example:
        >>> import ppjax as pp
        >>> crowding = pp.NeuralTerm([(0, 5)], size=0.5)
        >>> round(float(crowding(2.5)), 1)
        0.5
    """

    weights: list[Float[ArrayLike, "outputs inputs"]]
    biases: list[Float[ArrayLike, " outputs"]]
    ranges: tuple[tuple[float, float], ...] = eqx.field(static=True)
    size: float = eqx.field(static=True)
    positive: bool = eqx.field(static=True)

    def __init__(
        self,
        ranges: Sequence[tuple[float, float]],
        *,
        size: float = 1.0,
        positive: bool = True,
        width: int = 8,
        depth: int = 1,
        seed: int = 0,
    ) -> None:
        with located("ranges"):
            self.ranges = tuple(map(checked_range, ranges))
        with located("size"):
            self.size, self.positive = finite_number(size), bool(positive)
        random = np.random.default_rng(whole_number("seed", seed, 0, MAX_SEED))
        hidden = [whole_number("width", width, 1, 256)] * whole_number("depth", depth, 1, 8)
        shapes = list(itertools.pairwise([len(self.ranges), *hidden, 1]))
        self.weights = [random.normal(0, before**-0.5, (after, before)) for before, after in shapes]
        self.biases = [random.uniform(-1, 1, after) for _, after in shapes]
        # It starts nearly constant, so that the first solve is tame.
        self.weights[-1], self.biases[-1] = 0.1 * self.weights[-1], np.zeros(1)

    def __call__(self, *inputs: ArrayLike) -> Float[Array, "..."]:
        """The term's value at numbers, or at arrays that broadcast together."""
        if len(inputs) != len(self.ranges):
            raise InputError(f"this term takes {len(self.ranges)} input(s), not {len(inputs)}.")
        pairs = zip(jnp.broadcast_arrays(*inputs), self.ranges, strict=True)
        signal = jnp.stack([(2 * x - low - high) / (high - low) for x, (low, high) in pairs], -1)
        for depth, (matrix, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            signal = jnp.tanh(signal) if depth else signal
            # Written out: inside a step, a call to a matrix library costs more than the sums.
            signal = jnp.sum(matrix * signal[..., None, :], axis=-1) + bias
        output = signal[..., 0]
        return self.size * (jax.nn.softplus(output + 0.5) if self.positive else output)
