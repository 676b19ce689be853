"""What a request comes to: a plan, and the compiled programs that carry it out."""

import math
from dataclasses import dataclass

from jaxtyping import Array

from ppjax.engine.history.inversion import FittedLadder
from ppjax.engine.history.modes import AnyLadder, mode_count
from ppjax.engine.history.power_law import Ladder
from ppjax.engine.reductions import Reduction, WindowFold, form_in_loop
from ppjax.engine.schemes.delays import ring_slots
from ppjax.engine.schemes.grid import BLOCK, MAX_STEPS, RATIO, UNIFORM, Extent, Grading, Grid
from ppjax.engine.schemes.methods import Method

FINEST_KERNEL = 1e-12
_FINE_KERNEL = 1e-10
_EVENT_TOLERANCE = 2e-3
_SHORTEST_PROGRAM, _LONG_RUN, SHORT_SEARCH = 2**10, 2**13, 2**16


@dataclass(frozen=True)
class Schedule:
    """Steps run in blocks, over which the memory advances; blocks in stretches, over which the
    step is constant; and stretches in chunks.

    Reverse mode keeps one state per chunk and recomputes one chunk at a time, so about
    sqrt(steps) of each is what makes its memory grow as the square root of the steps.
    """

    block: int
    stretch: int
    # The most that a run may take. How many it does take is known only as it runs.
    stretches: int
    # Whether it is known to need them all, but for one at most.
    exact: bool = False

    @property
    def steps(self) -> int:
        return self.stretch * self.stretches

    @property
    def stretches_per_chunk(self) -> int:
        return math.ceil(math.sqrt(self.steps) / (2 * self.stretch))

    @property
    def chunks(self) -> int:
        return math.ceil(self.stretches / self.stretches_per_chunk)


@dataclass(frozen=True)
class Program:
    """Every choice that shapes the compiled program, apart from the model's structure."""

    method: Method
    grading: Grading
    schedule: Schedule
    dtype: str
    # None for the full sum, and where there is no memory.
    ladder: AnyLadder | None
    delay_slots: int
    reductions: tuple[Reduction | WindowFold, ...]
    # For averages over the past, if there are any.
    average_ladder: FittedLadder | None = None
    has_feedback: bool = False
    # For Lyapunov exponents.
    follows_tangents: bool = False

    @property
    def modes(self) -> int:
        """Of each state, under the operator."""
        return mode_count(self.ladder)


@dataclass(frozen=True)
class Tolerance:
    """Every number returned is within `atol` plus `rtol` times its state's largest size."""

    rtol: float
    atol: float
    # The fewest steps that can see all of the model's inputs, and the limit on work.
    least_steps: int
    max_steps: int
    limit_given: bool
    # Whether nothing in the model makes the rates jump or kink.
    smooth: bool


@dataclass(frozen=True)
class Plan:
    """Everything about a run that is known before tracing."""

    # The steps asked for. Under a tolerance they only space the rows.
    grid: Grid
    # Under a tolerance there may be a second, for stiff members.
    methods: tuple[Method, ...]
    dtype: str
    has_memory: bool
    memory_tolerance: float
    longest_delay: float | None
    tolerance: Tolerance | None
    # How many steps each of the grid's is taken in, so that none passes over a measurement.
    substeps: int
    # Whether the operator's kernel is fitted, being no power law; and if it may need a feedback.
    is_fitted: bool = False
    has_feedback: bool = False
    # The largest shape that an average over the past may have, if there is one.
    largest_shape: float | None = None
    reductions: tuple[Reduction, ...] = ()
    transient: float = 0.0

    @property
    def method(self) -> Method:
        return self.methods[0]

    @property
    def grading(self) -> Grading:
        if not self.method.graded:
            return UNIFORM
        grading = Grading.within(self.memory_tolerance)
        return grading if self.tolerance is None else grading.no_deeper_than(self.tolerance.rtol)

    @property
    def steps(self) -> int:
        """Those of a run at a fixed step. A graded start must be followed by a block or more."""
        least = self.grading.lead + BLOCK if self.method.graded else 1
        return max(self.grid.steps * self.substeps, least)

    @property
    def step(self) -> float:
        return self.grid.span / self.steps

    @property
    def stencil(self) -> int:
        """How many steps a value between steps is interpolated from, which is also its order."""
        return 8 if self.method.graded else 4

    def order(self, stiff: bool) -> float:
        """The highest that the method can show."""
        return max(self.methods[stiff].order(0.0), self.methods[stiff].order(1.0))

    def extent(self, steps: int | Array | None = None) -> Extent:
        closely = min(_EVENT_TOLERANCE, self.tolerance.rtol if self.tolerance else 1)
        return Extent.of(self.grid, self.steps if steps is None else steps, self.transient, closely)

    def program(
        self, steps: int | None = None, stiff: bool = False, tight: bool = False
    ) -> Program:
        """The program for a run of so many steps and, unless `tight`, for all of like length."""
        steps, method = self.steps if steps is None else steps, self.methods[stiff]
        # A search goes through many step counts, so its first program covers more of them.
        size = like_count(steps, SHORT_SEARCH if self.tolerance else _SHORTEST_PROGRAM)
        covered = min(size, self.tolerance.max_steps if self.tolerance else MAX_STEPS)
        kernel = self._kernel_tolerance(size, tight)
        ladder = self._ladder(covered, kernel) if self.has_memory and kernel else None
        average_ladder = None
        if self.largest_shape is not None:
            sharpness = 2.0 ** math.ceil(math.log2(max(self.largest_shape, 1)))
            average_ladder = self._fitted_ladder(covered, kernel, sharpness)
        # The full sum's work at every step is in proportion to its room.
        room = steps if tight or (self.has_memory and not kernel) else covered
        grading, between_steps = self.grading, method.graded or self.tolerance is not None
        # A GPU takes the full steps two stretches at a time.
        pairs = math.ceil((room - grading.lead) / (2 * grading.length))
        return Program(
            method=method,
            grading=grading,
            schedule=Schedule(
                block=BLOCK if ladder or average_ladder else 1,
                stretch=grading.length,
                stretches=grading.levels + 2 * pairs,
                exact=tight and not self.tolerance,
            ),
            dtype=self.dtype,
            ladder=ladder,
            delay_slots=self._delay_slots(steps, covered),
            reductions=tuple(form_in_loop(each, between_steps) for each in self.reductions),
            average_ladder=average_ladder,
            has_feedback=self.has_feedback,
        )

    def _kernel_tolerance(self, size: int, tight: bool) -> float:
        """A long run of high order is paying for many digits, so its kernel gets all it can have.

        A search under `jit` is `tight` around its longest run, which it seldom takes.
        """
        is_long = size > SHORT_SEARCH and not tight if self.tolerance else size > _LONG_RUN
        is_fine = is_long and self.method.graded
        return min(self.memory_tolerance, _FINE_KERNEL) if is_fine else self.memory_tolerance

    def _ladder(self, steps: int, tolerance: float) -> AnyLadder:
        if self.is_fitted:
            return self._fitted_ladder(steps, tolerance, sharpness=0)
        return Ladder.covering(steps, tolerance, RATIO if self.method.graded else None)

    def _fitted_ladder(self, steps: int, tolerance: float, sharpness: float) -> FittedLadder:
        """It is as fine as the power law's ladder turns out to be."""
        finer, ratio = (tolerance / 20, RATIO) if self.method.graded else (tolerance, None)
        return FittedLadder.covering(
            steps, max(finer, FINEST_KERNEL / 10), ratio, sharpness, self.dtype
        )

    def _delay_slots(self, steps: int, covered: int) -> int:
        """Under a tolerance, runs of like length share the size of their rings."""
        if self.longest_delay is None:
            return 0
        if self.tolerance:
            steps = max(steps, min(covered, like_count(steps, _LONG_RUN)))
        return ring_slots(self.longest_delay, self.grid.span / steps, self.grading)


def like_count(count: int, least: int) -> int:
    """The next of least, 8 least, 64 least...: the sizes that programs are compiled for."""
    while least < count:
        least *= 8
    return least
