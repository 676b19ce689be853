"""The memory of any kernel that is given by its Laplace transform."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.cpu.fusion import one_loop
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.inversion import FittedLadder, fit_on, near_on, real_form, values_on
from ppjax.engine.history.memory import Exponentials, State
from ppjax.engine.history.modes import Modes, times
from ppjax.engine.history.rules import Rule
from ppjax.engine.kernels.transform import Transform
from ppjax.engine.schemes.grid import LONGEST_BLOCK, Clock

ByLevel = Float[Array, "level mode #state *space #member"]


class Levels(NamedTuple):
    """From the full step down through a graded start, for one member."""

    ladder: FittedLadder
    steps: Float[Array, " level"]
    # How many of its own steps after the start each begins.
    offsets: Float[np.ndarray, " level"]
    # The axes that a transform's own numbers have: the states', and those of space.
    axes: int

    @classmethod
    def of(cls, ladder: FittedLadder, clock: Clock, axes: int) -> "Levels":
        offsets = np.maximum(clock.grading.lead - clock.grading.gap / clock.grading.shrinkages, 0)
        return cls(ladder, clock.steps_by_level, offsets, axes)

    def weights(self, transform: Transform) -> ByLevel:
        """Of a kernel, in each level's steps."""
        fit = fit_on(self.ladder)
        return product_by_level(
            fit.to_weights, product_by_level(fit.of_transform, self.at(fit.nodes, transform))
        )

    def near(self, transform: Transform, rule: Rule, block: int) -> list[ByLevel]:
        """A rule's exact weights: of a block's own samples by lag, and of each one before it."""
        nodes, near = near_on(self.ladder, rule, block)
        flat = product_by_level(near.reshape(-1, near.shape[-1]), self.at(nodes, transform))
        return jnp.split(flat, len(near), axis=1)

    def values(self, transform: Transform, ages: np.ndarray, integrated: bool) -> ByLevel:
        """Of a kernel or of its integral from 0, at ages that are counted in each level's steps."""
        nodes, matrix = values_on(self.ladder, ages, integrated)
        return product_by_level(matrix, self.at(nodes, transform))

    def full_step(self) -> "Levels":
        return self._replace(steps=self.steps[:1], offsets=self.offsets[:1])

    def response(self, transform: Transform) -> ByLevel:
        """The modes that, left to decay from each level's start, give that transform's inverse."""
        return self._decayed(self.weights(transform) / self._each(self.steps))

    def response_in_time(self, function: Callable[[Float[Array, "level time"]], Array]) -> ByLevel:
        """The modes that, left to decay from each level's start, give a function's values."""
        fit = fit_on(self.ladder)
        values = function(self.steps[:, None] * fit.times.astype(self.steps.dtype))
        return self._decayed(
            product_by_level(fit.to_weights, product_by_level(fit.of_values, values))
        )

    def at(self, nodes: np.ndarray, transform: Transform) -> Float[Array, "level 2*node ..."]:
        kind = np.result_type(self.steps.dtype, np.complex64)
        s = nodes.astype(kind).reshape(-1, *(1,) * self.axes) * self._each(1 / self.steps).astype(
            kind
        )
        return jnp.concatenate(_parts(transform(s)), axis=1)

    def _decayed(self, weights: ByLevel) -> ByLevel:
        decays = real_form(np.exp(-np.outer(self.ladder.rates, self.offsets))).T
        factors = decays.reshape(*decays.shape, *(1,) * self.axes).astype(weights.dtype)
        return jax.vmap(lambda factor, modes: times(self.ladder, factor, modes))(factors, weights)

    def _each(self, by_level: Array) -> Array:
        return by_level.reshape(-1, *(1,) * (self.axes + 1))


class FittedExponentials(Exponentials):
    """Such a kernel has a time scale of its own, so each level of a graded start has its weights.

    Its error is the ladder's tolerance, and the order is the rule's.
    """

    # What the modes hold at the level's start with no samples at all: the effect of a history, or
    # of an initial slope.
    free: Modes | None = None
    # The weights, the lags, the edges and `free`, by level. None if there is only one.
    levels: tuple[ByLevel, ByLevel, tuple[ByLevel, ...], ByLevel | None] | None = None

    @classmethod
    def of(
        cls,
        kernel: Transform,
        levels: Levels,
        rule: Rule,
        base: State,
        free: ByLevel | None = None,
    ) -> "FittedExponentials":
        lags, *edges = levels.near(kernel, rule, LONGEST_BLOCK)
        tables = (levels.weights(kernel), lags, tuple(edges), free)
        weights, lags, edges, free = jax.tree.map(lambda table: table[0], tables)
        return cls(
            rule=rule,
            base=base,
            weights=weights,
            lags=lags,
            edges=tuple(edges),
            power=None,
            ladder=levels.ladder,
            free=free,
            levels=tables if len(levels.steps) > 1 else None,
        )

    def in_blocks(self, block: int, by_product: bool) -> "FittedExponentials":
        memory, levels = super().in_blocks(block, by_product), self.levels
        if levels is not None:
            lags, edges = jax.tree.map(lambda table: table[:, :block], levels[1:3])
            levels = (levels[0], lags, edges, levels[3])
        return dataclasses.replace(memory, levels=levels)  # type: ignore[call-arg,return-value]

    def empty(self, like: Rows) -> Modes:
        return super().empty(like) + (0 if self.free is None else self.free)

    def shortened(self, level: Int[Array, ""], shrinkage: Float[Array, ""]) -> "FittedExponentials":
        def own(table: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(
                table, level, 0, False, allow_negative_indices=False
            )

        weights, lags, edges, free = jax.tree.map(own, self.levels)
        return dataclasses.replace(self, weights=weights, lags=lags, edges=edges, free=free)

    @property
    def of_increments(self) -> bool:
        return False


@one_loop
def _parts(values: Array) -> list[Array]:
    return [values.real, values.imag]


def product_by_level(matrix: np.ndarray, by_level: Array) -> ByLevel:
    # Without "highest", NVIDIA cards round to TF32.
    return jnp.einsum(
        "ij,lj...->li...", matrix.astype(by_level.dtype), by_level, precision="highest"
    )
