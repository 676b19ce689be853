"""One run of one member: the compiled program that everything else calls."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ppjax.engine.backend.members import broadcasting
from ppjax.engine.loop.monitor import Monitor, finish
from ppjax.engine.loop.resume import advance
from ppjax.engine.loop.run import integrate
from ppjax.engine.loop.state import RunState
from ppjax.engine.loop.tangents import Growth, track
from ppjax.engine.reductions import is_event
from ppjax.engine.schemes.grid import Extent
from ppjax.engine.setup.output import Output
from ppjax.engine.setup.plan import Program
from ppjax.engine.setup.problem import build_problem
from ppjax.engine.status import Status, has_result
from ppjax.model.model import Model, internals

# A transform, or a rule of high order, leaves noise of this many roundings around zero.
_ROUNDINGS = 64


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
    inner = internals(model)
    bare = dataclasses.replace(
        inner.definition, end=None, step=None, method=None, rtol=None, atol=None
    )
    return inner.replaced(definition=bare)


def is_traced(*trees: PyTree) -> bool:
    """Whether one of JAX's transformations is at work on these, or `jit` on everything."""
    leaves = [*jax.tree.leaves(trees), jax.lax.iota("int32", 0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@eqx.filter_jit
@broadcasting
def _execute(model: Model, program: Program, extent: Extent, output: Output) -> Run:
    problem, refusal = build_problem(model, program, extent)
    stencils = output.stencils(problem.clock, program.schedule)
    outcome = integrate(problem, stencils.kept)
    monitor = outcome.monitor
    status, refused = _status(refusal, monitor, outcome.status, output.in_range)
    ys = stencils.values(problem.initial, outcome.final, outcome.kept)
    # Selecting the NaN instead would make a refused member's gradient read as zero.
    ys *= jnp.where(refused, jnp.nan, 1).astype(ys.dtype)
    rounding: Array | float = 0.0
    if problem.definition.space or program.method.graded:
        scale = jnp.maximum(jnp.abs(problem.initial).max(), jnp.abs(outcome.final).max())
        rounding = _ROUNDINGS * jnp.finfo(ys.dtype).eps * scale
    lowest, is_noisy = monitor.lowest.min(), bool(problem.definition.noisy)
    reduced = []
    for reduction, running in zip(program.reductions, monitor.reduced, strict=True):
        value = finish(reduction, running, problem.initial).astype(program.dtype)
        # A path that dies out and then fails has still died out.
        stands = is_noisy and is_event(reduction) and ~refused & jnp.isfinite(value)
        reduced.append(jnp.where(has_result(status) | stands, value, jnp.nan))
    undershoot = jnp.where((lowest < -rounding) & has_result(status), -lowest, 0)
    return Run(ys, status, undershoot, tuple(reduced))


@eqx.filter_jit
@broadcasting
def execute_tangents(
    model: Model, program: Program, extent: Extent, count: int, intervals: int
) -> tuple[Growth, Int[Array, ""]]:
    """The growth of `count` tangents along one member's run, and that run's status."""
    problem, refusal = build_problem(model, program, extent)
    growth, monitor, earned = track(problem, count, intervals)
    return growth, _status(refusal, monitor, earned)[0]


class Stopped(NamedTuple):
    """A run that can go on. Under `vmap` every array has the members on its first axis, so they
    can be picked, repeated or reordered. A member's noise comes from its model, not from here."""

    done: Int[Array, ""]
    state: RunState
    status: Int[Array, ""]


@eqx.filter_jit
@broadcasting
def execute_stretches(
    model: Model, program: Program, extent: Extent, stretches: int, run: Stopped | None = None
) -> Stopped:
    """Take one member's run, or a new one, so many of the program's stretches further."""
    problem, refusal = build_problem(model, program, extent)
    done = jnp.int32(0) if run is None else run.done
    state = advance(problem, run and run.state, done, stretches)
    status = _status(refusal, state.monitor, state.recent.status)[0]
    return Stopped(done + stretches * program.schedule.stretch, state, status)


def _status(
    refusal: Int[Array, ""], monitor: Monitor, earned: Float[Array, ""], in_range: ArrayLike = True
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The run's status, and whether the member was refused for its numbers.

    The `refusal` came before the first step, and the steps `earned` the other.
    """
    earned = earned.astype(jnp.int32)
    refused = (refusal != 0) | (earned == int(Status.OUT_OF_RANGE)) | ~jnp.asarray(in_range)
    not_finite = ~jnp.isfinite(monitor.lowest).all()
    went_negative = monitor.lowest_finite is not None and (monitor.lowest_finite < 0).any()
    ranked = [
        (refusal != 0, refusal),
        (refused, jnp.int32(Status.OUT_OF_RANGE)),
        (not_finite & went_negative, jnp.int32(Status.BELOW_ZERO)),
        (not_finite & has_result(earned), jnp.int32(Status.NOT_FINITE)),
    ]
    conditions, codes = zip(*ranked, strict=True)
    return jnp.select(conditions, codes, earned), refused
