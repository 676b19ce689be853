"""What accuracy costs on the standard sweep.

Errors are of the final state, over all members, against `adams6` at eight times the steps with the
finest kernel. That method is held to independent solutions by the tests.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, Timing, run_python, timed, timed_in_turns
from benchmarks.peers import ordinary
from benchmarks.workload import Workload, error_of

_WANTED = 1e-6


def run(quick: bool) -> Iterator[Figure]:
    work = Workload(quick)
    exact = work.reference()

    def figures(name: str, timing: Timing) -> Iterator[Figure]:
        errors = np.abs(timing.result - exact).max(axis=1)
        yield Figure(
            name, timing.seconds, "s", error_of(timing.result, exact), timing.compile_seconds
        )
        yield Figure("its largest error", float(np.nanmax(errors)))
        if failed := int(np.isnan(errors).sum()):
            yield Figure("its members that blew up", failed)

    runs = {
        "adams": {"method": "adams"},
        "adams6": {"method": "adams6"},
        "rtol 1e-6": {"rtol": _WANTED},
    }
    timings = timed_in_turns([functools.partial(work.sweep, **own) for own in runs.values()], 5)
    for name, timing in zip(runs, timings, strict=True):
        yield from figures(name, timing)
    second, sixth, controlled = timings
    yield Figure("adams6: median error", error_of(sixth.result, exact), at_most=1e-7)
    yield Figure("adams6 over adams", sixth.seconds / second.seconds, "x", at_most=1.5)
    yield Figure("rtol 1e-6 over adams", controlled.seconds / second.seconds, "x", at_most=4)

    matched = {}
    for method, order in (("adams6", 6), ("adams", 2)):
        steps = _steps_for(work, exact, method, order)
        while (
            order > 2
            and error_of(work.sweep(method=method, step=work.end / steps), exact) > _WANTED
        ):
            steps = round(1.02 * steps)
        sweep = functools.partial(work.sweep, method=method, step=work.end / steps)
        # The long run takes a minute, and finding its steps has compiled it.
        matched[method] = timed(sweep, repeats=5 if order > 2 else 0)
        yield from figures(f"{method} at {steps:,} steps", matched[method])
    ratio = matched["adams"].seconds / matched["adams6"].seconds
    yield Figure("at a median error of 1e-6, adams6's speed over adams", ratio, "x", at_least=60)
    yield from _order_one(work)
    yield from _command(work)


def _command(work: Workload) -> Iterator[Figure]:
    fixed, asked = (run_python(work.command(flag)) for flag in ("--no-check", f"--rtol={_WANTED}"))
    yield Figure("the whole command at the fixed step, unchecked", fixed.seconds, "s")
    yield Figure("the whole command with --rtol 1e-6", asked.seconds, "s")
    yield Figure("the second over the first", asked.seconds / fixed.seconds, "x", at_most=2)


def _steps_for(work: Workload, exact: np.ndarray, method: str, order: int) -> int:
    """For a median error just under the one wanted, found on two tiles' worth of members."""
    some = np.random.default_rng(0).permutation(work.members)[:416]
    vary, steps = {"eta": work.etas[some], "g1": work.g1s[some]}, work.steps
    for _ in range(3):
        result = pp.sweep(work.model, vary, paired=True, method=method, step=work.end / steps)
        error = error_of(result["final"].values, exact[some])
        steps = math.ceil(steps * (error / (0.9 * _WANTED)) ** (1 / order))
    return steps


def _order_one(work: Workload) -> Iterator[Figure]:
    """Each side gets the cheapest setting that brings its median error to 1e-6."""
    g1s, model = np.linspace(0, 0.6, work.members), work.model.with_values(eta=1.0)
    some = slice(None, None, work.members // 16)
    wanted = ordinary.diffrax_reference(g1s[some], work.end)

    def ours(steps: int) -> np.ndarray:
        return pp.sweep(model, {"g1": g1s}, method="adams6", step=work.end / steps)["final"].values

    ladder = [round(work.steps * 1.1**k) for k in range(12)]
    steps = next((n for n in ladder if error_of(ours(n)[some], wanted) <= _WANTED), ladder[-1])
    peer = ordinary.fastest_diffrax(g1s, work.end, some, wanted, _WANTED)
    mine, theirs = timed_in_turns([lambda: ours(steps), peer], 3)
    for name, timing in ((f"Caputo at order 1, {steps:,} steps", mine), ("Diffrax", theirs)):
        yield Figure(name, timing.seconds, "s", error_of(timing.result[some], wanted))
    yield Figure(
        "Caputo at order 1: speed over Diffrax", theirs.seconds / mine.seconds, "x", at_least=1
    )
