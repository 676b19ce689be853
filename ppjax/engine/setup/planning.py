"""Checking a request, and settling everything about a run that must be known before tracing."""

import math
from collections.abc import Collection
from typing import Unpack, cast

import jax
import numpy as np

from ppjax.engine.history.power_law import DEFAULT_TOLERANCE
from ppjax.engine.schemes.grid import Grid, checked_end, make_grid
from ppjax.engine.schemes.methods import Method
from ppjax.engine.setup import room
from ppjax.engine.setup.inputs import check_inputs, substeps_for_inputs
from ppjax.engine.setup.plan import FINEST_KERNEL, Plan
from ppjax.engine.setup.settings import Settings
from ppjax.engine.setup.support import FULL_SUM, check_combination, choose_methods
from ppjax.engine.setup.tolerance import kernel_tolerance, make_tolerance
from ppjax.errors import InputError, located, warn
from ppjax.model.arrays import in_words
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.parts import choice
from ppjax.model.ranges import check_ranges
from ppjax.model.vocabulary import finite_number

PRECISIONS = ("float32", "float64")
MAX_FULL_SUM_STEPS = 200_000
# The rows of a model that gives no step.
_DEFAULT_ROWS = 1000
_ORDER_ZERO = (
    "operator.terms: a term of order 0 is the state minus its initial value. If you mean the state "
    "itself, move that term to the right side of the equations."
)


def make_plan(
    model: Model, *, changing: Collection[str] | None = None, **settings: Unpack[Settings]
) -> Plan:
    """Check a run's settings against its model, and return its plan. No device is used.

    The plan serves other values of the names that are `changing`; by default, of all.
    """
    check_is_model(model)
    definition = internals(model).definition
    settings = cast(Settings, {k: value for k, value in settings.items() if value is not None})
    with located(internals(model).source):
        dtype = choice("precision", settings.get("precision", "float64"), PRECISIONS)
        start, step = definition.start, settings.get("step", definition.step)
        end = checked_end(start, settings.get("end", definition.end))
        grid = Grid(start, end, _DEFAULT_ROWS) if step is None else make_grid(start, end, step)
        check_shapes(model)
        check_inputs(model, grid)
        longest_delay = room.longest_delay(model, grid, settings.get("max_delay"), changing)
        affordable = room.most_steps_for_delay(model, grid, longest_delay)
        tolerance = make_tolerance(model, grid, settings, dtype, affordable)
        largest_shape = room.largest_shape(model, settings.get("max_shape"), changing)
        kernel = _checked_kernel(model, settings.get("memory_tolerance", DEFAULT_TOLERANCE))
        methods = choose_methods(definition, settings.get("method"), tolerance is not None)
        check_ranges(model, grid.end, grid.steps)
        _check_orders(model, methods[0])
        if tolerance is not None:
            kernel = min(kernel, kernel_tolerance(tolerance, methods[0]))
        plan = Plan(
            grid=grid,
            methods=methods,
            dtype=dtype,
            has_memory=_has_memory(model, methods[0], changing),
            memory_tolerance=kernel,
            longest_delay=longest_delay,
            tolerance=tolerance,
            substeps=substeps_for_inputs(model, grid) if tolerance is None else 1,
            is_fitted=definition.has_other_kernel,
            has_feedback=room.needs_feedback(model, changing),
            largest_shape=largest_shape,
        )
        check_affordable(model, plan)
    return plan


def check_affordable(model: Model, plan: Plan) -> None:
    """Refuse a plan whose stored past, or whose full sum, would pass its limit."""
    grid, delay = plan.grid, plan.longest_delay
    steps = grid.steps * plan.substeps if plan.tolerance is None else plan.tolerance.max_steps
    if steps > room.most_steps_for_delay(model, grid, delay):
        raise InputError(
            f"a delay of {delay:g} at step {grid.span / steps:g} would store more past "
            f"values than the limit of {room.MAX_DELAY_NUMBERS:,}. Take a larger step or a "
            "shorter delay. If the delay varies, give its longest as max_delay (--max-delay)."
        )
    if plan.has_memory and not plan.memory_tolerance:
        if plan.method.graded:
            raise InputError(
                f"memory_tolerance: {plan.method.name} has no full sum. Use 1e-12, or a method "
                "such as adams."
            )
        if steps > MAX_FULL_SUM_STEPS:
            raise InputError(
                f"memory_tolerance: the full sum is limited to {MAX_FULL_SUM_STEPS:,} steps. "
                "Use a tolerance."
            )


def checked_transient(grid: Grid, transient: float | None) -> float:
    """The length of a run's transient, which is by default half of it."""
    with located("transient"):
        length = grid.span / 2 if transient is None else finite_number(transient)
        if not 0 <= length <= grid.span:
            raise InputError(f"must be a length of time from 0 to the run's {grid.span:g}.")
    return length


def state_size(model: Model) -> int:
    return len(model.states) * math.prod(internals(model).definition.space_shape)


def _has_memory(model: Model, method: Method, changing: Collection[str] | None) -> bool:
    """Whether the run needs a memory. At order 1 a graded method makes do with a running sum."""
    definition = internals(model).definition
    if method.on_derivative or definition.kind not in ("caputo", "atangana-baleanu"):
        return method.on_derivative
    if not method.graded or definition.has_other_kernel or changing is None:
        return True
    return not all(
        order.names.isdisjoint(changing) and np.all(order.concrete(model.values) == 1)
        for order in definition.orders
    )


def _check_orders(model: Model, method: Method) -> None:
    for term in internals(model).definition.operator_terms:
        if term.order.source == 0:
            warn(_ORDER_ZERO)
    for formula in internals(model).definition.orders if method.on_derivative else ():
        order = formula.concrete(model.values)
        if order is not None and order > 1:
            raise InputError(
                f"time.method: {method.name} does not support orders above 1, such as "
                f"{order:g}. Use adams6 or stiff4 or adams or trapezoid."
            )


def _checked_kernel(model: Model, asked: object) -> float:
    with located("memory_tolerance"):
        if (tolerance := finite_number(asked)) and not FINEST_KERNEL <= tolerance <= 1e-3:
            raise InputError("must be from 1e-12 to 1e-3, or 0 for the full sum.")
    if not tolerance:
        check_combination(internals(model).definition, FULL_SUM)
    return tolerance


def check_shapes(model: Model) -> None:
    """Refuse values that hold several members."""
    definition = internals(model).definition
    for name, value in model.values.items():
        is_state = name in definition.places
        if is_state or not callable(definition.equations):
            shape = value.shape if isinstance(value, jax.core.Tracer) else np.shape(value)
            own = definition.shapes.get(name, ())
            is_field = is_state and definition.space and name in model.states and "[" not in name
            if shape not in (own, definition.space_shape if is_field else own):
                field = f" or a field of {definition.space_shape}" if is_field else ""
                raise InputError(
                    f"{name} has shape {shape}, but one member takes {in_words(own)}{field}. "
                    "For many members, use sweep or jax.vmap."
                )
