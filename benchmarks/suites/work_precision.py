"""Work against precision for the methods and a peer, on `warming` to t = 20. Also draws it.

Errors are medians over four members, against `adams6` at step 2^-9 with the finest kernel. Each
time is of one call after a first.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Figure, timed
from benchmarks.peers import full_sum
from benchmarks.workload import Workload, error_of
from ppjax.files import write_figure
from ppjax.plots.style import line, panels

PICTURE = "out/work-precision.png"
# Steps to a unit of time, or tolerances.
_LOW_ORDER = (56, 128, 384)
_SETTINGS = {
    "adams": _LOW_ORDER,
    "pece": _LOW_ORDER,
    "trapezoid": _LOW_ORDER,
    "l1-2": _LOW_ORDER,
    "stiff4": (56, 128, 384),
    "adams6": (26, 36, 50, 72, 128, 420),
}
_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)


def run(quick: bool) -> Iterator[Figure]:
    work, end = Workload(quick), 1.0 if quick else 20.0
    sample = work.sample
    wanted = work.reference(end)[sample]

    def ours(method: str, rate: float) -> np.ndarray:
        return work.sweep(end=end, step=1 / rate, method=method)

    def numba(rate: float) -> np.ndarray:
        return full_sum.with_numba(work.etas, work.g1s, end, round(rate * end))

    curves: dict[str, tuple[Callable[[Any], np.ndarray], tuple]] = {
        f"ppjax {name}": (functools.partial(ours, name), rates) for name, rates in _SETTINGS.items()
    }
    curves["ppjax rtol"] = (lambda rtol: work.sweep(end=end, rtol=rtol), _TOLERANCES)
    curves["Numba full sum"] = (numba, _LOW_ORDER[:2])
    points: dict[str, list[tuple[float, float]]] = {}
    for name, (solver, settings) in curves.items():
        for setting in settings[:1] if quick else settings:
            timing = timed(functools.partial(solver, setting), 1)
            error, seconds = error_of(timing.result[sample], wanted), timing.seconds / work.members
            points.setdefault(name, []).append((error, seconds))
            yield Figure(f"{name}, {setting:g}", 1e6 * seconds, "µs per member", error)
    draw(points, end)


def draw(points: dict[str, list[tuple[float, float]]], end: float) -> None:
    figure, (axes,) = panels(1, f"warming to t = {end:g}, float64, on a CPU", size=(7.5, 4.6))
    for index, (name, own) in enumerate(points.items()):
        marker = "o" if name.startswith("ppjax") else "s"
        axes.loglog(*np.transpose(own), marker=marker, label=name, **line(index))
    axes.set(xlabel="error of the final state", ylabel="seconds per member")
    figure.legend(loc="outside right center")
    write_figure(PICTURE, figure)
