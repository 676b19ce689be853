"""One step: the operator sets it up, the method closes it, and the sample is taken."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.cpu.fusion import as_step, one_loop
from ppjax.engine.backend.rows import Row, Rows, each_row, where
from ppjax.engine.history.memory import Index, LagTerm
from ppjax.engine.history.rules import L1_2, Rule
from ppjax.engine.loop.switching import Around, Event, Switched, after_event, find_event, restarted
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.delays import PartlyKnown, Span, Tap
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.methods import Method, Step
from ppjax.engine.schemes.noise import Shocks
from ppjax.engine.schemes.operators import Equation, Time
from ppjax.engine.schemes.varying_delays import Nearby
from ppjax.engine.setup.problem import Problem
from ppjax.engine.status import Status


class Recent(NamedTuple):
    """What one step hands to the next. Sequences are newest first."""

    states: tuple[Rows, Rows]
    # x without diffusion. Between blocks it is empty, if the samples are the same.
    reactions: tuple[Rows, ...]
    # The samples before the present block.
    older: tuple[Rows, ...]
    # Those of each convolution.
    older_convolved: tuple[tuple[Rows, ...], ...]
    rings: tuple[Array, ...]
    # The status that a step has earned, or 0. It is a float, like all that the loop carries, so
    # that it is all differentiated alike.
    failure: Float[Array, " member"]
    switched: Switched | None
    # The factors of the noise, which Ito's integral takes from before the step.
    factors: Rows | None


class Sampled(NamedTuple):
    """What one step gives to the memories."""

    x: Rows
    noise: Rows | None
    convolved: tuple[Rows, ...]


class StepTerms(NamedTuple):
    """What a block prepares for one of its steps."""

    number: Index
    t: Time
    # Past the run's end, a step leaves the state as it is.
    idle: Bool[Array, " #member"]
    order: Rows | None
    # Of the operator's memories, and then of the convolutions.
    lag_terms: tuple[LagTerm, ...]
    shocks: Shocks | None


class _Inputs(eqx.Module):
    """All that closing a step reads."""

    rates: Closure
    # Those of the switches, which `rates` then takes first.
    settings: Array | None
    equation: Equation
    diffusion: Diffusion | None
    t: Time
    length: Time
    sums: Sequence[tuple[Rows, Rows]]
    states: tuple[Rows, ...]
    reactions: tuple[Rows, ...]
    # By delay: at the step's end, and halfway through it if the method needs that.
    delayed: Sequence[Sequence[PartlyKnown | Nearby]]
    method: Method = eqx.field(static=True)
    budget: Budget | None = eqx.field(static=True)

    def past_values(self, y: Rows, midway: bool = False) -> list[Row]:
        values: list[Row] = []
        for stages in self.delayed:
            t = self.t - self.length / 2 if midway else self.t
            values.append(stages[midway].value(t, y, values))
        return values

    def rates_at(self, y: Rows, midway: bool = False) -> Rows:
        """x without diffusion: the model's rates, with their past values and fractal factor."""
        t = self.t - self.length / 2 if midway else self.t
        delayed, width = self.past_values(y, midway), y[0].shape[-1]
        point: Any = (t, y, delayed)
        if self.settings is not None:
            point = (self.settings, jnp.broadcast_to(t, y[0].shape), y, delayed)
        rates = y.like(self.rates.on_members(width, *point))
        return rates if self.equation.fractal is None else self.equation.fractal.sample(t, rates)


def take_step(
    problem: Problem, recent: Recent, terms: StepTerms, samples: Sequence[Sampled]
) -> tuple[Recent, Rows, Sampled]:
    """One step, what is stored of it, and its samples. The block's `samples` are newest first."""
    method, previous = problem.program.method, recent.states[0]
    forcing = noise = None
    if problem.noise is not None:
        assert recent.factors is not None and terms.shocks is not None
        earlier_noise: Any = [sample.noise for sample in samples]
        forcing, noise = problem.noise.forcing(
            recent.factors, terms.shocks, earlier_noise, previous
        )
    convolved = []
    for place, each in enumerate(problem.convolutions):
        lag_term = terms.lag_terms[len(method.rules) + place]
        newer, own = [sample.convolved[place] for sample in samples], lag_term.lags[0]
        past = _past_sum(each.memory.rule, lag_term, recent.older_convolved[place], newer)
        convolved.append((_as_one(past - own * each.reference), own))
    # L1-2 has no increment before the first, so its first step is linear.
    linear_start = (terms.number == 1) if L1_2 in method.rules else None
    sums = []
    for rule, lag_term in zip(method.rules, terms.lag_terms, strict=False):
        past = _past_sum(rule, lag_term, recent.older, [sample.x for sample in samples])
        past, own = past if forcing is None else past + forcing, lag_term.lags[0]
        if linear_start is not None:
            own = where(linear_start, own + lag_term.edges[0], own)
        known, weight = problem.equation.split(terms.t, previous, past, own, terms.order)
        if problem.program.has_feedback:
            share = 1 / (1 + convolved[-1][1])
            known, weight = (known - convolved[-1][0]) * share, weight * share
        sums.append((where(terms.idle, previous, known), where(terms.idle, 0, weight)))

    # A ring takes in a state just before it is next read. Were it written after its reads, which
    # nothing orders before that, XLA would copy the whole ring at every step.
    pairs = zip(problem.taps, recent.rings, strict=True)
    rings = tuple(tap.write(ring, terms.number - 1, previous) for tap, ring in pairs)
    inputs = _Inputs(
        rates=problem.rates,
        settings=None,
        equation=problem.equation,
        diffusion=problem.diffusion,
        t=terms.t,
        length=jnp.where(terms.idle, 0, problem.clock.step),
        sums=sums,
        states=recent.states if method.reads_states else (),
        reactions=recent.reactions,
        delayed=_delayed(problem, recent, terms, rings, convolved),
        method=method,
        budget=problem.budget,
    )
    earlier: Sequence[Rows]
    switched, reactions, earlier = recent.switched, recent.reactions[:-1], recent.states[:1]
    if switched is None:
        y, sample, reaction = _closed(inputs)
        stored = y
    else:
        inputs, event = _with_event(problem, recent, terms, inputs)
        y, sample, reaction = _closed(inputs)
        x = sample if reaction is None else reaction
        switched, sample = after_event(problem, switched, event, x, sample, inputs.past_values(y))
        reaction, reactions = x, restarted(event, x, reactions)
        earlier, stored = restarted(event, y, earlier), Rows.of(event.marks.beside(y.stacked()))

    failure = recent.failure
    if method.is_implicit:
        # Newton's method fails everywhere at once, so one value of the state tells.
        corner = (0,) * (y[0].ndim - 1)
        was_finite = each_row(jnp.isfinite, sums[0][0]).fold(jnp.logical_and)[corner]
        has_failed = jnp.isnan(y[0][corner]) & was_finite & (failure == 0)
        failure = jnp.where(has_failed, float(Status.NEWTON_FAILED), failure)
    values = inputs.past_values(y)
    for place, (reading, *_) in enumerate(inputs.delayed):
        if isinstance(reading, Nearby):
            earned = jnp.where(terms.idle, 0, reading.failure(terms.t, y, values[:place]))
            failure = jnp.where(failure == 0, earned, failure)
            spoilt = jnp.where(failure > 0, jnp.nan, jnp.ones_like(failure))
            y, stored, sample = y * spoilt, stored * spoilt, sample * spoilt
    of_states = _as_one([each.sample(y) for each in problem.convolutions])
    if problem.program.has_feedback and switched is not None:
        # A pulse moves the initial value, which the derivative leaves out.
        of_states[-1] -= Rows.of(switched.pulses)
    older = recent.older
    recent = Recent(
        states=(y, earlier[0]),
        reactions=(sample if reaction is None else reaction, *reactions),
        older=older if linear_start is None else (where(linear_start, sample, older[0]),),
        older_convolved=recent.older_convolved,
        rings=rings,
        failure=failure,
        switched=switched,
        factors=problem.noise.factors_at(terms.t, y, values) if problem.noise else None,
    )
    return recent, stored, Sampled(sample, noise, tuple(of_states))


def _past_sum(rule: Rule, term: LagTerm, older: Sequence[Rows], newer: Sequence[Rows]) -> Rows:
    """Of all samples but the step's own: those before the block, and the block's so far."""
    past = term.far
    for age in reversed(range(rule.older * rule.needs_older)):
        past += term.edges[age] * older[age]
    for lag in reversed(range(len(newer))):
        past += term.lags[lag + 1] * newer[lag]
    return past


def _delayed(
    problem: Problem,
    recent: Recent,
    terms: StepTerms,
    rings: Sequence[Array],
    convolved: Sequence[tuple[Rows, Rows]],
) -> list[list[PartlyKnown | Nearby]]:
    taps, averages = iter(zip(problem.taps, rings, strict=True)), iter(convolved)
    stages = (False, True)[: 1 + problem.program.method.has_midway]
    readings: list[list[PartlyKnown | Nearby]] = []

    def guessed(midway: bool) -> tuple[Time, Rows, list[Row]]:
        last, before = recent.states
        t, y = terms.t - midway * problem.clock.step / 2, last + (1 - midway / 2) * (last - before)
        values: list[Row] = []
        for reading in readings:
            values.append(reading[midway].value(t, y, values))
        return t, y, values

    for delay in problem.definition.whole_delays:
        if delay.gamma_shape:
            span = Span.of(problem.definition.places[delay.state])
            stored, own = (x.stacked() if span.is_vector else x[0] for x in next(averages))
            readings.append([PartlyKnown(stored, own, span)])
            continue
        tap, ring = next(taps)
        if isinstance(tap, Tap):
            readings.append([tap.read(ring, terms.number, midway) for midway in stages])
        else:
            at = (ring, problem.clock, terms.number)
            readings.append([tap.nearby(*at, guessed(midway), midway) for midway in stages])
    return readings


def _with_event(
    problem: Problem, recent: Recent, terms: StepTerms, inputs: _Inputs
) -> tuple[_Inputs, Event]:
    assert problem.switches is not None and recent.switched is not None
    previous, earlier = recent.states
    # Runge-Kutta has no such equation of its own, and takes Euler's across an event.
    known, weight = (
        inputs.sums[0] if inputs.sums else (previous, Rows([inputs.length + 0 * previous[0]]))
    )
    delayed = inputs.past_values(2 * previous - earlier)
    around = Around(
        terms.t, terms.idle, terms.order, recent.states, recent.reactions[0], known, weight, delayed
    )
    event = find_event(problem, recent.switched, around)
    known = where(terms.idle, previous, Rows.of(event.known))
    changes: dict[str, Any] = {
        "reactions": restarted(event, Rows.of(event.x_last), inputs.reactions)
    }
    if inputs.sums:
        # Diffusion is solved for with one weight in all cells, which events leave as it is.
        equation = (known, Rows.of(event.weight) if problem.diffusion is None else weight)
        # A predictor of its own moves with the corrector.
        moved = known - inputs.sums[0][0]
        changes["sums"] = [equation, *((k + moved, w) for k, w in inputs.sums[1:])]
    else:
        changes["states"] = restarted(event, known, inputs.states)
        changes["length"] = jnp.where(event.happened, 0, inputs.length)
    changes |= {"rates": problem.switches.rates, "settings": event.settings}
    return dataclasses.replace(inputs, **changes), event


def _close(inputs: _Inputs) -> tuple[Rows, Rows, Rows | None]:
    """The new state, the memory's sample, and x without diffusion if that is something else."""
    step = Step(
        length=inputs.length,
        sums=inputs.sums,
        states=inputs.states,
        samples=inputs.reactions,
        rates=inputs.rates_at,
        rates_midway=functools.partial(inputs.rates_at, midway=True),
        diffusion=inputs.diffusion and dataclasses.replace(inputs.diffusion, budget=inputs.budget),
        iterations=inputs.budget.newton_iterations if inputs.budget else None,
    )
    y = inputs.method.close(step)
    if inputs.method.on_derivative:
        return y, y - inputs.states[0], None
    reaction = step.rates(y)
    if inputs.diffusion is None:
        return y, reaction, None
    return y, reaction + inputs.diffusion.apply(y), reaction


_closed = as_step(_close)
_as_one = one_loop(lambda rows: rows)
