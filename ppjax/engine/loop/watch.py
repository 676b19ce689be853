"""What is gathered along a run, and never fed back into it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ppjax.engine.backend.cpu.fusion import together
from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Row, Rows
from ppjax.engine.reductions import ByState, Reduction
from ppjax.engine.setup.problem import Plan


class Watch(NamedTuple):
    # The least value of any state; NaN once any has not been finite.
    lowest: Row
    order_left_range: Float[Array, " member"]
    reduced: tuple[PyTree, ...]


def start_watch(plan: Plan, y: Rows) -> Watch:
    width = y[0].shape[-1]
    reduced = tuple(
        each_member(functools.partial(_start, reduction), width, _parts(reduction, y))
        for reduction in plan.reductions
    )
    watch = Watch(lax.stop_gradient(y[0]), jnp.zeros(width, plan.dtype), reduced)
    return observe(plan, watch, jnp.zeros(1, jnp.int32), [y])


def observe(
    plan: Plan, watch: Watch, indices: Int[Array, " step"], states: Sequence[Rows]
) -> Watch:
    lowest, total = lax.stop_gradient(watch.lowest), jnp.zeros_like(watch.lowest)
    for row in lax.stop_gradient([row for y in states for row in y]):
        lowest, total = jnp.where(row < lowest, row, lowest), total + row
    # Zero while all is finite: cheaper than a test of every value.
    lowest += total - total

    reduced, width = list(watch.reduced), lowest.shape[-1]
    times = plan.grid.traced_times(indices, plan.dtype)
    for position, reduction in enumerate(plan.reductions):
        first = 0 if reduction.whole_run else plan.first_reduced
        counts = (indices >= first) & (indices <= plan.grid.steps)
        fold = functools.partial(_fold, reduction, counts, times)
        reduced[position] = each_member(
            fold, width, reduced[position], [_parts(reduction, y) for y in states]
        )
    lowest, reduced = together((lowest, reduced))
    return watch._replace(lowest=lowest, reduced=tuple(reduced))


def finish(reduction: Reduction, values: Sequence[PyTree]) -> Array:
    """One member's result, from its entry in `reduced`."""
    results = [jnp.asarray(reduction.finish(value)) for value in values]
    return jnp.stack(results) if isinstance(reduction, ByState) else results[0]


def _parts(reduction: Reduction, y: Rows) -> list[Array]:
    return list(y) if isinstance(reduction, ByState) else [y.stacked()]


def _start(reduction: Reduction, parts: Sequence[Array]) -> list[PyTree]:
    values = [reduction.start(y) for y in parts]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, parts[0].dtype), values)


def _fold(
    reduction: Reduction, counts: Array, times: Array, values: PyTree, states: Sequence[PyTree]
) -> PyTree:
    for counted, t, parts in zip(counts, times, states, strict=True):
        updated = [reduction.update(value, t, y) for value, y in zip(values, parts, strict=True)]
        values = jax.tree.map(functools.partial(_choose, counted), updated, values)
    return values


def _choose(condition: Array, new: Array, old: Array) -> Array:
    return jnp.where(condition, jnp.asarray(new, old.dtype), old)
