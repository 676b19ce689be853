"""What a compiled run must make room for: the stored past, sharp averages, and a feedback.

`changing` is as `make_plan` takes it. A sweep plans at its corners, and takes the most room of any.
"""

import math
from collections.abc import Collection

import numpy as np

from ppjax.engine.schemes.grid import Grid
from ppjax.errors import InputError, located
from ppjax.model.formula import Delay, Formula
from ppjax.model.model import Model, internals
from ppjax.model.ranges import MAX_GAMMA_SHAPE, gamma_shape_in_range
from ppjax.model.vocabulary import finite_number

MAX_DELAY_NUMBERS = 2**27
_LEAST_UNKNOWN_SHAPE = 16.0
_TIMES_SAMPLED = 4001

Changing = Collection[str] | None


def longest_delay(
    model: Model, grid: Grid, max_delay: float | None, changing: Changing
) -> float | None:
    """How long a past to store. None if no delay needs any."""
    inner = internals(model)
    delays = [delay for delay in inner.definition.whole_delays if not delay.gamma_shape]
    if not delays:
        return None
    longest = inner.largest_known().delay
    if max_delay is not None:
        with located("max_delay"):
            return max(longest, finite_number(max_delay))
    for delay in delays:
        if delay.varies:
            longest = max(longest, _longest_varying(model, delay, grid, changing))
        elif delay.lag.concrete(model.values) is None:
            longest = max(longest, inner.allowance.delay)
    return longest


def most_steps_for_delay(model: Model, grid: Grid, longest: float | None) -> float:
    definition = internals(model).definition
    stored = sum(not delay.gamma_shape for delay in definition.delays)
    numbers = stored * math.prod(definition.space_shape)
    return MAX_DELAY_NUMBERS * grid.span / (numbers * longest) if longest else math.inf


def largest_shape(model: Model, max_shape: float | None, changing: Changing) -> float | None:
    """The largest shape of any average over the past. None if there is no average."""
    inner = internals(model)
    shapes = [delay.gamma_shape for delay in inner.definition.whole_delays if delay.gamma_shape]
    if not shapes:
        return None
    largest = inner.largest_known().gamma_shape
    if max_shape is not None:
        with located("max_shape"):
            if not gamma_shape_in_range(asked := finite_number(max_shape)):
                raise InputError(f"must be from 1/2 to {MAX_GAMMA_SHAPE}, not {asked:g}.")
        return max(largest, asked)
    if any(_known(model, shape, changing) is None for shape in shapes):
        largest = max(largest, inner.allowance.gamma_shape, _LEAST_UNKNOWN_SHAPE)
    return min(largest, MAX_GAMMA_SHAPE)


def needs_feedback(model: Model, changing: Changing) -> bool:
    """Whether the operator's orders may span more than 1."""
    definition = internals(model).definition
    if len(definition.operator_terms) < 2 or definition.tempering or definition.space:
        return False
    orders = [_known(model, term.order, changing) for term in definition.operator_terms]
    return any(order is None for order in orders) or bool(np.ptp(np.array(orders)) > 1 + 1e-9)


def _known(model: Model, formula: Formula, changing: Changing) -> np.ndarray | None:
    return None if changing is None and formula.names else formula.concrete(model.values)


def _longest_varying(model: Model, delay: Delay, grid: Grid, changing: Changing) -> float:
    """The whole run, unless the delay is known at all times. The history is not stored."""
    lags = None
    if changing is not None and delay.lag.names.issubset((*model.parameters, "t")):
        times = np.linspace(grid.start, grid.end, _TIMES_SAMPLED)
        lags = delay.lag.concrete(model.values | {"t": times})
    if lags is None or not np.isfinite(lags).all():
        return grid.span
    # The longest may lie between the times that were sampled.
    return float(np.clip(1.25 * lags.max(), 0, grid.span))
