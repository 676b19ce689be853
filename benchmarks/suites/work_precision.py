"""Work against precision for the methods and two peers, on `warming` to t = 20. Also draws it.

Errors are medians over four members, against `adams6` at step 2^-9 with the finest kernel. The
peers run on every core, and solve fewer members where they are slow.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Figure, timed
from benchmarks.peers import fractional, full_sum
from benchmarks.peers.cores import process_per_core
from benchmarks.workload import Workload, error_of
from ppjax.plots.style import line, panels, save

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
    wanted, pairs = work.reference(end)[sample], np.stack([work.etas, work.g1s], axis=1)

    def ours(method: str, rate: float) -> np.ndarray:
        return work.sweep(end=end, step=1 / rate, method=method)

    def pycaputo(rate: float) -> np.ndarray:
        return np.concatenate(
            shared(fractional.pycaputo_finals, pairs[sample], end, round(rate * end))
        )

    curves: dict[str, tuple[Callable[[Any], np.ndarray], tuple]] = {
        f"ppjax {name}": (functools.partial(ours, name), rates) for name, rates in _SETTINGS.items()
    }
    curves["ppjax rtol"] = (lambda rtol: work.sweep(end=end, rtol=rtol), _TOLERANCES)
    curves["Numba full sum"] = (
        lambda rate: full_sum.with_numba(*pairs.T, end, round(rate * end)),
        _LOW_ORDER,
    )
    curves["pycaputo PECE"] = (pycaputo, _LOW_ORDER)
    figure, (axes,) = panels(1, f"warming to t = {end:g}, float64, on a CPU", size=(7.5, 4.6))
    with process_per_core() as shared:
        pycaputo(32)
        for index, (name, (solver, settings)) in enumerate(curves.items()):
            points = []
            for setting in settings[:1] if quick else settings:
                timing = timed(functools.partial(solver, setting), int(solver is not pycaputo))
                finals = np.asarray(timing.result)
                error = error_of(finals if solver is pycaputo else finals[sample], wanted)
                points.append((error, timing.seconds / len(finals)))
                yield Figure(f"{name}, {setting:g}", 1e6 * points[-1][1], "µs per member", error)
            marker = "o" if name.startswith("ppjax") else "s"
            axes.loglog(*np.transpose(points), marker=marker, label=name, **line(index))
    axes.set(xlabel="error of the final state", ylabel="seconds per member")
    figure.legend(loc="outside right center")
    save(figure, PICTURE)
