"""The one compiled program of a fit: a batch of members' solutions.

Compiling costs more than most fits do. So starts, derivatives, profiles, bootstrap, the band and
the check of the step all go through this program, at one width, with the times as an argument and
the data left outside it. A member is one experiment at one point, or at a neighbour of it.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ppjax.calibration.solving.cohorts import Cohort, form_cohorts, shorten_plan, solve_members
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points, Vector
from ppjax.calibration.unknowns.differences import Neighbours
from ppjax.engine.backend.batches import Runner, TileProgram, TileWork
from ppjax.engine.backend.cpu.fusion import NARROWEST_JOINED
from ppjax.engine.backend.cpu.product import NARROW_PRODUCT
from ppjax.engine.control.halving import divide_step
from ppjax.engine.setup.planning import state_size
from ppjax.engine.status import is_usable
from ppjax.model.model import internals

_MOST_NUMBERS_KEPT, _MOST_NUMBERS_ON_A_CARD = 20_000_000, 500_000_000
_FEWEST_TIMES = 256
# On a CPU, fewer waste the vector units, and more are wasted on the last steps of a descent.
_WIDTH_ON_CPU = 40
# A card takes its whole share at once. Each width is compiled apart, so they are few.
_WIDTHS_ON_A_CARD = (2**8, 2**12, 2**16)

_program = TileProgram(solve_members)


class Predicted(NamedTuple):
    """The model's values on the noise's scale, and their slopes by the unknowns' coordinates."""

    values: Float[np.ndarray, "*member observation"]
    jacobian: Float[np.ndarray, "*member free observation"]
    # The first failure among the experiments, or else the first doubt.
    status: Int[np.ndarray, "*member"]


class Traced(NamedTuple):
    """States and observed terms on the model's own scale. Time varies slowest."""

    mean: Float[np.ndarray, " entry"]
    # What process noise leaves unknown of them.
    variance: Float[np.ndarray, " entry"]
    # Of the mean, by the unknowns' coordinates.
    slopes: Float[np.ndarray, "free entry"]


def predict(
    problem: InverseProblem,
    points: Points,
    sides: int = 2,
    half_step: bool = False,
    window: int | None = None,
) -> Predicted:
    """The observations at each of the coordinates `points`.

    See `Neighbours` for `sides`. With a `window`, only that many of the first are solved for.
    """
    (count, free), observations = points.shape, len(problem.noise.targets)
    values, jacobian = np.zeros((count, observations)), np.zeros((count, free, observations))
    status = np.zeros(count, int)
    for cohort in _cohorts_at_data(problem, half_step, window):
        for index, around, flat, codes in _solve_cohort(problem, cohort, points, sides):
            each = problem.experiments[index]
            sampled = each.sampling(flat)
            values[:, each.observations] = sampled[:, 0]
            jacobian[:, each.slots[:, None], each.observations] = around.slopes(sampled)
            is_worse = (status == 0) | (is_usable(status) & ~is_usable(codes))
            status = np.where(is_worse, codes, status)
    return Predicted(*problem.noise.on_scale(values, jacobian), status)


def predict_one(
    problem: InverseProblem, point: Vector, sides: int = 2, half_step: bool = False
) -> Predicted:
    return Predicted(*(array[0] for array in predict(problem, point[None], sides, half_step)))


def points_at_once(problem: InverseProblem) -> int:
    """Enough to give every lane a few tiles, unless their Jacobians would be too large."""
    width = batch_width(problem)
    derivatives = len(problem.noise.targets) * len(problem.unknowns.names)
    members = (1 + 2 * len(problem.names)) * len(problem.experiments)
    return min(8 * Runner(width).lanes * width // members, _MOST_NUMBERS_KEPT // derivatives)


def trace(problem: InverseProblem, point: Vector, index: int) -> tuple[np.ndarray, Traced]:
    """Times close enough to draw, and one experiment's curve there, averaged over space."""
    experiment, count = problem.experiments[index], _padded_length(problem)
    grid, sampling = problem.plan_of(experiment).grid, experiment.sampling
    pieces = np.clip(math.ceil(min(grid.steps, 8 * len(sampling.times)) / count), 1, 8)
    every = [np.linspace(each.start, each.end, count * pieces) for each in problem.experiments]
    cells = 1 if sampling.averaged else math.prod(internals(problem.model).definition.space_shape)
    parts = []
    for first in range(0, count * pieces, count):
        times = [own[first : first + count] for own in every]
        (cohort,) = (c for c in form_cohorts(problem, count, times) if index in c.experiments)
        ((_, around, flat, _),) = _solve_cohort(problem, cohort, point[None], 2, only=index)
        means = flat.reshape(*flat.shape[:2], -1, cells).mean(axis=-1)
        parts.append([means[0, 0], around.slopes(means)[0]])
    values, own = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    slopes = np.zeros((len(point), len(values)))
    slopes[experiment.slots] = own
    return every[index], Traced(values, np.zeros(len(values)), slopes)


def full_width(count: float = math.inf) -> int:
    """The width of the tiles in which to run `count` members."""
    if jax.default_backend() == "cpu":
        return _WIDTH_ON_CPU
    share = count / jax.local_device_count()
    return next((width for width in _WIDTHS_ON_A_CARD if width >= share), _WIDTHS_ON_A_CARD[-1])


def run_tiles(problem: InverseProblem, work: TileWork, count: int, width: int) -> PyTree:
    """Give `work` the places of `count` members, a tile at a time, and join its results."""
    return _runner_for(problem, width).run(work, np.arange(count))


@functools.lru_cache(maxsize=8)
def _runner_for(problem: InverseProblem, width: int) -> Runner:
    """One for each problem, so that tiles stay narrow once memory has run out."""
    return Runner(width)


def batch_width(problem: InverseProblem, count: float = math.inf) -> int:
    """How many of `count` members one call of the program takes."""
    size = state_size(problem.model)
    kept = 2 * problem.plan.stencil * _padded_length(problem) * size
    if jax.default_backend() != "cpu":
        return max(1, min(full_width(count), _MOST_NUMBERS_ON_A_CARD // kept))
    # A field is wide enough for the vector units by itself.
    if internals(problem.model).definition.space:
        return 1
    width = problem.starts * len(problem.experiments) * (1 + 2 * len(problem.names))
    # Between the narrow loop and the wide one, a batch is slower than either.
    if width * size > NARROW_PRODUCT or width >= NARROWEST_JOINED:
        width = full_width()
    return max(1, min(width, _MOST_NUMBERS_KEPT // kept))


@functools.lru_cache(maxsize=8)
def _cohorts_at_data(
    problem: InverseProblem, half_step: bool, window: int | None
) -> Sequence[Cohort]:
    experiments, times = problem.experiments, None
    plans = [problem.plan_of(each) for each in experiments]
    if window:
        starts = np.array([each.start for each in experiments])[problem.data.groups]
        span = (problem.data.times - starts)[problem.ranks < window].max()
        plans = [shorten_plan(plan, span) for plan in plans]
        pairs = zip(experiments, plans, strict=True)
        times = [np.minimum(each.sampling.times, plan.grid.end) for each, plan in pairs]
    plans = [divide_step(problem.model, plan) for plan in plans] if half_step else plans
    return form_cohorts(problem, _padded_length(problem), times, plans)


def _solve_cohort(
    problem: InverseProblem, cohort: Cohort, points: Points, sides: int, only: int | None = None
) -> Iterator[tuple[int, Neighbours, Float[np.ndarray, "point neighbour flat"], np.ndarray]]:
    """Yield each experiment's index, neighbours of the points, their runs, and the status."""
    chosen = [k for k, index in enumerate(cohort.experiments) if only in (None, index)]
    experiments = [problem.experiments[index] for index in cohort.experiments[chosen]]
    around = [Neighbours.of(problem.unknowns, points, each.slots, sides) for each in experiments]
    values = np.array([each.values for each in around])
    shape, values = values.shape[:3], values.reshape(-1, values.shape[3])
    owners = np.repeat(chosen, len(values) // len(chosen))
    in_space = internals(problem.model).definition.space is not None

    def solve_tile(places: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        members = cohort.members(values[places], owners[places])
        return _program(members, width, cohort.setup, in_space=in_space)

    flat, status = run_tiles(problem, solve_tile, len(values), batch_width(problem, len(values)))
    flat, status = flat.reshape(*shape, -1), status.reshape(shape)
    # A neighbour that failed says nothing of the slope.
    flat[:, :, 1:][~is_usable(status[:, :, 1:])] = np.nan
    yield from zip(cohort.experiments[chosen], around, flat, status[..., 0], strict=True)


def _padded_length(problem: InverseProblem) -> int:
    """Room for the observations' times and, where that is cheap, for enough to draw a curve."""
    numbers = state_size(problem.model) * (2 * len(problem.names) + 1) * problem.plan.stencil
    fewest = min(_FEWEST_TIMES, max(2, _MOST_NUMBERS_KEPT // (8 * numbers)))
    most = max(len(each.sampling.times) for each in problem.experiments)
    return max(fewest, 2 ** math.ceil(math.log2(most)))
