"""How wide the tiles of a fit are, and the runner that hands them out."""

import functools
import math

import jax
import numpy as np
from jaxtyping import PyTree

from ppjax.calibration.solving.problem import InverseProblem
from ppjax.engine.backend.batches import Runner, TileWork

# On a CPU, fewer waste the vector units, and more are wasted on the last steps of a descent.
_WIDTH_ON_CPU = 40
# A card takes its whole share at once. Each width is compiled apart, so they are few.
_WIDTHS_ON_A_CARD = (2**8, 2**12, 2**16)


def full_width(count: float = math.inf) -> int:
    """The width of the tiles in which to run `count` members."""
    if jax.default_backend() == "cpu":
        return _WIDTH_ON_CPU
    share = count / jax.local_device_count()
    return next((width for width in _WIDTHS_ON_A_CARD if width >= share), _WIDTHS_ON_A_CARD[-1])


def run_tiles(problem: InverseProblem, work: TileWork, count: int, width: int) -> PyTree:
    """Give `work` the places of `count` members, a tile at a time, and join its results."""
    # The runner's lanes name their device. A lone tile that did not would be compiled again.
    with jax.default_device(jax.local_devices()[0]):
        return _runner_for(problem, width).run(work, np.arange(count))


@functools.lru_cache(maxsize=8)
def _runner_for(problem: InverseProblem, width: int) -> Runner:
    """One for each problem, so that tiles stay narrow once memory has run out."""
    return Runner(width)
