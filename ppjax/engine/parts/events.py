"""Switches and pulses as a part of the step.

Between events the switches are held, so the rates are smooth. Every step looks at their margins.
One that holds an event is crossed as a staircase, and its equation is corrected to match. A pulse
adds to the initial value, and leaves the memory as it is.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.members import each_member, widened
from ppjax.engine.backend.rows import Row, Rows, where
from ppjax.engine.history.memory import Index, PerState
from ppjax.engine.history.near import SAME_INSTANT, AnyNear
from ppjax.engine.parts.part import (
    Ahead,
    ClosedStep,
    EndedLevel,
    Moment,
    OpenStep,
    Part,
    Recent,
    StepEquation,
    X,
)
from ppjax.engine.schemes.corrections import (
    CORRECTED,
    Corrected,
    correct_derivative,
    correct_integral,
)
from ppjax.engine.schemes.events import BEYOND, Cells, Field, Margin, Settings
from ppjax.engine.schemes.grid import RATIO, Clock
from ppjax.engine.schemes.methods import LinearPart, Method
from ppjax.engine.schemes.operators import Fractal, Time
from ppjax.engine.schemes.pieces import Marks
from ppjax.engine.schemes.staircase import EventStep, Flags, cross
from ppjax.engine.schemes.window import NODES
from ppjax.engine.status import Status

# The stream of the pulses' running total, where a memory needs it.
PULSES = "pulses"


class Switched(NamedTuple):
    """The state of a model's switches and pulses."""

    settings: Settings
    # The past values at the step's start.
    delayed: Sequence[Row]
    # What earlier events add to `known`, in this step and the next few.
    corrections: Float[Array, "step state *space member"]
    # The pulses so far, unless the memory has taken them in.
    pulses: Field
    steps_since_event: Cells


class Outlook(NamedTuple):
    """What is known of a step before its events are."""

    moment: Moment
    length: Time
    # The states at the step's start, and at its end if there is no event.
    path: tuple[Rows, Rows]
    x_before: Rows
    linear: LinearPart
    # The past values at the step's end, for an extrapolated state.
    delayed: Sequence[Row]
    fractal: Fractal | None


class Event(NamedTuple):
    """All the events of one step."""

    happened: Flags
    corrected: Corrected
    # After the last of them.
    settings: Settings
    x: Field
    pulses: Field
    marks: Marks
    unresolved: Cells

    def restart(self, newest: Rows, earlier: Sequence[Rows]) -> tuple[Rows, ...]:
        """Values from before an event are no guide to those after it, so `newest` replaces them."""
        return tuple(where(self.happened, newest, each) for each in earlier)


class Events(Part):
    """Its functions are those of `SwitchedRates` in every cell, each at a time of its own."""

    rates: Closure
    margins: Closure
    jumps: Closure
    first_settings: Float[Array, "switch *space #member"]
    first_delayed: list[Array]
    kernel: AnyNear
    instant: PerState | None
    tolerance: Float[Array, " #member"]
    layout: tuple[Margin, ...] = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    diffuses: bool = eqx.field(static=True)
    is_noisy: bool = eqx.field(static=True)
    # A running sum takes the pulses in after each block, so that a population which they cut down
    # keeps its digits. A feedback only reads them.
    hands_over_pulses: bool = eqx.field(static=True)
    shows_pulses: bool = eqx.field(static=True)
    alters_sample: ClassVar[bool] = True

    def start(self, recent: Recent, clock: Clock) -> tuple[Recent, Switched]:
        width, zeros = len(recent.status), jnp.zeros_like(recent.states[0].stacked())
        state = Switched(
            settings=widened(self.first_settings, width),
            delayed=[widened(value, width) for value in self.first_delayed],
            corrections=jnp.zeros((CORRECTED, *zeros.shape), zeros.dtype),
            pulses=zeros,
            steps_since_event=zeros[0] + jnp.inf,
        )
        return recent.with_stream(PULSES, ()) if self.shows_pulses else recent, state

    def pose(
        self, state: Switched, step: OpenStep, ahead: Ahead
    ) -> tuple[OpenStep, tuple[Switched, Event]]:
        equation, (last, before) = step.resting_if_idle().equation, step.recent.states
        if equation.sums:
            # The derivative's equation starts from the last state, which has the pulses in it.
            waiting = state.corrections[0] + (0 if self.method.on_derivative else state.pulses)
            linear = equation.sums[0]._replace(known=equation.sums[0].known + Rows.of(waiting))
        else:
            # Runge-Kutta has no such equation of its own, and takes Euler's across an event.
            linear = LinearPart(last, Rows([equation.length + 0 * last[0]]))
        outlook = Outlook(
            moment=step.moment,
            length=step.clock.step,
            path=(last, self._end_of_path(state, equation, linear, (last, before))),
            x_before=equation.reactions[0],
            linear=linear,
            delayed=equation.past_values(2 * last - before),
            fractal=equation.fractal,
        )
        event = self._find(state, outlook, may_cross=equation.budget is None)
        known, reactions = Rows.of(event.corrected.known), equation.reactions
        step = step.with_equation(
            rates=self.rates,
            settings=event.settings,
            reactions=event.restart(Rows.of(event.x), reactions),
        )
        if not equation.sums:
            length = jnp.where(event.happened, 0, equation.length)
            step = step.with_equation(states=event.restart(known, equation.states), length=length)
            return step, (state, event)
        weight = linear.weight if self.diffuses else Rows.of(event.corrected.weight)
        # A predictor of its own moves with the corrector.
        moved = known - equation.sums[0].known
        predictors = (LinearPart(k + moved, w) for k, w in equation.sums[1:])
        return step.with_equation(sums=(LinearPart(known, weight), *predictors)), (state, event)

    def absorb(
        self, posed: tuple[Switched, Event], step: OpenStep, closed: ClosedStep
    ) -> tuple[ClosedStep, Switched]:
        (state, event), diffusion = posed, step.equation.diffusion
        (y, *earlier), (x, *reactions) = closed.recent.states, closed.recent.reactions
        sample = closed.samples[X] + Rows.of(event.corrected.sample.at(x.stacked()))
        if diffusion and not self.method.on_derivative and self.layout[-1].is_pulse:
            # A pulse makes the diffusion jump too.
            sample += diffusion.apply(Rows.of(event.pulses)) * (0.5 - event.marks.last)
        waiting = jnp.concatenate([state.corrections[1:], jnp.zeros_like(state.corrections[:1])])
        state = Switched(
            settings=event.settings,
            delayed=closed.past_values,
            corrections=waiting + event.corrected.later.at(x.stacked()),
            pulses=state.pulses + event.pulses,
            steps_since_event=jnp.where(event.happened, 0, state.steps_since_event + 1),
        )
        recent = closed.recent.earn(Status.UNRESOLVED_EVENTS, event.unresolved > 0)._replace(
            states=(y, event.restart(y, earlier)[0]), reactions=(x, *event.restart(x, reactions))
        )
        closed = closed._replace(recent=recent, stored=Rows.of(event.marks.beside(y.stacked())))
        if self.shows_pulses:
            closed = closed.with_sample(PULSES, Rows.of(state.pulses))
        return closed.with_sample(X, sample), state

    def write(self, state: Switched, streams: Mapping[str, Sequence[Rows]]) -> Switched:
        return state._replace(pulses=0 * state.pulses) if self.hands_over_pulses else state

    def at_level(self, level: Index, clock: Clock) -> Self:
        return dataclasses.replace(self, kernel=self.kernel.at_level(level))

    def lengthen(
        self, state: Switched, recent: Recent, ended: EndedLevel
    ) -> tuple[Recent, Switched]:
        """The samples that are handed on cannot tell of an event among them."""
        return recent.earn(Status.UNRESOLVED_EVENTS, state.steps_since_event < RATIO * NODES), state

    @property
    def follows(self) -> bool:
        """Whether y may follow its rates explicitly within a step."""
        return not (self.method.is_implicit or self.diffuses) and self.instant is None

    def _end_of_path(
        self, state: Switched, equation: StepEquation, linear: LinearPart, states: tuple[Rows, Rows]
    ) -> Rows:
        if self.follows:
            return linear.known + linear.weight * equation.reactions[0]
        if self.is_noisy and self.layout[-1].is_pulse:
            # A pulse must see this step's noise, which no extrapolation foretells.
            held = {"rates": self.rates, "settings": state.settings, "sums": (linear,)}
            return dataclasses.replace(equation, **held).solve()[0]  # type: ignore[arg-type]
        return 2 * states[0] - states[1]

    def _find(self, state: Switched, outlook: Outlook, may_cross: bool) -> Event:
        """Steps without an event, which are most, cost only a look at the margins."""
        crossing = self._crossing(state, lax.stop_gradient(outlook))
        active = crossing.has_event(state.settings) & ~outlook.moment.idle
        if not may_cross:
            # The step is on a budget, and NaN asks for it to be repeated without one.
            plain = _no_event(state, outlook)
            known = jnp.where(active, jnp.nan, plain.corrected.known)
            return plain._replace(happened=active, corrected=plain.corrected._replace(known=known))

        # Reverse mode then stores nothing of the crossing, in the steps that have none.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def where_active(events: Events, state: Switched, outlook: Outlook) -> Event:
            plain = _no_event(state, outlook)

            def crossed() -> Event:
                event = events._cross(state, outlook, active)
                return jax.tree.map(lambda a, b: jnp.where(event.happened, a, b), event, plain)

            return lax.cond(active.any(), crossed, lambda: plain)

        return where_active(self, state, outlook)

    def _cross(self, state: Switched, outlook: Outlook, active: Flags) -> Event:
        crossing = self._crossing(state, outlook)
        if self.method.on_derivative:
            # Its samples are increments, so x has to be found again.
            start = jnp.zeros_like(crossing.first[0])
            x_before = crossing.rates(start, crossing.first, state.settings)
            crossing = crossing._replace(x_before=x_before)
        stairs = cross(crossing, state.settings, active)
        # A crossing that failed must fail the step, and not pass for one without an event.
        happened = (stairs.first_event < BEYOND) | jnp.isnan(stairs.u)
        first, last = (jnp.where(happened, u, 1) for u in (stairs.first_event, stairs.last_event))
        stairs = stairs._replace(last_event=last)
        known, weight = (rows.stacked() for rows in outlook.linear)
        corrected = (
            correct_derivative(known, weight, crossing, stairs)
            if self.method.on_derivative
            else correct_integral(known, weight, crossing, stairs, self.instant, self.diffuses)
        )
        return Event(
            happened=happened,
            corrected=corrected,
            settings=stairs.settings,
            x=stairs.x,
            pulses=stairs.pulses,
            marks=Marks(
                stairs.before, stairs.after, first.clip(0, 1), last.clip(0, 1), 1 + 0 * last
            ),
            unresolved=stairs.unresolved,
        )

    def _crossing(self, state: Switched, outlook: Outlook) -> EventStep:
        (first, last), step = outlook.path, outlook.length

        def time(u: Cells) -> Cells:
            return outlook.moment.t - (1 - u) * step

        def at(function: Closure, u: Cells, y: Field, settings: Array) -> PyTree:
            pairs = zip(state.delayed, outlook.delayed, strict=True)
            point = (time(u), Rows.of(y), [a + u * (b - a) for a, b in pairs])
            return each_member(lambda f, *all: f(*all), y.shape[-1], function, settings, *point)

        def rates(u: Cells, y: Field, settings: Settings) -> Field:
            x = first.like(at(self.rates, u, y, settings))
            if outlook.fractal is not None:
                # Its factor may be infinite at t = 0.
                x = outlook.fractal.sample(jnp.maximum(time(u), SAME_INSTANT * step), x)
            return x.stacked()

        return EventStep(
            layout=self.layout,
            rates=rates,
            margins=functools.partial(at, self.margins),
            jumps=lambda u, y, fired: first.like(at(self.jumps, u, y, fired)).stacked(),
            kernel=self.kernel.now(step, outlook.moment.order),
            first=first.stacked(),
            last=last.stacked(),
            x_before=outlook.x_before.stacked(),
            follows=self.follows,
            tolerance=self.tolerance,
        )


def _no_event(state: Switched, outlook: Outlook) -> Event:
    y = outlook.path[0].stacked()
    zeros, nowhere = jnp.zeros_like(y), jnp.zeros_like(y[0])
    known, weight = outlook.linear
    return Event(
        happened=nowhere > 0,
        corrected=Corrected.not_at_all(zeros + known.stacked(), weight.stacked()),
        settings=state.settings,
        x=y,
        pulses=zeros,
        marks=Marks(before=y, after=y, first=nowhere, last=nowhere, happened=nowhere),
        unresolved=nowhere,
    )
