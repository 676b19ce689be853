"""Delays beside JiTCDDE, the long Caputo-Fabrizio runs, and peak memory.

The peer gets the cheapest setting that matches ppjax's error. Errors are relative: against
JiTCDDE at tolerance 1e-12, and against half the step.
"""

from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, run_python, timed
from benchmarks.peers import delayed
from benchmarks.peers.cores import process_per_core


def run(quick: bool) -> Iterator[Figure]:
    yield from _delays(16 if quick else 4096)
    yield from _immigration(1 if quick else 5000)
    for name, vary, end in (
        ("allee", "tau1=0.1:2:512", 100),
        ("warming", "eta=0.8:1:512", 100),
        ("resource-diffusion", "f=1,2", 100),
    ):
        command = ["-m", "ppjax", "sweep", name, "--vary", vary, "--no-check", "--end"]
        short, long = (run_python([*command, e * (0.01 if quick else 1)]) for e in (end, 10 * end))
        ratio = long.peak_megabytes / short.peak_megabytes
        yield Figure(f"{name}: peak memory at ten times the steps", ratio, "x", at_most=1.1)


def _relative(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.abs(np.asarray(found) / wanted - 1).max())


def _delays(count: int) -> Iterator[Figure]:
    model = pp.load_model("allee").with_values(P=0.3, Q=0.4, R=0.5)
    lags, some = np.linspace(0.1, delayed.LONGEST_DELAY, count), slice(None, None, count // 16)
    start = (0.3, 0.4, 0.5)
    wanted = delayed.allee_finals(lags[some], start, 1e-12)
    ours = timed(lambda: pp.sweep(model, {"tau1": lags}, step=0.1)["final"].values)
    error = _relative(ours.result[some], wanted)
    yield Figure(
        f"allee, {count:,} delays, step 0.1",
        1e6 * ours.seconds / count,
        "µs per member",
        error,
        ours.compile_seconds,
    )
    for tolerance in 10 ** -np.arange(2, 12, 0.25):
        if _relative(delayed.allee_finals(lags[some], start, tolerance), wanted) <= error:
            break
    with process_per_core() as shared:
        theirs = timed(lambda: np.concatenate(shared(delayed.allee_finals, lags, start, tolerance)))
    yield Figure(
        "JiTCDDE",
        1e6 * theirs.seconds / count,
        "µs per member",
        _relative(theirs.result[some], wanted),
    )
    yield Figure("speed over JiTCDDE", theirs.seconds / ours.seconds, "x", at_least=20)


def _immigration(end: float) -> Iterator[Figure]:
    model = pp.load_model("immigration").with_settings(end=end)
    vary = {
        "x": np.repeat([0, 0.01, 0], 3),
        "z": np.repeat([0, 0, 0.01], 3),
        "kappa1": [0.6, 0.8, 1] * 3,
    }
    settings = {"paired": True, "times": [end / 25]}
    wanted = pp.sweep(model, vary, end=end / 25, step=0.001, **settings)["trajectory"].values
    for method in ("trapezoid", "adams-bashforth"):
        timing = timed(lambda m=method: pp.sweep(model, vary, method=m, **settings), repeats=1)
        error = _relative(timing.result["trajectory"], wanted)
        name = f"nine immigration runs of {100 * end:,} steps, {method} (error at t = {end / 25:g})"
        yield Figure(name, timing.seconds, "s", error, timing.compile_seconds)
