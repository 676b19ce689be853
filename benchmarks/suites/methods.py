"""Every method and the variable order on the standard sweep, and `rk4` beside Diffrax.

Errors are of the final state, against a step 64 times shorter.
"""

import functools
from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, timed, timed_in_turns
from benchmarks.peers import fractional, ordinary
from benchmarks.peers.cores import process_per_core
from benchmarks.workload import Workload, error_of
from ppjax.engine.backend.members import usable_cores

_ORDER = "eta * (0.95 + 0.05 * sin(t))"
_IMPLICIT = ("trapezoid", "l1", "l1-2")
_METHODS_BY_FORM = {"integral": ("adams", "trapezoid"), "derivative": ("l1", "l1-2")}


def run(quick: bool) -> Iterator[Figure]:
    work = Workload(quick)
    varying = {
        form: work.model.with_settings(operator=pp.Operator("caputo", _ORDER, form))
        for form in _METHODS_BY_FORM
    }
    runs = {method: (work.model, method) for method in ("adams", "pece", *_IMPLICIT)}
    for form, methods in _METHODS_BY_FORM.items():
        runs |= {f"{method}, variable order": (varying[form], method) for method in methods}
    sweeps = [
        functools.partial(work.sweep, model, method=method) for model, method in runs.values()
    ]
    converged = {id(model): work.converged(model) for model in (work.model, *varying.values())}
    costs = {}
    for name, timing in zip(runs, timed_in_turns(sweeps), strict=True):
        error = error_of(timing.result[work.sample], converged[id(runs[name][0])])
        yield (figure := work.rate(name, timing, error))
        costs[name] = figure.value
    for method in _IMPLICIT:
        yield Figure(f"{method} over the default", costs[method] / costs["adams"], "x", at_most=4)
    for name, (model, method) in runs.items():
        if model is not work.model:
            yield Figure(f"{name} over constant", costs[name] / costs[method], "x", at_most=2)

    model = varying["derivative"]
    orders = 0.9 * (0.95 + 0.05 * np.sin(np.linspace(0, work.end, work.steps + 1)))
    with process_per_core() as shared:
        copies = np.tile(orders, (usable_cores(), 1))
        timing = timed(
            lambda: shared(fractional.vofd_l1, copies, work.end / work.steps)[0], repeats=1
        )
    ours, wanted = (pp.solve(model, step=step, times=[work.end]).ys for step in (2**-6, 2**-12))
    yield (
        peer := work.rate(
            "vofd, a member on each core", timing, error_of(timing.result, wanted), len(copies)
        )
    )
    yield Figure("the error of l1-2 on that member", error_of(ours, wanted))
    yield Figure("speed over vofd", peer.value / costs["l1-2, variable order"], "x", at_least=30)
    yield from _order_one(work)


def _order_one(work: Workload) -> Iterator[Figure]:
    g1s, model = np.linspace(0, 0.6, work.members), work.model.with_settings(operator=pp.Operator())
    some = slice(None, None, work.members // 16)
    wanted = ordinary.diffrax_reference(g1s[some], work.end)

    def ours() -> np.ndarray:
        return pp.sweep(model, {"g1": g1s})["final"].values

    peer = ordinary.fastest_diffrax(g1s, work.end, some, wanted, error_of(ours()[some], wanted))
    mine, theirs = timed_in_turns([ours, peer], 3)
    for name, timing in (("the ordinary derivative", mine), ("Diffrax at that error", theirs)):
        yield Figure(name, timing.seconds, "s", error_of(timing.result[some], wanted))
    yield Figure("speed over Diffrax", theirs.seconds / mine.seconds, "x", at_least=1)
