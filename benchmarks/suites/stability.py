"""A stability map of `warming` over g1 and wf, beside a loop of `fsolve` and `eigvals`.

The loop runs on every core, and starts each cell from its neighbour's root. The error is the
largest gap between the two equilibria.

Then the stable community of a random Lotka-Volterra model, compiling included. The error is the
largest gap from the solution of its linear complementarity problem.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import fsolve

import ppjax as pp
from benchmarks.harness import Figure, timed
from benchmarks.peers import warming
from benchmarks.peers.cores import process_per_core


def _loop(g1s: np.ndarray, wfs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    roots, stable = np.ones((len(g1s), len(wfs), 3)), np.empty((len(g1s), len(wfs)), bool)
    for i, j in np.ndindex(stable.shape):
        values = (g1s[i], 0.5, wfs[j])
        guess = roots[i, j - 1] if j else roots[i - 1, 0] if i else (0.8, 2.0, 3.0)
        roots[i, j] = fsolve(lambda y, v=values: warming.rates(*y.tolist(), *v), guess)
        # By a complex step, which is exact and costs less than a formula's matrix would to build.
        jacobian = np.imag(warming.rates(*(roots[i, j][:, None] + 1e-20j * np.eye(3)), *values))
        stable[i, j] = np.abs(np.angle(np.linalg.eigvals(jacobian))).min() > 0.9 * np.pi / 2
    return roots, stable


def random_community(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Growth rates and interactions. A + A' is negative definite, so one community is stable."""
    random = np.random.default_rng(0)
    interactions = -np.eye(size) + random.normal(-2 / size, 0.5 / size**0.5, (size, size))
    return random.uniform(0.2, 1.2, size), interactions


def uninvadable(growth: np.ndarray, interactions: np.ndarray) -> np.ndarray:
    """x >= 0 with r + A x <= 0 and x (r + A x) = 0, by a projected iteration that contracts."""
    y = np.zeros(len(growth))
    for _ in range(4000):
        y = np.maximum(y + 0.1 * (growth + interactions @ y), 0)
    return y


def _community(size: int, spelt_out: bool = False, at_most: float | None = None) -> Figure:
    growth, interactions = random_community(size)

    def stable() -> list[list[float]]:
        if spelt_out:
            sums = (" ".join(f"{a:+} * x{j}" for j, a in enumerate(row)) for row in interactions)
            rates = {f"x{i}": f"x{i} * ({growth[i]} {terms})" for i, terms in enumerate(sums)}
            model = pp.Model(rates, dict.fromkeys(rates, 0.5))
        else:
            values = {"r": growth, "A": interactions}
            model = pp.Model({"x": "x * (r + A @ x)"}, {"x": [0.5] * size}, values)
        return [list(e.state.values()) for e in pp.stability(model).equilibria if e.stable]

    ours = timed(stable, 0)
    (found,) = ours.result
    gap = float(np.abs(found - uninvadable(growth, interactions)).max())
    name = f"the stable community of {size:,} species" + ", every term written" * spelt_out
    return Figure(name, ours.seconds, "s", gap, at_most=at_most)


def run(quick: bool) -> Iterator[Figure]:
    yield from _map(quick)
    for spelt_out in (False, True):
        yield _community(24 if quick else 100, spelt_out, at_most=60)
    if not quick:
        yield _community(1000)


def _map(quick: bool) -> Iterator[Figure]:
    side, model = 8 if quick else 512, pp.load_model("warming")
    axes = {"g1": np.linspace(0, 0.6, side), "wf": np.linspace(1, 2.5, side)}
    ours = timed(lambda: pp.stability_map(model, axes), 5)
    with process_per_core() as shared:
        shared(_loop, axes["g1"], axes["wf"][:1])
        theirs = timed(lambda: shared(_loop, *axes.values()), 0)
    roots, stable = map(np.concatenate, zip(*theirs.result, strict=True))
    gap = float(np.abs(ours.result["equilibrium"] - roots).max())
    yield Figure(
        f"a map of {side} x {side}, with its boundary", ours.seconds, "s", gap, ours.compile_seconds
    )
    yield Figure("the SciPy loop", theirs.seconds, "s")
    yield Figure(
        "cells with another verdict", int((ours.result["stable"] != stable).sum()), at_most=0
    )
    yield Figure("speed over the loop", theirs.seconds / ours.seconds, "x", at_least=50)
