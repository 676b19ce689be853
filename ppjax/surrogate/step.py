"""One training step, as one compiled program: solve a fresh batch, then update the networks.

A solve costs far more than an update, so the newest examples stay on the device and each step
makes several updates from them. With coefficients c, a network f and a random direction v, the
loss of an example at the point x is

    |f(x) - c(x)| + sensitivities * |f'(x) v - c'(x) v| / (the typical |c'(x) v|, at least 1),

where c'(x) v is the solver's own forward derivative. Distances are not squared, so a few wild
members cannot take over.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ppjax.engine.status import is_usable
from ppjax.surrogate.codec import Codec
from ppjax.surrogate.examples import Examples, Simulator
from ppjax.surrogate.networks import Layers, evaluate
from ppjax.surrogate.soap import scale_by_soap

UPDATES_PER_STEP = 32
_MINIBATCH = 256
_BUFFER_SIZE = 16_384
# The share of the running average of the weights that an update keeps.
_AVERAGING = 0.97
# Keeps the square of a distance inside float32.
_LARGEST_TARGET = 1e6
_OPTIMISER = scale_by_soap()


class Batch(NamedTuple):
    """Without sensitivities the last two are None. A direction of zero gives no slope."""

    points: Float[Any, "member name"]
    coefficients: Float[Any, "member rank"]
    directions: Float[Any, "member name"] | None
    slopes: Float[Any, "member rank"] | None


class TrainingState(NamedTuple):
    layers: Layers
    # What is validated and kept: it lacks the noise of the last few updates.
    averaged: Layers
    optimiser: optax.OptState
    # The replay buffer: a ring of successful members, and how many have entered it.
    buffer: Batch
    entered: Int[ArrayLike, ""]


class Diagnostics(NamedTuple):
    loss: Float[Array, ""]
    failed: Int[Array, ""]


def start(layers: Layers, codec: Codec, pilot: Examples, with_slopes: bool) -> TrainingState:
    """The state before the first step, with the pilot's members in the buffer."""

    def ring(rows: np.ndarray) -> np.ndarray:
        bounded = rows.clip(-_LARGEST_TARGET, _LARGEST_TARGET).astype(np.float32)
        return np.pad(bounded, ((0, _BUFFER_SIZE - len(rows)), (0, 0)))

    known = ring(pilot.points), ring(codec.encode(pilot.ys))
    directions, slopes = map(np.zeros_like, known) if with_slopes else (None, None)
    optimiser = jax.jit(_OPTIMISER.init)(layers)
    buffer = Batch(*known, directions, slopes)
    return TrainingState(layers, layers, optimiser, buffer, np.int32(len(pilot.points)))


@eqx.filter_jit
def step(
    state: TrainingState,
    simulator: Simulator,
    codec: Codec,
    seed: Int[ArrayLike, ""],
    rates: Float[ArrayLike, " update"],
    sensitivities: Float[ArrayLike, ""],
) -> tuple[TrainingState, Diagnostics]:
    fresh_key, choice_key = jax.random.split(jax.random.key(seed))
    fresh, succeeded = _fresh_batch(simulator, codec, fresh_key, state.buffer.slopes is not None)
    # A failed member is sent past the ring's end, and so never enters a loss.
    places = (state.entered + jnp.cumsum(succeeded) - 1) % _BUFFER_SIZE
    places = jnp.where(succeeded, places, _BUFFER_SIZE)
    buffer = jax.tree.map(
        lambda ring, rows: ring.at[places].set(rows.astype(ring.dtype), mode="drop"),
        state.buffer,
        fresh,
    )
    entered = state.entered + succeeded.sum(dtype=jnp.int32)
    chosen = jax.random.uniform(choice_key, (UPDATES_PER_STEP, _MINIBATCH), jnp.float32)
    chosen = (chosen * jnp.minimum(entered, _BUFFER_SIZE)).astype(jnp.int32)

    def update(carry: TrainingState, turn: tuple[Array, Array]) -> tuple[TrainingState, Array]:
        rate, rows = turn
        batch = jax.tree.map(lambda ring: ring[rows], buffer)
        value, gradient = jax.value_and_grad(loss)(carry.layers, batch, sensitivities)
        direction, optimiser = _OPTIMISER.update(gradient, carry.optimiser)
        layers = optax.apply_updates(carry.layers, optax.tree.scale(-rate, direction))
        averaged = optax.incremental_update(layers, carry.averaged, 1 - _AVERAGING)
        return carry._replace(layers=layers, averaged=averaged, optimiser=optimiser), value

    state = state._replace(buffer=buffer, entered=entered)
    with jax.default_matmul_precision("highest"):
        state, losses = lax.scan(update, state, (jnp.asarray(rates), chosen))
    return state, Diagnostics(losses.mean(), (~succeeded).sum())


def loss(layers: Layers, batch: Batch, sensitivities: ArrayLike) -> Float[Array, ""]:
    if batch.slopes is None:
        return _mean_length(evaluate(layers, batch.points) - batch.coefficients)
    values, slopes = jax.jvp(
        lambda points: evaluate(layers, points), (batch.points,), (batch.directions,)
    )
    weight = sensitivities / jnp.maximum(1, _mean_length(batch.slopes))
    misfit = _mean_length(values - batch.coefficients)
    return misfit + weight * _mean_length(slopes - batch.slopes)


def _mean_length(vectors: Float[Array, "*many rank"]) -> Float[Array, ""]:
    # The small constant gives a length of zero a derivative.
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1) + 1e-12).mean()


def _fresh_batch(
    simulator: Simulator, codec: Codec, key: PRNGKeyArray, with_slopes: bool
) -> tuple[Batch, Array]:
    def solved(points: Array) -> tuple[Array, Array]:
        ys, status = simulator(points)
        return codec.encode(ys), status

    shape = (2, simulator.batch, len(simulator.box.names))
    points, signs = jax.random.uniform(key, shape, jnp.float32, -1, 1).astype(float)
    directions = slopes = None
    if with_slopes:
        directions = jnp.sign(signs) / shape[-1] ** 0.5
        coefficients, slopes, status = jax.jvp(solved, (points,), (directions,), has_aux=True)
        # A trajectory may be finite where its derivative is not, as sqrt(y) is at 0.
        usable = (jnp.abs(slopes) < _LARGEST_TARGET).all(axis=1, keepdims=True)
        directions, slopes = jnp.where(usable, directions, 0), jnp.where(usable, slopes, 0)
    else:
        coefficients, status = solved(points)
    succeeded = is_usable(status) & jnp.isfinite(coefficients).all(axis=1)
    coefficients = coefficients.clip(-_LARGEST_TARGET, _LARGEST_TARGET)
    return Batch(points, coefficients, directions, slopes), succeeded
