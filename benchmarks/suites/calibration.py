"""Time to the same optimum from the same starts: the default 16, and one.

SciPy's solver has ppjax's scheme and step, and so its error, and the same bounds.
With 16 starts each core takes starts of its own; with one, the differences share the cores. ppjax
also checks its step.
The error is the largest gap between the peer's estimates and ours, in our standard errors.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from scipy.optimize import least_squares

import ppjax as pp
from benchmarks.harness import Figure, field_data, timed, timed_in_turns
from benchmarks.peers import full_sum, ordinary
from ppjax.calibration.search.starts import spread_starts
from ppjax.calibration.solving.problem import align_with_data, pose
from ppjax.engine.backend.members import usable_cores


def _gap(fit: object, estimates: np.ndarray) -> float:
    ours, errors = (np.array(list(d.values())) for d in (fit.estimates, fit.standard_errors))
    return float(np.abs((estimates - ours) / errors).max())


def _of_warming(starts: int, end: int) -> Iterator[Figure]:
    model = pp.load_model("warming")
    truth, times = {"eta": 0.86, "g1": 0.4, "g2": 0.6, "wf": 1.3}, np.arange(0, end + 0.1, 0.5)
    ys = pp.solve(model.with_values(**truth), end=end, times=times, step=2**-9).ys
    observed = np.asarray(ys * np.exp(np.random.default_rng(0).normal(0, 0.05, ys.shape)))
    data = {"t": times, **dict(zip(model.states, observed.T, strict=True))}
    problem = pose(*align_with_data(model, data, None, {})[:2], tuple(truth), noise="lognormal")
    points = problem.unknowns.values(spread_starts(problem, starts, seed=0))
    bounds = problem.unknowns.lower, problem.unknowns.upper
    paths = full_sum.paths_on_one_core if starts > 1 else full_sum.paths_with_numba

    def residuals(values: np.ndarray) -> np.ndarray:
        found = paths(np.atleast_2d(values), float(end), 64 * end, 32)
        with np.errstate(all="ignore"):
            return np.log(found / observed).reshape(len(found), -1)

    def descent(start: np.ndarray) -> tuple[float, np.ndarray]:
        last = {}

        def at(values: np.ndarray) -> np.ndarray:
            if values.tobytes() not in last:
                last[values.tobytes()] = residuals(values)[0]
            return last[values.tobytes()]

        def jacobian(values: np.ndarray) -> np.ndarray:
            return np.nan_to_num(residuals(values + 1e-7 * np.eye(4)) - at(values)).T / 1e-7

        if not np.isfinite(at(start)).all():
            return np.inf, start
        found = least_squares(at, start, jacobian, bounds, x_scale="jac", ftol=1e-6)
        return found.cost, found.x

    def by_scipy() -> np.ndarray:
        with ThreadPoolExecutor(usable_cores()) as pool:
            return min(pool.map(descent, points), key=lambda pair: pair[0])[1]

    jax.clear_caches()
    ours, peer = timed_in_turns(
        [lambda: pp.fit(model, data, list(truth), noise="lognormal", starts=starts), by_scipy], 3
    )
    case, gap = f"{starts} start{'s' * (starts > 1)}", _gap(ours.result, peer.result)
    yield Figure(
        f"{case}: four parameters of warming", ours.seconds, "s", None, ours.compile_seconds
    )
    name = f"{case}: least_squares around a Numba full sum"
    yield Figure(name, peer.seconds, "s", gap, peer.compile_seconds)
    mine, theirs = (own.seconds + own.compile_seconds for own in (ours, peer))
    yield Figure(f"{case}: speed over it, compile included", theirs / mine, "x", at_least=1)
    yield Figure(
        f"{case}: speed over it, compile apart", peer.seconds / ours.seconds, "x", at_least=5
    )


def run(quick: bool) -> Iterator[Figure]:
    for starts in (16, 1):
        yield from _of_warming(starts, 2 if quick else 100)
    if folder := field_data():
        model, free = pp.load_model("lotka-volterra"), ("a", "b", "c", "d", "hare", "lynx")
        data = pp.read_data(folder / "lynx-hare.csv", model)
        ours = timed(lambda: pp.fit(model, data, free, noise="lognormal", starts=1))
        gap = abs(ours.result.residual_sum_of_squares / 2.018661 - 1)
        name = "lynx-hare, 1 start (error of the sum of squares)"
        yield Figure(name, ours.seconds, "s", gap, ours.compile_seconds)
        arguments = (
            data.times[::2],
            data.values.reshape(-1, 2),
            np.array([model.values[k] for k in free]),
        )
        peer = timed(lambda: ordinary.diffrax_fit(*arguments))
        yield Figure(
            "Diffrax with Optimistix",
            peer.seconds,
            "s",
            _gap(ours.result, peer.result),
            peer.compile_seconds,
        )
