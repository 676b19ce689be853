"""A dense network trained by Levenberg-Marquardt, and stopped by its validation error."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

SUBSETS = ("training", "validation", "test")
# A damping this many times the last successful one has found no step, so none is left to find.
_MOST_REJECTIONS = 25

Inputs = Float[np.ndarray, "sample input"]
Outputs = Float[np.ndarray, "sample output"]
Weights = Float[ArrayLike, " weight"]


@dataclass(frozen=True)
class Layers:
    """The widths from input to output. The last layer is linear."""

    widths: tuple[int, ...]
    activation: Callable[[Array], Array]

    def __str__(self) -> str:
        return "-".join(map(str, self.widths))

    def initial(self, random: np.random.Generator) -> Float[np.ndarray, " weight"]:
        """Nguyen and Widrow's rule, which spreads the hidden units over inputs in [0, 1]."""
        parts = []
        for before, after in itertools.pairwise(self.widths[:-1]):
            reach = 0.7 * after ** (1 / before)
            matrix = random.normal(size=(before, after))
            matrix *= reach / np.linalg.norm(matrix, axis=0)
            parts += [2 * matrix.ravel(), reach * np.linspace(-1, 1, after) - matrix.sum(axis=0)]
        last = random.uniform(-0.1, 0.1, (self.widths[-2] + 1) * self.widths[-1])
        return np.concatenate([*parts, last])


@functools.partial(jax.jit, static_argnums=0)
def _forward(
    layers: Layers, weights: Weights, x: Float[ArrayLike, "sample input"]
) -> Float[Array, "sample output"]:
    signal, rest = jnp.asarray(x), jnp.asarray(weights)
    for depth, (before, after) in enumerate(itertools.pairwise(layers.widths)):
        matrix, bias, rest = jnp.split(rest, [before * after, (before + 1) * after])
        signal = layers.activation(signal) if depth else signal
        signal = signal @ matrix.reshape(before, after) + bias[None]
    return signal


@dataclass(frozen=True)
class Samples:
    """Inputs and targets in their own units, and the rows of each of `SUBSETS`."""

    inputs: Inputs
    targets: Outputs
    rows: Mapping[str, Int[np.ndarray, " row"]]

    def scaled_inputs(self, inputs: Inputs) -> Inputs:
        return (inputs - self.inputs.min(axis=0)) / np.ptp(self.inputs, axis=0)

    @property
    def spans(self) -> Float[np.ndarray, " output"]:
        return np.ptp(self.targets, axis=0)


def split(inputs: Inputs, targets: Outputs, validation: float, test: float) -> Samples:
    """Hold out these shares of the samples at random, with a fixed seed. The rest train."""
    count = len(inputs)
    held = np.array([round(validation * count), round(test * count)])
    parts = np.split(np.random.default_rng(0).permutation(count), count - held[::-1].cumsum()[::-1])
    return Samples(inputs, targets, dict(zip(SUBSETS, map(np.sort, parts), strict=True)))


@dataclass(frozen=True)
class Network:
    """Trained weights. `history` is each subset's MSE by epoch, on targets scaled to [0, 1]."""

    layers: Layers
    samples: Samples
    weights: Weights
    history: Float[np.ndarray, "epoch subset"]
    epoch: int

    def __call__(self, inputs: Inputs) -> Outputs:
        scaled = _forward(self.layers, self.weights, self.samples.scaled_inputs(inputs))
        return self.samples.targets.min(axis=0) + self.samples.spans * np.asarray(scaled)

    @property
    def errors(self) -> Outputs:
        return self(self.samples.inputs) - self.samples.targets


class _Lesson(NamedTuple):
    layers: Layers
    inputs: Inputs
    targets: Outputs


def train(
    layers: Layers, samples: Samples, *, epochs: int, goal: float = 0.0, patience: int = 20
) -> Network:
    """The weights of lowest validation error, from a fixed seed. The test rows pick nothing.

    It ends after `epochs` accepted steps, when the training MSE is at most `goal`, or after
    `patience` epochs that set no new lowest validation error.
    """
    x = samples.scaled_inputs(samples.inputs)
    y = (samples.targets - samples.targets.min(axis=0)) / samples.spans
    data = _Lesson(layers, x[samples.rows["training"]], y[samples.rows["training"]])
    weights = best = jnp.asarray(layers.initial(np.random.default_rng(0)))
    state = _begin(weights, data)
    history: list[list[float]] = []
    best_epoch = rejections = 0
    while len(history) <= min(epochs, best_epoch + patience) and rejections < _MOST_REJECTIONS:
        weights, state = _step(weights, data, state)
        squares = (np.asarray(_forward(layers, weights, x)) - y) ** 2
        errors = [float(squares[samples.rows[subset]].mean()) for subset in SUBSETS]
        if history and not errors[0] < history[-1][0]:
            rejections += 1
            continue
        if history and errors[1] < history[best_epoch][1]:
            best, best_epoch = weights, len(history)
        history.append(errors)
        rejections = 0
        if errors[0] <= goal:
            break
    return Network(layers, samples, best, np.array(history), best_epoch)


def _residuals(weights: Weights, data: _Lesson) -> tuple[Array, None]:
    return (_forward(data.layers, weights, data.inputs) - data.targets).ravel(), None


def _solver() -> optimistix.LevenbergMarquardt:
    solver: Any = optimistix.LevenbergMarquardt(
        0.0, 0.0, linear_solver=lineax.Normal(lineax.Cholesky())
    )
    # Marquardt's rule: accept any gain, and change the damping tenfold.
    search: Any = optimistix.ClassicalTrustRegion(0.25, 0.0, 10.0, 0.1)
    return eqx.tree_at(lambda solver: solver.search, solver, search)


@eqx.filter_jit
def _begin(weights: Weights, data: _Lesson) -> PyTree:
    shape = jax.ShapeDtypeStruct((data.targets.size,), data.targets.dtype)
    return _solver().init(_residuals, weights, data, {}, shape, None, frozenset())


@eqx.filter_jit
def _step(weights: Weights, data: _Lesson, state: PyTree) -> tuple[Array, PyTree]:
    return _solver().step(_residuals, weights, data, {}, state, frozenset())[:2]
