"""Work against precision for every method and peer, on `warming` to t = 20. Also draws it.

Errors are medians over four members, against the trapezoid rule at step 2^-15.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, timed
from benchmarks.peers import fractional, full_sum
from benchmarks.workload import Workload, error_of
from ppjax.plots.style import colour, panels, save

PICTURE = "out/work-precision.png"


def run(quick: bool) -> Iterator[Figure]:
    work, end = Workload(quick), 1.0 if quick else 20.0
    etas, g1s, sample = work.etas, work.g1s, work.sample
    few = {"eta": etas[sample], "g1": g1s[sample]}
    wanted = pp.sweep(work.model, few, paired=True, end=end, step=2**-15, method="trapezoid")[
        "final"
    ].values

    def pycaputo(steps: int) -> Any:
        return [
            fractional.pycaputo_pece(end, steps, *pair)[-1]
            for pair in zip(*few.values(), strict=True)
        ]

    solvers: dict[str, Callable[[int], Any]] = {
        f"ppjax {name}": lambda steps, name=name: work.sweep(end=end, step=end / steps, method=name)
        for name in ("adams", "pece", "trapezoid", "l1", "l1-2")
    }
    solvers["Numba full sum"] = lambda steps: full_sum.with_numba(etas, g1s, end, steps)
    solvers["pycaputo PECE"] = pycaputo
    figure, (axes,) = panels(1, f"warming to t = {end:g}, float64, on a CPU", size=(7.5, 4.6))
    for index, (name, solver) in enumerate(solvers.items()):
        points = []
        for rate in (32,) if quick else (32, 96, 288):
            timing = timed(lambda s=solver, r=rate: s(round(r * end)), int(solver is not pycaputo))
            finals = np.asarray(timing.result)
            error = error_of(finals if solver is pycaputo else finals[sample], wanted)
            points.append((error, timing.seconds / len(finals)))
            yield Figure(f"{name}, step 1/{rate}", 1e6 * points[-1][1], "µs per member", error)
        style = "o-" if name.startswith("ppjax") else "s--"
        axes.loglog(*np.transpose(points), style, color=colour(index), label=name)
    axes.set(xlabel="error of the final state", ylabel="seconds per member")
    figure.legend(loc="outside right center")
    save(figure, PICTURE)
