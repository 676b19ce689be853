"""The time grid, and its division into blocks and chunks."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.errors import InputError, located
from ppjax.model.formula import finite_number

MAX_STEPS = 50_000_000


@dataclass(frozen=True)
class Grid:
    """`steps` equal steps from `start` to `end`."""

    start: float
    end: float
    steps: int

    @property
    def step(self) -> float:
        return (self.end - self.start) / self.steps

    def times(self, indices: Int[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        return np.where(indices == self.steps, self.end, self.start + indices * self.step)

    def traced_times(self, indices: Int[Array, "*time"], dtype: Any) -> Float[Array, "*time"]:
        """Like `times`, and held at the end beyond it."""
        inside = self.start + indices.astype(dtype) * self.step
        return jnp.where(indices >= self.steps, self.end, inside)


def make_grid(start: float, end: float | None, step: float | None) -> Grid:
    """The grid that reaches `end` exactly, with the longest equal steps no longer than `step`."""
    end, step = _given("end", end), _given("step", step)
    if step <= 0:
        raise InputError(f"time.step: must be positive, not {step:g}.")
    if end <= start:
        raise InputError(f"time.end: must be after the start, {start:g}, not {end:g}.")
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


def _given(key: str, value: float | None) -> float:
    with located(f"time.{key}"):
        if value is None:
            raise InputError(f"is not given. Set it in the model's [time], or pass {key}.")
        return finite_number(value)


@dataclass(frozen=True)
class Schedule:
    """Steps run in blocks, over which the memory advances, and blocks run in chunks.

    Reverse mode keeps one state per chunk and recomputes one chunk at a time, so about
    sqrt(blocks) of each is what makes its memory grow as the square root of the steps.
    """

    block: int
    blocks_per_chunk: int
    chunks: int

    @property
    def chunk(self) -> int:
        return self.block * self.blocks_per_chunk

    @property
    def steps(self) -> int:
        """The steps that are run. Any beyond the grid's leave the state as it is."""
        return self.chunk * self.chunks


def make_schedule(steps: int, block: int) -> Schedule:
    blocks = math.ceil(steps / block)
    root = math.sqrt(blocks)
    sizes = range(math.ceil(root / 2), math.ceil(root) + 1)
    size = min(sizes, key=lambda size: (-blocks % size, -size))
    return Schedule(block, size, math.ceil(blocks / size))
