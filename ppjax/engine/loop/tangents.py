"""How fast small disturbances grow along a run: the sums from which Lyapunov exponents follow.

This is the method of Benettin et al. (1980), applied to the scheme itself. A tangent is a
disturbance of the run's whole state: the states, the memory's modes and the delays' rings. It is
advanced by the derivative of the steps, and every few steps the tangents are made orthonormal
again. Since the whole past is rescaled with the state, the tangent goes on solving the linearised
equation. Restarting the memory instead would solve another equation. The exponents have the order
of the method.

Several tangents of one member run side by side along the member axis, each beside a copy of it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ppjax.engine.backend import members
from ppjax.engine.backend.cpu.layout import cpu_tile
from ppjax.engine.backend.indexing import fold_rows
from ppjax.engine.backend.members import Arrays, Tile
from ppjax.engine.history.memory import Exponentials, Index, RunningSum
from ppjax.engine.loop.device import laid_out, unrolls_steps, within_budgets
from ppjax.engine.loop.monitor import Monitor
from ppjax.engine.loop.state import RunState, first_state
from ppjax.engine.loop.stretch import advance_stretch, blank_trace
from ppjax.engine.parts.delays import ConstantDelay
from ppjax.engine.parts.memories import Average, Convolution, OperatorMemory
from ppjax.engine.parts.part import Part, X
from ppjax.engine.parts.varying_delays import VaryingDelay
from ppjax.engine.schemes.delays import ages
from ppjax.engine.schemes.grid import UNIFORM
from ppjax.engine.setup.problem import Problem

Vectors = Float[Array, "number exponent member"]
_FEWEST_MEASURED_STEPS = 32


class Growth(NamedTuple):
    """The run after its transient, in successive intervals of about equal length."""

    logs: Float[Array, "interval exponent *member"]
    durations: Float[Array, "interval *member"]
    # The least share of a tangent's length that was left when the faster ones were taken out.
    independence: Float[Array, " exponent *member"]
    # A fitted kernel hides any decay that is faster than this rate. It may be minus infinity.
    floor: Float[Array, "*member"]


class Tracked(NamedTuple):
    growth: Growth
    monitor: Monitor
    status: Float[Array, " member"]


class _Following(NamedTuple):
    state: RunState
    tangent: RunState
    growth: Growth


def track(problem: Problem, count: int, intervals: int) -> Tracked:
    """For one member and `count` tangents. All members must share their steps and transient."""

    def blank(problem: Problem) -> Tracked:
        state = first_state(problem, 1)
        return Tracked(_no_growth(problem, count, intervals, 1), state.monitor, state.recent.status)

    tile = cpu_tile(count * problem.initial.size, problem.program.modes)
    return members.run_on_tree(functools.partial(_track, count, intervals), blank, problem, tile)


def _track(count: int, intervals: int, members_own: Problem, tile: Tile) -> Tracked:
    width, wide = tile.width, tile._replace(width=count * tile.width)
    copies = jax.tree.map(lambda x: x if x.shape[-1] == 1 else _repeat(x, count), members_own)
    problem = laid_out(copies, wide)
    program, clock = problem.program, problem.clock
    length, graded, last = program.schedule.stretch, program.grading.steps, clock.last[0]
    first = jnp.maximum(problem.first_reduced[0] - program.grading.lead, length) + graded
    born: Index | int = graded
    if count > 1 and (varying := problem.parts_of(VaryingDelay)):
        # While they read the history, which has no tangent, several tangents would fall together.
        lag = jnp.concatenate([part.first_lag / clock.step for part in varying]).max()
        born = jnp.maximum((first + graded) // 2, graded + 2 * lag.astype(jnp.int32))
        first = jnp.maximum(first, born + length)
    beginning = first_state(problem, wide.width)
    disturbance = _disturb(problem, beginning, count)

    def stretch(problem: Problem, loop: _Following, done: Index) -> tuple[_Following, None]:
        def advance(state: RunState) -> RunState:
            room, unroll = blank_trace(problem, state, False), unrolls_steps(problem, wide)
            return advance_stretch(problem, state, done, room, unroll, "value")[0]

        state, tangent = jax.jvp(advance, (loop.state,), (loop.tangent,))
        if not isinstance(born, int) or born:
            # The levels of a graded start forget what their finer steps were given.
            tangent = jax.tree.map(functools.partial(jnp.where, done < born), disturbance, tangent)
        measured = _measured(problem, tangent, done + length)
        tangent, lengths, shares = _orthonormalise(tangent, measured, count, tile)
        # Copies may round differently, and chaos would then part them.
        state = jax.tree.map(lambda x: _repeat(x[..., :width], count), state)

        counts, growth = (done >= first) & (done + length <= last), loop.growth
        place = (done - first).astype(lengths.dtype) / (last - first).astype(lengths.dtype)
        interval = jnp.clip(place * intervals, 0, intervals - 1).astype(jnp.int32)
        duration = members.widened(length * clock.step[:1], width)
        growth = growth._replace(
            logs=_add_row(growth.logs, interval, jnp.where(counts, jnp.log(lengths), 0)),
            durations=_add_row(growth.durations, interval, jnp.where(counts, duration, 0)),
            independence=jnp.minimum(growth.independence, jnp.where(counts, shares, 1)),
        )
        return _Following(state, tangent, growth), None

    # A GPU waits for the host twice in each span.
    span = max(length, 2 * UNIFORM.length)
    offsets = jnp.arange(0, span, length, dtype=jnp.int32)

    def take_span(number: Index, loop: _Following) -> _Following:
        def attempt(own: Problem, _: object) -> tuple[_Following, RunState]:
            after = lax.scan(functools.partial(stretch, own), loop, number * span + offsets)[0]
            return after, after.state

        return within_budgets(attempt, problem, loop.state)

    loop = _Following(beginning, disturbance, _no_growth(members_own, count, intervals, width))
    state, _, growth = lax.fori_loop(jnp.int32(0), (last + span - 1) // span, take_span, loop)
    own = jax.tree.map(lambda x: x[..., :width], (state.monitor, state.recent.status))
    return Tracked(growth, *own)


def _no_growth(problem: Problem, count: int, intervals: int, width: int) -> Growth:
    logs = jnp.zeros((intervals, count, width), problem.program.dtype)
    floors = [part.fading.floor for part in problem.parts_of(Convolution) if part.fading]
    floor = functools.reduce(jnp.maximum, floors, logs[0, 0] - jnp.inf)
    return Growth(logs, durations=logs[:, 0], independence=logs[0] + 1, floor=floor)


def _repeat(array: Array, count: int) -> Array:
    return jnp.concatenate([array] * count, axis=-1)


def _add_row(table: Array, place: Index, row: Array) -> Array:
    old = lax.dynamic_index_in_dim(table, place, keepdims=False, allow_negative_indices=False)
    return lax.dynamic_update_index_in_dim(table, old + row, place, 0, allow_negative_indices=False)


def _disturb(problem: Problem, state: RunState, count: int) -> RunState:
    """Random directions, the same in every member, that a change of the start could cause."""
    generator, zero = np.random.default_rng(0), jax.tree.map(jnp.zeros_like, state)

    def direction(like: Array) -> Array:
        drawn = jnp.asarray(generator.standard_normal((*like.shape[:-1], count, 1)), like.dtype)
        return members.widened(drawn, like.shape[-1] // count).reshape(like.shape)

    move = functools.partial(jax.tree.map, direction)
    pairs = zip(problem.parts, zero.parts, strict=True)
    parts = [_disturb_memory(problem, part, own, move) for part, own in pairs]
    recent = zero.recent.with_stream(X, move(zero.recent.older[X]))
    for place, part in enumerate(problem.parts):
        if isinstance(part, ConstantDelay | VaryingDelay):
            parts[place] = move(parts[place])
    return zero._replace(recent=recent._replace(states=move(recent.states)), parts=tuple(parts))


def _disturb_memory(
    problem: Problem, part: Part, zero: PyTree, move: Callable[[PyTree], PyTree]
) -> PyTree:
    """A mode whose weight is zero, as at order 1, must stay at zero: it would never decay."""
    match part:
        case Average():
            return zero._replace(faded=zero.faded._replace(modes=move(zero.faded.modes)))
        case OperatorMemory(fading=fading) if fading:
            return zero._replace(faded=move(zero.faded))
        case OperatorMemory(memory=RunningSum()):
            return zero._replace(past=move(zero.past))
        case OperatorMemory(memory=Exponentials()) if not problem.program.method.on_derivative:
            # The mode of rate 0 carries the initial value.
            return zero._replace(past=jnp.concatenate([move(zero.past[:1]), zero.past[1:]]))
    return zero


def _measured(problem: Problem, tangent: RunState, done: Index) -> Arrays:
    """Lengths are taken over the state and its past. The rest follows from those."""
    measured: list[PyTree] = [tangent.recent.states[0]]
    for part, own in zip(problem.parts, tangent.parts, strict=True):
        if isinstance(part, Convolution):
            measured.append(part.fading.outlook(own.faded) if part.fading else own.past)
        elif isinstance(part, ConstantDelay):
            measured.append(own)
        elif isinstance(part, VaryingDelay):
            # Its ring may hold the whole run, and would keep a disturbance that has died away.
            reach = jnp.maximum(part.first_lag / problem.clock.step, _FEWEST_MEASURED_STEPS)
            age = jnp.expand_dims(ages(part.slots, done - 1), range(1, own.ndim))
            measured.append(jnp.where(age.astype(reach.dtype) < reach, own, 0))
    return jax.tree.leaves(measured)


def _orthonormalise(
    tangent: RunState, measured: Arrays, count: int, tile: Tile
) -> tuple[RunState, Array, Array]:
    """By modified Gram-Schmidt; also each tangent's length, and its share of the length before."""
    leaves, structure = jax.tree.flatten(tangent)

    def vectors(arrays: Arrays) -> Vectors:
        return jnp.concatenate([x.reshape(-1, count, tile.width) for x in arrays])

    def total(terms: Array) -> Array:
        return fold_rows(jnp.add, terms) if tile.whole else terms.sum(axis=0)

    tiny = jnp.finfo(leaves[0].dtype).tiny
    before = squares = sum(total(vectors([x * x])) for x in measured)
    if count > 1:
        size = sum(math.prod(x.shape[:-1]) for x in measured)
        positions = jnp.arange(count, dtype=jnp.int32)

        def project(every: Vectors, position: Index) -> tuple[Vectors, Array]:
            own = lax.dynamic_slice_in_dim(every, position, 1, 1, allow_negative_indices=False)
            products = total(own[:size] * every[:size])
            square = lax.dynamic_index_in_dim(products, position, keepdims=False)
            shares = jnp.where(positions[:, None] > position, products, 0)
            return every - own * (shares / jnp.maximum(square, tiny)), square

        every, squares = lax.scan(project, vectors([*measured, *leaves]), positions)
        parts = jnp.split(every[size:], np.cumsum([math.prod(x.shape[:-1]) for x in leaves]))
        leaves = [part.reshape(x.shape) for part, x in zip(parts, leaves, strict=False)]
    lengths = jnp.sqrt(squares)
    factors = (1 / jnp.maximum(lengths, tiny)).ravel()
    tangent = jax.tree.unflatten(structure, [x * factors for x in leaves])
    return tangent, lengths, lengths / jnp.maximum(jnp.sqrt(before), tiny)
