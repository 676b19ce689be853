"""From a model to the numbers and the parts that the time loop needs, for one member."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.memory import Index, PerState, State
from ppjax.engine.history.near import Asked
from ppjax.engine.history.rules import HELD, TRAPEZOID
from ppjax.engine.parts.diffusion import Diffusing
from ppjax.engine.parts.events import Events
from ppjax.engine.parts.noise import Noise
from ppjax.engine.parts.part import Part
from ppjax.engine.schemes.budget import Budget
from ppjax.engine.schemes.corrections import CORRECTED
from ppjax.engine.schemes.diffusion import Diffusion
from ppjax.engine.schemes.grid import LONGEST_BLOCK, Clock, Extent
from ppjax.engine.schemes.operators import KINDS, Coefficients, Fractal, power
from ppjax.engine.schemes.pieces import marked_size
from ppjax.engine.setup.cells import as_point, at_one_time, in_cells, rates_at_point
from ppjax.engine.setup.operator import Beginning, OperatorParts, fitted_parts, power_law_parts
from ppjax.engine.setup.pasts import Condition, build_pasts
from ppjax.engine.setup.plan import Program
from ppjax.engine.setup.switches import SwitchedRates
from ppjax.engine.status import Status
from ppjax.model import draws, ranges
from ppjax.model.definition import FEW_STATES, Definition
from ppjax.model.model import Model, internals

Kind = TypeVar("Kind", bound=Part)
# Where several conditions are unmet, the first of these is reported.
_RANKED = (
    Status.OUT_OF_RANGE,
    Status.ILL_POSED_START,
    Status.NEGATIVE_DELAY,
    Status.DELAY_TOO_LONG,
)


class Problem(eqx.Module):
    """Built for one member. The time loop sees every array with a member axis added last."""

    initial: State
    # The first sample of X, and x at the start without diffusion.
    first_sample: State
    first_reaction: State
    rates: Closure
    fractal: Fractal | None
    # For a variable order: from the time to the orders, and to whether they are in range.
    orders: Closure | None
    # In the order in which they pose a step.
    parts: tuple[Part, ...]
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

    def parts_of(self, kind: type[Kind]) -> list[Kind]:
        return [part for part in self.parts if isinstance(part, kind)]

    @property
    def samples_are_reactions(self) -> bool:
        return not (self.program.method.on_derivative or any(x.alters_sample for x in self.parts))

    @property
    def stored_rows(self) -> int:
        """Of each step that is kept."""
        return marked_size(len(self.initial)) if self.parts_of(Events) else len(self.initial)

    @property
    def may_lengthen(self) -> bool:
        """Whether the step may change after a stretch."""
        return self.program.method.graded and self.starting is not False

    def after(self, done: Index) -> "Problem":
        """With the step of the stretch that begins after `done` steps."""
        if not self.program.method.graded:
            return self
        level = jnp.int32(0) if self.starting is False else self.clock.level_after(done)
        clock = self.clock.at_level(level)
        parts = tuple(part.at_level(level, clock) for part in self.parts)
        return dataclasses.replace(self, clock=clock, parts=parts)

    def halted_after(self, last: Int[Array, " #member"]) -> "Problem":
        return dataclasses.replace(self, clock=dataclasses.replace(self.clock, halt=last))


class _Point(NamedTuple):
    """What the model's functions take."""

    t: Float[Array, "*#space"]
    y: Rows
    past_values: list[Array]


def build_problem(model: Model, program: Program, extent: Extent) -> tuple[Problem, Int[Array, ""]]:
    """The problem, and the status that its numbers earn before any step is taken."""
    model = internals(model).replaced(values=_cast(model.values, program.dtype))
    inner, method = internals(model), program.method
    definition, cast = inner.definition, functools.partial(jnp.asarray, dtype=program.dtype)
    clock = Clock.of(definition.start, extent, program.grading, program.dtype)
    initial, orders = cast(model.initial_state()), inner.orders(cast(clock.start))
    per_state = functools.partial(_per_state, like=initial)
    order, norm = per_state(orders), per_state(inner.normalizations(orders))
    beginning = Beginning(model, program, clock, initial, order)
    conditions = _conditions(beginning, norm)

    pasts = build_pasts(model, program, clock, initial)
    point = _Point(cast(clock.start), Rows.of(initial), [past.at_start for past in pasts])
    rates = Closure.of(at_one_time(model, functools.partial(rates_at_point, model)), *point)
    reaction, fractal, first_step = point.y.like(rates(*point)).stacked(), None, clock.first_step
    if definition.fractal:
        dimension = cast(inner.constants([definition.fractal])[0])
        fractal, reaction = Fractal.starting(
            dimension, reaction, clock.start, first_step, may_split=not method.on_derivative
        )
        well_posed = ranges.start_is_well_posed(definition, order, dimension)
        conditions.append(Condition(Status.OUT_OF_RANGE, ranges.fractal_in_range(dimension)))
        conditions.append(Condition(Status.ILL_POSED_START, well_posed))
    sample, diffusing = reaction, None
    if definition.space:
        diffusion = Diffusion(per_state(inner.constants(definition.diffusion)), definition.space)
        conditions.append(Condition(Status.OUT_OF_RANGE, diffusion.coefficients >= 0))
        # The diffusion after one backward Euler step, not at the start: on a rough field the
        # trapezoid rule would otherwise ring at full amplitude. The order stays the same.
        euler = power(first_step, order) / jax.scipy.special.gamma(order + 1)
        sample += diffusion.apply(diffusion.solve(point.y, Rows.of(euler))).stacked()
        diffusing = Diffusing(diffusion)

    coefficients = KINDS[definition.kind](order, norm)
    if method.graded and program.ladder is None:
        coefficients = coefficients._replace(integral_order=None)
    if definition.has_other_kernel:
        operator = fitted_parts(beginning)
    else:
        operator = power_law_parts(beginning, coefficients, fractal, sample)
    parts = (
        *operator.memories,
        _noise(beginning, point, operator) if definition.noisy else None,
        operator.feedback,
        *(past.part for past in pasts),
        diffusing,
        _events(beginning, point, operator, coefficients, cast(extent.event_tolerance)),
    )
    problem = Problem(
        initial=initial,
        first_sample=jnp.zeros_like(initial) if method.on_derivative else sample,
        first_reaction=reaction,
        rates=rates,
        fractal=fractal,
        orders=_variable_orders(beginning, point.t) if definition.variable_order else None,
        parts=tuple(part for part in parts if part is not None),
        clock=clock,
        transient=cast(extent.transient),
        first_reduced=jnp.asarray(extent.first_reduced, jnp.int32),
        program=program,
        definition=definition,
    )
    conditions += [Condition(Status.OUT_OF_RANGE, holds) for holds in operator.in_range]
    conditions += [condition for past in pasts for condition in past.conditions]
    status = jnp.int32(Status.SUCCESS)
    for code, holds in sorted(conditions, key=lambda each: -_RANKED.index(each.status)):
        status = jnp.where(jnp.all(holds), status, jnp.int32(code))
    return problem, status


def _cast(values: dict[str, object], dtype: str) -> dict[str, object]:
    """Whole numbers too, unless they fill an array, which may be a module's indices."""

    def cast(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or jnp.issubdtype(leaf.dtype, jnp.bool_):
            return leaf
        is_number = leaf.ndim == 0 or jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if is_number else leaf

    return jax.tree.map(cast, values)


def _per_state(values: Array, like: State) -> PerState:
    return values.astype(like.dtype).reshape(-1, *(1,) * (like.ndim - 1))


def _orders_in_range(definition: Definition, order: PerState) -> list[Bool[Array, "*each"]]:
    in_range = [ranges.order_in_range(definition, order)]
    if definition.noisy:
        places = np.array([definition.places[state] for state in definition.noisy])
        in_range.append(ranges.order_bears_noise(order[np.unique(places % len(order))]))
    return in_range


def _conditions(beginning: Beginning, norm: PerState) -> list[Condition]:
    inner, order = internals(beginning.model), beginning.order
    periods = [pulse.every for pulse in inner.definition.pulses if pulse.every]
    in_range = [*_orders_in_range(inner.definition, order), norm > 0, inner.constants(periods) > 0]
    if beginning.program.method.on_derivative and not inner.definition.variable_order:
        in_range.append(order <= 1)
    return [Condition(Status.OUT_OF_RANGE, holds) for holds in in_range]


def _variable_orders(beginning: Beginning, start: Array) -> Closure:
    inner, initial = internals(beginning.model), beginning.initial

    def orders_at(t: Array) -> tuple[Rows, Bool[Array, ""]]:
        if len(beginning.order) > FEW_STATES:
            orders = Rows.of(_per_state(inner.orders(t), initial))
        else:
            orders = Rows(_per_state(each, initial)[0] for each in inner.order_list(t))
        each = jnp.concatenate(_orders_in_range(inner.definition, orders.stacked()))
        return orders, Rows.of(each.ravel()).fold(jnp.logical_and)

    return Closure.of(orders_at, start)


def _noise(beginning: Beginning, point: _Point, operator: OperatorParts) -> Noise:
    model, inner = beginning.model, internals(beginning.model)

    def factors_at(t: Array, y: Rows, delayed: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(inner.noise_factors(t, as_point(y), delayed))

    factors = Closure.of(factors_at, *point)
    return Noise(
        factors=factors,
        first_factors=Noise.as_rows(factors(*point), point.y),
        key=draws.stream(inner.origin, draws.NOISE),
        inverse_root_step=1 / jnp.sqrt(beginning.clock.step),
        kernel=operator.near(Asked(HELD, LONGEST_BLOCK)),
        states=tuple(map(model.states.index, inner.definition.noisy)),
    )


def _events(
    beginning: Beginning,
    point: _Point,
    operator: OperatorParts,
    coefficients: Coefficients,
    tolerance: Array,
) -> Events | None:
    """None for a model in which nothing jumps."""
    model, program, method = beginning.model, beginning.program, beginning.program.method
    definition, switched = internals(model).definition, SwitchedRates.of(model, program.dtype)
    if switched is None:
        return None
    point = point._replace(t=jnp.broadcast_to(point.t, definition.space_shape))
    everywhere = functools.partial(in_cells, model, dtype=point.t.dtype)
    settings = everywhere(switched.settings)(*point)
    asked = Asked((*method.rules, TRAPEZOID)[0], 1 + CORRECTED, method.on_derivative)
    is_running_sum = coefficients.integral_order is None and bool(method.rules)
    is_running_sum &= not method.on_derivative
    return Events(
        rates=Closure.of(everywhere(switched.rates), settings, *point),
        margins=Closure.of(everywhere(switched.margins), settings, *point),
        jumps=Closure.of(everywhere(switched.jumps), settings[: len(definition.pulses)], *point),
        first_settings=settings,
        first_delayed=point.past_values,
        kernel=operator.near(asked),
        instant=coefficients.instant,
        tolerance=tolerance,
        layout=switched.layout,
        method=method,
        diffuses=definition.space is not None,
        is_noisy=bool(definition.noisy),
        hands_over_pulses=is_running_sum,
        shows_pulses=bool(definition.pulses) and (is_running_sum or program.has_feedback),
    )
