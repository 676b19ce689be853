"""No memory at all: Heun's method on `warming`, which no solver with memory can beat."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from benchmarks.peers import warming
from ppjax.engine.backend.members import usable_cores


@functools.partial(jax.jit, static_argnums=(1, 2))
def heun(g1: Float[Array, "*member"], end: float, steps: int) -> Float[Array, "3 *member"]:
    step = end / steps

    def advance(y: Array, _: None) -> tuple[Array, None]:
        first = jnp.stack(warming.rates(*y, g1))
        return y + step / 2 * (first + jnp.stack(warming.rates(*(y + step * first), g1))), None

    start = jnp.stack([jnp.full_like(g1, value) for value in warming.START])
    return jax.lax.scan(advance, start, length=steps)[0]


def in_tiles(g1s: Float[np.ndarray, " member"], end: float, steps: int, tile: int) -> np.ndarray:
    with ThreadPoolExecutor(usable_cores()) as pool:
        parts = pool.map(lambda part: np.asarray(heun(part, end, steps)), g1s.reshape(-1, tile))
        return np.concatenate(list(parts), axis=1).T
