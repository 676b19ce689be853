"""An experiment through the filter, at many values of the unknowns."""

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.filtering.kalman import FilterMembers, Forecasts, run_filter
from ppjax.calibration.filtering.schedule import Itinerary
from ppjax.calibration.likelihood.laws import Reals, library
from ppjax.calibration.likelihood.noise import COUNTS
from ppjax.calibration.solving.prediction import full_width, run_tiles
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.engine.backend.batches import TileProgram

# Optimising it takes two seconds, and makes it fifteen times as fast.
_program = TileProgram(run_filter, always_optimised=True)


def run_forecasts(
    problem: InverseProblem,
    route: Itinerary,
    values: Float[np.ndarray, "point neighbour slot"],
    targets: Float[np.ndarray, "point own"],
    stages: Int[np.ndarray, " kept"],
) -> Forecasts:
    """The forecasts at some `stages`, by point, neighbour and stage, as NumPy's arrays."""
    points, neighbours, _ = values.shape
    flat = values.reshape(points * neighbours, -1)

    def filter_tile(places: Int[np.ndarray, " member"], width: int) -> Forecasts:
        members = pack_members(problem, route, flat[places], targets[places // neighbours])
        return _program(members, width, route.setup)

    found = run_tiles(problem, filter_tile, len(flat), full_width(len(flat)))
    return Forecasts(*(x[:, stages].reshape(points, neighbours, -1) for x in found))


def pack_members(
    problem: InverseProblem,
    route: Itinerary,
    values: Reals,
    targets: Float[np.ndarray, "member own"],
) -> FilterMembers:
    """The filter's arguments, from each member's values of the unknowns in `route.slots`."""
    process, named, xp = problem.process_noise, len(problem.names), library(values)
    ones = np.ones((len(values), 1))
    scales = xp.hstack([values[:, named : named + len(process.groups)], ones])
    staged = np.ones((len(values), np.size(route.setup.stages.start)))
    staged[:, route.observed] = targets
    return FilterMembers(
        values=xp.hstack([values[:, :named], ones * route.conditions]),
        process_scales=scales[:, process.membership],
        noise_variances=noise_variances(problem, values),
        targets=staged,
    )


def noise_variances(problem: InverseProblem, values: Reals) -> Reals:
    """Each group's squared scale, and last 1 for stated errors or 0 for Poisson counts."""
    scales = values[..., len(problem.names) + len(problem.process_noise.groups) :]
    stated = np.full((*values.shape[:-1], 1), float(problem.noise.kind not in COUNTS))
    return library(values).concatenate([scales**2, stated], axis=-1)
