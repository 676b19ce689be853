"""One step: the operator sets it up, the method closes it, and the sample is taken."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.cpu.fusion import as_step
from ppjax.engine.backend.rows import Row, Rows, where
from ppjax.engine.history.memory import Index, LagTerm
from ppjax.engine.history.rules import L1_2
from ppjax.engine.loop.switching import Around, Event, Switched, after_event, find_event, restarted
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.methods import Method, Step
from ppjax.engine.schemes.noise import Shocks
from ppjax.engine.schemes.operators import Equation, Time
from ppjax.engine.setup.problem import Problem


class Recent(NamedTuple):
    """What one step hands to the next. Sequences are newest first."""

    states: tuple[Rows, Rows]
    # x without diffusion. Between blocks it is empty, if the samples are the same.
    reactions: tuple[Rows, ...]
    # The samples before the present block.
    older: tuple[Rows, ...]
    rings: tuple[Array, ...]
    # Flags are floats, like all that the loop carries, so that it is all differentiated alike.
    newton_failed: Float[Array, " member"]
    switched: Switched | None
    # The factors of the noise, which Ito's integral takes from before the step.
    factors: Rows | None


class StepTerms(NamedTuple):
    """What a block prepares for one of its steps."""

    number: Index
    t: Time
    # Past the run's end, a step leaves the state as it is.
    idle: Bool[Array, " #member"]
    order: Rows | None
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
    # By delay and stage: the part of its value that is stored, and the weight on the unknown state.
    delayed: Sequence[Sequence[tuple[Row, Row]]]
    delayed_states: tuple[int, ...] = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    budget: Budget | None = eqx.field(static=True)

    def past_values(self, y: Rows, midway: bool = False) -> list[Row]:
        pairs = zip((stages[midway] for stages in self.delayed), self.delayed_states, strict=True)
        return [stored + own * y[state] for (stored, own), state in pairs]

    def rates_at(self, y: Rows, midway: bool = False) -> Rows:
        """x without diffusion: the model's rates, with their past values and fractal factor."""
        t = self.t - self.length / 2 if midway else self.t
        delayed, width = self.past_values(y, midway), y[0].shape[-1]
        point: Any = (t, y, delayed)
        if self.settings is not None:
            point = (self.settings, jnp.broadcast_to(t, y[0].shape), y, delayed)
        rates = Rows(self.rates.on_members(width, *point))
        return rates if self.equation.fractal is None else self.equation.fractal.sample(t, rates)


def take_step(
    problem: Problem, recent: Recent, terms: StepTerms, samples: Sequence[Rows]
) -> tuple[Recent, Rows, Rows]:
    """One step, what is stored of it, and its sample. The block's `samples` are newest first.

    With noise, a sample has further rows: those of the noise.
    """
    method, previous = problem.program.method, recent.states[0]
    forcing, noise = None, Rows(())
    if problem.noise is not None:
        assert recent.factors is not None and terms.shocks is not None
        samples, earlier_noise = split_samples(samples, len(previous))
        forcing, noise = problem.noise.forcing(
            recent.factors, terms.shocks, earlier_noise, previous
        )
    # L1-2 has no increment before the first, so its first step is linear.
    linear_start = (terms.number == 1) if L1_2 in method.rules else None
    sums = []
    for rule, lag_term in zip(method.rules, terms.lag_terms, strict=True):
        past, own = lag_term.far, lag_term.lags[0]
        for age in reversed(range(rule.older * rule.needs_older)):
            past += lag_term.edges[age] * recent.older[age]
        for lag in reversed(range(len(samples))):
            past += lag_term.lags[lag + 1] * samples[lag]
        if forcing is not None:
            past += forcing
        if linear_start is not None:
            own = where(linear_start, own + lag_term.edges[0], own)
        known, weight = problem.equation.split(terms.t, previous, past, own, terms.order)
        sums.append((where(terms.idle, previous, known), where(terms.idle, 0, weight)))

    # A ring takes in a state just before it is next read. Were it written after its reads, which
    # nothing orders before that, XLA would copy the whole ring at every step.
    taps = [
        (tap, tap.write(ring, terms.number - 1, previous))
        for tap, ring in zip(problem.taps, recent.rings, strict=True)
    ]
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
        delayed=[
            [(s.stored_part(ring, terms.number), s.own) for s in tap.stencils] for tap, ring in taps
        ],
        delayed_states=tuple(tap.state for tap in problem.taps),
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

    newton_failed = recent.newton_failed
    if method.is_implicit:
        # Newton's method fails everywhere at once, so one value of the state tells.
        corner = (0,) * (y[0].ndim - 1)
        was_finite = functools.reduce(
            jnp.logical_and, (jnp.isfinite(k[corner]) for k in sums[0][0])
        )
        newton_failed = jnp.where(jnp.isnan(y[0][corner]) & was_finite, 1, newton_failed)
    older = recent.older
    recent = Recent(
        states=(y, earlier[0]),
        reactions=(sample if reaction is None else reaction, *reactions),
        older=older if linear_start is None else (where(linear_start, sample, older[0]),),
        rings=tuple(ring for _, ring in taps),
        newton_failed=newton_failed,
        switched=switched,
        factors=problem.noise.factors_at(terms.t, y, inputs.past_values(y))
        if problem.noise
        else None,
    )
    return recent, stored, Rows([*sample, *noise])


def split_samples(samples: Sequence[Rows], states: int) -> tuple[list[Rows], list[Rows]]:
    """Those of x, and those of the noise."""
    return [Rows(x.rows[:states]) for x in samples], [Rows(x.rows[states:]) for x in samples]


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
