"""Two ways to integrate over process noise: ppjax's filter, and Laplace's approximation.

Both give the log likelihood of Lotka-Volterra at the true values. The error is the root mean square
over 10 series, against importance sampling. Times are for one set of values, on one core.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

import ppjax as pp
from benchmarks.harness import Figure, timed
from benchmarks.peers.laplace import laplace, sampled
from benchmarks.series import OBSERVATION_NOISE, TRUTH, simulated
from ppjax.calibration.filtering import posing, stepping
from ppjax.calibration.filtering.running import run_forecasts
from ppjax.calibration.filtering.schedule import plan_itineraries
from ppjax.calibration.solving.prediction import full_width
from ppjax.calibration.solving.problem import align_with_data, pose

_STEP = 1 / 8


def _by_filter(
    series: dict[str, np.ndarray], noise: float, has_memory: bool
) -> tuple[float, float]:
    """The log likelihood, and the seconds for each member of a batch."""
    model = pp.load_model("lotka-volterra").with_values(**TRUTH)
    model, data, _ = align_with_data(model, series, None, {})
    problem = posing.with_process_noise(pose(model, data, ("a",), noise="lognormal"), model)
    problem = stepping.with_filter(problem, step=_STEP, has_memory=has_memory)
    (route,) = plan_itineraries(problem)
    values = np.tile([TRUTH["a"], noise, OBSERVATION_NOISE], (1, full_width(), 1))
    targets = problem.noise.targets[None]
    timing = timed(lambda: run_forecasts(problem, route, values, targets, route.observed))
    cost = -timing.result.log_likelihood[0, 0].sum()
    return problem.noise.log_likelihood(cost), timing.seconds / full_width()


def run(quick: bool) -> Iterator[Figure]:
    for noise in (0.05, 0.1, 0.2):
        errors, seconds = [], []
        for series in simulated(1.0, noise, 2 if quick else 10, seed=0):
            logs = np.log([series["hare"], series["lynx"]]).T
            peer = timed(functools.partial(laplace, logs, noise))
            ours, time = _by_filter(series, noise, has_memory=False)
            exact = sampled(logs, noise, peer.result, 4000)
            errors.append([ours - exact, peer.result.log_likelihood - exact])
            seconds.append([time, peer.seconds])
        rows = zip(np.median(seconds, axis=0), np.sqrt(np.square(errors).mean(axis=0)), strict=True)
        for name, (time, error) in zip(("filter", "Laplace"), rows, strict=True):
            yield Figure(f"process noise {noise:g}: {name}", 1e3 * time, "ms", error)
    yield Figure("with memory: filter", 1e3 * _by_filter(series, noise, has_memory=True)[1], "ms")
    # Memory ties every step to every other, so Laplace's Hessian is dense.
    size = round(2 * 30 / _STEP)
    matrix = np.random.default_rng(0).normal(size=(size, size))
    one_step = timed(lambda: linalg.cholesky(matrix.T @ matrix))
    yield Figure("with memory: the algebra of one of Laplace's steps", 1e3 * one_step.seconds, "ms")
