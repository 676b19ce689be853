"""How the time loop is laid out for a device. No choice here changes what is computed."""

import jax

from ppjax.engine.backend.cpu.fusion import NARROWEST_JOINED
from ppjax.engine.backend.cpu.switch import HINTS

_LONGEST_UNROLLED = 150
# A tile of this many numbers, in all the memory's modes, fits a core's L2 cache. XLA would also
# split the update of any more among threads, at ten times the cost.
_TILE_NUMBERS, _FEWEST_MODES = 19_400, 31
_WIDEST_TILE, _NARROWEST_BESIDE, _PRODUCT_WIDTH = 208, 40, 32
# Rows whose length is a multiple of this fall on the same lines of the cache.
CACHE_STRIDE = 32
# XLA keeps to 256 bits by default. And a sweep has a tile on every core already, so handing part
# of a loop to another thread only makes both wait. A field may be alone, and keeps the defaults.
TILE_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
FULL_EFFORT = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}


def takes_tile_options(in_space: bool) -> bool:
    device = jax.config.values["jax_default_device"]
    on_cpu = getattr(device, "platform", device or jax.default_backend()) == "cpu"
    return HINTS and on_cpu and not in_space


def unrolls(operations: int, width: int, on_cpu: bool) -> bool:
    """On a GPU every pass of a loop costs a launch; on a CPU only wide tiles repay unrolling."""
    return operations <= _LONGEST_UNROLLED and (not on_cpu or (HINTS and width >= NARROWEST_JOINED))


def cpu_tile(numbers_per_state: int, modes: int, is_community: bool = False) -> int:
    """How many members to run together on one core."""
    if is_community:
        # A product with its matrix works on this many members at once, whatever the cache holds.
        fitting = _TILE_NUMBERS / (numbers_per_state * (modes + 1.5))
        return _PRODUCT_WIDTH * max(1, round(min(fitting, _WIDEST_TILE) / _PRODUCT_WIDTH))
    width = min(_WIDEST_TILE, _TILE_NUMBERS // (numbers_per_state * max(modes, _FEWEST_MODES)))
    if width < NARROWEST_JOINED + 8:
        return max(1, padded_width(width))
    width -= width % 8
    return width if width % CACHE_STRIDE else width - 8


def tile_beside(tile: int, directions: int) -> int:
    """Narrower, to leave room in the cache for that many tangents of each member."""
    fitting = 2 * tile // max(directions, 2)
    return min(tile, max(fitting - fitting % 8, _NARROWEST_BESIDE)) if directions > 2 else tile


def padded_width(width: int) -> int:
    """Whole vectors, in rows that do not compete for the cache."""
    if width < NARROWEST_JOINED:
        return width
    width += -width % 8
    return width if width % CACHE_STRIDE else width + 8
