"""What every part of a step is, and the records that parts hand to each other.

A step solves  y = known + weight * x(t, y),  where x is the model's rates. Each feature of a model
is a part, which adds to that equation and keeps a state of its own. A part is built for one
member, and used with the members along the last axis of every array.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Row, Rows, where
from ppjax.engine.history.memory import Index
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.grid import Clock
from ppjax.engine.schemes.methods import LinearPart, Method, Step
from ppjax.engine.schemes.operators import Fractal, Time
from ppjax.engine.status import Status

Steps = Float[Array, "step state *space member"]
# Each step adds a sample to some named streams, which the memories take in. This one is x, or for
# a method on the derivative the increment of y.
X = "x"
Samples = Mapping[str, Rows]


class Moment(NamedTuple):
    """What follows from a step's number alone. For a block, each has its steps on a first axis."""

    number: Index
    t: Time
    # Past the run's end, a step leaves the state as it is.
    idle: Bool[Array, " #member"]
    # None unless the order varies.
    order: Rows | None


class Recent(NamedTuple):
    """The latest values, which the method and all parts may read. Sequences are newest first."""

    states: tuple[Rows, Rows]
    # x without diffusion. Between blocks it is empty, if the samples of X are the same.
    reactions: tuple[Rows, ...]
    # By stream, the samples before the present block. One with none has a row for each state.
    older: dict[str, tuple[Rows, ...]]
    # The status that the steps have earned. It is a float, like all that the loop carries, so
    # that it is all differentiated alike.
    status: Float[Array, " member"]

    @property
    def has_failed(self) -> Bool[Array, " member"]:
        return (self.status > 0) & (self.status != float(Status.UNRESOLVED_EVENTS))

    @property
    def streams_with_past(self) -> list[str]:
        return [name for name, older in self.older.items() if older]

    def earn(self, status: Status, members: Bool[Array, "*each member"]) -> "Recent":
        """Give that status to the members that are marked anywhere, unless they have failed."""
        marked = members.reshape(-1, members.shape[-1]).any(0) if members.ndim > 1 else members
        return self._replace(
            status=jnp.where(marked & ~self.has_failed, float(status), self.status)
        )

    def with_stream(self, name: str, older: tuple[Rows, ...]) -> "Recent":
        return self._replace(older=self.older | {name: older})


class PastValue(Protocol):
    """A delayed value or an average within one step, which may depend on the unknown state."""

    def value(self, t: Time, y: Rows, earlier: Sequence[Row]) -> Row:
        """`earlier` are the past values that come before this one in the model."""
        ...


class StepEquation(eqx.Module):
    """All that the method reads to close a step."""

    t: Time
    length: Time
    rates: Closure
    fractal: Fractal | None
    states: tuple[Rows, ...]
    reactions: tuple[Rows, ...]
    method: Method = eqx.field(static=True)
    budget: Budget | None = eqx.field(static=True)
    # One for each of the method's rules.
    sums: tuple[LinearPart, ...] = ()
    # By delay: at the step's end, and halfway through it if the method needs that.
    delayed: tuple[Sequence[PastValue], ...] = ()
    diffusion: Diffusion | None = None
    # Those of the switches, which `rates` then takes first.
    settings: Float[Array, "switch *space member"] | None = None

    def time(self, midway: bool) -> Time:
        return self.t - self.length / 2 if midway else self.t

    def past_values(self, y: Rows, midway: bool = False) -> list[Row]:
        values: list[Row] = []
        for stages in self.delayed:
            values.append(stages[midway].value(self.time(midway), y, values))
        return values

    def rates_at(self, y: Rows, midway: bool = False) -> Rows:
        """x without diffusion: the model's rates, with their past values and fractal factor."""
        t, delayed = self.time(midway), self.past_values(y, midway)
        held = (t,) if self.settings is None else (self.settings, jnp.broadcast_to(t, y[0].shape))
        rates = y.like(self.rates.on_members(y[0].shape[-1], *held, y, delayed))
        return rates if self.fractal is None else self.fractal.sample(t, rates)

    def solve(self) -> tuple[Rows, Rows]:
        """The new state, and there x without diffusion, or for a derivative the increment."""
        step = Step(
            length=self.length,
            sums=self.sums,
            states=self.states,
            samples=self.reactions,
            rates=self.rates_at,
            rates_midway=functools.partial(self.rates_at, midway=True),
            diffusion=self.diffusion,
            iterations=self.budget.newton_iterations if self.budget else None,
        )
        y = self.method.close(step)
        return y, y - self.states[0] if self.method.on_derivative else step.rates(y)


class OpenStep(NamedTuple):
    """A step whose equation is being posed."""

    moment: Moment
    clock: Clock
    recent: Recent
    # The samples of the block so far, newest first.
    newer: Sequence[Samples]
    equation: StepEquation

    def with_equation(self, **changes: PyTree) -> "OpenStep":
        return self._replace(equation=dataclasses.replace(self.equation, **changes))

    def resting_if_idle(self) -> "OpenStep":
        idle, y = self.moment.idle, self.recent.states[0]
        sums = (LinearPart(where(idle, y, k), where(idle, 0, w)) for k, w in self.equation.sums)
        return self.with_equation(sums=tuple(sums))


class ClosedStep(NamedTuple):
    """A step whose equation has been solved."""

    # With the new state, and the reaction there, in front.
    recent: Recent
    samples: Samples
    # What a trajectory keeps of the step: the state, and below it any marks of events.
    stored: Rows
    past_values: Sequence[Row]

    @property
    def y(self) -> Rows:
        return self.recent.states[0]

    def with_sample(self, stream: str, sample: Rows) -> "ClosedStep":
        return self._replace(samples={**self.samples, stream: sample})


class Ahead(NamedTuple):
    """What a part works out for a whole block at once."""

    # With the steps on the first axis of every array. A step is handed its own.
    by_step: PyTree = None
    shared: PyTree = None


class EndedLevel(NamedTuple):
    """A level of a graded start that is over, as the next one begins."""

    # Those of its states that are steps of the next level too, newest first.
    states: Sequence[Rows]
    # By stream: all its samples, oldest first, led by the older ones that the rule reads.
    samples: Mapping[str, Steps]
    done: Index
    next_clock: Clock
    initial: Rows


class Part(eqx.Module):
    """Each method takes the part's own state, and by default changes nothing.

    A block is `read`, then `pose` and `absorb` for each of its steps, and then `write`.
    """

    # Whether `absorb` makes the sample of X something other than the reaction.
    alters_sample: ClassVar[bool] = False
    # Whether its steps may be unrolled. That would copy a ring, or repeat a long program.
    unrolls: ClassVar[bool] = False

    def start(self, recent: Recent, clock: Clock) -> tuple[Recent, PyTree]:
        """Its first state. It also names the streams that it adds to."""
        return recent, None

    def draw(self, numbers: Int[Array, " step"]) -> PyTree:
        """Its random numbers for these steps, which may be those of many blocks."""
        return None

    def read(self, state: PyTree, moments: Moment, drawn: PyTree) -> Ahead:
        return Ahead(drawn)

    def pose(self, state: PyTree, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, PyTree]:
        """Add to the step's equation. The second result is handed to `absorb`."""
        return step, state

    def absorb(
        self, state: PyTree, step: OpenStep, closed: ClosedStep
    ) -> tuple[ClosedStep, PyTree]:
        """Take in the solution, and give its state for the next step. Parts go in reverse order."""
        return closed, state

    def write(self, state: PyTree, streams: Mapping[str, Sequence[Rows]]) -> PyTree:
        """Take in a block's samples, oldest first, led by the older ones that the rule reads."""
        return state

    def at_level(self, level: Index, clock: Clock) -> Self:
        """Itself, for the steps of a level of a graded start, whose clock that is."""
        return self

    def lengthen(self, state: PyTree, recent: Recent, ended: EndedLevel) -> tuple[Recent, PyTree]:
        """Its state, as the next level would have recorded it. It is at that level already."""
        return recent, state
