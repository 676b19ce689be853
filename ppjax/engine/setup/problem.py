"""From a model to the numbers that the time loop needs, for one member."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Rows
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
from ppjax.engine.schemes.delays import Tap, taps_for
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
from ppjax.engine.setup.plan import LONGEST_BLOCK, Program
from ppjax.engine.setup.switches import SwitchedRates
from ppjax.engine.status import Status
from ppjax.model import ranges
from ppjax.model.definition import Definition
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
    first_factors: list[Array]
    switches: Switches | None
    orders: Closure | None
    equation: Equation
    memories: tuple[Memory, ...]
    taps: tuple[Tap, ...]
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
        memories: Any = self.memories
        return dataclasses.replace(
            self,
            clock=clock,
            equation=self.equation.shortened(shrinkage),
            memories=tuple(memory.shortened(shrinkage) for memory in memories),
            taps=tuple(tap.at_level(clock) for tap in self.taps),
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
    lags = cast(inner.constants([delay.lag for delay in definition.delays]))
    diffusivities = per_state(inner.constants(definition.diffusion))
    dimension = cast(inner.constants([definition.fractal])[0]) if definition.fractal else None

    taps, delayed = _taps(model, program, clock, lags, initial)
    rates = functools.partial(_rates, model)
    reaction = jnp.stack(rates(start, list(initial), delayed))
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

    switches = _switches(model, start, initial, delayed, coefficients, cast(extent.event_tolerance))
    equation: Equation
    if method.on_derivative:
        constant = None if definition.variable_order else Rows.of(order)
        equation = DerivativeEquation.of(constant, fractal, clock.step)
        coefficients, sample = Coefficients(None, 1.0, 1 - order), jnp.zeros_like(initial)
        memories = _memories(definition, program, clock, coefficients, sample, order)
    else:
        instant = coefficients.instant
        offset = initial if instant is None else initial - instant * sample
        memories = _memories(definition, program, clock, coefficients, offset, order)
        carried = all(isinstance(memory, RunningSum | Exponentials) for memory in memories)
        uncarried = None if carried else offset
        equation = _integral_equation(model, clock, coefficients, fractal, uncarried)

    def orders_at(t: Array) -> list[Array]:
        return [cast(each).reshape(order.shape[1:]) for each in inner.order_list(t)]

    noise, first_factors = None, inner.noise_factors(start, list(initial), delayed)
    if definition.noise:
        factors = Closure.of(inner.noise_factors, start, list(initial), delayed)
        noisy = tuple(model.states.index(state) for state, _ in definition.noise)
        kernel_order = coefficients.integral_order
        noise = Noise.build(factors, noisy, inner.origin, kernel_order, clock.step, LONGEST_BLOCK)
    problem = Problem(
        initial=initial,
        first_sample=sample,
        first_reaction=reaction,
        rates=Closure.of(rates, start, list(initial), delayed),
        noise=noise,
        first_factors=first_factors,
        switches=switches,
        orders=Closure.of(orders_at, start) if definition.variable_order else None,
        equation=equation,
        memories=memories,
        taps=taps,
        diffusion=diffusion,
        clock=clock,
        transient=cast(extent.transient),
        first_reduced=jnp.asarray(extent.first_reduced, jnp.int32),
        program=program,
        definition=definition,
    )
    return problem, _initial_status(problem, model, order, norm, dimension, lags, diffusivities)


def _rates(
    model: Model, t: Float[Array, ""], y: Sequence[Array], delayed: Sequence[Array]
) -> Sequence[Float[Array, "*space"]]:
    space = internals(model).definition.space
    function = functools.partial(internals(model).point_rates, t)
    for _ in internals(model).definition.space_shape:
        function = jax.vmap(function)  # type: ignore[assignment]
    mesh = {name: jnp.asarray(x, t.dtype) for name, x in space.mesh.items()} if space else {}
    return function(y, delayed, mesh)


def _switches(
    model: Model,
    start: Array,
    initial: State,
    delayed: list[Array],
    coefficients: Coefficients,
    tolerance: Array,
) -> Switches | None:
    switched, definition = SwitchedRates.of(model, str(start.dtype)), internals(model).definition
    if switched is None:
        return None
    space = definition.space
    mesh = {name: jnp.asarray(x, start.dtype) for name, x in space.mesh.items()} if space else {}
    point = (jnp.broadcast_to(start, definition.space_shape), list(initial), delayed)

    def in_cells(function: Any) -> Any:
        for _ in definition.space_shape:
            function = jax.vmap(function, -1, -1)
        return lambda *arguments: function(*arguments, mesh)

    settings = in_cells(switched.settings)(*point)
    fired = settings[: len(definition.pulses)]
    instant, gain, order = coefficients
    return Switches(
        rates=Closure.of(in_cells(switched.rates), settings, *point),
        margins=Closure.of(in_cells(switched.margins), settings, *point),
        jumps=Closure.of(in_cells(switched.jumps), fired, *point),
        first_settings=settings,
        first_delayed=delayed,
        instant=instant,
        gain=gain * jnp.ones((1,) * initial.ndim, start.dtype),
        order=order,
        tolerance=tolerance,
        layout=switched.layout,
    )


def _taps(
    model: Model, program: Program, clock: Clock, lags: Float[Array, " delay"], initial: State
) -> tuple[tuple[Tap, ...], list[Array]]:
    """The delays' taps, and their exact values at the start."""
    definition, scope = internals(model).definition, internals(model).start_scope()

    def history(state: int, t: Array) -> Array:
        value = jnp.asarray(definition.history[state](scope | {"t": t}), program.dtype)
        return jnp.broadcast_to(value, definition.space_shape)

    taps, delayed = [], []
    for delay, lag in zip(definition.delays, lags, strict=True):
        state = model.states.index(delay.state)
        past = Closure.of(functools.partial(history, state), lag)
        midway = program.method.has_midway
        taps.append(
            Tap.build(state, lag, past, clock.start, clock.step, program.delay_slots, midway)
        )
        delayed.append(jnp.where(lag > 0, past(clock.start - lag), initial[state]))
    return tuple(taps), delayed


def _integral_equation(
    model: Model,
    clock: Clock,
    coefficients: Coefficients,
    fractal: Fractal | None,
    offset: State | None,
) -> IntegralEquation:
    (instant, _, order), inner = coefficients, internals(model)
    slope = None
    if inner.definition.slopes and order is not None and not inner.definition.variable_order:
        scope = inner.start_scope()
        slopes = inner.field_of([formula(scope) for formula in inner.definition.slopes])
        slope = jnp.where(order > 1, slopes.astype(order.dtype), 0)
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
    schedule, ladder, of_increments = program.schedule, program.ladder, program.method.on_derivative

    def memory(rule: Rule) -> Memory:
        if order is None:
            return RunningSum(Rows.of(base), Rows.of(jnp.ones_like(like) * clock.step * gain), rule)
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


def _initial_status(
    problem: Problem,
    model: Model,
    order: PerState,
    norm: PerState,
    dimension: Float[Array, ""] | None,
    lags: Float[Array, " delay"],
    diffusivities: PerState,
) -> Int[Array, ""]:
    definition, program = problem.definition, problem.program
    stored = (program.delay_slots - taps_for(program.grading)) * problem.clock.step
    in_range = [ranges.order_in_range(definition, order), norm > 0, diffusivities >= 0]
    if program.method.on_derivative and not definition.variable_order:
        in_range.append(order <= 1)
    for state in problem.noise.states if problem.noise else ():
        in_range.append(ranges.order_bears_noise(Rows.of(order)[state]))
    periods = [pulse.every for pulse in definition.pulses if pulse.every]
    in_range.append(internals(model).constants(periods) > 0)
    well_posed = True
    if dimension is not None:
        in_range.append(ranges.fractal_in_range(dimension))
        well_posed = ranges.start_is_well_posed(definition, order, dimension)
    conditions: dict[Status, Any] = {
        Status.OUT_OF_RANGE: jnp.stack([holds.all() for holds in in_range]),
        Status.ILL_POSED_START: well_posed,
        Status.NEGATIVE_DELAY: lags >= 0,
        Status.DELAY_TOO_LONG: lags <= stored,
    }
    status = jnp.int32(Status.SUCCESS)
    for code, holds in reversed(conditions.items()):
        status = jnp.where(jnp.all(holds), status, jnp.int32(code))
    return status
