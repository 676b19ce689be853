"""Random numbers as a pure function of a seed and a place, so that no order of work changes them.

The generator is Threefry-2x32 with 20 rounds (Salmon et al. 2011), which is JAX's too. It is
written out because JAX's does not vectorise on a CPU, and because JAX may change how its bits
become numbers, whereas a stored sweep must resume on the paths that it began with.
"""

import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float, UInt32

Word = UInt32[Array, "*#shape"]
Words = tuple[Word, Word]
# The two halves of a seed, and the number of a replicate.
Origin = UInt32[ArrayLike, " 3"]

NOISE, FIELDS = 0, 1
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
# Of the series for the sine, the cosine and the logarithm, which are then within 1e-11.
_TERMS = 9


def threefry(key: Words, counter: Words) -> Words:
    """64 random bits for each counter."""
    keys = (*key, key[0] ^ key[1] ^ np.uint32(_PARITY))
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a += b
            b = a ^ (b << np.uint32(bits) | b >> np.uint32(32 - bits))
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def stream(origin: Origin | None, purpose: int) -> Words:
    """The key of one replicate's `NOISE` or `FIELDS`. Without an origin, that of seed 0."""
    high, low, replicate = jnp.asarray(np.zeros(3) if origin is None else origin, jnp.uint32)
    return threefry((high, low), (replicate, jnp.uint32(purpose)))


def uniforms(key: Words, counter: Words, dtype: DTypeLike) -> list[Float[Array, "*shape"]]:
    """Two independent numbers, above 0 and up to 1."""
    return [(bits.astype(dtype) + 0.5) * 2.0**-32 for bits in threefry(key, counter)]


def normals(first: Array, second: Array) -> tuple[Float[Array, "*shape"], ...]:
    """Two independent normal numbers from two uniform, by Box and Muller. Up to 6.76 in size."""
    radius, half_angle = jnp.sqrt(-2 * _log(first)), (second - 0.5) * math.pi
    sine, cosine = half_angle * _series(half_angle, 1), _series(half_angle, 0)
    return radius * (1 - 2 * sine * sine), radius * (2 * sine * cosine)


@functools.partial(jax.jit, static_argnames="shape")
def random_field(origin: Origin | None, number: ArrayLike, shape: tuple[int, ...]) -> Array:
    """What `random(number)` stands for: a uniform number in each cell."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    label = lax.bitcast_convert_type(jnp.asarray(number, jnp.float32) + 0.0, jnp.uint32)
    cells = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return uniforms(stream(origin, FIELDS), (label, cells), dtype)[0]


def _series(angle: Array, power: int) -> Array:
    """cos(angle), or for power 1 sin(angle) / angle. A CPU would call its library per number."""
    factors = [(-1) ** term / math.factorial(2 * term + power) for term in range(_TERMS)]
    return _even_polynomial(factors, angle)


def _log(x: Array) -> Array:
    """log x = e log 2 + 2 artanh((m - 1) / (m + 1)) for x = 2^e m, in a form that vectorises."""
    digits, whole = jnp.finfo(x.dtype).nmant, f"int{8 * x.dtype.itemsize}"
    bits, lowest = lax.bitcast_convert_type(x, whole), np.sqrt(x.dtype.type(0.5)).view(whole)
    exponent = (bits - lowest) >> digits
    mantissa = lax.bitcast_convert_type(bits - (exponent << digits), x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _even_polynomial([2 / (2 * term + 1) for term in range(_TERMS - 2)], ratio)
    return exponent.astype(x.dtype) * math.log(2) + ratio * series


def _even_polynomial(factors: list[float], x: Array) -> Array:
    total = cast(Array, factors[-1])
    for factor in reversed(factors[:-1]):
        total = total * (x * x) + factor
    return total
