"""From a model to the numbers that the time loop needs, for one member."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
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
from ppjax.engine.history.power_law import Ladder
from ppjax.engine.history.rules import Rule
from ppjax.engine.reductions import Reduction
from ppjax.engine.schemes.delays import TAPS, Tap
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.grid import Grid, Schedule, make_schedule
from ppjax.engine.schemes.methods import Method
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
from ppjax.engine.status import Status
from ppjax.model import ranges
from ppjax.model.definition import Definition
from ppjax.model.model import Model, internals

BLOCK = 8


@dataclass(frozen=True)
class Plan:
    """Every choice that shapes the compiled program, apart from the model's structure."""

    grid: Grid
    method: Method
    schedule: Schedule
    dtype: str
    # None for the full sum.
    ladder: Ladder | None
    delay_slots: int
    reductions: tuple[Reduction, ...] = ()
    # The first step that reductions see, unless they cover the whole run.
    first_reduced: int = 0

    @property
    def memory_tolerance(self) -> float:
        return self.ladder.tolerance if self.ladder else 0.0


def schedule_for(definition: Definition, method: Method, grid: Grid, full_sum: bool) -> Schedule:
    has_memory = definition.kind in ("caputo", "atangana-baleanu") or method.on_derivative
    return make_schedule(grid.steps, BLOCK if has_memory and not full_sum else 1)


class Problem(eqx.Module):
    """Built for one member. The time loop sees every array with a member axis added last."""

    initial: State
    # x at the start, with and without diffusion.
    first_sample: State
    first_reaction: State
    rates: Closure
    orders: Closure | None
    equation: Equation
    memories: tuple[Memory, ...]
    taps: tuple[Tap, ...]
    diffusion: Diffusion | None
    plan: Plan = eqx.field(static=True)
    definition: Definition = eqx.field(static=True)


def build_problem(model: Model, plan: Plan) -> tuple[Problem, Int[Array, ""]]:
    """The problem, and the status that its numbers earn before any step is taken."""
    definition, grid, method = internals(model).definition, plan.grid, plan.method
    cast = functools.partial(jnp.asarray, dtype=plan.dtype)
    start = cast(grid.start)
    initial = cast(model.initial_state())

    def per_state(values: Array) -> PerState:
        return cast(values).reshape(-1, *(1,) * len(definition.space_shape))

    orders = internals(model).orders(start)
    order, norm = per_state(orders), per_state(internals(model).normalizations(orders))
    coefficients = KINDS[definition.kind](order, norm)
    lags = cast(internals(model).constants([delay.lag for delay in definition.delays]))
    diffusivities = per_state(internals(model).constants(definition.diffusion))
    dimension = (
        cast(internals(model).constants([definition.fractal])[0]) if definition.fractal else None
    )

    taps, delayed = _taps(model, plan, lags, initial)
    rates = functools.partial(_rates, model)
    reaction = jnp.stack(rates(start, list(initial), delayed))
    fractal = None
    if dimension is not None:
        fractal, reaction = Fractal.starting(dimension, reaction, grid, not method.on_derivative)
    diffusion = Diffusion(diffusivities, definition.space) if definition.space else None
    sample = reaction
    if diffusion is not None:
        # The diffusion after one backward Euler step, not at the start: on a rough field the
        # trapezoid rule would otherwise ring at full amplitude. The order stays the same.
        euler = power(grid.step, order) / jax.scipy.special.gamma(order + 1)
        sample += diffusion.apply(diffusion.solve(Rows.of(initial), Rows.of(euler))).stacked()

    equation: Equation
    if method.on_derivative:
        scale = None if definition.variable_order else Rows.of(power(grid.step, order))
        equation = DerivativeEquation(scale, fractal, grid)
        coefficients, sample = Coefficients(None, 1.0, 1 - order), jnp.zeros_like(initial)
        memories = _memories(definition, plan, coefficients, sample, order)
    else:
        instant = coefficients.instant
        offset = initial if instant is None else initial - instant * sample
        memories = _memories(definition, plan, coefficients, offset, order)
        carried = all(isinstance(memory, RunningSum | Exponentials) for memory in memories)
        equation = _integral_equation(
            model, plan, coefficients, fractal, None if carried else offset
        )
    problem = Problem(
        initial=initial,
        first_sample=sample,
        first_reaction=reaction,
        rates=Closure.of(rates, start, list(initial), delayed),
        orders=Closure.of(
            lambda t: [cast(o).reshape(order.shape[1:]) for o in internals(model).order_list(t)],
            start,
        )
        if definition.variable_order
        else None,
        equation=equation,
        memories=memories,
        taps=taps,
        diffusion=diffusion,
        plan=plan,
        definition=definition,
    )
    return problem, _initial_status(definition, plan, order, norm, dimension, lags, diffusivities)


def _rates(
    model: Model, t: Float[Array, ""], y: Sequence[Array], delayed: Sequence[Array]
) -> Sequence[Float[Array, "*space"]]:
    space = internals(model).definition.space
    function = functools.partial(internals(model).point_rates, t)
    for _ in internals(model).definition.space_shape:
        function = jax.vmap(function)  # type: ignore[assignment]
    mesh = {name: jnp.asarray(x, t.dtype) for name, x in space.mesh.items()} if space else {}
    return function(y, delayed, mesh)


def _taps(
    model: Model, plan: Plan, lags: Float[Array, " delay"], initial: State
) -> tuple[tuple[Tap, ...], list[Array]]:
    """The delays' taps, and their exact values at the start."""
    definition, scope = internals(model).definition, internals(model).start_scope()

    def history(state: int, t: Array) -> Array:
        value = jnp.asarray(definition.history[state](scope | {"t": t}), plan.dtype)
        return jnp.broadcast_to(value, definition.space_shape)

    taps, delayed = [], []
    for delay, lag in zip(definition.delays, lags, strict=True):
        state = model.states.index(delay.state)
        past = functools.partial(history, state)
        taps.append(
            Tap.build(
                state,
                lag,
                past,
                initial[state],
                plan.grid,
                plan.delay_slots,
                plan.method.has_midway,
            )
        )
        delayed.append(jnp.where(lag > 0, past(plan.grid.start - lag), initial[state]))
    return tuple(taps), delayed


def _integral_equation(
    model: Model,
    plan: Plan,
    coefficients: Coefficients,
    fractal: Fractal | None,
    offset: State | None,
) -> IntegralEquation:
    instant, _, order = coefficients
    slope = None
    if (
        internals(model).definition.slopes
        and order is not None
        and not internals(model).definition.variable_order
    ):
        scope = internals(model).start_scope()
        slopes = internals(model).field_of(
            [formula(scope) for formula in internals(model).definition.slopes or ()]
        )
        slope = jnp.where(order > 1, slopes.astype(plan.dtype), 0)
    singular = None
    if fractal is not None and fractal.split is not None:
        singular = SingularShare.build(fractal.dimension, fractal.split.stacked(), coefficients)
    rows = [None if array is None else Rows.of(array) for array in (offset, slope, instant)]
    return IntegralEquation(rows[0], rows[1], rows[2], singular, fractal, plan.grid)


def _memories(
    definition: Definition, plan: Plan, coefficients: Coefficients, base: State, like: PerState
) -> tuple[Memory, ...]:
    _, gain, order = coefficients
    step, steps, ladder = plan.grid.step, plan.schedule.steps, plan.ladder

    def memory(rule: Rule) -> Memory:
        if order is None:
            return RunningSum(Rows.of(base), Rows.of(jnp.full_like(like, step) * gain), rule)
        if definition.variable_order:
            return VaryingExponentials(rule, ladder) if ladder else FullSum(None, rule, steps)
        scale = jnp.ones_like(like) if plan.method.on_derivative else gain * power(step, order)
        if ladder:
            return Exponentials.build(rule, ladder, plan.schedule.block, base, order, scale)
        lags, edge = rule.weights(order, steps + 1)
        return FullSum((scale * lags, scale * edge), rule, steps)

    return tuple(map(memory, plan.method.rules))


def _initial_status(
    definition: Definition,
    plan: Plan,
    order: PerState,
    norm: PerState,
    dimension: Float[Array, ""] | None,
    lags: Float[Array, " delay"],
    diffusivities: PerState,
) -> Int[Array, ""]:
    in_range = [ranges.order_in_range(definition, order), norm > 0, diffusivities >= 0]
    if plan.method.on_derivative and not definition.variable_order:
        in_range.append(order <= 1)
    well_posed = True
    if dimension is not None:
        in_range.append(ranges.fractal_in_range(dimension))
        well_posed = ranges.start_is_well_posed(definition, order, dimension)
    conditions: dict[Status, Any] = {
        Status.OUT_OF_RANGE: jnp.stack([holds.all() for holds in in_range]),
        Status.ILL_POSED_START: well_posed,
        Status.NEGATIVE_DELAY: lags >= 0,
        Status.DELAY_TOO_LONG: lags <= (plan.delay_slots - TAPS) * plan.grid.step,
    }
    status = jnp.int32(Status.SUCCESS)
    for code, holds in reversed(conditions.items()):
        status = jnp.where(jnp.all(holds), status, jnp.int32(code))
    return status
