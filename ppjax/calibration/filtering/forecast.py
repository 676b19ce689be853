"""What the filter says of the states: between observations, one step ahead, and beyond the data."""

from dataclasses import dataclass

import numpy as np

from ppjax.calibration.filtering.kalman import DRAW
from ppjax.calibration.filtering.running import run_forecasts
from ppjax.calibration.filtering.schedule import (
    Looks,
    count_stages,
    plan_itinerary,
    quantity_indices,
)
from ppjax.calibration.likelihood.noise import COUNTS, Values
from ppjax.calibration.solving.experiments import Experiment
from ppjax.calibration.solving.prediction import Traced
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Vector
from ppjax.calibration.unknowns.differences import Neighbours
from ppjax.model.model import internals

# Without an end of its own, the forecast goes this share of the series beyond it.
_HORIZON = 0.2
_TIMES_DRAWN = 256


@dataclass(frozen=True)
class OneStepError:
    """Root mean squares, of logarithms if the noise is lognormal. The estimates are the fit's."""

    # Of predicting each observation from those at earlier times.
    model: float
    # Of taking the last observation for the next.
    persistence: float


def look_at(
    problem: InverseProblem, point: Vector, experiment: Experiment, looks: Looks, sides: int = 0
) -> Traced:
    """The looks' quantities, given the observations up to each. Looks are in the order of time."""
    spare, count = count_stages(problem) - len(experiment.observations), len(looks.times)
    targets = problem.noise.targets[None, experiment.observations]
    mean, variance, slopes = np.zeros(count), np.zeros(count), np.zeros((len(point), count))
    for some in (slice(first, first + spare) for first in range(0, count, spare)):
        own = Looks(looks.times[some], looks.quantities[some], looks.ahead)
        route = plan_itinerary(problem, experiment, own)
        around = Neighbours.of(problem.unknowns, point[None], route.slots, sides)
        found = run_forecasts(problem, route, around.values, targets, route.looked)
        mean[some], variance[some] = found.mean[0, 0], found.variance[0, 0]
        slopes[route.slots, some] = around.slopes(found.mean)[0]
    return Traced(mean, variance, slopes)


def trace_filtered(problem: InverseProblem, point: Vector, index: int) -> tuple[np.ndarray, Traced]:
    """Times close enough to draw, and one experiment's filtered curve there, with a forecast."""
    experiment = problem.experiments[index]
    observed, end = experiment.sampling.times, experiment.end
    if end == observed[-1]:
        measured = [series.times[-1] for _, series in internals(problem.model).definition.inputs]
        end = min([end + _HORIZON * (end - experiment.start), *measured])
    times = np.union1d(np.linspace(experiment.start, end, _TIMES_DRAWN), observed)
    count = len(problem.model.states) + len(problem.terms)
    looks = Looks(times.repeat(count), np.tile(np.arange(count), len(times)))
    return times, look_at(problem, point, experiment, looks, sides=1)


def one_step_errors(problem: InverseProblem, point: Vector) -> dict[str, OneStepError]:
    """How well each quantity is forecast, over the observations that have one before them."""
    data, noise, quantities = problem.data, problem.noise, quantity_indices(problem)
    predicted = np.zeros(len(data.values))
    for experiment in problem.experiments:
        own = experiment.observations
        looks = Looks(data.times[own], quantities[own], ahead=True)
        mean, variance, _ = look_at(problem, point, experiment, looks)
        with np.errstate(all="ignore"):
            by_factors = noise.kind == "lognormal"
            predicted[own] = np.log(mean) - variance / mean**2 / 2 if by_factors else mean
    before = problem.previous
    usable = (before >= 0) & ~noise.censored & ~noise.censored[before]
    misses = noise.targets - np.array([predicted, noise.targets[before]])
    return {
        name: OneStepError(*np.sqrt((misses[:, own] ** 2).mean(axis=1)).tolist())
        for name in data.state_columns
        if (own := usable & (data.states == name)).any()
    }


def draw_paths(
    problem: InverseProblem, point: Vector, random: np.random.Generator, count: int
) -> Values:
    """What is observed, without its error, along paths that the filter draws value by value."""
    paths = random.normal(size=(count, len(problem.noise.targets)))
    for experiment in problem.experiments:
        own, route = experiment.observations, plan_itinerary(problem, experiment, action=DRAW)
        values = np.tile(problem.unknowns.values(point)[route.slots], (count, 1, 1))
        found = run_forecasts(problem, route, values, paths[:, own], route.observed)
        paths[:, own] = found.mean[:, 0] + np.sqrt(found.variance[:, 0]) * paths[:, own]
    return np.exp(paths) if problem.noise.kind in COUNTS else paths
