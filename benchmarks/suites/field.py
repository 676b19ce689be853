"""Simple models fitted to two real series, reported as they come out. Cautions go to stderr."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure, field_data

_WILDEBEEST = """
[states]
N = 0.263
[parameters]
r = 0.1
k = 1.0
[equations]
N = "r * N * (1 - N / (k * rain)) - catch"
[inputs]
rain = {{ file = '{0}', time = "year", column = "rain" }}
catch = {{ file = '{0}', time = "year", column = "Catch" }}
[time]
step = 0.05
"""


def _figures(name: str, fit: Any) -> Iterator[Figure]:
    for key, value in fit.estimates.items():
        yield Figure(
            f"{name}: {key} (error: its standard error)", value, "", fit.standard_errors[key]
        )
    curves = fit.curves()["fit"]
    for state in fit.data.state_columns:
        times, values = (
            array[fit.data.states == state] for array in (fit.data.times, fit.data.values)
        )
        residuals = values - np.interp(times, curves["t"], curves.sel(state=state))
        yield Figure(
            f"{name}: share of the variance of {state}", 1 - (residuals**2).mean() / values.var()
        )
    yield Figure(f"{name}: converged", int(fit.converged))


def run(quick: bool) -> Iterator[Figure]:
    if not (folder := field_data()):
        return
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "m.toml").write_text(_WILDEBEEST.format(folder / "wildebeest.csv"))
        herd = pp.load_model(Path(scratch, "m.toml"))
    data = pp.read_data(
        folder / "wildebeest.csv", herd, columns={"N": "Nhat"}, errors={"N": "sehat"}
    )
    yield from _figures("wildebeest", pp.fit(herd, data, "r,k,N"))

    chemostat = pp.Model(
        {"algae": "algae * (a - b * rotifers)", "rotifers": "rotifers * (d * algae - c)"},
        {"algae": 0.8, "rotifers": 10.0},
        {"a": 1.0, "b": 0.05, "c": 0.8, "d": 1.5},
        step=0.1,
    )
    for end in (60,) if quick else (60, None):
        settings = {"end": end, "separate_noise": True, "starts": 64}
        fit = pp.fit(chemostat, folder / "rotifer-algae.csv", "a,b,c,d,algae,rotifers", **settings)
        yield from _figures(f"rotifers to day {fit.data.times[-1]:.0f}", fit)

    # Rotifers are counted as 0 on one day, which lognormal noise needs a limit for.
    table, free = folder / "rotifer-algae.csv", "a,b,c,d,algae,rotifers"
    settings = {"end": 60 if quick else None, "separate_noise": True, "process_noise": True}
    for noise, limit in (("normal", None), ("lognormal", {"rotifers": 0.2})):
        fit = pp.fit(chemostat, table, free, noise=noise, detection_limit=limit, **settings)
        for state, error in fit.process_noise.one_step_errors.items():
            name = f"rotifers with process noise, {noise}: error of {state} one step ahead"
            yield Figure(name, error.model)
            yield Figure(f"{name}, by next equals current", error.persistence)
        yield Figure(f"rotifers with process noise, {noise}: converged", int(fit.converged))
