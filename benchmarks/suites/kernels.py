"""The cost of a step with each kind of past, beside a Caputo step, on the standard sweep.

All run by `adams`. The averages and delays are of the prey's crowding, under the Caputo operator
unless the ordinary derivative is named. Errors are against a step 64 times shorter.
"""

from collections.abc import Iterator

import ppjax as pp
from benchmarks.harness import Figure, timed_in_turns
from benchmarks.workload import Workload, error_of
from ppjax.model.model import internals


def models(caputo: pp.Model) -> dict[str, pp.Model]:
    equations = internals(caputo).arguments()["equations"]

    def crowded_by(past: str, **settings: object) -> pp.Model:
        prey = equations["prey"].replace("prey / k", f"{past} / k")
        return caputo.with_settings(equations=equations | {"prey": prey}, **settings)

    def several(*lower: float) -> pp.Model:
        terms = [
            {"order": "eta"},
            *({"order": order, "weight": 0.1 / len(lower)} for order in lower),
        ]
        return caputo.with_settings(operator=pp.Operator(terms=terms))

    wide = pp.Operator(terms=[{"order": "eta + 0.6", "weight": 0.05}, {"order": "eta - 0.5"}])
    return {
        "tempering": caputo.with_settings(operator=pp.Operator("caputo", "eta", tempering=0.1)),
        "two orders": several(0.4),
        "twenty orders": several(*(k / 25 for k in range(1, 20))),
        "orders that span more than 1": caputo.with_settings(operator=wide),
        **{
            f"an average of shape {k}": crowded_by(f"past(prey, 0.2, {k})")
            for k in (1.5, 4, 16, 64)
        },
        "an average of shape 4, ordinary": crowded_by("past(prey, 0.2, 4)", operator=None),
        "a constant delay": crowded_by("prey(t - 0.2)"),
        "a delay that depends on a state": crowded_by("prey(t - 0.2 / (1 + prey))"),
    }


def run(quick: bool) -> Iterator[Figure]:
    work = Workload(quick)
    for name, model in models(work.model).items():
        plain, timing = timed_in_turns([work.sweep, lambda own=model: work.sweep(own)], 5)
        error = error_of(timing.result[work.sample], work.converged(model))
        ratio, most = timing.seconds / plain.seconds, None if "delay" in name else 2
        yield Figure(name, ratio, "Caputo steps", error, timing.compile_seconds, at_most=most)
