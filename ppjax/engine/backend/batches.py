"""The batch runner: any number of members, in tiles of one width, on every core or device.

Members and results are trees of NumPy arrays with the members along their first axis.
"""

import collections
import itertools
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ppjax.engine.backend.cpu.layout import FULL_EFFORT, TILE_OPTIONS, takes_tile_options
from ppjax.engine.backend.members import usable_cores

# Given at most `width` members and that width, it gives their results.
TileWork = Callable[[PyTree, int], PyTree]

# A runner that is called from another's lane has that lane's core or device, and no more.
_thread = threading.local()


class TileProgram:
    """`function(members, *shared)`, compiled once for each width of tile."""

    def __init__(self, function: Callable[..., PyTree], always_optimised: bool = False) -> None:
        """`always_optimised` holds even where JAX has been told to compile quickly."""
        options = TILE_OPTIONS | (FULL_EFFORT if always_optimised else {})
        self._plain = eqx.filter_jit(function)
        self._tuned = eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    def __call__(
        self, members: PyTree, width: int, *shared: object, in_space: bool = False, x64: bool = True
    ) -> PyTree:
        """Run one tile. The last member is repeated to fill it."""
        count, compiled = _count(members), self._plain
        if takes_tile_options(in_space):
            compiled = self._tuned
        if count < width:
            members = take(members, np.minimum(np.arange(width), count - 1))
        with jax.enable_x64(x64):
            return jax.tree.map(lambda x: np.asarray(x)[:count], compiled(members, *shared))


class Runner:
    """Hands tiles to its lanes: by default a thread for each device, or for each core of a CPU.

    If memory runs out, the width is halved for that tile and for all later ones.
    """

    def __init__(self, width: int, lanes: int | None = None) -> None:
        devices = jax.local_devices()
        self.width = width
        self.lanes = lanes or max(len(devices), usable_cores() * (devices[0].platform == "cpu"))

    def run(self, work: TileWork, members: PyTree) -> PyTree:
        """The results of all the members, in their order."""
        if _count(members) <= self.width or self._is_alone:
            return self._in_turn(work, members)
        (results,) = self.stream([(work, members)])
        return results

    def stream(
        self, jobs: Iterable[tuple[TileWork, PyTree]], tiles_ahead: int = 8
    ) -> Generator[PyTree, None, None]:
        """The results of each job in turn. A lane is at most `tiles_ahead` of their reader."""
        if self._is_alone:
            yield from itertools.starmap(self._in_turn, jobs)
            return
        idle: queue.SimpleQueue[jax.Device | None] = queue.SimpleQueue()
        # To name a lone device would compile again what the caller's thread has compiled.
        devices = jax.local_devices() if jax.local_device_count() > 1 else [None]
        for device in itertools.islice(itertools.cycle(devices), self.lanes):
            idle.put(device)

        def in_lane(work: TileWork, tile: PyTree) -> PyTree:
            device, _thread.is_lane = idle.get(), True
            try:
                with jax.default_device(device):
                    return self._in_turn(work, tile)
            finally:
                idle.put(device)

        tiles, parts, pool = self._cut(jobs), [], ThreadPoolExecutor(self.lanes)
        ahead: collections.deque[tuple[Future[PyTree], bool]] = collections.deque()
        try:
            while True:
                room = self.lanes * tiles_ahead - len(ahead)
                for work, tile, ends_job in itertools.islice(tiles, room):
                    ahead.append((pool.submit(in_lane, work, tile), ends_job))
                if not ahead:
                    return
                future, ends_job = ahead.popleft()
                parts.append(future.result())
                if ends_job:
                    yield join(parts)
                    parts = []
        finally:
            pool.shutdown(cancel_futures=True)

    @property
    def _is_alone(self) -> bool:
        return self.lanes == 1 or getattr(_thread, "is_lane", False)

    def _cut(
        self, jobs: Iterable[tuple[TileWork, PyTree]]
    ) -> Iterator[tuple[TileWork, PyTree, bool]]:
        for work, members in jobs:
            count, width = _count(members), self.width
            for first in range(0, count, width):
                yield work, take(members, slice(first, first + width)), first + width >= count

    def _in_turn(self, work: TileWork, members: PyTree) -> PyTree:
        parts, first, count = [], 0, _count(members)
        while first < count:
            width = self.width
            try:
                parts.append(work(take(members, slice(first, first + width)), width))
                first += width
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                    raise
                if width == 1:
                    raise MemoryError("one member does not fit the device's memory") from None
                self.width = min(self.width, width // 2)
        return join(parts)


def take(members: PyTree, places: slice | np.ndarray) -> PyTree:
    return jax.tree.map(lambda array: array[places], members)


def join(parts: Sequence[PyTree]) -> PyTree:
    """One tree with the members of all the parts, of which there must be some. It is a copy."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _count(members: PyTree) -> int:
    return len(jax.tree.leaves(members)[0])
