"""Any number of members through a compiled program of one width, on all cores."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from ppjax.engine.backend.cpu.layout import FULL_EFFORT, TILE_OPTIONS, takes_tile_options
from ppjax.engine.backend.members import usable_cores

# On a CPU, fewer waste the vector units, and more are wasted on the last steps of a descent.
_WIDTH_ON_CPU = 40
# A card takes all that there is at once. Each width is compiled apart, so they are few.
_WIDTHS_ON_A_CARD = (2**8, 2**12, 2**16)


def full_width(count: float = math.inf) -> int:
    """Of the batches in which to run `count` members."""
    if jax.default_backend() == "cpu":
        return _WIDTH_ON_CPU
    return next((width for width in _WIDTHS_ON_A_CARD if width >= count), _WIDTHS_ON_A_CARD[-1])


class BatchProgram:
    """A function of members, compiled as a sweep's tile is."""

    def __init__(self, function: Callable[..., Any], always_optimised: bool = False) -> None:
        """`always_optimised` holds even where JAX has been told to compile quickly."""
        options = TILE_OPTIONS | (FULL_EFFORT if always_optimised else {})
        self._plain = eqx.filter_jit(function)
        self._tile = eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    def __call__(
        self,
        arguments: Callable[[Int[np.ndarray, " width"]], tuple[Any, ...]],
        count: int,
        width: int,
        in_space: bool = False,
    ) -> list[np.ndarray]:
        """`arguments` gives those of some members. Results have members along their first axis."""
        compiled = self._tile if takes_tile_options(in_space) else self._plain

        def batch(first: int) -> Any:
            members = np.minimum(np.arange(first, first + width), count - 1)
            with jax.enable_x64(True):
                return [np.asarray(result) for result in compiled(*arguments(members))]

        firsts = range(0, count, width)
        if len(firsts) == 1:
            batches = [batch(0)]
        else:
            with ThreadPoolExecutor(usable_cores()) as pool:
                batches = list(pool.map(batch, firsts))
        return [np.concatenate(parts)[:count] for parts in zip(*batches, strict=True)]
