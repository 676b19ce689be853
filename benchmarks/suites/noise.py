"""Process noise and the largest Lyapunov exponent on the standard sweep.

Every state has noise in proportion to itself, and every member a path of its own. Beside Diffrax,
the error is that of the replicates' mean log state at t = 5, against a step 16 times shorter.
"""

from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, run_python, timed_in_turns
from benchmarks.peers.stochastic import euler_maruyama
from benchmarks.workload import Workload

_SIGMA, _G1, _COMPARED_AT = 0.02, 0.3, 5.0
_POOLED = """
import sys, ppjax as pp
model = pp.load_model("warming").with_settings(process_noise={"prey": "0.02 * prey"})
end, replicates = float(sys.argv[1]), int(sys.argv[2])
pp.sweep(model, end=end, replicates=replicates, pool=True, lyapunov=True)
"""


def run(quick: bool) -> Iterator[Figure]:
    work = Workload(quick)
    noisy = work.model.with_settings(
        process_noise={s: f"{_SIGMA} * {s}" for s in work.model.states}
    )
    plain, shaken, tracked = timed_in_turns(
        [
            work.sweep,
            lambda: pp.sweep(noisy, {"eta": work.axes["eta"]}, replicates=len(work.axes["g1"])),
            lambda: work.sweep(lyapunov=True, transient=0),
        ],
        5,
    )
    yield work.rate("a plain step", plain)
    yield work.rate("a noisy step", shaken)
    yield Figure("noisy over plain", shaken.seconds / plain.seconds, "x", at_most=3)
    yield work.rate("a sweep with the largest exponent", tracked)
    yield Figure("that, in plain sweeps", tracked.seconds / plain.seconds, "x", at_most=4)

    ordinary = noisy.with_settings(operator=pp.Operator()).with_values(g1=_G1)

    def ours(end: float = work.end, step: float = 2**-6) -> np.ndarray:
        return pp.sweep(ordinary, replicates=work.members, end=end, step=step)["final"].values

    peer = euler_maruyama(work.members, _G1, _SIGMA, work.end, work.steps)
    mine, theirs = timed_in_turns([ours, peer], 3)
    early = (ours(_COMPARED_AT), euler_maruyama(work.members, _G1, _SIGMA, _COMPARED_AT, 320)())
    wanted = np.log(ours(_COMPARED_AT, 2**-10)).mean(axis=0)
    errors = [float(np.abs(np.log(ys).mean(axis=0) - wanted).max()) for ys in early]
    yield work.rate("at order 1", mine, errors[0])
    yield work.rate("Diffrax's Euler-Maruyama at the same step", theirs, errors[1])
    yield Figure("speed over Diffrax", theirs.seconds / mine.seconds, "x", at_least=2)

    end, count = (1, 100) if quick else (20, 20_000)
    first = run_python(["-c", _POOLED, end, count]).peak_megabytes
    yield Figure(f"peak memory of {count:,} pooled replicates with exponents", first, "MB")
    for name, sizes in (("steps", (10 * end, count)), ("replicates", (end, 10 * count))):
        peak = run_python(["-c", _POOLED, *sizes]).peak_megabytes
        yield Figure(f"at ten times the {name}", peak / first, "x", at_most=1.1)
