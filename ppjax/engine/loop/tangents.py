"""How fast small disturbances grow along a run: the sums from which Lyapunov exponents follow.

This is the method of Benettin et al. (1980), applied to the scheme itself. A tangent is a
disturbance of everything that the loop carries: the states, the memory's modes and the delays'
rings. It is advanced by the derivative of the steps, and every few steps the tangents are made
orthonormal again. Since the whole past is rescaled with the state, the tangent goes on solving the
linearised equation. Restarting the memory instead would solve another equation. The exponents have
the order of the method.

Several tangents of one member run side by side along the member axis, each beside a copy of it.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ppjax.engine.backend import members
from ppjax.engine.backend.cpu.layout import cpu_tile
from ppjax.engine.backend.indexing import fold_rows
from ppjax.engine.backend.members import Arrays, Tile
from ppjax.engine.history.memory import Exponentials, Index, RunningSum
from ppjax.engine.loop.device import laid_out, unrolls_steps, within_budgets
from ppjax.engine.loop.monitor import Monitor
from ppjax.engine.loop.stretch import Carry, Trace, advance_stretch, start
from ppjax.engine.schemes.grid import UNIFORM
from ppjax.engine.setup.problem import Problem
from ppjax.errors import InputError

Vectors = Float[Array, "number exponent member"]


class Growth(NamedTuple):
    """The run after its transient, in successive intervals of about equal length."""

    logs: Float[Array, "interval exponent *member"]
    durations: Float[Array, "interval *member"]
    # The least share of a tangent's length that was left when the faster ones were taken out.
    independence: Float[Array, " exponent *member"]


class Tracked(NamedTuple):
    growth: Growth
    monitor: Monitor
    failure: Float[Array, " member"]


def track(problem: Problem, count: int, intervals: int) -> Tracked:
    """For one member and `count` tangents. All members must share their steps and transient."""
    if any(delay.varies for delay in problem.definition.whole_delays):
        raise InputError(
            "Lyapunov exponents are not supported with a delay that varies. Make it constant."
        )
    operands, structure = jax.tree.flatten(problem)
    kernel = _Tracking(structure, operands, count, intervals)
    return jax.tree.unflatten(kernel.result, members.run(kernel, operands))


class _Tracking(members.Kernel):
    def __init__(self, structure: Any, operands: Arrays, count: int, intervals: int) -> None:
        self.structure, self.count, self.intervals = structure, count, intervals
        problem = jax.tree.unflatten(structure, operands)
        self.tile = cpu_tile(count * problem.initial.size, problem.program.modes)

        def shapes(operands: Arrays) -> Tracked:
            one = jax.tree.unflatten(structure, [x[..., None] for x in operands])
            result = _tracked(self._no_growth(one, 1), start(one, 1), 1)
            return jax.tree.map(lambda x: x[..., 0], result)

        self.outputs, self.result = jax.tree.flatten(jax.eval_shape(shapes, operands))

    def __repr__(self) -> str:
        return "ppjax tangents"

    def __call__(self, operands: Arrays, tile: Tile) -> Arrays:
        count, width = self.count, tile.width
        copies = [x if x.shape[-1] == 1 else _repeated(x, count) for x in operands]
        wide = tile._replace(width=count * width)
        problem = laid_out(jax.tree.unflatten(self.structure, copies), wide)
        program, clock = problem.program, problem.clock
        length, graded = program.schedule.stretch, program.grading.steps
        last = clock.last[0]
        first = jnp.maximum(problem.first_reduced[0] - program.grading.lead, length) + graded
        beginning = start(problem, count * width)
        disturbance = _disturbance(problem, beginning, count)

        def stretch(
            problem: Problem, loop: tuple[Carry, Carry, Growth], done: Index
        ) -> tuple[Any, None]:
            carry, tangent, growth = loop

            def advance(carry: Carry) -> Carry:
                room, unroll = Trace.room(problem, carry, False), unrolls_steps(problem, wide)
                return advance_stretch(problem, carry, done, room, unroll, "value")[0]

            carry, tangent = jax.jvp(advance, (carry,), (tangent,))
            if graded:
                # The levels of a graded start forget what their finer steps were given.
                tangent = jax.tree.map(
                    lambda new, old: jnp.where(done < graded, new, old), disturbance, tangent
                )
            tangent, lengths, shares = _orthonormal(tangent, count, tile)
            # Copies may round differently, and chaos would then part them.
            carry = jax.tree.map(lambda x: _repeated(x[..., :width], count), carry)
            counts = (done >= first) & (done + length <= last)
            place = (done - first).astype(lengths.dtype) / (last - first).astype(lengths.dtype)
            interval = jnp.clip(place * self.intervals, 0, self.intervals - 1).astype(jnp.int32)
            duration = members.widened(length * clock.step[:1], width)
            growth = Growth(
                _added(growth.logs, interval, jnp.where(counts, jnp.log(lengths), 0)),
                _added(growth.durations, interval, jnp.where(counts, duration, 0)),
                jnp.minimum(growth.independence, jnp.where(counts, shares, 1)),
            )
            return (carry, tangent, growth), None

        # A GPU waits for the host twice in each span.
        span = max(length, 2 * UNIFORM.length)
        offsets = jnp.arange(0, span, length, dtype=jnp.int32)

        def spanned(number: Index, loop: tuple[Carry, Carry, Growth]) -> Any:
            def attempt(own: Problem, _: Any) -> tuple[Any, Carry]:
                after = lax.scan(functools.partial(stretch, own), loop, number * span + offsets)[0]
                return after, after[0]

            return within_budgets(attempt, problem, loop[0])

        carry, _, growth = lax.fori_loop(
            jnp.int32(0),
            (last + span - 1) // span,
            spanned,
            (beginning, disturbance, self._no_growth(problem, width)),
        )
        return jax.tree.leaves(_tracked(growth, carry, width))

    def _no_growth(self, problem: Problem, width: int) -> Growth:
        logs = jnp.zeros((self.intervals, self.count, width), problem.program.dtype)
        return Growth(logs, logs[:, 0], logs[0] + 1)


def _tracked(growth: Growth, carry: Carry, width: int) -> Tracked:
    block = carry.block
    own = jax.tree.map(lambda x: x[..., :width], (block.monitor, block.recent.failure))
    return Tracked(growth, *own)


def _repeated(array: Array, count: int) -> Array:
    return jnp.concatenate([array] * count, axis=-1)


def _added(table: Array, place: Index, row: Array) -> Array:
    old = lax.dynamic_index_in_dim(table, place, keepdims=False, allow_negative_indices=False)
    return lax.dynamic_update_index_in_dim(table, old + row, place, 0, allow_negative_indices=False)


def _disturbance(problem: Problem, carry: Carry, count: int) -> Carry:
    """Random directions, the same in every member, that a change of the start could cause.

    A mode whose weight is zero, as at order 1, must stay at zero: it would never decay.
    """
    generator = np.random.default_rng(0)

    def direction(like: Array) -> Array:
        drawn = jnp.asarray(generator.standard_normal((*like.shape[:-1], count, 1)), like.dtype)
        width = like.shape[-1] // count
        return members.widened(drawn, width).reshape(like.shape)

    def of_memory(memory: Any, state: Any) -> Any:
        if isinstance(memory, RunningSum):
            return jax.tree.map(direction, state)
        nothing = jnp.zeros_like(state)
        if isinstance(memory, Exponentials) and not problem.program.method.on_derivative:
            # The mode of rate 0 carries the initial value.
            return jnp.concatenate([direction(state[:1]), nothing[1:]])
        return nothing

    zero, recent = jax.tree.map(jnp.zeros_like, carry), carry.block.recent
    moved = {"states": recent.states, "older": recent.older, "rings": recent.rings}
    block = zero.block._replace(
        memories=tuple(map(of_memory, problem.memories, carry.block.memories)),
        recent=zero.block.recent._replace(**jax.tree.map(direction, moved)),
    )
    return zero._replace(block=block)


def _orthonormal(tangent: Carry, count: int, tile: Tile) -> tuple[Carry, Array, Array]:
    """By modified Gram-Schmidt; also each tangent's length, and its share of the length before.

    Lengths are taken over the state and its past. The rest follows from those, and moves along.
    """
    leaves, structure = jax.tree.flatten(tangent)
    block = tangent.block
    measured = jax.tree.leaves((block.recent.states[0], block.memories, block.recent.rings))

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
