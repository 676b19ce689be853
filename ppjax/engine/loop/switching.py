"""What a step with an event in it does to the scheme around it.

`events.cross` gives x on the step as a staircase. The rules know x only by its samples, and would
put its jump at the middle of the step. So the step's sample carries the missing area,

    mean of x - (x[n-1] + x[n]) / 2,

which makes the far past right to order 2, and the next few steps get the exact difference between
the staircase's effect and the samples'. A pulse adds to the initial value, and leaves the memory.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.cpu.product import leading
from ppjax.engine.backend.members import each_member, widened
from ppjax.engine.backend.rows import Row, Rows, where
from ppjax.engine.history.rules import TRAPEZOID
from ppjax.engine.history.tables import near_weights
from ppjax.engine.schemes import events
from ppjax.engine.schemes.events import Cells, EventStep, Field, Settings, Staircase
from ppjax.engine.schemes.operators import Time, power
from ppjax.engine.schemes.pieces import Marks
from ppjax.engine.setup.problem import Problem

# The steps after an event that are corrected: more than any rule reads.
_CORRECTED = 7

Queue = Float[Array, "step state *space member"]


class Switched(NamedTuple):
    """What one step hands to the next."""

    settings: Settings
    delayed: Sequence[Row]
    corrections: Queue
    # The pulses so far, unless the memory has taken them in.
    pulses: Field
    steps_since_event: Cells
    unresolved: Cells

    @classmethod
    def first(cls, problem: Problem, y: Rows) -> "Switched":
        assert problem.switches is not None
        width, zeros = y[0].shape[-1], jnp.zeros_like(y.stacked())
        return cls(
            widened(problem.switches.first_settings, width),
            [widened(value, width) for value in problem.switches.first_delayed],
            jnp.zeros((_CORRECTED, *zeros.shape), zeros.dtype),
            zeros,
            zeros[0] + jnp.inf,
            zeros[0],
        )


class Around(NamedTuple):
    """What is known of a step before it is closed."""

    t: Time
    idle: Bool[Array, " #member"]
    order: Rows | None
    states: tuple[Rows, Rows]
    x_before: Rows
    known: Rows
    weight: Rows
    delayed: Sequence[Row]


class Event(NamedTuple):
    """The step's equation with its events in it, and what follows from its sample x."""

    happened: Bool[Array, "*space member"]
    settings: Settings
    known: Field
    weight: Field
    x_last: Field
    pulses: Field
    # The missing area, and then the later steps' corrections, are `constant + factor * x`.
    constant: Queue
    factor: Queue
    marks: Marks
    unresolved: Cells


def find_event(problem: Problem, switched: Switched, around: Around) -> Event:
    """Steps without one, which are most, cost only a look at the margins."""
    method = problem.program.method
    if method.rules:
        # The derivative's equation starts from the last state, which has the pulses in it.
        waiting = switched.corrections[0] + (0 if method.on_derivative else switched.pulses)
        around = around._replace(known=around.known + Rows.of(waiting))
    crossing = _crossing(problem, switched, lax.stop_gradient(around))
    active = events.has_event(crossing, switched.settings) & ~around.idle
    if problem.budget is not None:
        plain = _no_event(switched, around)
        return plain._replace(known=jnp.where(active, jnp.nan, plain.known), happened=active)

    # Reverse mode then stores nothing of the crossing, in the steps that have none.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def found(problem: Problem, switched: Switched, around: Around) -> Event:
        plain = _no_event(switched, around)

        def crossed() -> Event:
            event = _event(problem, switched, around, active)
            return jax.tree.map(lambda a, b: jnp.where(event.happened, a, b), event, plain)

        return lax.cond(active.any(), crossed, lambda: plain)

    return found(problem, switched, around)


def after_event(
    problem: Problem,
    switched: Switched,
    event: Event,
    x: Rows,
    sample: Rows,
    delayed: Sequence[Row],
) -> tuple[Switched, Rows]:
    """The state for the next step, and the memory's sample."""
    area, *later = event.constant + event.factor * x.stacked()
    if problem.program.method.on_derivative:
        sample -= Rows.of(event.pulses)
    else:
        sample += Rows.of(area)
        if problem.diffusion is not None and problem.definition.pulses:
            sample += problem.diffusion.apply(Rows.of(event.pulses)) * (0.5 - event.marks.last)
    waiting = jnp.concatenate([switched.corrections[1:], jnp.zeros_like(area)[None]])
    switched = Switched(
        event.settings,
        delayed,
        waiting + jnp.stack(later),
        switched.pulses + event.pulses,
        jnp.where(event.happened, 0, switched.steps_since_event + 1),
        jnp.maximum(switched.unresolved, event.unresolved),
    )
    return switched, sample


def restarted(event: Event, newest: Rows, earlier: Sequence[Rows]) -> tuple[Rows, ...]:
    """Values from before an event are no guide to those after it."""
    return tuple(where(event.happened, newest, each) for each in earlier)


def _no_event(switched: Switched, around: Around) -> Event:
    y = around.states[0].stacked()
    zeros, nowhere = jnp.zeros_like(y), jnp.zeros_like(y[0])
    queue = jnp.zeros((1 + _CORRECTED, *y.shape), y.dtype)
    known, weight = (zeros + rows.stacked() for rows in (around.known, around.weight))
    marks = Marks(y, y, nowhere, nowhere, nowhere)
    return Event(
        nowhere > 0, switched.settings, known, weight, y, zeros, queue, queue, marks, nowhere
    )


def _event(problem: Problem, switched: Switched, around: Around, active: Array) -> Event:
    method, crossing = problem.program.method, _crossing(problem, switched, around)
    if method.on_derivative:
        start = jnp.zeros_like(crossing.first[0])
        x_before = crossing.rates(start, crossing.first, switched.settings)
        crossing = crossing._replace(x_before=x_before)
    stairs = events.cross(crossing, switched.settings, active)
    # A crossing that failed must fail the step, and not pass for one without an event.
    happened = (stairs.first_event < 2) | jnp.isnan(stairs.u)
    first, last = (jnp.where(happened, u, 1) for u in (stairs.first_event, stairs.last_event))
    stairs = stairs._replace(last_event=last)
    corrected = _of_derivative if method.on_derivative else _of_integral
    known, weight, constant, factor = corrected(problem, around, crossing, stairs)
    return Event(
        happened=happened,
        settings=stairs.settings,
        known=known + stairs.pulses,
        weight=jnp.broadcast_to(weight, known.shape),
        x_last=stairs.x,
        pulses=stairs.pulses,
        constant=constant,
        factor=jnp.broadcast_to(factor, constant.shape),
        marks=Marks(stairs.before, stairs.after, first.clip(0, 1), last.clip(0, 1), 1 + 0 * last),
        unresolved=stairs.unresolved,
    )


def _of_integral(
    problem: Problem, around: Around, crossing: EventStep, stairs: Staircase
) -> tuple[Field, Field, Queue, Queue]:
    """`known`, `weight`, `constant` and `factor`, as `Event` has them."""
    assert problem.switches is not None
    x_before, effects = crossing.x_before, stairs.effects(crossing, 1 + _CORRECTED)
    weight = around.weight.stacked()
    known = around.known.stacked() + weight * x_before + effects[0]
    # From here on x is the step's own sample, which an implicit method solves for.
    own_from = jnp.ones_like(stairs.u)
    if problem.diffusion is not None:
        known -= weight * stairs.x
    elif crossing.follows:
        weight = jnp.zeros_like(known)
    else:
        own_from = stairs.last_event
        weight = crossing.response((1 - own_from)[None])
        known -= weight * stairs.x
        if (instant := problem.switches.instant) is not None:
            known, weight = known - instant * x_before, weight + instant

    area = _mean(crossing, stairs) - stairs.x * (1 - own_from) - x_before / 2
    by_sample = jnp.broadcast_to(0.5 - own_from, area.shape)
    order, scale = _kernel(problem, around)
    rule = (*problem.program.method.rules, TRAPEZOID)[0]
    lags = scale * near_weights(rule, 1 + _CORRECTED, 1 + 0 * scale if order is None else order)
    flat, induced = _running_sums(lags), jnp.zeros_like(area)
    if order is not None and problem.diffusion is None and problem.switches.instant is None:
        missing = effects - flat * (stairs.x - x_before) - lags * (area + by_sample * stairs.x)
        in_step = stairs.departure + (0.5 - own_from) * effects[0]
        induced = _induced_area(crossing, stairs, missing.sum(axis=0) + in_step)
    flat, lags = flat[1:], lags[1:]
    own = crossing.response(leading(np.arange(2.0, 2 + _CORRECTED), lags) - own_from)
    constant = effects[1:] - own * stairs.x + flat * x_before - lags * area
    factor = own - flat - lags * by_sample
    return (
        known,
        weight,
        jnp.concatenate([(area - induced)[None], constant]),
        jnp.concatenate([by_sample[None], factor]),
    )


def _induced_area(crossing: EventStep, stairs: Staircase, excess: Field) -> Field:
    """The area that x's samples have too much, because y leaves the event like a power of time.

    Left in, it would limit the order to 1 + b; taken out, to 1 + 2 b. Uncorrected samples of y sum
    to y's integral, so their `excess` is the sum of the corrections, and x's is the Jacobian times
    that. In a window too strong for the step this linear view fails, and nothing is taken out.
    """
    end = jnp.ones_like(stairs.u)
    area = jax.jvp(lambda y: crossing.rates(end, y, stairs.settings), (stairs.after,), (excess,))[1]
    jump = jnp.abs(stairs.rises).sum(axis=0).max(axis=0)
    return jnp.where(jnp.abs(area) < jump / 4, area, 0)


def _of_derivative(
    problem: Problem, around: Around, crossing: EventStep, stairs: Staircase
) -> tuple[Field, Field, Queue, Queue]:
    """Each step's equation gets the residual that the staircase's own effect leaves in it.

    The last takes what is left of the missing area, since the residuals go on for ever.
    """
    (order, scale), weight = _kernel(problem, around), around.weight.stacked()
    kernel_order = 0 * scale if order is None else 1 - order
    lags = near_weights(problem.program.method.rules[0], 1 + _CORRECTED, kernel_order)
    increments = jnp.diff(stairs.effects(crossing, _CORRECTED), axis=0, prepend=0)
    padding = [(0, 0)] * (increments.ndim - 1)
    sums = sum(
        lags[lag] * jnp.pad(increments, [(lag, 0), *padding])[:_CORRECTED]
        for lag in range(_CORRECTED)
    )
    residuals = sums / lags[0] - weight * (stairs.x - crossing.x_before)
    area = _mean(crossing, stairs) - (crossing.x_before + stairs.x) / 2
    constant = jnp.concatenate([residuals, (weight * area - residuals.sum(axis=0))[None]])
    return around.known.stacked() + residuals[0], weight, constant, jnp.zeros_like(constant)


def _mean(crossing: EventStep, stairs: Staircase) -> Field:
    return crossing.x_before + jnp.sum(stairs.rises * (1 - stairs.edges)[:, None], axis=0)


def _running_sums(rows: Array) -> Array:
    return jnp.stack(list(itertools.accumulate(rows)))


def _kernel(problem: Problem, around: Around) -> tuple[Array | None, Array]:
    """The order b of the integral, or None for 1, and gain * step^b."""
    assert problem.switches is not None
    order = problem.switches.order if around.order is None else around.order.stacked()
    step = problem.clock.step
    return order, problem.switches.gain * (step if order is None else power(step, order))


def _crossing(problem: Problem, switched: Switched, around: Around) -> EventStep:
    switches, method, step = problem.switches, problem.program.method, problem.clock.step
    assert switches is not None
    (first, earlier), width = around.states, around.states[0][0].shape[-1]
    follows = not method.is_implicit and problem.diffusion is None and switches.instant is None
    last = around.known + around.weight * around.x_before if follows else 2 * first - earlier
    order, scale = _kernel(problem, around)

    def at(function: Any, u: Cells, y: Field, settings: Array) -> Any:
        delayed = [a + u * (b - a) for a, b in zip(switched.delayed, around.delayed, strict=True)]
        t = around.t - (1 - u) * step
        return each_member(
            lambda f, *all: f(*all), width, function, settings, t, Rows.of(y), delayed
        )

    def rates(u: Cells, y: Field, settings: Settings) -> Field:
        x, fractal = first.like(at(switches.rates, u, y, settings)), problem.equation.fractal
        # A fractal factor may be infinite at t = 0.
        t = jnp.maximum(around.t - (1 - u) * step, events.SAME_INSTANT * step)
        return (x if fractal is None else fractal.sample(t, x)).stacked()

    def response(steps: Array) -> Array:
        if order is None:
            return scale * steps
        positive = steps > events.SAME_INSTANT
        logs = order * jnp.log(jnp.where(positive, steps, 1)) - gammaln(order + 1)
        return scale * jnp.where(positive, jnp.exp(logs), 0)

    return EventStep(
        layout=switches.layout,
        rates=rates,
        margins=functools.partial(at, switches.margins),
        jumps=lambda u, y, fired: first.like(at(switches.jumps, u, y, fired)).stacked(),
        response=response,
        first=first.stacked(),
        last=last.stacked(),
        x_before=around.x_before.stacked(),
        follows=follows,
        memoryless=order is None,
        tolerance=switches.tolerance,
    )
