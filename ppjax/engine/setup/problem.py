"""From a model to the numbers that the time loop needs, for one member."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.fitted import Convolution
from ppjax.engine.history.memory import (
    Exponentials,
    FullSum,
    Memory,
    PerState,
    RunningSum,
    State,
    VaryingExponentials,
)
from ppjax.engine.history.rules import Rule
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.delays import Tap
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.events import Margin
from ppjax.engine.schemes.grid import Clock, Extent
from ppjax.engine.schemes.noise import Noise
from ppjax.engine.schemes.operators import (
    KINDS,
    Coefficients,
    DerivativeEquation,
    Equation,
    Fractal,
    IntegralEquation,
    SingularShare,
    power,
)
from ppjax.engine.schemes.pieces import marked_size
from ppjax.engine.schemes.varying_delays import VaryingTap
from ppjax.engine.setup.cells import as_point, at_one_time, in_cells, rates_at_point
from ppjax.engine.setup.kernels import build_operator
from ppjax.engine.setup.pasts import build_pasts
from ppjax.engine.setup.plan import LONGEST_BLOCK, Program
from ppjax.engine.setup.switches import SwitchedRates
from ppjax.engine.status import Status
from ppjax.model import ranges
from ppjax.model.definition import FEW_STATES, Definition
from ppjax.model.model import Model, internals


class Switches(eqx.Module):
    """A model's switches and pulses: `SwitchedRates` in every cell, each at a time of its own."""

    rates: Closure
    margins: Closure
    jumps: Closure
    first_settings: Float[Array, "switch *space #member"]
    first_delayed: list[Array]
    # The operator's, with None for an integral of order 1.
    instant: PerState | None
    gain: PerState
    order: PerState | None
    tolerance: Float[Array, " #member"]
    layout: tuple[Margin, ...] = eqx.field(static=True)


class Problem(eqx.Module):
    """Built for one member. The time loop sees every array with a member axis added last."""

    initial: State
    # x at the start, with and without diffusion.
    first_sample: State
    first_reaction: State
    rates: Closure
    noise: Noise | None
    # Its factors at the start.
    first_factors: Rows | None
    switches: Switches | None
    orders: Closure | None
    equation: Equation
    memories: tuple[Memory, ...]
    taps: tuple[Tap | VaryingTap, ...]
    # The model's averages over the past, and then any feedback of the operator.
    convolutions: tuple[Convolution, ...]
    diffusion: Diffusion | None
    clock: Clock
    transient: Float[Array, " #member"]
    first_reduced: Int[Array, " #member"]
    program: Program = eqx.field(static=True)
    definition: Definition = eqx.field(static=True)
    # Whether a branch or a loop of unknown length is cheap, as on a CPU. If not, a step may have
    # a budget, and a graded run may be known to be within its start or past it.
    branches: bool = eqx.field(static=True, default=True)
    budget: Budget | None = eqx.field(static=True, default=None)
    starting: bool | None = eqx.field(static=True, default=None)

    @property
    def samples_are_reactions(self) -> bool:
        plain = self.diffusion is None and self.switches is None
        return plain and not self.program.method.on_derivative

    @property
    def all_memories(self) -> tuple[Any, ...]:
        return (*self.memories, *(each.memory for each in self.convolutions))

    @property
    def stored_rows(self) -> int:
        """Of each step that is kept."""
        return len(self.initial) if self.switches is None else marked_size(len(self.initial))

    @property
    def may_lengthen(self) -> bool:
        """Whether the step may change after a stretch."""
        return self.program.method.graded and self.starting is not False

    def after(self, done: Int[Array, ""]) -> "Problem":
        """With the step of the stretch that begins after `done` steps."""
        if not self.program.method.graded:
            return self
        level = jnp.int32(0) if self.starting is False else self.clock.level_after(done)
        clock, shrinkage = self.clock.at_level(level), self.clock.shrinkage(level)
        return dataclasses.replace(
            self.with_memories(lambda memory: memory.shortened(level, shrinkage)),
            clock=clock,
            equation=self.equation.shortened(shrinkage),
            taps=tuple(tap.at_level(clock) for tap in self.taps),
        )

    def with_memories(self, changed: Callable[[Any], Any]) -> "Problem":
        own = tuple(dataclasses.replace(x, memory=changed(x.memory)) for x in self.convolutions)
        return dataclasses.replace(
            self, memories=tuple(map(changed, self.memories)), convolutions=own
        )

    def halted_after(self, last: Int[Array, " #member"]) -> "Problem":
        return dataclasses.replace(self, clock=dataclasses.replace(self.clock, halt=last))


def build_problem(model: Model, program: Program, extent: Extent) -> tuple[Problem, Int[Array, ""]]:
    """The problem, and the status that its numbers earn before any step is taken."""
    inner, method = internals(model), program.method
    definition = inner.definition
    cast = functools.partial(jnp.asarray, dtype=program.dtype)
    clock = Clock.of(definition.start, extent, program.grading, program.dtype)
    start, initial = cast(clock.start), cast(model.initial_state())
    first_step = clock.step * clock.shrinkage(jnp.int32(program.grading.levels))

    def per_state(values: Array) -> PerState:
        return cast(values).reshape(-1, *(1,) * len(definition.space_shape))

    orders = inner.orders(start)
    order, norm = per_state(orders), per_state(inner.normalizations(orders))
    coefficients = KINDS[definition.kind](order, norm)
    if method.graded and program.ladder is None:
        coefficients = coefficients._replace(integral_order=None)
    diffusivities = per_state(inner.constants(definition.diffusion))
    dimension = cast(inner.constants([definition.fractal])[0]) if definition.fractal else None

    pasts, first = build_pasts(model, program, clock, initial), Rows.of(initial)
    rates = at_one_time(model, functools.partial(rates_at_point, model))
    point = (start, first, pasts.at_start)
    reaction = first.like(rates(*point)).stacked()
    fractal = None
    if dimension is not None:
        may_split = not method.on_derivative
        fractal, reaction = Fractal.starting(
            dimension, reaction, clock.start, first_step, may_split
        )
    diffusion = Diffusion(diffusivities, definition.space) if definition.space else None
    sample = reaction
    if diffusion is not None:
        # The diffusion after one backward Euler step, not at the start: on a rough field the
        # trapezoid rule would otherwise ring at full amplitude. The order stays the same.
        euler = power(first_step, order) / jax.scipy.special.gamma(order + 1)
        sample += diffusion.apply(diffusion.solve(Rows.of(initial), Rows.of(euler))).stacked()

    convolutions, in_range = pasts.averages, _in_range(model, program, order, norm, diffusivities)
    memories: tuple[Memory, ...]
    equation: Equation
    if definition.has_other_kernel:
        operator = build_operator(model, program, clock, order, initial, _slopes(model, initial))
        memories, in_range = operator.memories, in_range + operator.in_range
        convolutions += (operator.feedback,) if operator.feedback else ()
        equation = IntegralEquation(None, None, None, None, None, clock.step, clock.start)
        # Within the few steps after an event, the kernel is taken for a power law.
        like_order, scale = operator.memories[0].as_power_law()
        coefficients = Coefficients(None, scale / power(clock.step, like_order), like_order)
    elif method.on_derivative:
        constant = None if definition.variable_order else Rows.of(order)
        equation = DerivativeEquation.of(constant, fractal, clock.step)
        of_increments, sample = Coefficients(None, 1.0, 1 - order), jnp.zeros_like(initial)
        memories = _memories(definition, program, clock, of_increments, sample, order)
    else:
        instant = coefficients.instant
        offset = initial if instant is None else initial - instant * sample
        memories = _memories(definition, program, clock, coefficients, offset, order)
        carried = all(isinstance(memory, RunningSum | Exponentials) for memory in memories)
        uncarried = None if carried else offset
        equation = _integral_equation(model, clock, coefficients, fractal, uncarried, initial)

    def orders_at(t: Array) -> Rows:
        if len(order) > FEW_STATES:
            return Rows.of(per_state(inner.orders(t)))
        return Rows(cast(each).reshape(order.shape[1:]) for each in inner.order_list(t))

    def factors_at(t: Array, y: Rows, delayed: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(inner.noise_factors(t, as_point(y), delayed))

    noise = first_factors = None
    if definition.noisy:
        factors = Closure.of(factors_at, *point)
        first_factors = Noise.as_rows(factors(*point), first)
        noisy = tuple(map(model.states.index, definition.noisy))
        kernel_order = coefficients.integral_order
        noise = Noise.build(factors, noisy, inner.origin, kernel_order, clock.step, LONGEST_BLOCK)
    problem = Problem(
        initial=initial,
        first_sample=sample,
        first_reaction=reaction,
        rates=Closure.of(rates, *point),
        noise=noise,
        first_factors=first_factors,
        switches=_switches(model, point, coefficients, cast(extent.event_tolerance)),
        orders=Closure.of(orders_at, start) if definition.variable_order else None,
        equation=equation,
        memories=memories,
        taps=pasts.taps,
        convolutions=convolutions,
        diffusion=diffusion,
        clock=clock,
        transient=cast(extent.transient),
        first_reduced=jnp.asarray(extent.first_reduced, jnp.int32),
        program=program,
        definition=definition,
    )
    conditions = [(Status.OUT_OF_RANGE, holds) for holds in in_range] + pasts.conditions
    if dimension is not None:
        conditions.append((Status.OUT_OF_RANGE, ranges.fractal_in_range(dimension)))
        well_posed = ranges.start_is_well_posed(definition, order, dimension)
        conditions.append((Status.ILL_POSED_START, well_posed))
    return problem, _first_unmet(conditions)


def _switches(
    model: Model,
    at_start: tuple[Array, Rows, list[Array]],
    coefficients: Coefficients,
    tolerance: Array,
) -> Switches | None:
    (start, initial, delayed), definition = at_start, internals(model).definition
    switched = SwitchedRates.of(model, str(start.dtype))
    if switched is None:
        return None
    point = (jnp.broadcast_to(start, definition.space_shape), initial, delayed)
    everywhere = functools.partial(in_cells, model, dtype=start.dtype)
    settings = everywhere(switched.settings)(*point)
    fired = settings[: len(definition.pulses)]
    instant, gain, order = coefficients
    return Switches(
        rates=Closure.of(everywhere(switched.rates), settings, *point),
        margins=Closure.of(everywhere(switched.margins), settings, *point),
        jumps=Closure.of(everywhere(switched.jumps), fired, *point),
        first_settings=settings,
        first_delayed=delayed,
        instant=instant,
        gain=gain * jnp.ones((1,) * (1 + len(definition.space_shape)), start.dtype),
        order=order,
        tolerance=tolerance,
        layout=switched.layout,
    )


def _slopes(model: Model, like: State) -> State | None:
    slopes, scope = internals(model).definition.slopes, internals(model).start_scope
    if not slopes:
        return None
    return jnp.moveaxis(slopes.stacked(scope(), leading=like.shape[1:]), -1, 0).astype(like.dtype)


def _integral_equation(
    model: Model,
    clock: Clock,
    coefficients: Coefficients,
    fractal: Fractal | None,
    offset: State | None,
    initial: State,
) -> IntegralEquation:
    (instant, _, order), slopes = coefficients, _slopes(model, initial)
    slope = None
    if slopes is not None and order is not None and not internals(model).definition.variable_order:
        slope = jnp.where(order > 1, slopes, 0)
    singular = None
    if fractal is not None and fractal.split is not None:
        singular = SingularShare.build(fractal.dimension, fractal.split.stacked(), coefficients)
    rows = [None if array is None else Rows.of(array) for array in (offset, slope, instant)]
    return IntegralEquation(rows[0], rows[1], rows[2], singular, fractal, clock.step, clock.start)


def _memories(
    definition: Definition,
    program: Program,
    clock: Clock,
    coefficients: Coefficients,
    base: State,
    like: PerState,
) -> tuple[Memory, ...]:
    _, gain, order = coefficients
    schedule, of_increments = program.schedule, program.method.on_derivative
    ladder: Any = program.ladder

    def memory(rule: Rule) -> Memory:
        if order is None:
            return RunningSum(
                Rows.of(base),
                Rows.of(jnp.ones_like(like) * clock.step * gain),
                rule,
                schedule.block,
            )
        if definition.variable_order:
            if ladder:
                return VaryingExponentials(rule, ladder, of_increments)
            return FullSum(None, rule, schedule.steps)
        scale = None if of_increments else gain * power(clock.step, order)
        if ladder:
            return Exponentials.build(rule, ladder, LONGEST_BLOCK, base, order, scale)
        lags, (edge,) = rule.weights(order, schedule.steps + 1)
        weights = (lags, edge) if scale is None else (scale * lags, scale * edge)
        return FullSum(weights, rule, schedule.steps)

    return tuple(map(memory, program.method.rules))


def _in_range(
    model: Model, program: Program, order: PerState, norm: PerState, diffusivities: PerState
) -> list[Bool[Array, "*each"]]:
    definition = internals(model).definition
    in_range = [ranges.order_in_range(definition, order), norm > 0, diffusivities >= 0]
    if program.method.on_derivative and not definition.variable_order:
        in_range.append(order <= 1)
    if definition.noisy:
        places = np.array([definition.places[state] for state in definition.noisy])
        in_range.append(ranges.order_bears_noise(order[places % len(order)]))
    periods = [pulse.every for pulse in definition.pulses if pulse.every]
    return [*in_range, internals(model).constants(periods) > 0]


def _first_unmet(conditions: Sequence[tuple[Status, Any]]) -> Int[Array, ""]:
    ranked = (
        Status.OUT_OF_RANGE,
        Status.ILL_POSED_START,
        Status.NEGATIVE_DELAY,
        Status.DELAY_TOO_LONG,
    )
    status = jnp.int32(Status.SUCCESS)
    for code, holds in sorted(conditions, key=lambda pair: -ranked.index(pair[0])):
        status = jnp.where(jnp.all(holds), status, jnp.int32(code))
    return status
