"""Computing stretches of a design in this process: in tiles, on every core or device."""

import collections
import functools
import itertools
import math
import queue
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ppjax.engine.backend.cpu.layout import cpu_tile, padded_width
from ppjax.engine.backend.members import usable_cores
from ppjax.engine.control.divergence import PROBES
from ppjax.engine.control.refine import MemberGroup, refine
from ppjax.engine.setup.planning import state_size
from ppjax.ensemble.design import Design, Values
from ppjax.ensemble.task import Results, Task
from ppjax.model.model import internals

# The first member, and the one after the last.
Span = tuple[int, int]
Finished = Generator[tuple[Span, Results], None, None]
Compute = Callable[[Iterable[Span]], Finished]
Progress = Callable[[int, int], None]

_WIDEST_ON_GPU, _WARP = 2**17, 32
_CPU_TILE_BYTES = 100_000_000
# The share of a card's free memory that one tile may take.
_SHARE_OF_FREE = 0.5
# Under a tolerance members are regrouped after each run, and many of them make fuller tiles.
_TILES_REGROUPED, _NUMBERS_REGROUPED = 32, 2e7


def tile_width(task: Task, count: int, device: Any = None, cards: int | None = None) -> int:
    """A CPU wants a tile that fits its cache; a GPU the widest that fits its memory.

    The `cards`, by default this machine's, each get the same number of tiles, all equally full.
    """
    device = device or jax.local_devices()[0]

    def fitting(room: float) -> int:
        return 2 ** int(math.log2(max(1, room / task.bytes_per_member)))

    if device.platform == "cpu":
        modes = task.plan.program(task.typical_steps).modes
        widest = cpu_tile(
            state_size(task.model), modes, internals(task.model).definition.is_community
        )
        # In powers of two, so that sweeps of like size share a compiled program.
        needed = 2 ** math.ceil(math.log2(count))
        return min(widest, padded_width(min(needed, fitting(_CPU_TILE_BYTES))))
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", 2**32) - memory.get("bytes_in_use", 0)
    widest = min(_WIDEST_ON_GPU, fitting(_SHARE_OF_FREE * free))
    share = math.ceil(count / (cards or len(jax.local_devices())))
    even = math.ceil(share / math.ceil(share / widest))
    # For the same reason, in steps of a thirty-second, or of a warp.
    unit = max(_WARP, 2 ** (even.bit_length() - 6))
    return min(widest, math.ceil(even / unit) * unit)


class Tiler:
    """Computes any number of members in tiles of one width, which shrinks if memory runs out."""

    def __init__(self, task: Task, width: int) -> None:
        self.task, self.width = task, width

    def __call__(self, values: Values, device: Any = None) -> Results:
        if self.task.plan.tolerance is None:
            return self._in_tiles(self.task.compute, values, device)
        return self.refined(values, 1, lambda work, batches: (work(b, device) for b in batches))

    def refined(self, values: Values, lanes: int, spread: Callable[..., Iterable[Any]]) -> Results:
        """`spread(work, batches)` gives `work(batch, device)` for each batch, in order."""

        def work(batch: MemberGroup, device: Any) -> Any:
            own = {name: column[batch.members] for name, column in values.items()}
            attempt = functools.partial(self.task.attempt, steps=batch.steps, stiff=batch.stiff)
            return self._in_tiles(attempt, own, device)

        count, attempts = len(next(iter(values.values()))), functools.partial(spread, work)
        return self.task.refined_results(refine(self.task.plan, count, self.width, lanes, attempts))

    def _in_tiles(self, compute: Callable[[Values, int], Any], values: Values, device: Any) -> Any:
        parts, first, count = [], 0, len(next(iter(values.values())))
        while first < count:
            width = self.width
            try:
                with jax.default_device(device):
                    tile = {name: column[first : first + width] for name, column in values.items()}
                    parts.append(compute(tile, width))
                first += width
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                    raise
                if width == 1:
                    raise MemoryError("one member does not fit the device's memory") from None
                self.width = min(self.width, width // 2)
        return joined(parts)


def joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def compute_here(task: Task, design: Design, spans: Iterable[Span], width: int) -> Finished:
    """Each span's results, in order. Only a few dozen tiles are ever ahead of the consumer."""
    devices = jax.local_devices()
    lanes = max(len(devices), usable_cores() if devices[0].platform == "cpu" else 1)
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in itertools.islice(itertools.cycle(devices), lanes):
        idle.put(device)
    tiler = Tiler(task, width)

    def on_idle_device(work: Callable[[Any, Any], Any], job: Any) -> Any:
        device = idle.get()
        try:
            return work(job, device)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(lanes)
    try:
        submit: Any = functools.partial(pool.submit, on_idle_device)  # type: ignore[call-arg]
        each = _at_fixed_step if task.plan.tolerance is None else _to_tolerance
        yield from each(tiler, design, spans, lanes, submit)
    finally:
        pool.shutdown(cancel_futures=True)


Submit = Callable[[Callable[[Any, Any], Any], Any], Future[Any]]


def _at_fixed_step(
    tiler: Tiler, design: Design, spans: Iterable[Span], lanes: int, submit: Submit
) -> Finished:
    def work(tile: Span, device: Any) -> Results:
        return tiler(design.members(*tile), device)

    width = tiler.width
    tiles = ((span, first) for span in spans for first in range(*span, width))
    ahead: collections.deque[tuple[Span, bool, Future[Results]]] = collections.deque()
    most_ahead = lanes * (2 if tiler.task.keeps_trajectories else 8)
    parts = []
    while True:
        for span, first in itertools.islice(tiles, most_ahead - len(ahead)):
            stop = min(first + width, span[1])
            ahead.append((span, stop == span[1], submit(work, (first, stop))))
        if not ahead:
            return
        span, is_last, future = ahead.popleft()
        parts.append(future.result())
        if is_last:
            yield span, joined(parts)
            parts = []


def _to_tolerance(
    tiler: Tiler, design: Design, spans: Iterable[Span], lanes: int, submit: Submit
) -> Finished:
    def spread(
        work: Callable[[MemberGroup, Any], Any], batches: Sequence[MemberGroup]
    ) -> Iterator[Any]:
        futures = collections.deque(submit(work, batch) for batch in batches)
        while futures:
            yield futures.popleft().result()

    numbers = tiler.task.numbers_kept + len(PROBES) * state_size(tiler.task.model)
    together = max(
        lanes * tiler.width, min(_TILES_REGROUPED * tiler.width, _NUMBERS_REGROUPED / numbers)
    )
    waiting = iter(spans)
    while group := list(_spans_of_at_least(waiting, together)):
        results = tiler.refined(joined([design.members(*span) for span in group]), lanes, spread)
        stop = 0
        for span in group:
            first, stop = stop, stop + span[1] - span[0]
            yield span, {name: array[first:stop] for name, array in results.items()}


def _spans_of_at_least(spans: Iterator[Span], members: float) -> Iterator[Span]:
    for first, stop in spans:
        yield first, stop
        if (members := members - (stop - first)) <= 0:
            return
