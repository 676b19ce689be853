"""Every method and the variable order on the standard sweep, and order 1 beside Diffrax.

Errors are of the final state, against a step 64 times shorter.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, timed
from benchmarks.peers import fractional, ordinary
from benchmarks.workload import Workload, error_of

_ORDER = "eta * (0.95 + 0.05 * sin(t))"


def run(quick: bool) -> Iterator[Figure]:
    work = Workload(quick)
    wanted, constant = work.converged(), {}
    for method in ("adams", "pece", "trapezoid", "l1", "l1-2"):
        yield constant.setdefault(method, work.swept(method, wanted, method=method))
    for method in ("trapezoid", "l1", "l1-2"):
        yield Figure(
            f"{method} over the default",
            constant[method].value / constant["adams"].value,
            "x",
            at_most=4,
        )
    varying = {}
    for form, methods in {"integral": ("adams", "trapezoid"), "derivative": ("l1", "l1-2")}.items():
        model = work.model.with_settings(operator=pp.Operator("caputo", _ORDER, form))
        wanted = work.converged(model)
        for method in methods:
            name = f"{method}, variable order"
            yield varying.setdefault(method, work.swept(name, wanted, model, method=method))
            ratio = varying[method].value / constant[method].value
            yield Figure(f"{name} over constant", ratio, "x", at_most=2)

    orders = 0.9 * (0.95 + 0.05 * np.sin(np.linspace(0, work.end, work.steps + 1)))
    timing = timed(lambda: fractional.vofd_l1(orders, work.end / work.steps), repeats=1)
    ours, wanted = (pp.solve(model, step=step, times=[work.end]).ys for step in (2**-6, 2**-12))
    yield (peer := work.rate("vofd, one member", timing, error_of(timing.result, wanted), 1))
    yield Figure("the error of l1-2 on that member", error_of(ours, wanted))
    yield Figure("speed over vofd", peer.value / varying["l1-2"].value, "x", at_least=30)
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
