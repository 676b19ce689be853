"""Diffrax's Euler-Maruyama on `warming` at order 1, with noise in proportion to each state."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jaxtyping import Array, Float

from benchmarks.harness import timed
from benchmarks.peers import warming
from ppjax.engine.backend.members import usable_cores

_TILES = (512, 2048)


@eqx.filter_jit
def _paths(
    seeds: Array, g1: float, sigma: float, end: float, steps: int
) -> Float[Array, "member 3"]:
    """The unsafe path is Diffrax's fastest: one draw a step, and no tree."""

    def member(seed: Array) -> Array:
        path = diffrax.UnsafeBrownianPath((3,), jax.random.key(seed))
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: jnp.stack(warming.rates(*y, g1))),
            diffrax.ControlTerm(lambda t, y, _: lineax.DiagonalLinearOperator(sigma * y), path),
        )
        settings = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1, "throw": False}
        start = jnp.asarray(warming.START)
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, end, end / steps, start, **settings
        ).ys[0]

    return jax.vmap(member)(seeds)


def _in_tiles(count: int, tile: int, *settings: object) -> np.ndarray:
    with ThreadPoolExecutor(usable_cores()) as pool:
        tiles = np.arange(count).reshape(-1, min(tile, count))
        return np.concatenate(list(pool.map(lambda x: np.asarray(_paths(x, *settings)), tiles)))


def euler_maruyama(count: int, *settings: object) -> Callable[[], np.ndarray]:
    """With a thread for each core, in the faster of two widths of tile."""
    runs = [functools.partial(_in_tiles, count, tile, *settings) for tile in _TILES]
    return min(runs, key=lambda run: timed(run, 1).seconds)
