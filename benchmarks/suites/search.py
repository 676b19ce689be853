"""How often `fit`, with its defaults, finds the best known optimum of an oscillating series.

Each problem has true values of its own and lognormal noise of 0.1 to 0.3. Every name is free, and
starts at its true value times a factor from 1/3 to 3; an order starts at 1. The best known optimum
is the better of the fit's and the one reached from the truth. Within 0.05 in log likelihood counts.
"""

import warnings
from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, field_data
from benchmarks.series import TRUTH

_NEUTRAL = pp.load_model("lotka-volterra").with_values(**TRUTH).with_settings(step=0.05)
SATURATING = pp.Model(
    {"prey": "r * prey * (1 - prey / K) - f * predator", "predator": "(e * f - m) * predator"},
    {"prey": 20.0, "predator": 7.0},
    {"r": 2.5, "K": 400.0, "a": 0.1, "h": 0.05, "e": 0.5, "m": 1.5},
    terms={"f": "a * prey / (1 + a * h * prey)"},
    step=0.05,
)
_CYCLING = {
    "r": 2.0,
    "K": 600,
    "a": 0.05,
    "h": 0.06,
    "e": 0.3,
    "m": 1.1,
    "prey": 60,
    "predator": 30,
}
# The model, the values that the truth lies around, the times, and the number of problems.
_FAMILIES = {
    "Lotka-Volterra": (
        _NEUTRAL.with_settings(operator=pp.Operator()),
        TRUTH,
        np.arange(51.0),
        40,
    ),
    "limit cycles": (SATURATING, _CYCLING, np.arange(0, 35.1, 0.5), 40),
    "cycles with memory": (_NEUTRAL, TRUTH | {"eta": 1.0}, np.arange(51.0), 20),
}


def _is_found(
    model: pp.Model, around: dict[str, float], times: np.ndarray, random: np.random.Generator
) -> bool:
    while True:
        truth = {name: value * np.exp(random.uniform(-0.4, 0.4)) for name, value in around.items()}
        start = {name: value * 3 ** random.uniform(-1, 1) for name, value in truth.items()}
        if "eta" in around:
            truth["eta"], start["eta"] = random.uniform(0.93, 1), 1.0
        ys = np.asarray(pp.solve(model.with_values(**truth), end=times[-1], times=times).ys)
        # It must still swing by half in its last third.
        if np.ptp(np.log(ys[-len(ys) // 3 :, 0])) > np.log(1.5):
            break
    observed = ys * np.exp(random.normal(0, random.uniform(0.1, 0.3), ys.shape))
    data = {"t": times, **dict(zip(model.states, observed.T, strict=True))}
    ours, known = (
        pp.fit(model.with_values(**values), data, list(around), noise="lognormal", **more)
        for values, more in ((start, {}), (truth, {"starts": 1}))
    )
    return ours.log_likelihood > known.log_likelihood - 0.05


def run(quick: bool, seed: int = 0) -> Iterator[Figure]:
    random, found = np.random.default_rng(seed), []
    for family, (*problem, count) in _FAMILIES.items():
        with warnings.catch_warnings(action="ignore", category=pp.PpjaxWarning):
            own = [_is_found(*problem, random) for _ in range(1 if quick else count)]
        found += own
        yield Figure(f"{family}: found, of {len(own)}", sum(own))
    yield Figure("best known optimum found", 100 * np.mean(found), "%", at_least=95)
    if folder := field_data():
        table = np.genfromtxt(folder / "veilleux.csv", delimiter=",", skip_header=5)
        table = table[np.isfinite(table[:, 0])]
        data = {"t": table[:, 0], "prey": table[:, 1], "predator": table[:, 3]}
        with warnings.catch_warnings(action="ignore", category=pp.PpjaxWarning):
            fit = pp.fit(SATURATING, data, list(_CYCLING), noise="lognormal")
        yield Figure("Veilleux's series: log likelihood", fit.log_likelihood, at_least=-693.45)
