"""Computing stretches of a design in this process, in tiles as wide as suits the device."""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing

import jax

from ppjax.engine.backend.batches import Runner, join, take
from ppjax.engine.backend.cpu.layout import cpu_tile, padded_width
from ppjax.engine.control.divergence import PROBES
from ppjax.engine.control.refine import MemberGroup, refine
from ppjax.engine.execute import Run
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


def tile_width(
    task: Task, count: int, device: jax.Device | None = None, cards: int | None = None
) -> int:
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


def compute_members(task: Task, runner: Runner, values: Values) -> Results:
    """The results of these members. Under a tolerance they are regrouped after each run."""
    if task.plan.tolerance is None:
        return runner.run(task.compute, values)

    def attempts(groups: Sequence[MemberGroup]) -> Iterator[Run]:
        jobs = (
            (functools.partial(task.attempt, steps=steps, stiff=stiff), take(values, members))
            for steps, stiff, members in groups
        )
        return runner.stream(jobs, tiles_ahead=len(groups))

    count = len(next(iter(values.values())))
    return task.refined_results(refine(task.plan, count, runner.width, runner.lanes, attempts))


def compute_here(task: Task, design: Design, spans: Iterable[Span], width: int) -> Finished:
    """Each span's results, in order. Only a few dozen tiles are ever ahead of the consumer."""
    runner = Runner(width)
    if task.plan.tolerance is None:
        spans, again = itertools.tee(spans)
        jobs = ((task.compute, design.members(*span)) for span in again)
        with closing(runner.stream(jobs, 2 if task.keeps_trajectories else 8)) as finished:
            yield from zip(spans, finished, strict=True)
        return
    numbers = task.numbers_kept + len(PROBES) * state_size(task.model)
    together = min(_NUMBERS_REGROUPED / numbers, _TILES_REGROUPED * width)
    waiting = iter(spans)
    while group := list(_spans_of_at_least(waiting, max(runner.lanes * width, together))):
        results = compute_members(task, runner, join([design.members(*span) for span in group]))
        stop = 0
        for span in group:
            first, stop = stop, stop + span[1] - span[0]
            yield span, take(results, slice(first, stop))


def _spans_of_at_least(spans: Iterator[Span], members: float) -> Iterator[Span]:
    for first, stop in spans:
        yield first, stop
        if (members := members - (stop - first)) <= 0:
            return
