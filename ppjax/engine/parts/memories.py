"""The parts that integrate a stream of samples against a kernel."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ppjax.engine.backend.cpu.fusion import one_loop
from ppjax.engine.backend.rows import Rows, where
from ppjax.engine.history.fading import Faded, Fading
from ppjax.engine.history.memory import Index, LagTerm, Memory, Past, RunningSum
from ppjax.engine.history.modes import Modes
from ppjax.engine.history.rules import L1_2
from ppjax.engine.parts.delays import PartlyKnown, Span
from ppjax.engine.parts.events import PULSES
from ppjax.engine.parts.noise import NOISE
from ppjax.engine.parts.part import (
    Ahead,
    ClosedStep,
    EndedLevel,
    Moment,
    OpenStep,
    Part,
    Recent,
    X,
)
from ppjax.engine.schemes.grid import RATIO, Clock
from ppjax.engine.schemes.methods import LinearPart
from ppjax.engine.schemes.operators import Equation

Streams = Mapping[str, Sequence[Rows]]


class Remembered(NamedTuple):
    """All the blocks that are finished."""

    past: Past
    # What a graded start needs besides, to go from one level to the next.
    unweighted: Modes | None
    faded: Faded | None


class Convolution(Part):
    """A kernel's integral against one stream."""

    memory: Memory
    stream: str = eqx.field(static=True)
    # The same kernel for tangents, where Lyapunov exponents need one of their own.
    fading: Fading | None
    unrolls: ClassVar[bool] = True

    def _empty(self, like: Rows, clock: Clock) -> Remembered:
        unweighted = self.memory.unweighted(like) if clock.grading.levels else None
        faded = self.fading.empty(like) if self.fading else None
        return Remembered(self.memory.empty(like), unweighted, faded)

    def read(self, state: Remembered, moments: Moment, drawn: None) -> Ahead:
        term = self.memory.read(state.past, moments.number[0] - 1, None)
        if self.fading and state.faded:
            far = Rows.of(self.fading.far(state.faded, 1 + np.arange(len(moments.number))), 1)
            term = term._replace(far=term.far + (far - lax.stop_gradient(far)))
        return Ahead(term._replace(lags=()), term.lags)

    def _sum(self, step: OpenStep, ahead: Ahead) -> LinearPart:
        """The integral over all samples but the step's own, and the weight of that one."""
        term: LagTerm = ahead.by_step
        lags, older, rule = term.lags or ahead.shared, step.recent.older, self.memory.rule
        total = term.far
        for age in reversed(range(rule.older * rule.needs_older)):
            total += term.edges[age] * older[self.stream][age]
        for lag in reversed(range(len(step.newer))):
            total += lags[lag + 1] * step.newer[lag][self.stream]
        return LinearPart(total, lags[0])

    def write(self, state: Remembered, streams: Streams) -> Remembered:
        samples, noise = streams[self.stream], streams.get(NOISE, ()) if self.stream == X else ()
        past = self.memory.write(state.past, samples, noise)
        if not (self.fading and state.faded):
            return state._replace(past=past)
        faded = self.fading.write(state.faded, samples, noise)
        return state._replace(past=lax.stop_gradient(past), faded=faded)

    def at_level(self, level: Index, clock: Clock) -> Self:
        memory = self.memory.shortened(level, clock.shrinkage(level))
        return dataclasses.replace(self, memory=memory)

    def lengthen(
        self, state: Remembered, recent: Recent, ended: EndedLevel
    ) -> tuple[Recent, Remembered]:
        samples = ended.samples[self.stream]
        past, unweighted = self.memory.lengthened(state.past, state.unweighted, samples, RATIO)
        return recent, state._replace(past=past, unweighted=unweighted)


class OperatorMemory(Convolution):
    """The operator under one of the method's rules. It poses the step's `known` and `weight`."""

    equation: Equation

    def start(self, recent: Recent, clock: Clock) -> tuple[Recent, Remembered]:
        return recent, self._empty(recent.states[0], clock)

    def read(self, state: Remembered, moments: Moment, drawn: None) -> Ahead:
        if moments.order is None:
            return super().read(state, moments, drawn)
        orders = self.equation.kernel_order(moments.order)
        return Ahead(self.memory.read(state.past, moments.number[0] - 1, orders))

    def pose(self, state: Remembered, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, Remembered]:
        (past, own), moment = self._sum(step, ahead), step.moment
        if self.memory.rule == L1_2:
            # It has no increment before the first, so its first step is linear.
            own = where(moment.number == 1, own + ahead.by_step.edges[0], own)
        posed = self.equation.split(moment.t, step.recent.states[0], past, own, moment.order)
        return step.with_equation(sums=(*step.equation.sums, LinearPart(*posed))), state

    def absorb(
        self, state: Remembered, step: OpenStep, closed: ClosedStep
    ) -> tuple[ClosedStep, Remembered]:
        if self.memory.rule != L1_2:
            return closed, state
        older = where(step.moment.number == 1, closed.samples[X], closed.recent.older[X][0])
        return closed._replace(recent=closed.recent.with_stream(X, (older,))), state

    def write(self, state: Remembered, streams: Streams) -> Remembered:
        state = super().write(state, streams)
        if isinstance(self.memory, RunningSum) and PULSES in streams:
            return state._replace(past=state.past + streams[PULSES][-1])
        return state

    def at_level(self, level: Index, clock: Clock) -> Self:
        equation = self.equation.shortened(clock.shrinkage(level))
        return dataclasses.replace(super().at_level(level, clock), equation=equation)


class OfStates(Convolution):
    """A kernel's integral against the past of some states, less the `reference` of each."""

    reference: Rows
    span: Span = eqx.field(static=True)

    def start(self, recent: Recent, clock: Clock) -> tuple[Recent, Remembered]:
        first = self._sample(recent.states[0])
        recent = recent.with_stream(self.stream, (first,) * self.memory.rule.older)
        return recent, self._empty(first, clock)

    @one_loop
    def _sample(self, y: Rows) -> Rows:
        return y.part(self.span.first, self.span.stop) - self.reference

    @one_loop
    def _in_y(self, step: OpenStep, ahead: Ahead) -> LinearPart:
        """The integral, as known + weight * y."""
        past, own = self._sum(step, ahead)
        return LinearPart(past - own * self.reference, own)

    def absorb(
        self, state: PyTree, step: OpenStep, closed: ClosedStep
    ) -> tuple[ClosedStep, PyTree]:
        return closed.with_sample(self.stream, self._sample(closed.y)), state


class Average(OfStates):
    """`past(y, mean, shape)`: one of the model's past values."""

    def pose(self, state: Remembered, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, Remembered]:
        stored, own = (
            x.stacked() if self.span.is_vector else x[0] for x in self._in_y(step, ahead)
        )
        value = PartlyKnown(stored, own, self.span)
        return step.with_equation(delayed=(*step.equation.delayed, [value])), state


class Feedback(OfStates):
    """The low orders of an operator whose orders span more than 1, taken off the step's `known`."""

    def pose(self, state: Remembered, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, Remembered]:
        past, own = self._in_y(step, ahead)
        share = 1 / (1 + own)
        sums = (LinearPart((k - past) * share, w * share) for k, w in step.equation.sums)
        return step.with_equation(sums=tuple(sums)), state

    def absorb(
        self, state: PyTree, step: OpenStep, closed: ClosedStep
    ) -> tuple[ClosedStep, PyTree]:
        closed, state = super().absorb(state, step, closed)
        if PULSES not in closed.samples:
            return closed, state
        # A pulse moves the initial value, which the derivative leaves out.
        sample = closed.samples[self.stream] - closed.samples[PULSES]
        return closed.with_sample(self.stream, sample), state
