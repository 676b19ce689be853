"""The one compiled program of a fit: a few members' solutions and their Jacobians.

Compiling costs more than most fits do. So starts, polish, profiles, bootstrap and the band all go
through this program, at one width, with the times as an argument and the data left outside it.
"""

import dataclasses
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.calibration.problem import InverseProblem
from ppjax.calibration.sampling import flattened
from ppjax.calibration.unknowns import Points, Vector
from ppjax.engine.backend.cpu.product import NARROW_PRODUCT
from ppjax.engine.backend.members import usable_cores
from ppjax.engine.execute import execute, untimed
from ppjax.engine.schemes.grid import Extent
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.plan import Program
from ppjax.engine.setup.planning import make_plan, state_size
from ppjax.model.model import Model, internals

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
    """The observations at each of the coordinates `points`, a batch at a time."""
    sampling = problem.sampling
    for members, (flat, jacobian, status) in _batches(
        problem, points, sampling.times, sampling.averaged
    ):
        yield members, _on_noise_scale(problem, sampling(flat), sampling(jacobian), status)


def compile_programs(problem: InverseProblem, with_half_step: bool) -> None:
    """Side by side, and before any threads would each compile the same one."""
    point = problem.unknowns.coordinates(problem.unknowns.initial)
    # Tracing holds the interpreter and compiling does not, so the slower program is traced first.
    values = np.tile(problem.unknowns.values(point), (batch_width(problem), 1))
    shared = _shared(problem, problem.sampling.times, problem.sampling.averaged)
    with jax.enable_x64(True):
        _linearized.lower(values, *shared)  # type: ignore[attr-defined]
    with ThreadPoolExecutor(1) as pool:
        finer = [pool.submit(predict_with_half_step, problem, point)] if with_half_step else []
        predict_one(problem, point)
        for future in finer:
            future.result()


def predict_one(problem: InverseProblem, point: Vector) -> Predicted:
    ((_, batch),) = predict(problem, point[None])
    return Predicted(*(array[0] for array in batch))


def trace(problem: InverseProblem, point: Vector) -> tuple[Float[np.ndarray, " time"], Predicted]:
    """Every state, averaged over space, at times close enough to draw. Time varies slowest."""
    grid, averaged = problem.plan.grid, problem.sampling.averaged
    count = _padded_length(problem)
    pieces = np.clip(math.ceil(min(grid.steps, 8 * len(problem.sampling.times)) / count), 1, 8)
    times = np.linspace(grid.start, grid.end, count * pieces)
    parts = []
    for piece in times.reshape(-1, count):
        ((_, (flat, jacobian, status)),) = _batches(problem, point[None], piece, averaged)
        cells = 1 if averaged else math.prod(internals(problem.model).definition.space_shape)
        parts.append([x[0].reshape(*x.shape[1:-1], -1, cells).mean(-1) for x in (flat, jacobian)])
    values, slopes = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    return times, Predicted(values, slopes, status[0])


def predict_with_half_step(problem: InverseProblem, point: Vector) -> Predicted:
    """The observations alone, from a second and much smaller program."""
    sampling, unknowns = problem.sampling, problem.unknowns
    plan = make_plan(problem.model, step=problem.plan.step / 2, max_delay=problem.max_delay)
    shared = _shared(dataclasses.replace(problem, plan=plan), sampling.times, sampling.averaged)
    with jax.enable_x64(True):
        flat, status = jax.device_get(_compiled_solution(unknowns.values(point), *shared))
    values = sampling(flat)
    return _on_noise_scale(problem, values, np.empty((0, len(values))), status)


def _solution_at(
    values: Float[Any, " free"],
    model: Model,
    names: tuple[str, ...],
    program: Program,
    extent: Extent,
    output: Output,
    averaged: bool,
) -> tuple[Float[Array, " flat"], Int[Array, ""]]:
    model = model.with_values(**dict(zip(names, values, strict=True)))
    run = execute(model, program, extent, output)
    return flattened(run.ys, averaged), run.status


_compiled_solution = eqx.filter_jit(_solution_at)


@eqx.filter_jit
def _linearized(values: Float[Any, "member free"], *arguments: object) -> tuple[Array, ...]:
    """Forward mode: the unknowns are few, and it compiles faster than reverse mode."""

    def with_value(own: Array) -> tuple[Array, tuple[Array, Array]]:
        flat, status = _solution_at(own, *arguments)  # type: ignore[arg-type]
        return flat, (flat, status)

    jacobian, (flat, status) = jax.vmap(jax.jacfwd(with_value, has_aux=True))(values)
    return flat, jacobian.swapaxes(1, 2), status


def batch_width(problem: InverseProblem) -> int:
    """How many members one call of the program takes."""
    free, backend = len(problem.unknowns.names), jax.default_backend()
    kept = 2 * problem.plan.stencil * _padded_length(problem)
    limits = [
        problem.starts,
        _WIDEST.get(backend, _WIDEST_ELSEWHERE),
        _MOST_NUMBERS_KEPT // ((free + 1) * kept * state_size(problem.model)),
    ]
    if backend == "cpu":
        # A field is wide enough for the vector units by itself.
        limits.append(1 if internals(problem.model).definition.space else _CPU_DIRECTIONS // free)
        if narrow := NARROW_PRODUCT // (free * state_size(problem.model)):
            limits.append(narrow)
    return max(1, min(limits))


def _batches(
    problem: InverseProblem, points: Points, times: Float[np.ndarray, " time"], averaged: bool
) -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
    unknowns, width = problem.unknowns, batch_width(problem)
    shared = _shared(problem, times, averaged)

    def batch(first: int) -> tuple[slice, tuple[np.ndarray, ...]]:
        own = points[first : first + width]
        padded = unknowns.values(own[np.minimum(np.arange(width), len(own) - 1)])
        with jax.enable_x64(True), np.errstate(all="ignore"):
            results = _linearized(padded, *shared)
            flat, jacobian, status = (np.asarray(array)[: len(own)] for array in results)
            jacobian = jacobian * unknowns.slopes(own)[..., None]
        return slice(first, first + len(own)), (flat, jacobian, status)

    firsts, cores = range(0, len(points), width), usable_cores()
    if len(firsts) == 1:
        yield batch(0)
        return
    with ThreadPoolExecutor(cores) as pool:
        # A few at a time, so that a long bootstrap never holds all its Jacobians.
        for position in range(0, len(firsts), 4 * cores):
            yield from pool.map(batch, firsts[position : position + 4 * cores])


def _shared(
    problem: InverseProblem, times: Float[np.ndarray, " time"], averaged: bool
) -> tuple[Any, ...]:
    """The arguments of `_solution_at` after the values."""
    plan, size = problem.plan, state_size(problem.model)
    output = plan_output(plan, times, None, size, any_times=True).padded(_padded_length(problem))
    program = plan.program()
    return untimed(problem.model), problem.unknowns.names, program, plan.extent(), output, averaged


def _padded_length(problem: InverseProblem) -> int:
    """Room for the observations' times and, where that is cheap, for enough to draw a curve."""
    numbers = state_size(problem.model) * (len(problem.unknowns.names) + 1) * problem.plan.stencil
    fewest = min(_FEWEST_TIMES, max(2, _MOST_NUMBERS_KEPT // (8 * numbers)))
    return max(fewest, 2 ** math.ceil(math.log2(len(problem.sampling.times))))


def _on_noise_scale(
    problem: InverseProblem, values: np.ndarray, jacobian: np.ndarray, status: np.ndarray
) -> Predicted:
    if problem.noise.kind == "normal":
        return Predicted(values, jacobian, status)
    with np.errstate(all="ignore"):
        return Predicted(np.log(values), jacobian / values[..., None, :], status)
