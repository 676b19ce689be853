"""Memories: the integral of all earlier samples against the kernel, a block of steps at a time.

A memory is built for one member, and used with members along the last axis of every array.
`read` gives what the finished blocks contribute to each step of the next block, and the weights
with which the driver adds that block's own samples. `write` takes in a finished block, led by the
older samples that its rule reads, and its samples of noise. In a graded
start, `shortened` is the memory for a level's step, and `lengthened` carries its past from one
level to the next.
"""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ppjax.engine.backend.cpu.fusion import apart, one_loop
from ppjax.engine.backend.cpu.product import (
    leading,
    shared_product,
    weighted_product,
    weighted_sum,
    written_out,
)
from ppjax.engine.backend.rows import Packed, Rows, each_row
from ppjax.engine.history.modes import (
    AnyLadder,
    Modes,
    absorption,
    aging,
    decayed,
    decays,
    is_real,
    mode_count,
    times,
)
from ppjax.engine.history.power_law import Ladder
from ppjax.engine.history.rules import HELD, Rule
from ppjax.engine.history.tables import WeightTables, tabulate

Index = Int[Array, ""]
State = Float[Array, "state *space #member"]
# An order or a weight for each state, or one for all, that broadcasts against a State.
PerState = Float[Array, "#state *space #member"]
Samples = Float[Array, "step state *space member"]
Past: TypeAlias = PyTree


class LagTerm(NamedTuple):
    """Each row has the block's steps on its first axis, but for `lags` of a constant order."""

    far: Rows
    # The weights of the samples before the block, newest first.
    edges: Sequence[Rows]
    # The weights of the block's own samples, by lag.
    lags: Sequence[Rows]


class Memory(eqx.Module):
    """What all memories can do. Their `past` is whatever `empty` gives."""

    rule: Rule = eqx.field(static=True)

    @abc.abstractmethod
    def empty(self, like: Rows) -> Past: ...

    @abc.abstractmethod
    def read(self, past: Past, done: Index, orders: Rows | None, /) -> LagTerm: ...

    @abc.abstractmethod
    def write(self, past: Past, samples: Sequence[Rows], noise: Sequence[Rows], /) -> Past: ...

    def shortened(self, level: Index, shrinkage: Float[Array, ""]) -> "Memory":
        return self

    def unweighted(self, like: Rows) -> Modes | None:
        return None

    def lengthened(
        self, past: Past, plain: Past, samples: Samples, ratio: int, /
    ) -> tuple[Past, Past]:
        return past, plain


class RunningSum(Memory):
    """Order 1: the kernel is constant, and the past is one sum, which starts from `base`."""

    base: Rows
    scale: Rows
    # Longer than a step only beside a memory that needs blocks.
    block: int = eqx.field(static=True)

    def empty(self, like: Rows) -> Rows:
        return each_row(lambda base, row: jnp.broadcast_to(base, row.shape), self.base, like)

    def read(self, total: Rows, done: Index, orders: Rows | None) -> LagTerm:
        means = np.pad(self.rule.means, (0, self.block))

        def by_step(rows: Rows, factors: np.ndarray) -> Rows:
            return jax.tree.map(lambda row: leading(factors, row[None]) * row, rows)

        ages = range(1, self.rule.older + 1)
        edges = [by_step(self.scale, means[age:][: self.block].cumsum()) for age in ages]
        lags = [weight * self.scale for weight in means[: self.block].cumsum().tolist()]
        return LagTerm(by_step(total, np.ones(self.block)), edges, lags)

    def write(self, total: Rows, samples: Sequence[Rows], noise: Sequence[Rows]) -> Rows:
        for sample in noise:
            total += self.scale * sample
        weights = np.convolve(self.rule.means[::-1], np.ones(self.block)).tolist()
        for weight, sample in zip(weights, samples, strict=True):
            total += weight * self.scale * sample
        return total

    def shortened(self, level: Index, shrinkage: Float[Array, ""]) -> "RunningSum":
        return dataclasses.replace(self, scale=self.scale * shrinkage)


class Exponentials(Memory):
    """A constant order at constant cost: the past as decaying modes, already weighted."""

    base: State
    weights: Float[Array, "mode #state *space #member"]
    lags: Float[Array, "lag #state *space #member"]
    edges: tuple[Float[Array, "lag #state *space #member"], ...]
    # The power of the step that the weights carry; None where the samples are increments.
    power: PerState | None
    ladder: AnyLadder = eqx.field(static=True)
    # Whether `write` uses a matrix product. Without, it passes over the modes half as often.
    by_product: bool = eqx.field(static=True, default=True)

    @classmethod
    def build(
        cls,
        rule: Rule,
        ladder: Ladder,
        block: int,
        base: State,
        order: PerState,
        scale: PerState | None,
    ) -> "Exponentials":
        """`scale` is gain * step^order, or None where the samples are increments."""
        tables, b = tabulate(rule, ladder, block, varying=False), order[None]
        logs = leading(np.log(ladder.rates[1:]), b)
        rungs = tables.density(b) * jnp.exp((1 - b) * logs)
        tail = tables.tail(b) * jnp.exp((1 - b) * math.log(ladder.slowest))
        weights = _padded(rungs, 1, 0) + _padded(tail, 0, len(rungs) + 1 - len(tail))
        edges = tuple(edge(b) for edge in tables.edges)
        power = None if scale is None else order
        memory = cls(rule, base, weights, tables.lags(b), edges, power, ladder)
        return memory if scale is None else memory._times(scale)

    def in_blocks(self, block: int, by_product: bool) -> "Exponentials":
        """For blocks no longer than it was built for."""
        lags, *edges = (weights[:block] for weights in (self.lags, *self.edges))
        return dataclasses.replace(self, lags=lags, edges=tuple(edges), by_product=by_product)

    def empty(self, like: Rows) -> Modes:
        # The mode of rate 0 is a running sum, and carries the constant term at no cost.
        base = jnp.broadcast_to(self.base, (1, len(like), *like[0].shape))
        return _padded(base, 0, mode_count(self.ladder) - 1)

    def read(self, modes: Modes, done: Index, orders: Rows | None) -> LagTerm:
        edges = [Rows.of(edge, 1) for edge in self.edges]
        return LagTerm(Rows.of(self.far(modes), 1), edges, _by_lag(self.lags))

    def far(self, modes: Modes) -> Samples:
        return shared_product(decays(self.ladder, len(self.lags)), modes)

    def absorbed(self, samples: Samples) -> Modes:
        """What a block adds to the modes, before their weights. Any older samples may lead it."""
        return shared_product(self._absorption(len(samples)), samples)

    def aged(self, modes: Modes, samples: Samples) -> Modes:
        """The modes after a block, from its samples as one array."""
        product = shared_product if self.by_product else written_out
        gain = self.weights * product(self._absorption(len(samples)), samples)
        return decayed(self.ladder, len(self.lags), modes, gain)

    def aged_transposed(self, later: Modes, count: int) -> Samples:
        """The cotangent of those samples, from that of the modes after them."""
        return shared_product(self._absorption(count).T, apart(self.weights * later))

    def far_transposed(self, later: Modes, far: Samples, skipped: Array | bool) -> Modes:
        """The cotangent of the modes before a block, from those of the modes after and of `far`."""
        gain = shared_product(decays(self.ladder, len(self.lags)).T, far)
        return jnp.where(skipped, later, decayed(self.ladder, len(self.lags), later, gain))

    def _absorption(self, count: int) -> Float[np.ndarray, "mode sample"]:
        matrix = absorption(self.ladder, self.rule, len(self.lags))
        return np.pad(matrix, [(0, 0), (count - matrix.shape[1], 0)])

    def write(self, modes: Modes, samples: Sequence[Rows], noise: Sequence[Rows]) -> Modes:
        return _aged(self.rule, self.ladder, modes, samples, self.weights, noise, self.by_product)

    def shortened(self, level: Index, shrinkage: Float[Array, ""]) -> "Exponentials":
        return self if self.power is None else self._times(jnp.exp(self.power * jnp.log(shrinkage)))

    def unweighted(self, like: Rows) -> Modes:
        """A weight may be zero, so a graded start keeps the plain modes beside the weighted."""
        return jnp.zeros((mode_count(self.ladder), len(like), *like[0].shape), like[0].dtype)

    def lengthened(
        self, modes: Modes, plain: Modes, samples: Samples, ratio: int
    ) -> tuple[Modes, Modes]:
        """Called on the next level's memory, with the samples of the level just ended."""
        steps = len(samples) - self.rule.older
        both = np.hstack([aging(self.ladder, steps), absorption(self.ladder, self.rule, steps)])
        matrix = _lengthening(self.ladder, ratio, self.of_increments) @ both
        plain = shared_product(matrix, jnp.concatenate([plain, samples]))
        return self.empty(Rows.of(plain[0])) + times(self.ladder, self.weights, plain), plain

    @property
    def of_increments(self) -> bool:
        return self.power is None

    def _times(self, factor: PerState) -> "Exponentials":
        weights, lags, *edges = (factor * x for x in (self.weights, self.lags, *self.edges))
        return dataclasses.replace(self, weights=weights, lags=lags, edges=tuple(edges))


class VaryingExponentials(Memory):
    """A variable order at constant cost: the modes stay, and their weights change each step."""

    ladder: Ladder = eqx.field(static=True)
    of_increments: bool = eqx.field(static=True)

    def empty(self, like: Rows) -> Modes:
        return jnp.zeros((len(self.ladder.rates), len(like), *like[0].shape), like[0].dtype)

    @one_loop
    def read(self, modes: Modes, done: Index, orders: Rows | None) -> LagTerm:
        assert orders is not None
        tables = tabulate(self.rule, self.ladder, len(orders.arrays[0]), varying=True)
        past = Rows.of(modes, 1)
        # A shared order gets an axis for the states, where they are packed.
        spread = isinstance(past, Packed) and len(orders) == 1
        weights = [self._weights(tables, x[:, None] if spread else x) for x in orders.arrays]
        pairs = zip(weights * len(past.arrays), past.arrays, strict=False)
        far = past.like(weighted_sum(*pair) for pair in pairs)
        columns = range(len(tables.lags))
        lags = [orders.like(tables.lags(x, lag) for x in orders.arrays) for lag in columns]
        return LagTerm(far, [each_row(edge, orders) for edge in tables.edges], lags)

    def write(self, modes: Modes, samples: Sequence[Rows], noise: Sequence[Rows]) -> Modes:
        return _aged(self.rule, self.ladder, modes, samples, None, noise)

    def lengthened(
        self, modes: Modes, plain: None, samples: Samples, ratio: int
    ) -> tuple[Modes, None]:
        return shared_product(_lengthening(self.ladder, ratio, self.of_increments), modes), None

    def _weights(
        self, tables: WeightTables, order: Float[Array, "step *space #member"]
    ) -> list[Array]:
        """The rungs' weights are a geometric sequence, so two exponentials give them all."""
        lowest = jnp.exp((1 - order) * math.log(self.ladder.slowest))
        ratio = jnp.exp((1 - order) * self.ladder.spacing)
        weights: list[Array | float] = [0.0, lowest * tables.density(order, 0)]
        for _ in range(self.ladder.rungs - 1):
            weights.append(weights[-1] * ratio)
        for mode in range(len(tables.tail)):
            weights[mode] += lowest * tables.tail(order, mode)
        fading = decays(self.ladder, len(order)).T
        return [w * leading(decay, order) for w, decay in zip(weights, fading, strict=True)]


class FullSum(Memory):
    """The definition, at O(N^2): every sample times its exact weight, on a uniform grid."""

    # As `Rule.weights` gives them, or None for a variable order.
    weights: tuple[Array, Array] | None
    steps: int = eqx.field(static=True)

    def empty(self, like: Rows) -> Float[Array, "lag state *space member"]:
        return jnp.zeros((self.steps + 1, len(like), *like[0].shape), like[0].dtype)

    def read(self, samples: Array, done: Index, orders: Rows | None) -> LagTerm:
        if orders is None:
            assert self.weights is not None
            lags, edge = self.weights
        else:
            lags, (edge,) = self.rule.weights(_first_step(orders).stacked(), self.steps + 1)
        # The samples are kept newest first, so position k is k + 1 steps back.
        position = lax.broadcasted_iota(done.dtype, lags[1:].shape, 0)
        weights = jnp.where(position == done, edge[:-1], lags[1:])
        # The driver adds the newest sample's share of the coming step itself.
        weights -= jnp.where(position == 0, edge[:1], 0)
        far = jnp.sum(weights * samples[:-1], axis=0)
        own = Rows.of(lags[0]) if orders is None else Rows.of(lags[:1], 1)
        return LagTerm(_one_step(Rows.of(far)), [Rows.of(edge[:1], 1)], [own])

    def write(self, past: Array, samples: Sequence[Rows], noise: Sequence[Rows]) -> Array:
        return jnp.concatenate([stacked_block(samples[::-1]), past[1:-1]])


def stacked_block(steps: Sequence[Rows]) -> Float[Array, "step state *space member"]:
    if isinstance(steps[0], Packed):
        return jnp.stack([rows.stacked() for rows in steps])
    flat = jnp.stack([row for rows in steps for row in rows])
    return flat.reshape(len(steps), -1, *flat.shape[1:])


def _lengthening(
    ladder: AnyLadder, ratio: int, of_increments: bool
) -> Float[np.ndarray, "mode mode"]:
    """A mode is an integral over time counted in steps. Increments carry the step themselves."""
    return ladder.lengthened(ratio) / (1 if of_increments else ratio)


def _aged(
    rule: Rule,
    ladder: AnyLadder,
    modes: Modes,
    samples: Sequence[Rows],
    weights: Array | None,
    noise: Sequence[Rows] = (),
    by_product: bool = True,
) -> Modes:
    block = len(samples) - rule.older
    matrix = absorption(ladder, rule, block)
    if noise:
        matrix = np.hstack([matrix, absorption(ladder, HELD, block)])
    stacked = stacked_block([*samples, *noise])
    if by_product and is_real(ladder):
        gain = weighted_product(weights, matrix, stacked)
    else:
        gain = (shared_product if by_product else written_out)(matrix, stacked)
        gain = gain if weights is None else times(ladder, weights, gain)
    return decayed(ladder, block, modes, gain)


def _by_lag(weights: Float[Array, "lag #state *space #member"]) -> list[Rows]:
    return [Rows.of(weight) for weight in jnp.unstack(weights)]


def _one_step(rows: Rows) -> Rows:
    return jax.tree.map(lambda row: row[None], rows)


def _first_step(rows: Rows) -> Rows:
    return jax.tree.map(lambda row: row[0], rows)


def _padded(array: Array, before: int, after: int) -> Array:
    return jnp.pad(array, [(before, after)] + [(0, 0)] * (array.ndim - 1))
