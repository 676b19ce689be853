"""Every method and the variable order on the standard sweep, and order 1 beside Diffrax.

Errors are of the final state, against a step 64 times shorter.
"""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, timed, timed_in_turns
from benchmarks.peers import fractional, ordinary
from benchmarks.workload import Workload, error_of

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
    timing = timed(lambda: fractional.vofd_l1(orders, work.end / work.steps), repeats=1)
    ours, wanted = (pp.solve(model, step=step, times=[work.end]).ys for step in (2**-6, 2**-12))
    yield (peer := work.rate("vofd, one member", timing, error_of(timing.result, wanted), 1))
    yield Figure("the error of l1-2 on that member", error_of(ours, wanted))
    yield Figure("speed over vofd", peer.value / costs["l1-2, variable order"], "x", at_least=30)
    yield from _order_one(work)


def _order_one(work: Workload) -> Iterator[Figure]:
    """Diffrax gets the loosest tolerance, or the fewest fixed steps, that match each error."""
    g1s, model = np.linspace(0, 0.6, work.members), work.model.with_values(eta=1.0)
    plain, some = model.with_settings(operator=pp.Operator()), slice(None, None, work.members // 16)
    wanted = np.asarray(ordinary.diffrax_warming(g1s[some], work.end, None, jnp.array(1e-13)))
    # Under Caputo the order is one number among others, and order 1 still pays for the memory.
    for name, own, settings, target in (
        ("the ordinary derivative", plain, {"step": 2**-6}, 1),
        ("Caputo at order 1", model, {"step": 2**-8}, None),
    ):
        ours = timed(lambda m=own, s=settings: pp.sweep(m, {"g1": g1s}, **s)["final"].values)
        error = error_of(ours.result[some], wanted)
        yield Figure(
            f"{name}, step {settings['step']:g}", ours.seconds, "s", error, ours.compile_seconds
        )

        def matches(*controls: object, error: float = error) -> bool:
            return (
                error_of(ordinary.diffrax_warming(g1s[some], work.end, *controls), wanted) <= error
            )

        ladders = (
            [(None, jnp.array(tolerance)) for tolerance in 10 ** -np.arange(4, 13, 0.25)],
            [(round(work.end * rate), None) for rate in (8, 16, 24, 32, 48, 64)],
        )
        chosen = [next((c for c in ladder if matches(*c)), ladder[-1]) for ladder in ladders]
        timings = [
            timed(lambda c=c: ordinary.diffrax_warming(g1s, work.end, *c), 2) for c in chosen
        ]
        peer = min(timings, key=lambda timing: timing.seconds)
        yield Figure(
            "Diffrax Tsit5 at that error", peer.seconds, "s", error_of(peer.result[some], wanted)
        )
        yield Figure(
            f"{name}: speed over Diffrax", peer.seconds / ours.seconds, "x", at_least=target
        )
