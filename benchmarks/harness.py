"""What the suites share: a measured figure, a timer, and a command's peak memory."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = ""
    # Measured beside the speed, against a reference that the suite's docstring names.
    error: float | None = None
    compile_seconds: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        if self.at_least is None and self.at_most is None:
            return None
        low = self.at_least is None or self.value >= self.at_least
        return bool(low and (self.at_most is None or self.value <= self.at_most))


def field_data() -> Path | None:
    """The folder of third-party field data, which is not part of the project."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PPJAX_FIELD_DATA", beside))
    if not folder.is_dir():
        print("skipped: the field data are absent; set PPJAX_FIELD_DATA", file=sys.stderr)
    return folder if folder.is_dir() else None


@dataclass(frozen=True)
class Timing:
    seconds: float
    # What the first call took beyond that: tracing and compiling.
    compile_seconds: float
    result: Any


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    """The median of `repeats` calls after a first one."""
    return timed_in_turns([function], repeats)[0]


def timed_in_turns(functions: Sequence[Callable[[], Any]], rounds: int = 9) -> list[Timing]:
    """As `timed`, calling each in turn, so that a machine whose speed drifts slows all alike.

    The median favours neither side of a ratio; the best call would favour the shorter one.
    """
    durations: list[list[float]] = [[] for _ in functions]
    results = {}
    for _ in range(rounds + 1):
        for position, function in enumerate(functions):
            begun = time.perf_counter()
            results[position] = jax.block_until_ready(function())
            durations[position].append(time.perf_counter() - begun)
    medians = [statistics.median(own[1:] or own) for own in durations]
    return [
        Timing(median, max(0.0, own[0] - median), result)
        for median, own, result in zip(medians, durations, results.values(), strict=True)
    ]


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_megabytes: float
    output: str


# A child inherits its parent's peak memory, so a small process stands in between.
_MEASURE = """
import resource, subprocess, sys, time
begun = time.perf_counter()
code = subprocess.call(sys.argv[1:])
print(time.perf_counter() - begun, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


def run_python(arguments: Sequence[Any], environment: Mapping[str, str] | None = None) -> Usage:
    """Run `python ARGUMENTS` in an empty folder, by default without ppjax's compile cache."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    variables = {**os.environ, "PPJAX_CACHE": "off", **(environment or {})}
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr[-2000:]}")
    output, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, last.split())
    return Usage(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, output)
