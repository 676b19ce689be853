"""The O(N^2) product trapezoid rule with ppjax's default predictor, so one history and not two."""

import functools
import math

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jaxtyping import Array, Float

from benchmarks.peers import warming
from benchmarks.peers.warming import START

_rates = numba.njit(fastmath=True, error_model="numpy")(warming.rates)


@numba.njit(fastmath=True)
def _three_dots(weights: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple:
    """One vectorised pass, which loads each weight once."""
    x = y = z = 0.0
    for j in range(len(weights)):
        x += weights[j] * a[j]
        y += weights[j] * b[j]
        z += weights[j] * c[j]
    return x, y, z


@numba.njit(fastmath=True, parallel=True, error_model="numpy")
def paths_with_numba(
    values: Float[np.ndarray, "member 4"], end: float, steps: int, every: int
) -> Float[np.ndarray, "member time 3"]:
    """For rows of eta, g1, g2 and wf, at every `every`-th step."""
    paths = np.empty((len(values), steps // every + 1, 3))
    for member in numba.prange(len(values)):
        eta, g1, g2, wf = values[member, 0], values[member, 1], values[member, 2], values[member, 3]
        scale = (end / steps) ** eta / math.gamma(eta + 2)
        powers = np.arange(steps + 2.0) ** (eta + 1)
        # Reversed, so that weights and samples both run forwards in memory.
        weights = (powers[2:] - 2 * powers[1:-1] + powers[:-2])[::-1].copy()
        f = np.empty((3, steps + 1))
        f[0, 0], f[1, 0], f[2, 0] = _rates(START[0], START[1], START[2], g1, g2, wf)
        paths[member, 0, 0], paths[member, 0, 1], paths[member, 0, 2] = START
        known, y = np.empty(3), np.empty(3)
        for n in range(1, steps + 1):
            sums = _three_dots(weights[steps - n + 1 :], f[0, 1:n], f[1, 1:n], f[2, 1:n])
            edge = powers[n - 1] - (n - 1 - eta) * powers[n] / n
            for k in range(3):
                known[k] = START[k] + scale * (sums[k] + edge * f[k, 0])
                y[k] = known[k] + scale * (2 * f[k, n - 1] - f[k, max(n - 2, 0)])
            guess = _rates(y[0], y[1], y[2], g1, g2, wf)
            for k in range(3):
                y[k] = known[k] + scale * guess[k]
            f[0, n], f[1, n], f[2, n] = _rates(y[0], y[1], y[2], g1, g2, wf)
            if n % every == 0:
                for k in range(3):
                    paths[member, n // every, k] = y[k]
    return paths


# For a caller that gives each core a thread of its own.
paths_on_one_core = numba.njit(fastmath=True, nogil=True, error_model="numpy")(
    getattr(paths_with_numba, "py_func", paths_with_numba)
)


def with_numba(etas: np.ndarray, g1s: np.ndarray, end: float, steps: int) -> np.ndarray:
    values = np.stack(np.broadcast_arrays(etas, g1s, 0.5, 1.5), axis=1)
    return paths_with_numba(values, end, steps, steps)[:, -1]


@functools.partial(jax.jit, static_argnums=(2, 3))
@functools.partial(jax.vmap, in_axes=(0, 0, None, None))
def with_vmap(eta: Array, g1: Array, end: float, steps: int) -> Float[Array, " 3"]:
    scale = (end / steps) ** eta / jax.scipy.special.gamma(eta + 2)
    powers, start = jnp.arange(steps + 2.0) ** (eta + 1), jnp.array(START)
    weights = jnp.append(jnp.diff(powers, 2)[::-1], jnp.zeros(steps + 1))

    def rates(y: Array) -> Array:
        return jnp.stack(warming.rates(*y, g1))

    def advance(f: Array, n: Array) -> tuple[Array, Array]:
        edge = powers[n - 1] - (n - 1 - eta) * powers[n] / n
        own = jax.lax.dynamic_slice(weights, [steps - n], [steps + 1]).at[0].set(edge)
        known = start + scale * (own @ f)
        y = known + scale * rates(known + scale * (2 * f[n - 1] - f[jnp.maximum(n - 2, 0)]))
        return f.at[n].set(rates(y)), y

    history = jnp.zeros((steps + 1, 3)).at[0].set(rates(start))
    return jax.lax.scan(advance, history, jnp.arange(1, steps + 1))[1][-1]
