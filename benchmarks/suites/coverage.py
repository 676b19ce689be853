"""How often `fit`'s 95% intervals cover the truth, over 400 simulated data sets each.

Data come from a step four times shorter than the fit's, with lognormal noise. Every fit starts
from the catalogue's value. The error is the root-mean-square error of the estimates.
"""

import warnings
from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, field_data
from benchmarks.posterior import distances
from ppjax.model.model import internals


def _study(
    name: str, model: pp.Model, truth: tuple[str, float], times: np.ndarray, cases: list, count: int
) -> Iterator[Figure]:
    key, value = truth
    fine = {"end": times[-1], "step": internals(model).definition.step / 4, "times": times}
    ys = np.asarray(pp.solve(model.with_values(**{key: value}), **fine).ys)
    for share, noise in cases:
        random, fits = np.random.default_rng(0), []
        for _ in range(count if noise else min(count, 10)):
            kept = random.choice(len(times), round(share * len(times)), replace=False)
            observed = ys[kept] * np.exp(random.normal(0, noise, ys[kept].shape))
            data = {"t": times[kept], **dict(zip(model.states, observed.T, strict=True))}
            settings = {"start": 0, "end": times[-1], "starts": 1, "check": False}
            with warnings.catch_warnings(action="ignore", category=pp.PpjaxWarning):
                fits.append(pp.fit(model, data, key, noise="lognormal", **settings))
        error = float(np.sqrt(np.mean([(fit.estimates[key] - value) ** 2 for fit in fits])))
        covered = 100 * np.mean(
            [fit.intervals[key][0] <= value <= fit.intervals[key][1] for fit in fits]
        )
        label = f"{key} of {name}, {share:.0%} of {len(times)} times, {noise:.0%} noise"
        if noise:
            yield Figure(label, covered, "%", error, at_least=92, at_most=98)
        else:
            yield Figure(f"{label}: error alone", error)


def run(quick: bool) -> Iterator[Figure]:
    count, plain = 2 if quick else 400, [(1, 0.05)]
    warming = pp.load_model("warming").with_settings(step=2**-8)
    yield from _study("warming", warming, ("eta", 0.85), np.linspace(0, 20, 41), plain, count)
    allee = pp.load_model("allee").with_values(P=0.6, phi=0.5)
    yield from _study("allee", allee, ("tau1", 1.2), np.linspace(0, 10, 41), plain, count)
    thinned = [(share, 0.05) for share in (1, 0.5, 0.3, 0.2, 0.1, 0.05)]
    noisy = [(1, noise) for noise in (0, 0.1, 0.15, 0.2, 0.3)] + [(0.05, 0.3)]
    drought = pp.load_model("drought").with_settings(step=0.05 / 8)
    yield from _study(
        "drought", drought, ("A", 0.7), np.linspace(0, 12, 241), thinned + noisy, count
    )
    if folder := field_data():
        largest = max(distances(folder / "lynx-hare.csv", 50 if quick else 4000).values())
        yield Figure(
            "lynx-hare: largest gap to the reference posterior mean", largest, "sd", at_most=0.2
        )
