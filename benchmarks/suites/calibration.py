"""Time to the same optimum. ppjax runs with its defaults; each peer descends from one start.

The error is the largest gap between the peer's estimates and ours, in our standard errors.
"""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.optimize import least_squares

import ppjax as pp
from benchmarks.harness import Figure, field_data, timed
from benchmarks.peers import full_sum, ordinary


def _gap(fit: object, estimates: np.ndarray) -> float:
    ours, errors = (np.array(list(d.values())) for d in (fit.estimates, fit.standard_errors))
    return float(np.abs((estimates - ours) / errors).max())


def run(quick: bool) -> Iterator[Figure]:
    model, end = pp.load_model("warming"), 2 if quick else 100
    truth, times = {"eta": 0.86, "g1": 0.4, "g2": 0.6, "wf": 1.3}, np.arange(0, end + 0.1, 0.5)
    ys = pp.solve(model.with_values(**truth), end=end, times=times, step=2**-9).ys
    observed = np.asarray(ys * np.exp(np.random.default_rng(0).normal(0, 0.05, ys.shape)))
    data = {"t": times, **dict(zip(model.states, observed.T, strict=True))}
    jax.clear_caches()
    ours = timed(lambda: pp.fit(model, data, list(truth), noise="lognormal"))
    yield Figure("four parameters of warming", ours.seconds, "s", None, ours.compile_seconds)

    def residuals(values: np.ndarray) -> np.ndarray:
        paths = full_sum.paths_with_numba(np.atleast_2d(values), float(end), 64 * end, 32)
        return np.log(paths / observed).reshape(len(paths), -1)

    def jacobian(values: np.ndarray) -> np.ndarray:
        """By differences, whose solves share the cores."""
        rows = residuals(values + 1e-7 * np.eye(5, 4))
        return (rows[:4] - rows[4]).T / 1e-7

    start, settings = [model.values[name] for name in truth], {"x_scale": "jac", "ftol": 1e-6}
    peer = timed(lambda: least_squares(lambda v: residuals(v)[0], start, jacobian, **settings).x)
    name, gap = "least_squares around a Numba full sum", _gap(ours.result, peer.result)
    yield Figure(name, peer.seconds, "s", gap, peer.compile_seconds)
    mine, theirs = (own.seconds + own.compile_seconds for own in (ours, peer))
    yield Figure("speed over it, compile included", theirs / mine, "x")
    yield Figure("speed over it, compile apart", peer.seconds / ours.seconds, "x")

    if folder := field_data():
        model, free = pp.load_model("lotka-volterra"), ("a", "b", "c", "d", "hare", "lynx")
        data = pp.read_data(folder / "lynx-hare.csv", model)
        ours = timed(lambda: pp.fit(model, data, free, noise="lognormal"))
        gap = abs(ours.result.residual_sum_of_squares / 2.018661 - 1)
        name = "lynx-hare (error of the sum of squares)"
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
