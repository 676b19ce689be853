"""One step: the operator sets it up, the method closes it, and the sample is taken."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.cpu.fusion import together
from ppjax.engine.backend.members import each_member
from ppjax.engine.backend.rows import Row, Rows, where
from ppjax.engine.history.memory import Index, Reading
from ppjax.engine.history.rules import L1_2
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.methods import Step
from ppjax.engine.schemes.operators import Equation, Time
from ppjax.engine.setup.problem import Plan, Problem


class Front(NamedTuple):
    """What one step hands to the next. Pairs are newest first."""

    states: tuple[Rows, Rows]
    reactions: tuple[Rows, Rows]
    # The last sample before the present block.
    edge: Rows
    rings: tuple[Array, ...]
    # Flags are floats, like all that the loop carries, so that it is all differentiated alike.
    newton_failed: Float[Array, " member"]


class Moment(NamedTuple):
    """What a block prepares for one of its steps."""

    number: Index
    t: Time
    order: Rows | None
    readings: tuple[Reading, ...]


class _Inputs(eqx.Module):
    """All that closing a step reads."""

    rates: Closure
    equation: Equation
    diffusion: Diffusion | None
    t: Time
    sums: Sequence[tuple[Rows, Rows]]
    states: tuple[Rows, ...]
    reactions: tuple[Rows, Rows]
    # By delay and stage: the part of its value that is stored, and the weight on the unknown state.
    delayed: Sequence[Sequence[tuple[Row, Row]]]
    delayed_states: tuple[int, ...] = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)

    def rates_at(self, y: Rows, midway: bool = False) -> Rows:
        """x without diffusion: the model's rates, with their past values and fractal factor."""
        t = self.t - self.plan.grid.step / 2 if midway else self.t
        pairs = zip((stages[midway] for stages in self.delayed), self.delayed_states, strict=True)
        delayed = [stored + own * y[state] for (stored, own), state in pairs]
        width = y[0].shape[-1]
        rates = Rows(each_member(lambda f, *at: f(t, *at), width, self.rates, y, delayed))
        return rates if self.equation.fractal is None else self.equation.fractal.sample(t, rates)


def take_step(
    problem: Problem, front: Front, moment: Moment, recent: Sequence[Rows]
) -> tuple[Front, Rows]:
    """One step and its sample, given the block's earlier samples, newest first."""
    plan, previous = problem.plan, front.states[0]
    # L1-2 has no increment before the first, so its first step is linear.
    linear_start = (moment.number == 1) if L1_2 in plan.method.rules else None
    sums = []
    for rule, reading in zip(plan.method.rules, moment.readings, strict=True):
        past = reading.far + reading.edge * front.edge if rule.needs_older else reading.far
        for lag in reversed(range(len(recent))):
            past += reading.lags[lag + 1] * recent[lag]
        own = reading.lags[0]
        if linear_start is not None:
            own = where(linear_start, own + reading.edge, own)
        sums.append(problem.equation.split(moment.t, previous, past, own, moment.order))
    idle = (moment.number > plan.grid.steps) if plan.schedule.steps > plan.grid.steps else None
    if idle is not None:
        sums = [(where(idle, previous, k), where(idle, 0, w)) for k, w in sums]

    taps = list(zip(problem.taps, front.rings, strict=True))
    inputs = _Inputs(
        rates=problem.rates,
        equation=problem.equation,
        diffusion=problem.diffusion,
        t=moment.t,
        sums=sums,
        states=front.states if plan.method.reads_states else (),
        reactions=front.reactions,
        delayed=[
            [(s.stored_part(ring, moment.number), s.own) for s in tap.stencils]
            for tap, ring in taps
        ],
        delayed_states=tuple(tap.state for tap in problem.taps),
        plan=plan,
    )
    y, sample, reaction = _close(inputs)
    if idle is not None and not sums:
        y = where(idle, previous, y)

    newton_failed = front.newton_failed
    if plan.method.is_implicit:
        # Newton's method fails everywhere at once, so one value of the state tells.
        corner = (0,) * (y[0].ndim - 1)
        was_finite = functools.reduce(
            jnp.logical_and, (jnp.isfinite(k[corner]) for k in sums[0][0])
        )
        newton_failed = jnp.where(jnp.isnan(y[0][corner]) & was_finite, 1, newton_failed)
    front = Front(
        states=(y, previous),
        reactions=(sample if reaction is None else reaction, front.reactions[0]),
        edge=front.edge if linear_start is None else where(linear_start, sample, front.edge),
        rings=tuple(tap.write(ring, moment.number, y) for tap, ring in taps),
        newton_failed=newton_failed,
    )
    return front, sample


@jax.jit  # Traced, and differentiated, once for all the steps of a block.
@functools.partial(jax.checkpoint, prevent_cse=False)
def _close(inputs: _Inputs) -> tuple[Rows, Rows, Rows | None]:
    """The new state, the memory's sample, and x without diffusion if that is something else.

    Reverse mode recomputes this from its inputs, which costs less than storing its workings.
    """
    inputs = together(inputs, "later")
    step = Step(
        length=inputs.plan.grid.step,
        sums=inputs.sums,
        states=inputs.states,
        samples=inputs.reactions,
        rates=inputs.rates_at,
        rates_midway=functools.partial(inputs.rates_at, midway=True),
        diffusion=inputs.diffusion,
    )
    y = inputs.plan.method.close(step)
    if inputs.plan.method.on_derivative:
        return together((y, y - inputs.states[0], None))
    if inputs.diffusion is None:
        return together((y, step.rates(y), None), "pad")
    reaction = step.rates(y)
    return y, reaction + inputs.diffusion.apply(y), reaction
