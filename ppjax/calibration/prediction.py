"""The one compiled program of a fit: a few members' solutions and their Jacobians.

Compiling costs more than most fits do. So starts, polish, profiles, bootstrap and the band all go
through this program, at one width, with the times as an argument and the data left outside it.
A member is one experiment at one point, and is differentiated by the model's free names alone.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.calibration.cohorts import Cohort, cohorts, over_members, solution_at
from ppjax.calibration.problem import InverseProblem
from ppjax.calibration.unknowns import Points, Vector
from ppjax.engine.backend.cpu.product import NARROW_PRODUCT
from ppjax.engine.backend.members import usable_cores
from ppjax.engine.setup.planning import state_size
from ppjax.model.model import internals

# More directional derivatives than this at once take a CPU three times as long to compile.
_CPU_DIRECTIONS = 31
_WIDEST = {"cpu": 8}
_WIDEST_ELSEWHERE = 64
_MOST_NUMBERS_KEPT = 20_000_000
_FEWEST_TIMES = 256


class Predicted(NamedTuple):
    """On the noise's scale, by the unknowns' coordinates."""

    values: Float[np.ndarray, "*member observation"]
    jacobian: Float[np.ndarray, "*member free observation"]
    status: Int[np.ndarray, "*member"]


def predict(problem: InverseProblem, points: Points) -> Iterator[tuple[slice, Predicted]]:
    """The observations at each of the coordinates `points`, a few batches at a time."""
    count, free = len(problem.noise.targets), points.shape[1]
    # So that a long bootstrap never holds all its Jacobians.
    size = 4 * usable_cores() * batch_width(problem) // len(problem.experiments)
    size = max(1, min(size, _MOST_NUMBERS_KEPT // (count * free)))
    for first in range(0, len(points), size):
        own = points[first : first + size]
        values, jacobian = np.zeros((len(own), count)), np.zeros((len(own), free, count))
        status = np.zeros(len(own), int)
        for cohort in _observing(problem):
            for index, solved in _solved(problem, cohort, own):
                each = problem.experiments[index]
                values[:, each.observations] = each.sampling(solved.values)
                jacobian[:, each.slots[:, None], each.observations] = each.sampling(solved.jacobian)
                status = np.where(status == 0, solved.status, status)
        scaled = problem.noise.on_scale(values, jacobian)
        yield slice(first, first + len(own)), Predicted(*scaled, status)


def compile_programs(problem: InverseProblem, with_half_step: bool) -> None:
    """Side by side, and before any threads would each compile the same one."""
    point = problem.unknowns.coordinates(problem.unknowns.initial)
    # Tracing holds the interpreter and compiling does not, so the slower program is traced first.
    cohort, width = _observing(problem)[0], batch_width(problem)
    values = np.tile(problem.unknowns.initial[problem.experiments[0].slots], (width, 1))
    with jax.enable_x64(True):
        _linearized.lower(values, *cohort.arguments(np.zeros(width, int)))  # type: ignore[attr-defined]
    with ThreadPoolExecutor(1) as pool:
        finer = [pool.submit(predict_with_half_step, problem, point)] if with_half_step else []
        predict_one(problem, point)
        for future in finer:
            future.result()


def predict_one(problem: InverseProblem, point: Vector) -> Predicted:
    ((_, batch),) = predict(problem, point[None])
    return Predicted(*(array[0] for array in batch))


def trace(
    problem: InverseProblem, point: Vector, index: int = 0
) -> tuple[Float[np.ndarray, " time"], Predicted]:
    """One experiment's states and observed terms, at times close enough to draw.

    They are averaged over space and not on the noise's scale. Time varies slowest.
    """
    experiment, count = problem.experiments[index], _padded_length(problem)
    grid, sampling = problem.plan_of(experiment).grid, experiment.sampling
    pieces = np.clip(math.ceil(min(grid.steps, 8 * len(sampling.times)) / count), 1, 8)
    every = [np.linspace(each.start, each.end, count * pieces) for each in problem.experiments]
    cells = 1 if sampling.averaged else math.prod(internals(problem.model).definition.space_shape)
    parts = []
    for first in range(0, count * pieces, count):
        times = [own[first : first + count] for own in every]
        (cohort,) = (c for c in cohorts(problem, count, times) if index in c.experiments)
        ((_, (*arrays, status)),) = _solved(problem, cohort, point[None], only=index)
        parts.append([x[0].reshape(*x.shape[1:-1], -1, cells).mean(-1) for x in arrays])
    values, own = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    slopes = np.zeros((len(point), len(values)))
    slopes[experiment.slots] = own
    return every[index], Predicted(values, slopes, status[0])


def predict_with_half_step(problem: InverseProblem, point: Vector) -> Predicted:
    """The observations alone, from a second and much smaller program."""
    plans = [
        dataclasses.replace(
            plan, grid=dataclasses.replace(plan.grid, steps=2 * plan.steps), substeps=1
        )
        for plan in map(problem.plan_of, problem.experiments)
    ]
    numbers, values = problem.unknowns.values(point), np.zeros(len(problem.noise.targets))
    status = 0
    for cohort in cohorts(problem, _padded_length(problem), plans=plans):
        own = [problem.experiments[index] for index in cohort.experiments]
        arguments = cohort.arguments(np.arange(len(own)))
        with jax.enable_x64(True):
            found = _solutions(np.array([numbers[each.slots] for each in own]), *arguments)
        for each, flat, code in zip(own, *jax.device_get(found), strict=True):
            values[each.observations], status = each.sampling(flat), status or code
    scaled = problem.noise.on_scale(values, np.empty((0, len(values))))
    return Predicted(*scaled, np.asarray(status))


@eqx.filter_jit
def _solutions(values: Float[Any, "member name"], *arguments: Any) -> tuple[Array, Array]:
    return over_members(solution_at, values, *arguments)


@eqx.filter_jit
def _linearized(values: Float[Any, "member name"], *arguments: Any) -> tuple[Array, ...]:
    """Forward mode: the unknowns are few, and it compiles faster than reverse mode."""

    def with_value(*own: Any) -> tuple[Array, tuple[Array, Array]]:
        flat, status = solution_at(*own)
        return flat, (flat, status)

    linearized = jax.jacfwd(with_value, has_aux=True)
    jacobian, (flat, status) = over_members(linearized, values, *arguments)
    return flat, jacobian.swapaxes(1, 2), status


def batch_width(problem: InverseProblem) -> int:
    """How many members one call of the program takes."""
    free, backend = len(problem.names), jax.default_backend()
    kept = 2 * problem.plan.stencil * _padded_length(problem)
    limits = [
        problem.starts * len(problem.experiments),
        _WIDEST.get(backend, _WIDEST_ELSEWHERE),
        _MOST_NUMBERS_KEPT // ((free + 1) * kept * state_size(problem.model)),
    ]
    if backend == "cpu":
        # A field is wide enough for the vector units by itself.
        limits.append(1 if internals(problem.model).definition.space else _CPU_DIRECTIONS // free)
        if narrow := NARROW_PRODUCT // (free * state_size(problem.model)):
            limits.append(narrow)
    return max(1, min(limits))


@functools.lru_cache(maxsize=2)
def _observing(problem: InverseProblem) -> Sequence[Cohort]:
    return cohorts(problem, _padded_length(problem))


def _solved(
    problem: InverseProblem, cohort: Cohort, points: Points, only: int | None = None
) -> Iterator[tuple[int, Predicted]]:
    """By experiment: its flat solution at every point, and the derivatives by its own slots."""
    unknowns, width = problem.unknowns, batch_width(problem)
    chosen = [k for k, index in enumerate(cohort.experiments) if only in (None, index)]
    slots = np.array([problem.experiments[index].slots for index in cohort.experiments])
    own, point = (x.ravel() for x in np.meshgrid(chosen, range(len(points)), indexing="ij"))
    with np.errstate(all="ignore"):
        values, slopes = (
            x[point[:, None], slots[own]]
            for x in (unknowns.values(points), unknowns.slopes(points))
        )

    def batch(first: int) -> tuple[np.ndarray, ...]:
        members = np.minimum(np.arange(first, first + width), len(own) - 1)
        with jax.enable_x64(True):
            return jax.device_get(_linearized(values[members], *cohort.arguments(own[members])))

    firsts = range(0, len(own), width)
    if len(firsts) == 1:
        batches = [batch(0)]
    else:
        with ThreadPoolExecutor(usable_cores()) as pool:
            batches = list(pool.map(batch, firsts))
    flat, jacobian, status = (np.concatenate(x)[: len(own)] for x in zip(*batches, strict=True))
    with np.errstate(all="ignore"):
        jacobian = jacobian * slopes[..., None]
    for k in chosen:
        yield cohort.experiments[k], Predicted(*(x[own == k] for x in (flat, jacobian, status)))


def _padded_length(problem: InverseProblem) -> int:
    """Room for the observations' times and, where that is cheap, for enough to draw a curve."""
    numbers = state_size(problem.model) * (len(problem.names) + 1) * problem.plan.stencil
    fewest = min(_FEWEST_TIMES, max(2, _MOST_NUMBERS_KEPT // (8 * numbers)))
    most = max(len(each.sampling.times) for each in problem.experiments)
    return max(fewest, 2 ** math.ceil(math.log2(most)))
