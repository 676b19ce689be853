"""Checking a request, and settling everything about a run that must be known before tracing."""

import math

import jax
import numpy as np

from ppjax.engine.history.power_law import DEFAULT_TOLERANCE, Ladder
from ppjax.engine.schemes.delays import ring_slots
from ppjax.engine.schemes.grid import Grid, make_grid
from ppjax.engine.setup.problem import Plan, schedule_for
from ppjax.engine.setup.support import choose_method
from ppjax.errors import InputError, located
from ppjax.model.formula import finite_number
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.parts import choice
from ppjax.model.ranges import check_ranges

PRECISIONS = ("float32", "float64")
MAX_FULL_SUM_STEPS = 200_000
MAX_DELAY_NUMBERS = 2**27


def make_plan(
    model: Model,
    *,
    end: float | None = None,
    step: float | None = None,
    method: str | None = None,
    precision: str = "float64",
    memory_tolerance: float = DEFAULT_TOLERANCE,
    max_delay: float | None = None,
) -> Plan:
    """The plan of a run, or an InputError. It uses no device."""
    check_is_model(model)
    definition = internals(model).definition
    with located(internals(model).source):
        end = definition.end if end is None else end
        grid = make_grid(definition.start, end, definition.step if step is None else step)
        chosen = choose_method(definition, method)
        check_shapes(model)
        check_ranges(model, grid.end, grid.steps)
        _check_inputs(model, grid)
        for formula in definition.orders if chosen.on_derivative else ():
            order = formula.concrete(model.values)
            if order is not None and order > 1:
                raise InputError(
                    f"time.method: {chosen.name} does not support orders above 1, such as "
                    f"{order:g}. Use adams or pece or trapezoid."
                )
        ladder = _ladder(grid, memory_tolerance)
        return Plan(
            grid=grid,
            method=chosen,
            schedule=schedule_for(definition, chosen, grid, full_sum=ladder is None),
            dtype=choice("precision", precision, PRECISIONS),
            ladder=ladder,
            delay_slots=_delay_slots(model, grid, max_delay),
        )


def state_size(model: Model) -> int:
    return len(model.states) * math.prod(internals(model).definition.space_shape)


def _ladder(grid: Grid, tolerance: float) -> Ladder | None:
    with located("memory_tolerance"):
        if finite_number(tolerance) != 0:
            if not 1e-12 <= tolerance <= 1e-3:
                raise InputError("must be from 1e-12 to 1e-3, or 0 for the full sum.")
            return Ladder.covering(grid.steps, tolerance)
        if grid.steps > MAX_FULL_SUM_STEPS:
            raise InputError(
                f"the full sum is limited to {MAX_FULL_SUM_STEPS:,} steps. Use a tolerance."
            )
        return None


def _delay_slots(model: Model, grid: Grid, max_delay: float | None) -> int:
    delays = internals(model).definition.delays
    if not delays:
        return 0
    longest = internals(model).longest_known_delay()
    if max_delay is not None:
        with located("max_delay"):
            longest = max(longest, finite_number(max_delay))
    elif any(delay.lag.concrete(model.values) is None for delay in delays):
        longest = max(longest, internals(model).delay_allowance)
    numbers = len(delays) * math.prod(internals(model).definition.space_shape) * longest / grid.step
    if numbers > MAX_DELAY_NUMBERS:
        raise InputError(
            f"a delay of {longest:g} at step {grid.step:g} would store {numbers:.3g} past values, "
            f"over the limit of {MAX_DELAY_NUMBERS:,}. Take a larger step or a shorter delay."
        )
    return ring_slots(longest, grid.step)


def check_shapes(model: Model) -> None:
    definition = internals(model).definition
    for name, value in model.values.items():
        is_state = name in model.states
        if is_state or not callable(definition.equations):
            shape = value.shape if isinstance(value, jax.core.Tracer) else np.shape(value)
            if shape not in ((), definition.space_shape if is_state else ()):
                field = f" or a field of {definition.space_shape}" * bool(
                    is_state and definition.space
                )
                raise InputError(
                    f"{name} has shape {shape}, but one member takes one number{field}. "
                    "For many members, use sweep or jax.vmap."
                )


def _check_inputs(model: Model, grid: Grid) -> None:
    slack = 1e-9 * grid.step
    for name, series in internals(model).definition.inputs:
        first, last = series.times[0], series.times[-1]
        if grid.start < first - slack or grid.end > last + slack:
            raise InputError(
                f"inputs.{name}: measured from {first:g} to {last:g}, but the run goes from "
                f"{grid.start:g} to {grid.end:g}. Move the start or the end inside that span."
            )
