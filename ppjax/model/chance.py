"""What is random about a model: giving it a seed, and taking its noise away."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ppjax.errors import InputError, warn
from ppjax.model.arguments import MAX_SEED, whole_number
from ppjax.model.draws import Origin
from ppjax.model.model import Model, internals

MAX_REPLICATES = 2**30


def seeded(model: Model, seed: ArrayLike, replicate: ArrayLike = 0) -> Model:
    """The model as that replicate of that seed runs it. Either may be traced."""
    parts = (*_halves(seed), *_halves(replicate, "replicate", MAX_REPLICATES - 1)[1:])
    if not internals(model).definition.is_random:
        return model
    is_traced = any(isinstance(part, jax.core.Tracer) for part in parts)
    origin: Origin = jnp.stack(parts) if is_traced else np.array(parts, np.uint32)
    return internals(model).replaced(origin=origin)


def as_replicate(model: Model, replicate: jax.Array) -> Model:
    """Another replicate of a model that has its seed."""
    origin = jnp.asarray(internals(model).origin).at[2].set(replicate.astype(jnp.uint32))
    return internals(model).replaced(origin=origin)


def without_noise(model: Model, warning_from: str | None = None) -> Model:
    """The model's equations alone. With `warning_from`, the user is told who leaves it out."""
    if not internals(model).definition.noisy:
        return model
    if warning_from:
        warn(f"{warning_from} leaves out the model's process noise.")
    # A history that only the noise read would be refused.
    plain = model.with_settings(process_noise=None, history=None)
    has_delays = internals(plain).definition.delays
    return model.with_settings(process_noise=None) if has_delays else plain


def _halves(number: Any, name: str = "seed", most: int = MAX_SEED) -> tuple[ArrayLike, ArrayLike]:
    if isinstance(number, jax.Array) and jnp.issubdtype(number.dtype, jax.dtypes.prng_key):
        high, low = jax.random.key_data(number)[-2:]
        return high, low
    if not isinstance(number, jax.core.Tracer):
        is_array = getattr(number, "shape", None) == ()
        whole = whole_number(name, number.item() if is_array else number, 0, most)
        return np.uint32(whole >> 32), np.uint32(whole & 0xFFFFFFFF)
    if number.shape or not jnp.issubdtype(number.dtype, jnp.integer):
        raise InputError(f"{name}: must be one whole number. For many, use sweep or jax.vmap.")
    high = number >> 32 if number.dtype.itemsize == 8 else 0 * number
    return high.astype(jnp.uint32), number.astype(jnp.uint32)
