"""The time grid: equal steps, after a graded start for the methods of high order."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ppjax.errors import InputError, located
from ppjax.model.vocabulary import finite_number

MAX_STEPS = 50_000_000
# Each level of a graded start has steps this many times as long as the level before.
RATIO = 5
# Steps in a block. Weights are tabulated for the longest, since the device is not yet known.
BLOCK, LONGEST_BLOCK = 8, 16


@dataclass(frozen=True)
class Grid:
    """`steps` equal steps from `start` to `end`."""

    start: float
    end: float
    steps: int

    @property
    def span(self) -> float:
        return self.end - self.start

    @property
    def step(self) -> float:
        return self.span / self.steps

    def times(self, indices: Int[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        return np.where(indices == self.steps, self.end, self.start + indices * self.step)


def make_grid(start: float, end: float | None, step: float | None) -> Grid:
    """The grid that reaches `end` exactly, with the longest equal steps no longer than `step`."""
    end, step = checked_end(start, end), _given("step", step)
    if step <= 0:
        raise InputError(f"time.step: must be positive, not {step:g}.")
    count = (end - start) / step
    if count > MAX_STEPS:
        raise InputError(
            f"time.step: {count:.3g} steps pass the limit of {MAX_STEPS:,}. "
            "Take a larger step or an earlier end."
        )
    # 0.07 / 0.01 is 7.000000000000001, and means 7.
    rounding = 8 * np.finfo(float).eps * max(abs(start), abs(end)) / step
    if rounding > 1e-3:
        raise InputError(f"time.step: {step:g} is lost in rounding at t = {end:g}. Shift the time.")
    return Grid(start, end, max(1, math.ceil(count - rounding - 1e-9)))


def checked_end(start: float, end: float | None) -> float:
    end = _given("end", end)
    if end <= start:
        raise InputError(f"time.end: must be after the start, {start:g}, not {end:g}.")
    return end


def _given(key: str, value: float | None) -> float:
    with located(f"time.{key}"):
        if value is None:
            raise InputError(f"is not given. Set it in the model's [time], or pass {key}.")
        return finite_number(value)


@dataclass(frozen=True)
class Grading:
    """A start of `levels` stretches of `length` steps, each RATIO times as long as the last.

    Solutions with memory begin like t^order, which no polynomial follows near t = 0. On this grid
    every level begins `lead` of its own steps after the start, where one does. Every RATIO-th
    sample of a level is a sample of the next, so nothing is interpolated between levels.
    With no levels, the grid is uniform.
    """

    levels: int
    length: int

    @classmethod
    def within(cls, tolerance: float) -> "Grading":
        """The error of the start falls as lead^-5, and as the first step."""
        for loosest, levels, length in ((1e-8, 10, 64), (1e-10, 13, 128)):
            if tolerance >= loosest:
                return cls(levels, length)
        return cls(15, 256)

    def no_deeper_than(self, rtol: float) -> "Grading":
        """The first step's error is a small multiple of its length, as a share of the full step."""
        return Grading(
            min(self.levels, max(7, math.ceil(math.log(0.05 / rtol, RATIO)))), self.length
        )

    @property
    def steps(self) -> int:
        return self.levels * self.length

    @property
    def lead(self) -> int:
        """The full steps that the levels cover between them."""
        return self.length // (RATIO - 1) if self.levels else 0

    @property
    def shrinkages(self) -> Float[np.ndarray, " level"]:
        """The step of each level over the full step, which comes first."""
        return float(RATIO) ** -np.arange(self.levels + 1.0)

    @property
    def gap(self) -> float:
        """What they fall short of `lead` by, since the levels are not infinitely many."""
        return self.lead * float(RATIO) ** -self.levels


UNIFORM = Grading(0, 64)


class Extent(NamedTuple):
    """The numbers of a run that its compiled program does not depend on."""

    end: Float[ArrayLike, ""]
    # Apart from `end`, because float32 would lose it in the difference of two calendar years.
    span: Float[ArrayLike, ""]
    steps: Int[ArrayLike, ""]
    # How long after the start summaries begin, and the first full step that they see.
    transient: Float[ArrayLike, ""]
    first_reduced: Int[ArrayLike, ""]
    # How closely a step with an event in it is followed.
    event_tolerance: Float[ArrayLike, ""]

    @classmethod
    def of(
        cls, grid: Grid, steps: int | Array, transient: float, event_tolerance: float
    ) -> "Extent":
        """`steps` may be traced, if there is no transient."""
        first = math.ceil(transient * steps / grid.span - 1e-9) if transient else 0
        count = np.int32(steps) if isinstance(steps, int | np.integer) else steps
        end, span, length = map(np.float64, (grid.end, grid.span, transient))
        return cls(end, span, count, length, np.int32(first), np.float64(event_tolerance))


class Clock(eqx.Module):
    """The times of one level's steps. Steps are numbered from the start, through all levels."""

    end: Float[Array, " #member"]
    step: Float[Array, " #member"]
    last: Int[Array, " #member"]
    # Steps after this one leave the state as it is. It is the last, unless a gradient needs fewer.
    halt: Int[Array, " #member"]
    # This level begins after step `base`, which is `offset` of its own steps after the start.
    base: Int[Array, " #member"]
    offset: Float[Array, " #member"]
    start: float = eqx.field(static=True)
    grading: Grading = eqx.field(static=True)

    @classmethod
    def of(cls, start: float, extent: Extent, grading: Grading, dtype: str) -> "Clock":
        """Of the full steps."""
        end, span = (jnp.asarray(time, dtype) for time in (extent.end, extent.span))
        steps = jnp.asarray(extent.steps, jnp.int32)
        step = span / (jnp.maximum(steps, 1).astype(dtype) - grading.gap)
        last = jnp.where(steps > 0, steps + (grading.steps - grading.lead), 0)
        offset = jnp.asarray(grading.lead - grading.gap, dtype)
        return cls(end, step, last, last, jnp.int32(grading.steps), offset, start, grading)

    @property
    def steps_by_level(self) -> Float[Array, " level"]:
        """For one member: the full step, and then that of each level further down."""
        return self.step * self.grading.shrinkages.astype(self.step.dtype)

    @property
    def first_step(self) -> Float[Array, ""]:
        return self.steps_by_level[-1]

    def level_after(self, done: Int[Array, "*time"]) -> Int[Array, "*time"]:
        """How many levels lie between the step after `done` and the full steps."""
        return jnp.maximum(self.grading.levels - done // self.grading.length, 0)

    def shrinkage(self, level: Int[Array, "*time"]) -> Float[Array, "*time"]:
        """That level's step over the full step."""
        return jnp.asarray(self.grading.shrinkages, self.step.dtype)[level]

    def at_level(self, level: Int[Array, "*time"]) -> "Clock":
        grading, shrinkage = self.grading, self.shrinkage(level)
        base = self.base - level * grading.length
        offset = jnp.zeros_like(self.offset) + (grading.lead - grading.gap / shrinkage)
        return dataclasses.replace(self, step=self.step * shrinkage, base=base, offset=offset)

    def elapsed(self, numbers: Int[Array, "*time #member"]) -> Float[Array, "*time #member"]:
        return ((numbers - self.base).astype(self.step.dtype) + self.offset) * self.step

    def times(self, numbers: Int[Array, "*time #member"]) -> Float[Array, "*time #member"]:
        """Held at the end beyond it."""
        return jnp.where(numbers >= self.last, self.end, self.start + self.elapsed(numbers))

    def level_at(self, elapsed: Float[Array, " time"]) -> Int[Array, " time"]:
        levels = jnp.arange(self.grading.levels, dtype=jnp.int32)
        each = self.at_level(levels)
        return (elapsed[:, None] < each.elapsed(each.base)).sum(axis=1, dtype=jnp.int32)
