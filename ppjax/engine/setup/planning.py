"""Checking a request, and settling everything about a run that must be known before tracing."""

import math
import warnings
from collections.abc import Collection

import jax
import numpy as np

from ppjax.engine.history.power_law import DEFAULT_TOLERANCE
from ppjax.engine.schemes.grid import Grid, checked_end, make_grid
from ppjax.engine.schemes.methods import Method
from ppjax.engine.setup import room
from ppjax.engine.setup.inputs import check_inputs, substeps_for_inputs
from ppjax.engine.setup.plan import FINEST_KERNEL, Plan
from ppjax.engine.setup.support import FULL_SUM, check_combination, choose_methods
from ppjax.engine.setup.tolerance import kernel_tolerance, make_tolerance
from ppjax.errors import InputError, PpjaxWarning, located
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
    model: Model,
    *,
    end: float | None = None,
    step: float | None = None,
    method: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    precision: str = "float64",
    memory_tolerance: float = DEFAULT_TOLERANCE,
    max_delay: float | None = None,
    max_shape: float | None = None,
    changing: Collection[str] | None = None,
) -> Plan:
    """The plan of a run, or an InputError. It uses no device.

    It serves other values of the names that are `changing`; by default, of all.
    """
    check_is_model(model)
    definition = internals(model).definition
    with located(internals(model).source):
        dtype, start = choice("precision", precision, PRECISIONS), definition.start
        end = checked_end(start, definition.end if end is None else end)
        step = definition.step if step is None else step
        grid = Grid(start, end, _DEFAULT_ROWS) if step is None else make_grid(start, end, step)
        check_shapes(model)
        check_inputs(model, grid)
        longest_delay = room.longest_delay(model, grid, max_delay, changing)
        affordable = room.most_steps_for_delay(model, grid, longest_delay)
        tolerance = make_tolerance(
            model, grid, step is None, rtol, atol, max_steps, dtype, affordable
        )
        largest_shape = room.largest_shape(model, max_shape, changing)
        if memory_tolerance == 0:
            check_combination(definition, FULL_SUM)
        methods = choose_methods(definition, method, tolerance is not None)
        check_ranges(model, grid.end, grid.steps)
        _check_orders(model, methods[0])
        substeps = substeps_for_inputs(model, grid) if tolerance is None else 1
        steps = grid.steps * substeps if tolerance is None else tolerance.max_steps
        if longest_delay is not None and steps > affordable:
            raise InputError(
                f"a delay of {longest_delay:g} at step {grid.span / steps:g} would store more past "
                f"values than the limit of {room.MAX_DELAY_NUMBERS:,}. Take a larger step or a "
                "shorter delay. If the delay varies, give its longest as max_delay (--max-delay)."
            )
        has_memory = definition.kind in ("caputo", "atangana-baleanu") or methods[0].on_derivative
        if methods[0].graded and not methods[0].on_derivative and _is_order_one(model, changing):
            has_memory = False
        kernel = _checked_kernel(memory_tolerance, steps, methods[0], has_memory)
        if tolerance is not None:
            kernel = min(kernel, kernel_tolerance(tolerance, methods[0]))
        return Plan(
            *(grid, methods, dtype, has_memory, kernel, longest_delay, tolerance, substeps),
            is_fitted=definition.has_other_kernel,
            has_feedback=room.needs_feedback(model, changing),
            largest_shape=largest_shape,
        )


def checked_transient(grid: Grid, transient: float | None) -> float:
    """By default half the run."""
    with located("transient"):
        length = grid.span / 2 if transient is None else finite_number(transient)
        if not 0 <= length <= grid.span:
            raise InputError(f"must be a length of time from 0 to the run's {grid.span:g}.")
    return length


def state_size(model: Model) -> int:
    return len(model.states) * math.prod(internals(model).definition.space_shape)


def _is_order_one(model: Model, changing: Collection[str] | None) -> bool:
    """The kernel is then constant, and a running sum is all the memory that is needed."""
    is_plain = not internals(model).definition.has_other_kernel
    return (
        is_plain
        and changing is not None
        and all(
            order.names.isdisjoint(changing) and np.all(order.concrete(model.values) == 1)
            for order in internals(model).definition.orders
        )
    )


def _check_orders(model: Model, method: Method) -> None:
    for term in internals(model).definition.operator_terms:
        if term.order.source == 0:
            warnings.warn(_ORDER_ZERO, PpjaxWarning, stacklevel=4)
    for formula in internals(model).definition.orders if method.on_derivative else ():
        order = formula.concrete(model.values)
        if order is not None and order > 1:
            raise InputError(
                f"time.method: {method.name} does not support orders above 1, such as "
                f"{order:g}. Use adams6 or stiff4 or adams or trapezoid."
            )


def _checked_kernel(tolerance: float, steps: int, method: Method, has_memory: bool) -> float:
    with located("memory_tolerance"):
        if (tolerance := finite_number(tolerance)) != 0:
            if not FINEST_KERNEL <= tolerance <= 1e-3:
                raise InputError("must be from 1e-12 to 1e-3, or 0 for the full sum.")
        elif method.graded and has_memory:
            raise InputError(
                f"{method.name} has no full sum. Use 1e-12, or a method such as adams."
            )
        elif steps > MAX_FULL_SUM_STEPS and has_memory:
            raise InputError(
                f"the full sum is limited to {MAX_FULL_SUM_STEPS:,} steps. Use a tolerance."
            )
        return tolerance


def check_shapes(model: Model) -> None:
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
