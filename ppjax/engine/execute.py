"""One run of one member: the compiled program that everything else calls."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.backend.members import broadcasting
from ppjax.engine.loop.monitor import Monitor, finish
from ppjax.engine.loop.run import integrate
from ppjax.engine.loop.tangents import Growth, track
from ppjax.engine.reductions import is_event
from ppjax.engine.schemes.grid import Extent
from ppjax.engine.setup.output import Output
from ppjax.engine.setup.plan import Program
from ppjax.engine.setup.problem import Problem, build_problem
from ppjax.engine.status import Status, has_result
from ppjax.model.model import Model, internals

# A transform, or a rule of high order, leaves noise of this many roundings around zero.
_ROUNDINGS = 64
_FOUND_IN_STEPS = (Status.NEWTON_FAILED, Status.NEGATIVE_DELAY, Status.DELAY_TOO_LONG)


class Run(NamedTuple):
    ys: Float[Array, "time state *space"]
    status: Int[Array, ""]
    # How far any state went below zero, beyond rounding; else 0.
    undershoot: Float[Array, ""]
    reduced: tuple[Array, ...]


def execute(model: Model, program: Program, extent: Extent, output: Output) -> Run:
    return _execute(untimed(model), program, extent, output)


def untimed(model: Model) -> Model:
    """Without what a plan has taken over, so that a new end or step is no new program."""
    nothing: dict[str, Any] = dict.fromkeys(("end", "step", "method", "rtol", "atol"))
    inner = internals(model)
    return inner.replaced(definition=dataclasses.replace(inner.definition, **nothing))


def is_traced(*trees: Any) -> bool:
    """Whether one of JAX's transformations is at work on these, or `jit` on everything."""
    leaves = [*jax.tree.leaves(trees), jax.lax.iota("int32", 0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@eqx.filter_jit
@broadcasting
def _execute(model: Model, program: Program, extent: Extent, output: Output) -> Run:
    problem, refusal = _problem(model, program, extent)
    stencils = output.stencils(problem.clock, program.schedule)
    outcome = integrate(problem, stencils.kept)
    monitor = outcome.monitor
    status, refused = _status(refusal, monitor, outcome.failure, output.in_range)
    doubted = (status == 0) & (outcome.unresolved > 0).any()
    status = jnp.where(doubted, jnp.int32(Status.UNRESOLVED_EVENTS), status)
    ys = stencils.values(problem.initial, outcome.final, outcome.kept)
    # Selecting the NaN instead would make a refused member's gradient read as zero.
    ys *= jnp.where(refused, jnp.nan, 1).astype(ys.dtype)
    rounding: Any = 0.0
    if problem.diffusion is not None or program.method.graded:
        scale = jnp.maximum(jnp.abs(problem.initial).max(), jnp.abs(outcome.final).max())
        rounding = _ROUNDINGS * jnp.finfo(ys.dtype).eps * scale
    lowest = monitor.lowest.min()
    reduced = []
    for reduction, running in zip(program.reductions, monitor.reduced, strict=True):
        value = finish(reduction, running, problem.initial).astype(program.dtype)
        # A path that dies out and then fails has still died out.
        stands = bool(problem.noise) and is_event(reduction) and ~refused & jnp.isfinite(value)
        reduced.append(jnp.where(has_result(status) | stands, value, jnp.nan))
    undershoot = jnp.where((lowest < -rounding) & has_result(status), -lowest, 0)
    return Run(ys, status, undershoot, tuple(reduced))


@eqx.filter_jit
@broadcasting
def execute_tangents(
    model: Model, program: Program, extent: Extent, count: int, intervals: int
) -> tuple[Growth, Int[Array, ""]]:
    """The growth of `count` tangents along one member's run, and that run's status."""
    problem, refusal = _problem(model, program, extent)
    growth, monitor, failure = track(problem, count, intervals)
    return growth, _status(refusal, monitor, failure, True)[0]


def _problem(model: Model, program: Program, extent: Extent) -> tuple[Problem, Int[Array, ""]]:
    values = jax.tree.map(functools.partial(_cast, program.dtype), model.values)
    return build_problem(internals(model).replaced(values=values), program, extent)


def _status(
    refusal: Int[Array, ""], monitor: Monitor, failure: Array, in_range: Any
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """Also whether the member was refused for its numbers."""
    refused = (refusal != 0) | (monitor.order_left_range > 0) | ~jnp.asarray(in_range)
    not_finite = ~jnp.isfinite(monitor.lowest).all()
    went_negative = monitor.lowest_finite is not None and (monitor.lowest_finite < 0).any()
    failures = {
        Status.OUT_OF_RANGE: refused,
        Status.BELOW_ZERO: not_finite & went_negative,
        **{code: failure == int(code) for code in _FOUND_IN_STEPS},
        Status.NOT_FINITE: not_finite,
    }
    codes = [refusal, *map(jnp.int32, failures)]
    return jnp.select([refusal != 0, *failures.values()], codes), refused


def _cast(dtype: str, leaf: Any) -> Any:
    is_number = isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.bool_)
    if is_number and (leaf.ndim == 0 or jnp.issubdtype(leaf.dtype, jnp.floating)):
        return leaf.astype(dtype)
    return leaf
