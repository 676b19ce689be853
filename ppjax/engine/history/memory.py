"""Memories: the integral of all earlier samples against the kernel, a block of steps at a time.

A memory is built for one member, and used with members along the last axis of every array.
`read` gives what the finished blocks contribute to each step of the next block, and the weights
with which the driver adds that block's own samples. `write` takes in a finished block, led by the
last sample before it.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.cpu.fusion import together
from ppjax.engine.backend.cpu.product import leading, shared_product, weighted_sum
from ppjax.engine.backend.rows import Rows, each_row
from ppjax.engine.history.power_law import Ladder
from ppjax.engine.history.rules import Rule
from ppjax.engine.history.tables import Tables, tabulate

Index = Int[Array, ""]
State = Float[Array, "state *space #member"]
# An order or a weight for each state, or one for all, that broadcasts against a State.
PerState = Float[Array, "#state *space #member"]
Modes = Float[Array, "mode state *space member"]


class Reading(NamedTuple):
    """Each row has the block's steps on its first axis, but for `lags` of a constant order."""

    far: Rows
    # The weight of the last sample before the block.
    edge: Rows
    # The weights of the block's own samples, by lag.
    lags: Sequence[Rows]


class RunningSum(eqx.Module):
    """Order 1: the kernel is constant, and the past is one sum, which starts from `base`."""

    base: Rows
    scale: Rows
    rule: Rule = eqx.field(static=True)

    def empty(self, like: Rows) -> Rows:
        return each_row(lambda base, row: jnp.broadcast_to(base, row.shape), self.base, like)

    def read(self, total: Rows, done: Index, orders: None) -> Reading:
        older, newer = self._halves()
        return Reading(_one_step(total), _one_step(older), [newer])

    def write(self, total: Rows, samples: Sequence[Rows]) -> Rows:
        older, newer = self._halves()
        return total + older * samples[0] + newer * samples[1]

    def _halves(self) -> list[Rows]:
        return [
            (level + ramp / 2) * self.scale for level, ramp in (self.rule.older, self.rule.newer)
        ]


class Exponentials(eqx.Module):
    """A constant order at constant cost: the past as decaying modes, already weighted."""

    base: State
    weights: Float[Array, "mode #state *space #member"]
    lags: Float[Array, "lag #state *space #member"]
    edge: Float[Array, "lag #state *space #member"]
    rule: Rule = eqx.field(static=True)
    ladder: Ladder = eqx.field(static=True)

    @classmethod
    def build(
        cls, rule: Rule, ladder: Ladder, block: int, base: State, order: PerState, scale: PerState
    ) -> "Exponentials":
        tables = tabulate(rule, ladder, block, varying=False)
        order = order[None]
        logs = leading(np.log(ladder.rates[1:]), order)
        rungs = tables.density(order) * jnp.exp((1 - order) * logs)
        tail = tables.tail(order) * jnp.exp((1 - order) * math.log(ladder.slowest))
        weights = _padded(rungs, 1, 0) + _padded(tail, 0, len(rungs) + 1 - len(tail))
        lags, edge = tables.lags(order), tables.edge(order)
        return cls(base, scale * weights, scale * lags, scale * edge, rule, ladder)

    def empty(self, like: Rows) -> Modes:
        # The mode of rate 0 is a running sum, and carries the constant term at no cost.
        base = jnp.broadcast_to(self.base, (1, len(like), *like[0].shape))
        return _padded(base, 0, self.ladder.rungs)

    def read(self, modes: Modes, done: Index, orders: None) -> Reading:
        far = shared_product(_decays(self.ladder, len(self.lags)), modes)
        return Reading(Rows.of(far, 1), Rows.of(self.edge, 1), _by_lag(self.lags))

    def write(self, modes: Modes, samples: Sequence[Rows]) -> Modes:
        return _aged(self.rule, self.ladder, modes, samples, self.weights)


class VaryingExponentials(eqx.Module):
    """A variable order at constant cost: the modes stay, and their weights change each step."""

    rule: Rule = eqx.field(static=True)
    ladder: Ladder = eqx.field(static=True)

    def empty(self, like: Rows) -> Modes:
        return jnp.zeros((len(self.ladder.rates), len(like), *like[0].shape), like[0].dtype)

    def read(self, modes: Modes, done: Index, orders: Rows) -> Reading:
        tables = tabulate(self.rule, self.ladder, len(orders[0]), varying=True)
        weights = Rows(self._weights(tables, order) for order in orders)  # type: ignore[misc]
        far = each_row(weighted_sum, weights, Rows.of(modes, 1))
        columns = range(len(tables.lags))
        lags = [Rows(tables.lags(order, lag) for order in orders) for lag in columns]
        return together(Reading(far, each_row(tables.edge, orders), lags))

    def write(self, modes: Modes, samples: Sequence[Rows]) -> Modes:
        return _aged(self.rule, self.ladder, modes, samples, None)

    def _weights(self, tables: Tables, order: Float[Array, "step *space #member"]) -> list[Array]:
        """The rungs' weights are a geometric sequence, so two exponentials give them all."""
        lowest = jnp.exp((1 - order) * math.log(self.ladder.slowest))
        ratio = jnp.exp((1 - order) * self.ladder.spacing)
        weights: list[Any] = [0.0, lowest * tables.density(order, 0)]
        for _ in range(self.ladder.rungs - 1):
            weights.append(weights[-1] * ratio)
        for mode in range(len(tables.tail)):
            weights[mode] += lowest * tables.tail(order, mode)
        decays = _decays(self.ladder, len(order)).T
        return [w * leading(decay, order) for w, decay in zip(weights, decays, strict=True)]


class FullSum(eqx.Module):
    """The definition, at O(N^2): every sample times its exact weight, in blocks of one step."""

    # As `Rule.weights` gives them, or None for a variable order.
    weights: tuple[Array, Array] | None
    rule: Rule = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def empty(self, like: Rows) -> Float[Array, "lag state *space member"]:
        return jnp.zeros((self.steps + 1, len(like), *like[0].shape), like[0].dtype)

    def read(self, samples: Array, done: Index, orders: Rows | None) -> Reading:
        if orders is None:
            assert self.weights is not None
            lags, edge = self.weights
        else:
            lags, edge = self.rule.weights(orders.stacked()[:, 0], self.steps + 1)
        # The samples are kept newest first, so position k is k + 1 steps back.
        position = lax.broadcasted_iota(done.dtype, lags[1:].shape, 0)
        weights = jnp.where(position == done, edge[:-1], lags[1:])
        # The driver adds the newest sample's share of the coming step itself.
        weights -= jnp.where(position == 0, edge[:1], 0)
        far = jnp.sum(weights * samples[:-1], axis=0)
        own = Rows.of(lags[0]) if orders is None else Rows.of(lags[:1], 1)
        return Reading(_one_step(Rows.of(far)), Rows.of(edge[:1], 1), [own])

    def write(self, past: Array, samples: Sequence[Rows]) -> Array:
        return jnp.concatenate([stacked_block(samples[::-1]), past[1:-1]])


Memory = RunningSum | Exponentials | VaryingExponentials | FullSum


def stacked_block(steps: Sequence[Rows]) -> Float[Array, "step state *space member"]:
    flat = jnp.stack([row for rows in steps for row in rows])
    return flat.reshape(len(steps), -1, *flat.shape[1:])


def _decays(ladder: Ladder, block: int) -> Float[np.ndarray, "step mode"]:
    return np.exp(-np.outer(np.arange(1, block + 1), ladder.rates))


def _aged(
    rule: Rule, ladder: Ladder, modes: Modes, samples: Sequence[Rows], weights: Array | None
) -> Modes:
    block = len(samples) - 1
    absorption = rule.absorption(ladder.rates, block)

    # Reverse mode then stores the samples, which are fewer than the modes.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def absorbed(weights: Array | None, samples: Array) -> Array:
        gain = shared_product(absorption, samples)
        return gain if weights is None else _weighted(weights, gain)

    # A slow mode's decay factor itself would round to 1 in float32.
    loss = leading(np.expm1(-block * ladder.rates), modes)
    return modes + (loss * modes + absorbed(weights, stacked_block(samples)))


@jax.custom_jvp
def _weighted(weights: Float[Array, "mode #state *space #member"], modes: Modes) -> Modes:
    return weights * modes


@_weighted.defjvp
def _weighted_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Modes, Modes]:
    """Repeated by state, so that its transpose adds rows where a CPU would reduce slowly."""
    (weights, modes), (weights_dot, modes_dot) = primals, tangents
    repeated = jnp.concatenate([weights_dot] * (modes.shape[1] // weights.shape[1]), axis=1)
    return weights * modes, repeated * modes + weights * modes_dot


def _by_lag(weights: Float[Array, "lag #state *space #member"]) -> list[Rows]:
    return [Rows.of(weight) for weight in jnp.unstack(weights)]


def _one_step(rows: Rows) -> Rows:
    return Rows(row[None] for row in rows)


def _padded(array: Array, before: int, after: int) -> Array:
    return jnp.pad(array, [(before, after)] + [(0, 0)] * (array.ndim - 1))
