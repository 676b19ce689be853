"""What XLA compiles for an A100, with no card: counts, and not timings.

Each program is `jit(vmap(solve))` of 131,072 members in float64 that keeps the end only. A wait is
a branch, or a test of a loop of unknown length. Spans that a member's failure repeats are left out,
and registers are those of the time loop's kernels.
It needs the `cuda` or `cuda13` extra, and JAX_PLATFORMS=cpu.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import ppjax as pp
from benchmarks import census
from benchmarks.harness import Figure
from ppjax.engine.setup.planning import make_plan

MEMBERS = 2**17
# The steps that the one run under a tolerance is counted at.
_SEARCHED_STEPS = 6400


class Case(NamedTuple):
    model: str
    varied: str
    settings: dict[str, Any]
    most_operations: float | None = None
    most_bytes: float | None = None
    gradient: bool = False


CASES = {
    "warming": Case("warming", "eta", {}, 1, 300),
    "warming by adams6": Case("warming", "eta", {"method": "adams6"}, 1, 300),
    "its gradient in eta": Case("warming", "eta", {}, 5, 2000, gradient=True),
    "warming by trapezoid": Case("warming", "eta", {"method": "trapezoid"}, 6, 1500),
    "drought": Case("drought", "A", {}, 8, 2500),
    "immigration": Case("immigration", "kappa1", {}),
    "warming with noise": Case("warming", "eta", {"process_noise": {"prey": "0.02 * prey"}}),
    "lotka-volterra under a tolerance": Case(
        "lotka-volterra", "eta", {"rtol": 1e-6, "method": "adams6"}
    ),
}


def run(quick: bool) -> Iterator[Figure]:
    if not census.has_compiler():
        print("skipped: XLA's GPU compiler is absent; install the cuda extra", file=sys.stderr)
        return
    for name, case in list(CASES.items())[: 1 if quick else None]:
        begun = time.process_time()
        counted, steps, kernels = _counts(case)
        seconds = time.process_time() - begun
        if "rtol" not in case.settings:
            operations, moved = counted.operations / steps, counted.bytes_moved / steps / MEMBERS
            yield Figure(f"{name}: operations a step", operations, at_most=case.most_operations)
            yield Figure(f"{name}: bytes a member and step", moved, at_most=case.most_bytes)
        yield Figure(f"{name}: waits in 64 steps", 64 * counted.waits / steps, at_most=1)
        yield Figure(f"{name}: most registers", max(kernel.registers for kernel in kernels))
        spills = sum(kernel.spilled_bytes > 0 for kernel in kernels)
        yield Figure(f"{name}: kernels that spill", spills, compile_seconds=seconds, at_most=0)


def _counts(case: Case) -> tuple[census.Census, int, list[census.Kernel]]:
    model = pp.load_model(case.model).with_settings(**case.settings)
    plan = make_plan(model)

    def final(value: jax.Array) -> jax.Array:
        return pp.solve(model.with_values(**{case.varied: value}), times=[plan.grid.end]).ys[0, 0]

    function = jax.vmap(jax.grad(final) if case.gradient else final)
    text, kernels = census.compiled_for_a100(function, np.zeros(MEMBERS))
    if plan.tolerance is None:
        counted, steps = census.census(text, lambda _: plan.steps), plan.steps
    else:
        # One pass of the search, and then the accepted run: two runs, in pairs of stretches.
        pairs = _SEARCHED_STEPS / 128
        counted, steps = (
            census.census(text, lambda nested: 1 if nested else pairs),
            2 * _SEARCHED_STEPS,
        )
    # Those that set a run up are launched once, and do not matter.
    repeated = {
        each.name.replace(".", "_")
        for times, each in census.launches(text, lambda _: 2)
        if times > 2
    }
    return counted, steps, [kernel for kernel in kernels if kernel.name in repeated]
