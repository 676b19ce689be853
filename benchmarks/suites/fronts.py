"""Two fields of 128 x 128 cells beside py-pde: one full of life, and one invaded from a corner.

py-pde's solvers are explicit, so they run at their longest stable step and cannot trade accuracy
for more speed. Each of ppjax's settings is held against the fastest of them that is at least as
accurate. Errors are against py-pde's Runge-Kutta at a short step: relative in each cell for the
full field, and as a share of the capacity for the invasion. Both sides may use every core.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, timed
from benchmarks.peers import spatial
from benchmarks.peers.spatial import Field


@dataclass(frozen=True)
class Case:
    name: str
    model: pp.Model
    equations: Mapping[str, str]
    length: float
    end: float
    error: Callable[[Field, Field], float]
    # ppjax's method and step; py-pde's solver, back end and steps per unit of time.
    ours: Sequence[tuple[str, float]]
    theirs: Sequence[tuple[str, str, int]]


def run(quick: bool) -> Iterator[Figure]:
    cells = 8 if quick else 128
    for case in (_resource(cells, 1 if quick else 100), _invasion(cells, 1 if quick else 30)):
        yield from _compared(case, quick)


def _square(length: float, cells: int) -> pp.Space:
    return pp.Space("neumann", x=(length, cells), y=(length, cells))


def _resource(cells: int, end: float) -> Case:
    return Case(
        "resource-diffusion",
        pp.load_model("resource-diffusion").with_settings(space=_square(10.0, cells)),
        spatial.RESOURCE,
        10.0,
        end,
        lambda found, wanted: float(np.abs(found / wanted - 1).max()),
        [("adams", 0.05), ("adams6", 0.16), ("adams6", 0.05)],
        # Stable from 48. Adams-Bashforth needs 140, and is then slower and far less accurate.
        [("runge-kutta", "numba", 50), ("runge-kutta", "jax", 50)],
    )


def _invasion(cells: int, end: float) -> Case:
    model = pp.Model(
        {"u": "u * (1 - u)"},
        {"u": "exp(-(x**2 + y**2) / 10)"},
        space=_square(64.0, cells),
        diffusion={"u": 1.0},
    )
    return Case(
        "invasion",
        model,
        spatial.INVASION,
        64.0,
        end,
        lambda found, wanted: float(np.abs(found - wanted).max()),
        [("adams", 0.05), ("adams6", 0.05)],
        # The fastest mode decays at 33, and the two are stable to 2.78 and 1 over the step.
        [
            ("runge-kutta", "numba", 12),
            ("runge-kutta", "jax", 12),
            ("adams-bashforth", "numba", 34),
        ],
    )


def _compared(case: Case, quick: bool) -> Iterator[Figure]:
    start = np.asarray(case.model.initial_state())
    peer = functools.partial(spatial.compile_field, case.equations, case.length, start)
    wanted = peer(0.01, "runge-kutta", "jax")(case.end)

    def measured(name: str, function: Callable[[], Field], building: float = 0.0) -> Figure:
        timing = timed(function, repeats=1)
        error = case.error(np.asarray(timing.result), wanted)
        compiling = building + timing.compile_seconds
        return Figure(f"{case.name}: {name}", timing.seconds, "s", error, compiling)

    rivals = []
    for solver, backend, rate in case.theirs:
        # Numba takes as long to compile for a tiny field.
        if quick and backend == "numba":
            continue
        built = timed(functools.partial(peer, 1 / rate, solver, backend), repeats=0)
        name = f"py-pde, {solver} on {backend}, step 1/{rate}"
        rivals.append(measured(name, functools.partial(built.result, case.end), built.seconds))
        yield rivals[-1]

    def solved(method: str, step: float) -> Field:
        solution = pp.solve(case.model, end=case.end, step=step, method=method, times=[case.end])
        return np.asarray(solution.ys[0])

    for method, step in case.ours[: 1 if quick else None]:
        ours = measured(f"{method}, step {step:g}", functools.partial(solved, method, step))
        yield ours
        # If none is as accurate, a shorter step would cost py-pde more than the fastest of all.
        matched = [rival for rival in rivals if (rival.error or 0) <= (ours.error or 0)] or rivals
        ratio = min(rival.value for rival in matched) / ours.value
        yield Figure(f"{ours.name}: speed over py-pde", ratio, "x", at_least=1)
