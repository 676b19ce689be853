"""A second search, led by the filter, for when the first leaves a pattern in the residuals.

A curve at the wrong period drifts out of phase with the data, so a damped one fits better than it,
and hides the optimum that cycles. The filter is pulled back to the data at every observation, and
so has no such trap. It finds the rates; its process noise is then taken away by degrees.
"""

import numpy as np
from scipy import stats

from ppjax.calibration.filtering import posing, stepping
from ppjax.calibration.filtering.forecast import look_at
from ppjax.calibration.filtering.process import find_obstacle
from ppjax.calibration.filtering.schedule import Looks
from ppjax.calibration.search.descent import ROUGH, descend
from ppjax.calibration.search.objective import evaluate
from ppjax.calibration.search.starts import Minimum, rank_leaders, search, search_again
from ppjax.calibration.solving.prediction import predict_one
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points, Vector
from ppjax.errors import InputError

# Independent residuals show a pattern this often, which only costs time.
_FALSE_ALARMS = 0.02
_LAGS = 6
_ITERATIONS, _PER_STAGE, _KEPT = 12, 5, 3
# The process noise at each stage, as a share of the best.
_STAGES = (1 / 3, 1 / 10, 1 / 30)
_PHASES, _CANDIDATES = 32, 12


def search_with_guide(
    problem: InverseProblem, points: Points, iterations: int, explores: bool
) -> Minimum:
    found = search(problem, points, iterations, windows=explores)
    if not explores or not _leaves_pattern(problem, found.point) or find_obstacle(problem.model):
        return found
    candidates = _find_starts(problem, points)
    costs = evaluate(problem, candidates).cost
    best = np.argsort(costs)[: min(_CANDIDATES, np.isfinite(costs).sum())]
    if not len(best):
        return found
    second = search_again(problem, found, candidates[best], iterations)
    return second if second.cost < found.cost - 1e-3 else found


def _leaves_pattern(problem: InverseProblem, point: Vector) -> bool:
    """Whether the residuals of the series are correlated in time, by Ljung and Box's test."""
    fitted = predict_one(problem, point)
    with np.errstate(all="ignore"):
        residuals = problem.noise.scatter(fitted.values, fitted.jacobian).residuals
    statistic, freedom = 0.0, 0
    for own in (residuals[series.places] for series in problem.series):
        count, size = len(own), own @ own
        # Less than this is rounding.
        if size > 0.01 * count:
            for lag in range(1, 1 + min(_LAGS, count // 3)):
                correlation = own[lag:] @ own[:-lag] / size
                statistic += count * (count + 2) / (count - lag) * correlation**2
                freedom += 1
    return bool(freedom and stats.chi2.sf(statistic, freedom) < _FALSE_ALARMS)


def _find_starts(problem: InverseProblem, points: Points) -> Points:
    """Starts for the plain fit. There are none if the filter cannot run."""
    try:
        noisy = posing.with_process_noise(problem, problem.model)
    except InputError:
        return points[:0]
    starts = posing.with_first_scales(problem, noisy, points)
    noisy = stepping.shorten_step(noisy, starts, stepping.SEARCH_ERROR, problem.plan.step / 2)
    unknowns, noise = noisy.unknowns, noisy.named
    best = rank_leaders(descend(noisy, starts, iterations=_ITERATIONS, tolerance=ROUGH, merge=True))
    if not len(best):
        return points[:0]
    best, held = best[:_KEPT], np.arange(len(unknowns.names))[None] == noise
    stages, sizes = [best], unknowns.values(best)[:, noise]
    for share in _STAGES:
        values = unknowns.values(stages[-1])
        values[:, noise] = share * sizes
        starts = unknowns.coordinates(values)
        stages.append(
            descend(noisy, starts, held, iterations=_PER_STAGE, tolerance=ROUGH).local.point
        )
    found = [unknowns.values(stage) for stage in stages]
    found += [_shift_phase(noisy, stage[0]) for stage in stages]
    plain = np.concatenate(found)[:, :noise]
    return np.clip(problem.unknowns.coordinates(plain), *problem.unknowns.box)


def _shift_phase(noisy: InverseProblem, point: Vector) -> Points:
    """The point's values, with initial values from states that the filter passes later.

    After a transient that the model cannot follow, the best curve may start far from the first
    observation, in phase with the cycles that come after it.
    """
    states, values = noisy.model.states, np.tile(noisy.unknowns.values(point), (_PHASES, 1))
    free = [name for name in noisy.names if name in states]
    if not free:
        return values[:0]
    for experiment in noisy.experiments:
        times = np.linspace(experiment.start, experiment.sampling.times[-1], _PHASES)
        quantities = np.tile([states.index(name) for name in free], _PHASES)
        passed = look_at(noisy, point, experiment, Looks(times.repeat(len(free)), quantities)).mean
        slots = experiment.slots[[noisy.names.index(name) for name in free]]
        values[:, slots] = passed.reshape(_PHASES, -1)
    return values[np.isfinite(values).all(axis=1)]
