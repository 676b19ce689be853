"""Computing stretches of a design in this process: in tiles, on every core or device."""

import collections
import itertools
import math
import queue
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ppjax.engine.backend.members import cpu_tile, padded_width, usable_cores
from ppjax.engine.setup.planning import state_size
from ppjax.ensemble.design import Design, Values
from ppjax.ensemble.task import Results, Task

# The first member, and the one after the last.
Span = tuple[int, int]
Finished = Generator[tuple[Span, Results], None, None]

_WIDEST_ON_GPU = 2**17
_CPU_TILE_BYTES = 100_000_000
# The share of a card's free memory that one tile may take.
_SHARE_OF_FREE = 0.5


def tile_width(task: Task, count: int, device: Any = None) -> int:
    """A CPU wants a tile that fits its cache; a GPU the widest that fits its memory."""
    device = device or jax.local_devices()[0]
    if device.platform == "cpu":
        widest, room = cpu_tile(state_size(task.model)), float(_CPU_TILE_BYTES)
    else:
        memory = device.memory_stats() or {}
        free = memory.get("bytes_limit", 2**32) - memory.get("bytes_in_use", 0)
        widest, room = _WIDEST_ON_GPU, _SHARE_OF_FREE * free
    # In powers of two, so that sweeps of like size share a compiled program.
    needed = 2 ** math.ceil(math.log2(count))
    fitting = 2 ** int(math.log2(max(1, room / task.bytes_per_member)))
    return min(widest, padded_width(min(needed, fitting)))


class Tiler:
    """Computes any number of members in tiles of one width, which shrinks if memory runs out."""

    def __init__(self, task: Task, width: int) -> None:
        self.task, self.width = task, width

    def __call__(self, values: Values, device: Any = None) -> Results:
        parts, first, count = [], 0, len(next(iter(values.values())))
        while first < count:
            width = self.width
            try:
                with jax.default_device(device):
                    tile = {name: column[first : first + width] for name, column in values.items()}
                    parts.append(self.task.compute(tile, width))
                first += width
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                    raise
                if width == 1:
                    raise MemoryError("one member does not fit the device's memory") from None
                self.width = min(self.width, width // 2)
        return joined(parts)


def joined(parts: Sequence[Results]) -> Results:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def compute_here(task: Task, design: Design, spans: Iterable[Span], width: int) -> Finished:
    """Each span's results, in order. Only a few tiles are ever ahead of the consumer."""
    devices = jax.local_devices()
    lanes = max(len(devices), usable_cores() if devices[0].platform == "cpu" else 1)
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in itertools.islice(itertools.cycle(devices), lanes):
        idle.put(device)
    tiler = Tiler(task, width)

    def compute(first: int, stop: int) -> Results:
        device = idle.get()
        try:
            return tiler(design.members(first, stop), device)
        finally:
            idle.put(device)

    tiles = ((span, first) for span in spans for first in range(*span, width))
    ahead: collections.deque[tuple[Span, bool, Future[Results]]] = collections.deque()
    most_ahead = lanes * (2 if task.keeps_trajectories else 8)
    parts = []
    pool = ThreadPoolExecutor(lanes)
    try:
        while True:
            for span, first in itertools.islice(tiles, most_ahead - len(ahead)):
                stop = min(first + width, span[1])
                ahead.append((span, stop == span[1], pool.submit(compute, first, stop)))
            if not ahead:
                return
            span, is_last, future = ahead.popleft()
            parts.append(future.result())
            if is_last:
                yield span, joined(parts)
                parts = []
    finally:
        pool.shutdown(cancel_futures=True)
