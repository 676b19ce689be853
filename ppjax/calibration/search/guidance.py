"""A second search, led by the filter, for when the first leaves a pattern in the residuals.

A curve at the wrong period drifts out of phase with the data, so a damped one fits better than it,
and hides the optimum that cycles. The filter is pulled back to the data at every observation, and
so has no such trap. It finds the rates; its process noise is then taken away by degrees.
"""

import numpy as np
from scipy import stats

from ppjax.calibration.filtering import posing, stepping
from ppjax.calibration.filtering.forecast import filtered
from ppjax.calibration.filtering.process import obstacle
from ppjax.calibration.filtering.schedule import Looks
from ppjax.calibration.search.descent import descend
from ppjax.calibration.search.objective import evaluate
from ppjax.calibration.search.starts import Minima, leaders, search
from ppjax.calibration.solving.prediction import predict_one
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points, Vector
from ppjax.errors import InputError

# Independent residuals show a pattern this often, which only costs time.
_FALSE_ALARMS = 0.02
_LAGS = 6
_SEARCH_ERROR = 0.2
_ITERATIONS, _ITERATIONS_PER_STAGE, _KEPT = 12, 5, 3
# The process noise at each stage, as a share of the best.
_STAGES = (1 / 3, 1 / 10, 1 / 30)
_PHASES, _CANDIDATES = 32, 12


def guided_search(
    problem: InverseProblem, points: Points, iterations: int, explores: bool
) -> Minima:
    found = search(problem, points, iterations, windows=explores)
    if not explores or not _leaves_pattern(problem, found.point) or obstacle(problem.model):
        return found
    candidates = _from_filter(problem, points)
    costs = evaluate(problem, candidates).cost
    best = np.argsort(costs)[: min(_CANDIDATES, np.isfinite(costs).sum())]
    if not len(best):
        return found
    second = search(problem, candidates[best], iterations)
    is_better = second.cost < found.cost - 1e-3
    return second._replace(starts=found.starts, failed=found.failed) if is_better else found


def _leaves_pattern(problem: InverseProblem, point: Vector) -> bool:
    """By Ljung and Box's test on the residuals of each series."""
    data, fitted = problem.data, predict_one(problem, point)
    with np.errstate(all="ignore"):
        residuals = problem.noise.scatter(fitted.values, fitted.jacobian).residuals
    statistic, freedom = 0.0, 0
    for experiment in problem.experiments:
        for state in data.state_columns:
            own = residuals[experiment.observations[data.states[experiment.observations] == state]]
            count, size = len(own), own @ own
            # Less than this is rounding.
            for lag in range(1, 1 + min(_LAGS, count // 3) * bool(size > 0.01 * count)):
                statistic += (
                    count * (count + 2) / (count - lag) * (own[lag:] @ own[:-lag] / size) ** 2
                )
                freedom += 1
    return bool(freedom and stats.chi2.sf(statistic, freedom) < _FALSE_ALARMS)


def _from_filter(problem: InverseProblem, points: Points) -> Points:
    """Starts for the plain fit. There are none if the filter cannot run."""
    try:
        noisy = posing.with_process_noise(problem, problem.model)
    except InputError:
        return points[:0]
    starts = posing.with_first_scales(problem, noisy, points)
    noisy = stepping.at_sufficient_step(noisy, starts, _SEARCH_ERROR, problem.plan.step / 2)
    unknowns, noise = noisy.unknowns, noisy.named
    best = leaders(descend(noisy, starts, iterations=_ITERATIONS, tolerance=0.05, merge=True))
    if not len(best):
        return points[:0]
    best, held = best[:_KEPT], np.arange(len(unknowns.names))[None] == noise
    stages, sizes = [best], unknowns.values(best)[:, noise]
    for share in _STAGES:
        values = unknowns.values(stages[-1])
        values[:, noise] = share * sizes
        settings = {"iterations": _ITERATIONS_PER_STAGE, "tolerance": 0.05}
        stages.append(descend(noisy, unknowns.coordinates(values), held, **settings).local.point)  # type: ignore[arg-type]
    found = [unknowns.values(stage) for stage in stages]
    found += [_in_other_phases(noisy, stage[0]) for stage in stages]
    plain = np.concatenate(found)[:, :noise]
    return np.clip(problem.unknowns.coordinates(plain), *problem.unknowns.box)


def _in_other_phases(noisy: InverseProblem, point: Vector) -> Points:
    """Its values, starting from states that are passed later.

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
        passed = filtered(noisy, point, experiment, Looks(times.repeat(len(free)), quantities)).mean
        slots = experiment.slots[[noisy.names.index(name) for name in free]]
        values[:, slots] = passed.reshape(_PHASES, -1)
    return values[np.isfinite(values).all(axis=1)]
