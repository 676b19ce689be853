"""The standard sweep beside its peers, in nanoseconds per member and step.

Errors are of the final state, against ppjax at a step 64 times shorter. The slowest peers solve a
few members of the sweep, for all its steps.
"""

import functools
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, Timing, run_python, timed, timed_in_turns
from benchmarks.peers import floor, fractional, full_sum
from benchmarks.peers.cores import process_per_core
from benchmarks.workload import Workload, error_of


def run(quick: bool) -> Iterator[Figure]:
    work = Workload(quick)
    wanted, size = work.converged(), (work.end, work.steps)

    def final(eta: jax.Array, g1: jax.Array) -> jax.Array:
        return pp.solve(work.model.with_values(eta=eta, g1=g1), times=[work.end]).ys[0]

    compiled = jax.jit(jax.vmap(final))
    tiles = [min(tile, work.members) for tile in (128, 256, 512)]
    floors = [functools.partial(floor.in_tiles, work.g1s, *size, tile) for tile in tiles]
    swept, mapped, *floored = timed_in_turns(
        [work.sweep, lambda: compiled(work.etas, work.g1s), *floors], rounds=21
    )
    yield (ours := work.rate("ppjax sweep", swept, error_of(swept.result[work.sample], wanted)))

    timing = timed(lambda: full_sum.with_numba(work.etas, work.g1s, *size), repeats=1)
    yield (
        numba := work.rate("Numba full sum", timing, error_of(timing.result[work.sample], wanted))
    )
    etas, g1s = work.etas[work.sample], work.g1s[work.sample]
    with process_per_core() as shared:
        pairs = np.stack([etas, g1s], axis=1)
        shared(fractional.pycaputo_finals, pairs, 1.0, 64)
        timing = timed(
            lambda: np.concatenate(shared(fractional.pycaputo_finals, pairs, *size)), repeats=0
        )
    yield (pece := work.rate("pycaputo PECE", timing, error_of(timing.result, wanted), len(etas)))
    halves = [(np.tile(etas, 2), np.tile(g1s, 2), *size)] * 2
    with ThreadPoolExecutor(2) as pool:
        timing = timed(
            lambda: np.concatenate(
                list(pool.map(lambda own: np.asarray(full_sum.with_vmap(*own)), halves))
            ),
            repeats=1,
        )
    error = error_of(timing.result[: len(etas)], wanted)
    yield work.rate("vmapped full sum", timing, error, 4 * len(etas))
    yield (least := work.rate("memoryless floor", min(floored, key=lambda t: t.seconds)))
    yield Figure("speed over Numba", numba.value / ours.value, "x", at_least=30)
    yield Figure("speed over pycaputo", pece.value / ours.value, "x", at_least=10_000)
    yield Figure(
        "error over the best peer's", ours.error / min(numba.error, pece.error), "x", at_most=1.001
    )
    yield Figure("cost over the floor", ours.value / least.value, "x", at_most=6)
    yield Figure("a user's vmap over sweep", mapped.seconds / swept.seconds, "x", at_most=1.5)
    longer = work.rate("", timed(lambda: work.sweep(end=10 * work.end), repeats=1))
    yield Figure(
        "cost per step at ten times the steps", longer.value / 10 / ours.value, "x", at_most=1.5
    )
    yield from _one_trajectory(work, 1000 if quick else 10**6)
    yield from _command(work)


def _one_trajectory(work: Workload, steps: int) -> Iterator[Figure]:
    def figure(name: str, timing: Timing) -> Figure:
        return Figure(name, 1e9 * timing.seconds / steps, "ns", None, timing.compile_seconds)

    end = steps / 64
    yield (
        ours := figure(
            f"one trajectory of {steps:,} steps", timed(lambda: pp.solve(work.model, end=end).ys)
        )
    )
    yield (
        least := figure(
            "its memoryless loop", timed(lambda: floor.heun(np.float64(0.5), end, steps))
        )
    )
    yield Figure("one trajectory over that loop", ours.value / least.value, "x", at_most=20)


def _command(work: Workload) -> Iterator[Figure]:
    command = work.command("--no-check")
    with tempfile.TemporaryDirectory() as cache:
        first, second = (run_python(command, {"PPJAX_CACHE": cache}) for _ in range(2))
    yield Figure("the whole command", first.seconds, "s")
    yield Figure("the same again, from the cache", second.seconds, "s")
    yield Figure("its peak memory", first.peak_megabytes, "MB", at_most=1000)
    yield Figure("ppjax --help", run_python(["-m", "ppjax", "--help"]).seconds, "s")
