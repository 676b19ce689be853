"""Work that uses only public names, so that this checkout and a release can both do it.

`python side_by_side.py results FILE [WORD]` saves the numbers of each case whose name has WORD.
`python side_by_side.py time NAME` prints the seconds of a first call, and of a later one.
"""

import functools
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ppjax as pp

CATALOGUE = ("drought", "warming", "immigration", "resource", "resource-diffusion", "allee")
CATALOGUE += ("lotka-volterra", "hastings-powell")
CAPUTO, SEASONAL = pp.Operator("caputo", "a"), "a - 0.1 * sin(t)^2"
TEMPERED = pp.Operator("caputo", "a", tempering=0.5)
TERMS = pp.Operator(terms=[{"order": "a"}, {"order": 0.4, "weight": 0.5}])
FED_BACK = pp.Operator(terms=[{"order": 1.8}, {"order": "a / 2"}])
INTEGRAL_FORM = pp.Operator("caputo", SEASONAL, form="integral")
HARVEST = "n * (r - n) - where(n > 0.6, 0.1, 0) - where(mod(t, 2) < 0.7, 0.05, 0)"
CULL = pp.Pulse(at=1.03, every=1.5, change={"n": "-0.3 * n"})
LINE = {"space": pp.Space("neumann", x=(1, 12)), "diffusion": {"n": "0.01 * r"}}
PLANE = {"space": pp.Space("periodic", x=(1, 6), y=(1, 6)), "diffusion": {"n": 0.02}}
BUMP = "0.2 + 0.1 * cos(2 * pi * x)"
NOISE = {"process_noise": {"n": "0.1 * n"}}


def model(rate: str = "n * (r - n)", start: Any = 0.2, **settings: Any) -> pp.Model:
    settings = {"operator": CAPUTO, "end": 5, "step": 0.02} | settings
    return pp.Model({"n": rate}, {"n": start}, {"r": 1.0, "a": 0.85}, **settings)


def community(**settings: Any) -> pp.Model:
    matrix = np.eye(9) + 0.05 * np.random.default_rng(0).normal(size=(9, 9))
    numbers = {"r": 1.0, "a": 0.85, "A": matrix}
    settings = {"operator": CAPUTO, "end": 5, "step": 0.02} | settings
    return pp.Model({"x": "x * (r - A @ x(t - 0.3))"}, {"x": [0.2] * 9}, numbers, **settings)


FEATURES: dict[str, Callable[[], pp.Model]] = {
    **{
        method: functools.partial(model, method=method)
        for method in ("adams", "pece", "trapezoid", "l1", "l1-2", "adams6", "stiff4", "bdf5")
    },
    "rk4 with a delay": lambda: model("n * (r - n(t - 0.7))", operator=None),
    "a slope": lambda: model(operator=pp.Operator("caputo", "2 * a"), slopes={"n": 0.1}),
    "caputo-fabrizio": lambda: model(operator=pp.Operator("caputo-fabrizio", "a")),
    "atangana-baleanu": lambda: model(operator=pp.Operator("atangana-baleanu", "a")),
    "fractal": lambda: model(operator=pp.Operator("caputo", "a", fractal=0.9)),
    "derivative form": lambda: model(operator=pp.Operator("caputo", SEASONAL)),
    "integral form": lambda: model(operator=INTEGRAL_FORM, method="moulton6"),
    "tempering": lambda: model(operator=TEMPERED),
    "terms": lambda: model(operator=TERMS, method="adams6"),
    "feedback": lambda: model(operator=FED_BACK, slopes={"n": 0.1}),
    "history": lambda: model("n * (r - n(t - 0.7))", history={"n": "0.2 + t / 9"}, method="adams6"),
    "varying delay": lambda: model("n * (r - n(t - 0.5 - n))"),
    "average": lambda: model("n * (r - past(n, 1, 6))", history={"n": "0.2 * exp(t)"}),
    "every past": lambda: model(
        "n * (r - past(n, 1, 2) - n(t - 0.3) + n(t - 0.5 - n))", operator=None, method="adams6"
    ),
    "community": community,
    "line": lambda: model(start=BUMP, method="adams6", **LINE),
    "plane": lambda: model(start=BUMP, method="trapezoid", **PLANE),
    "events, ordinary": lambda: model(HARVEST, operator=None, pulses=CULL),
    "events, running sum": lambda: model(HARVEST, operator=None, pulses=CULL, method="adams"),
    "events, caputo": lambda: model(HARVEST, pulses=CULL),
    "events, graded": lambda: model(HARVEST, pulses=CULL, method="stiff4"),
    "events, derivative form": lambda: model(HARVEST, operator=pp.Operator("caputo", SEASONAL)),
    "events, integral form": lambda: model(HARVEST, operator=INTEGRAL_FORM, pulses=CULL),
    "events, instant part": lambda: model(HARVEST, operator=pp.Operator("atangana-baleanu", "a")),
    "events, space": lambda: model(HARVEST, BUMP, pulses=CULL, **LINE),
    "events, delay": lambda: model("n * (r - n(t - 0.7))", pulses=CULL, method="pece"),
    "noise, ordinary": lambda: model(operator=None, **NOISE),
    "noise, caputo": lambda: model("n * (r - n(t - 0.7))", pulses=CULL, **NOISE),
    "noise, community": lambda: community(process_noise={"x": "0.1 * x"}),
}
DIFFERENTIATED = ("adams", "adams6", "feedback", "every past", "line", "events, caputo")
SWEPT = ("adams", "adams6", "l1-2", "average", "events, graded", "noise, ordinary")
REFINED = ("tempering", "rk4 with a delay")
FOLLOWED = ("adams", "adams6", "rk4 with a delay", "noise, ordinary")
RATES = np.linspace(0.8, 1.2, 40)


def solved(own: pp.Model, **settings: Any) -> list[Any]:
    solution = pp.solve(own, **settings)
    return [solution.ys, solution.status]


def gradients(own: pp.Model) -> list[Any]:
    def end(r: Any, a: Any) -> Any:
        return pp.solve(own.with_values(r=r, a=a), times=[2.5, 5]).ys.sum()

    return list(jax.jit(jax.vmap(jax.grad(end, (0, 1))))(RATES, RATES * 0.7))


def swept(own: pp.Model, **settings: Any) -> list[Any]:
    return [x.values for x in pp.sweep(own, {"r": RATES}, **settings).data_vars.values()]


def cases() -> dict[str, Callable[[], list[Any]]]:
    uses: list[tuple[str, Any, Callable[[pp.Model], list[Any]]]] = [
        ("solve", FEATURES, solved),
        ("gradient", (*DIFFERENTIATED, "noise, caputo"), gradients),
        ("sweep", SWEPT, swept),
        ("tolerance", REFINED, functools.partial(swept, rtol=1e-4)),
        ("exponents", FOLLOWED, lambda own: [pp.lyapunov(own, end=40).exponents]),
    ]
    found = {f"catalogue: {k}": lambda k=k: solved(pp.load_model(k), end=10) for k in CATALOGUE}
    for use, names, compute in uses:
        found |= {f"{use}: {k}": lambda k=k, compute=compute: compute(FEATURES[k]()) for k in names}
    return found


def standard_sweep(name: str = "warming", side: int = 32, **settings: Any) -> Callable[[], Any]:
    vary = {"eta": np.linspace(0.8, 1, side), "g1": np.linspace(0, 0.6, side)}
    return functools.partial(pp.sweep, pp.load_model(name), vary, **settings)


def feature_sweep(name: str, members: int = 512) -> Callable[[], Any]:
    vary = {"r": np.linspace(0.8, 1.2, members)}
    return functools.partial(pp.sweep, FEATURES[name](), vary, end=80)


def standard_gradient(method: str) -> Callable[[], Any]:
    warming = pp.load_model("warming")

    def end(values: dict[str, Any]) -> Any:
        return pp.solve(warming.with_values(**values), method=method, times=[100]).ys.sum()

    values = {k: np.full(208, warming.values[k]) for k in warming.parameters}
    values["eta"] = np.linspace(0.8, 0.95, 208)
    return functools.partial(jax.jit(jax.vmap(jax.value_and_grad(end))), values)


def standard_fit(**settings: Any) -> Callable[[], Any]:
    times = np.linspace(0, 20, 60)
    truth = pp.solve(model("n * (r - n)", end=20), times=times).ys[:, 0]
    data = {"t": times, "n": truth * np.exp(0.03 * np.random.default_rng(0).normal(size=60))}
    return functools.partial(pp.fit, model().with_values(r=1.3), data, ["r", "a", "n"], **settings)


TIMED: dict[str, Callable[[], Callable[[], Any]]] = {
    "sweep, adams": lambda: standard_sweep(side=64),
    "sweep, adams6": lambda: standard_sweep(method="adams6"),
    "sweep, trapezoid": lambda: standard_sweep(method="trapezoid"),
    "sweep, rtol 1e-6": lambda: standard_sweep(rtol=1e-6),
    "sweep, exponents": lambda: standard_sweep(lyapunov=True),
    "sweep, delay": lambda: feature_sweep("rk4 with a delay", 4096),
    "sweep, average": lambda: feature_sweep("average"),
    "sweep, noise": lambda: feature_sweep("noise, ordinary", 8192),
    "sweep, events": lambda: feature_sweep("events, caputo", 128),
    "sweep, space": lambda: feature_sweep("line", 128),
    "sweep, community": lambda: feature_sweep("community", 256),
    "one solve": lambda: functools.partial(pp.solve, pp.load_model("warming"), end=2000),
    "gradient, adams": lambda: standard_gradient("adams"),
    "gradient, trapezoid": lambda: standard_gradient("trapezoid"),
    "fit": standard_fit,
    "fit, process noise": lambda: standard_fit(process_noise=True, starts=4),
    "map of stability": lambda: functools.partial(
        pp.stability_map,
        pp.load_model("warming"),
        {"eta": np.linspace(0.8, 1, 400), "g1": np.linspace(0, 0.6, 400)},
    ),
}


def main(task: str, *arguments: str) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pp.PpjaxWarning)
    if task == "results":
        path, word = (*arguments, "")[:2]
        found = {name: case() for name, case in cases().items() if word in name}
        np.savez(path, **{f"{k}|{n}": x for k, own in found.items() for n, x in enumerate(own)})
        return
    work, seconds = TIMED[arguments[0]](), []
    for _ in range(6):
        begun = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - begun)
    print(json.dumps([seconds[0], statistics.median(seconds[1:])]))


if __name__ == "__main__":
    main(*sys.argv[1:])
