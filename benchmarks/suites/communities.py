"""Generalised Lotka-Volterra communities: compiling, memory, and a sweep beside Diffrax.

Each solve is the first in a process of its own, under the Caputo operator with its memory, from
reading the file on. It is at order 1, so that SciPy gives its error. The sweep is of one
interaction, under the ordinary derivative. Both sides take the longest step, or the loosest
tolerance, that gives a median error of 1e-6.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ppjax as pp
from benchmarks import community
from benchmarks.harness import Figure, run_python, timed_in_turns
from benchmarks.peers.ordinary import Equations, diffrax_reference, fastest_diffrax
from benchmarks.workload import error_of

_ERROR = 1e-6


def run(quick: bool) -> Iterator[Figure]:
    few, many, most = (3, 10, 20) if quick else (3, 100, 1000)
    compiling, lengths = {}, {}
    cases = [(size, False) for size in (few, many, most)]
    for size, spelled_out in cases + [
        (size, True) for size in ([10, 20] if quick else [10, 20, 40, 100, 200])
    ]:
        with tempfile.TemporaryDirectory() as folder:
            path = community.write(Path(folder), size, spelled_out)
            usage, lengths[size] = run_python([community.__file__, path]), path.stat().st_size
        first, second, error = map(float, usage.output.split())
        compiling[size, spelled_out] = first - second
        name = f"{size} species, {'spelled out' if spelled_out else 'with a matrix'}"
        yield Figure(f"{name}: a solve", second, "CPU s", error, first - second)
        most_memory = 1000 if size <= many else None
        yield Figure(f"{name}: peak memory", usage.peak_megabytes, "MB", at_most=most_memory)
    ratio = compiling[many, False] / compiling[few, False]
    yield Figure(f"compiling {many} species over {few}", ratio, at_most=3)
    sizes = [size for size, spelled_out in compiling if spelled_out]
    per_byte = np.array([compiling[size, True] / lengths[size] for size in sizes])
    growth = (per_byte[1:] / per_byte[:-1]).max()
    yield Figure(
        "spelled out: compiling per byte over the next shorter file's, worst", growth, at_most=1
    )
    yield from _beside_diffrax(many, 32 if quick else 4096)


def _rates(x: Any, entry: Any, shared: Any) -> Any:
    """With one matrix for all members, as a skilled user would write it."""
    rates, matrix = shared
    return x * (rates + (matrix @ x).at[0].add((entry - matrix[0, 1]) * x[1]))


def _beside_diffrax(size: int, members: int) -> Iterator[Figure]:
    (rates, matrix), start = community.numbers(size), np.full(size, community.START)
    entries, some, end = (
        np.linspace(-0.5, 0.5, members),
        slice(None, None, members // 32),
        community.END,
    )
    equations = Equations(_rates, start, (rates, matrix))
    wanted = diffrax_reference(entries[some], end, equations)
    model = pp.Model({"x": "x * (r + A @ x)"}, {"x": start}, {"r": rates, "A": matrix}, end=end)

    def sweep(steps: int, values: np.ndarray = entries) -> np.ndarray:
        return pp.sweep(model, {"A[0,1]": values}, step=end / steps)["final"].values

    steps = next(
        n for n in range(16, 4096, 4) if error_of(sweep(n, entries[some]), wanted) <= _ERROR
    )
    peer = fastest_diffrax(entries, end, some, wanted, _ERROR, equations)
    ours, theirs = timed_in_turns([lambda: sweep(steps), peer], 5)
    for name, timing in ((f"ppjax, rk4 in {steps} steps", ours), ("Diffrax", theirs)):
        yield Figure(
            f"a sweep of {members} members: {name}",
            timing.seconds,
            "s",
            error_of(timing.result[some], wanted),
        )
    yield Figure("speed over Diffrax", theirs.seconds / ours.seconds, at_least=1)
