"""Diffrax on `warming` and a community at order 1, and with Optimistix on a Lotka-Volterra fit."""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Float

from benchmarks.harness import timed
from benchmarks.peers import warming
from benchmarks.workload import error_of
from ppjax.engine.backend.members import usable_cores

_TILES = (32, 128, 512)


class Equations(NamedTuple):
    """`rates(y, value, shared)` of a member with that value, whose states are any pytree."""

    rates: Callable[[Any, Array, Any], Any]
    start: Any
    shared: Any = None


WARMING = Equations(lambda y, g1, _: warming.rates(*y, g1), warming.START)


@eqx.filter_jit
def _finals(
    equations: Equations,
    values: Float[Array, " member"],
    end: float,
    solver: type,
    step: Array | None,
    tolerance: Array | None,
) -> Float[Array, "member state"]:
    """With a fixed step, or else adaptive ones."""
    term = diffrax.ODETerm(lambda t, y, value: equations.rates(y, value, equations.shared))
    # The prey fall to 1e-14 and come back, so the tolerance must be relative.
    fixed = tolerance is None
    control = diffrax.ConstantStepSize() if fixed else diffrax.PIDController(tolerance, 1e-30)

    def member(value: Array) -> Array:
        settings = {"stepsize_controller": control, "max_steps": 50_000, "throw": False}
        solution = diffrax.diffeqsolve(
            term, solver(), 0.0, end, step, equations.start, value, **settings
        )
        return jnp.concatenate([y.ravel() for y in jax.tree.leaves(solution.ys)])

    return jax.vmap(member)(values)


def _in_tiles(equations: Equations, values: np.ndarray, tile: int, *settings: object) -> np.ndarray:
    """A thread for each core, as ppjax's sweep has."""

    def finals(part: np.ndarray) -> np.ndarray:
        return np.asarray(_finals(equations, part, *settings))

    with ThreadPoolExecutor(usable_cores()) as pool:
        return np.concatenate(list(pool.map(finals, values.reshape(-1, tile))))


def diffrax_reference(values: np.ndarray, end: float, equations: Equations = WARMING) -> np.ndarray:
    return np.asarray(_finals(equations, values, end, diffrax.Dopri8, None, np.float64(1e-13)))


def fastest_diffrax(
    values: np.ndarray,
    end: float,
    some: slice,
    wanted: np.ndarray,
    error: float,
    equations: Equations = WARMING,
) -> Callable[[], np.ndarray]:
    """Of Tsit5 and Dopri8, fixed and adaptive, each as loose as gives `some` that median error."""
    ladders = (
        [(None, tolerance) for tolerance in 10 ** -np.arange(2, 13, 0.25)],
        [(step, None) for step in 0.25 * 0.9 ** np.arange(-20, 40)],
    )
    few, settings = functools.partial(_finals, equations, values[some]), []
    for solver in (diffrax.Tsit5, diffrax.Dopri8):
        for ladder in ladders:
            each = ((end, solver, *controls) for controls in ladder)
            enough = (own for own in each if error_of(few(*own), wanted) <= error)
            settings += itertools.islice(enough, 1)
    best = min(settings, key=lambda own: timed(lambda: few(*own)).seconds)
    tiles = {min(tile, len(values)) for tile in _TILES}
    runs = [functools.partial(_in_tiles, equations, values, tile, *best) for tile in tiles]
    return min(runs, key=lambda run: timed(run, 1).seconds)


@jax.jit
def diffrax_fit(
    times: Float[Array, " time"], counts: Float[Array, "time 2"], start: Float[Array, " 6"]
) -> Float[Array, " 6"]:
    """Least squares on logarithms, for a, b, c, d and both initial values."""

    def rates(t: Array, y: Array, p: Array) -> Array:
        return y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

    def residuals(logs: Array, _: None) -> Array:
        p = jnp.exp(logs)
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), times[0], times[-1], None, p[4:], p),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-7, 1e-7),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return jnp.log(solution.ys / counts)

    solver = optimistix.LevenbergMarquardt(1e-6, 1e-6)
    return jnp.exp(optimistix.least_squares(residuals, solver, jnp.log(start), throw=False).value)
