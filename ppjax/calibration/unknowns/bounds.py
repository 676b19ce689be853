"""Where each free number starts, and the range that it may move in."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ppjax.calibration.unknowns.coordinates import Unknown, Unknowns
from ppjax.engine.setup.plan import Plan
from ppjax.errors import InputError, located, shorten, unknown
from ppjax.model import ranges
from ppjax.model.arrays import element_name, split_name, whole_name
from ppjax.model.dependence import elements_reached
from ppjax.model.formula import Formula
from ppjax.model.model import Model, internals

Bound = tuple[float | None, float | None]
Bounds = Mapping[str, Bound]
# Settings such as `max_delay` and `max_shape`, where a run needs them.
Room = dict[str, Any]
Rule = Callable[[Any], ArrayLike]

# A positive number moves by factors down to this share of its start, and by steps below that.
_LINEAR_BELOW = 1e-3
# How far inside an open end of a range, such as a Caputo order's 0 and 2, its bound lies.
_INSIDE = 0.01
_FURTHEST = 1e6
_TIMES_CHECKED = 2_001
# An element that may change sign moves by steps up to this share of its array's typical size.
_SIGNED_SCALE = 0.3
# A run's cost grows with the largest shape of an average. By default that is this, or more.
_SHAPE_ROOM = 25.0


def bounds_by_unknown(bounds: Bounds | None, unknowns: Mapping[str, str]) -> Bounds:
    """Give each unknown the most specific of the user's bounds that names it.

    `unknowns` has the model's name for each, such as `r[0]` for `r[0][warm]`. That one takes the
    first bound there is of `r[0][warm]`, `r[0]`, `r[warm]` and `r`.
    """
    if not isinstance(bounds, Mapping | None):
        raise InputError('bounds: give them by name, such as {"a": (0, 2)}.')
    keys = {}
    for own, name in unknowns.items():
        in_group = whole_name(name) + own.removeprefix(name)
        # Under the label 0, r[0] would be an element.
        keys[own] = [own, name, *[in_group] * (not split_name(in_group)[1]), whole_name(name)]
    known = dict.fromkeys(key for each in keys.values() for key in each)
    given = {}
    for key, pair in (bounds or {}).items():
        name, bracket, label = str(key).partition("]")
        spelt = key if key in known else element_name(*split_name(name + bracket)) + label
        if spelt not in known:
            raise InputError(f"bounds: {unknown('free name', key, known)}")
        given[spelt] = pair
    first = {own: next((key for key in each if key in given), None) for own, each in keys.items()}
    return {own: given[key] for own, key in first.items() if key is not None}


def choose_unknowns(model: Model, plan: Plan, names: Sequence[str], bounds: Bounds) -> Unknowns:
    """Give each name a start, bounds and a scale. By default one at 0 or above stays there."""
    definition, span = internals(model).definition, plan.grid.span
    orders = [term.order for term in definition.operator_terms] or definition.orders
    operator = [*orders, *([definition.fractal] if definition.fractal else [])]
    fixed_lags = [d.lag for d in definition.whole_delays if not (d.varies or d.gamma_shape)]
    each = {}
    for name in names:
        value, typical = _present_value(model, name), _size_if_signed(model, name)
        in_operator = any(formula.uses(name) for formula in operator)
        low, high = _allowed_range(model, plan, name, names, value, name in bounds)
        if name in bounds:
            with located(f"bounds.{name}"):
                low, high = _narrow(bounds[name], low, high)
        else:
            low = max(low, 0) if value >= 0 and typical is None else low
            if any(lag.uses(name) for lag in fixed_lags):
                high = min(high, max(4 * abs(value), span / 2))
        if not low <= value <= high:
            value = _move_inside(value, low, high)
        size = abs(value) or min(1.0, high - low)
        if low < 0 and typical is not None:
            size = max(abs(value), min(_SIGNED_SCALE * typical, high - low))
        elif value == 0 and any(rate.uses(name) for rate in definition.tempering or ()):
            # Memory that outlasts the run is as good as endless, so smaller rates are all alike.
            size = min(1 / span, high - low) / _LINEAR_BELOW
        scale = size * (_LINEAR_BELOW if low >= 0 and not in_operator else 1)
        each[name] = Unknown(value, lower=low, upper=high, scale=scale, in_operator=in_operator)
    return Unknowns.of(each)


def room_for_past(model: Model, plan: Plan, unknowns: Unknowns) -> Room:
    """The longest delay and the largest shape, with their names at either of their bounds."""

    def largest(formula: Formula, if_unbounded: float) -> float:
        corners = (unknowns.initial, unknowns.lower, unknowns.upper)
        found = [formula.concrete(model.values | unknowns.named(corner)) for corner in corners]
        return max(
            x.max() if x is not None and np.isfinite(x).all() else if_unbounded for x in found
        )

    delays, room = internals(model).definition.whole_delays, Room()
    lags = [delay.lag for delay in delays if not delay.gamma_shape]
    # A varying delay has no such limit, so the whole run is stored for it.
    if lags and not any(delay.varies for delay in delays):
        room["max_delay"] = float(max(0, *(largest(lag, plan.grid.span) for lag in lags)))
    if shapes := [delay.gamma_shape for delay in delays if delay.gamma_shape]:
        most = max(largest(shape, _usual_shape_room(model)) for shape in shapes)
        room["max_shape"] = float(min(most, ranges.MAX_GAMMA_SHAPE))
    return room


def _usual_shape_room(model: Model) -> float:
    return max(_SHAPE_ROOM, 4 * internals(model).largest_known().gamma_shape)


def _present_value(model: Model, name: str) -> float:
    value = internals(model).value_of(name)
    if getattr(value, "shape", None) != () and not isinstance(value, numbers.Real):
        raise InputError(
            f"free: {name} is not a single number. Write it in terms of parameters, and fit those."
        )
    return float(value)


def _size_if_signed(model: Model, name: str) -> float | None:
    """The typical size in an element's array, if that shows that either sign is possible.

    A zero among parameters is an effect that is not known. Among states it is an absent species.
    """
    if (whole := whole_name(name)) == name:
        return None
    array = np.asarray(internals(model).value_of(whole))
    if not (array <= 0 if whole in model.parameters else array < 0).any():
        return None
    return float(np.abs(array[array != 0]).mean()) if array.any() else 1.0


def _narrow(pair: Bound, low: float, high: float) -> tuple[float, float]:
    """The part of the model's range, `low` to `high`, that the user's bounds leave."""
    try:
        first, second = pair
        least = -math.inf if first is None else float(first)
        most = math.inf if second is None else float(second)
    except (TypeError, ValueError):
        raise InputError(
            f"give (low, high), with None for no limit, not {shorten(pair)}."
        ) from None
    if not least < most:
        raise InputError(f"the lower bound, {least:g}, must be below the upper, {most:g}.")
    if least >= high or most <= low:
        raise InputError(f"the model allows only {low:g} to {high:g}. Move the bounds there.")
    return max(low, least), min(high, most)


def _move_inside(value: float, low: float, high: float) -> float:
    """A start for a number whose present value is outside its bounds."""
    if math.isfinite(high - low):
        return (low + high) / 2
    nearest = low if value < low else high
    return nearest + math.copysign(0.1 * (abs(nearest) or abs(value)), nearest - value)


def _rules(model: Model, plan: Plan, is_bounded: bool) -> list[tuple[Formula, Rule]]:
    """Each formula that has a range, and its test. A name that `is_bounded` may have any shape."""
    definition, capped = internals(model).definition, plan.method.on_derivative
    terms, delays = definition.operator_terms, definition.whole_delays
    in_range = ranges.term_order_in_range if terms else ranges.order_in_range
    most = math.inf if is_bounded else _usual_shape_room(model)

    def order_holds(order: np.ndarray) -> ArrayLike:
        return in_range(definition, order) & (order <= (1 if capped else 2))

    def shape_holds(shape: np.ndarray) -> ArrayLike:
        return ranges.gamma_shape_in_range(shape) & (shape <= most)

    # Of a delay that depends on the states, nothing is known before a run.
    lags = [delay.lag for delay in delays if delay.lag.names.isdisjoint(definition.places)]
    sizes = [*lags, *definition.diffusion, *(definition.tempering or ()), *(w for _, w in terms)]
    rules: list[tuple[Formula | None, Rule]] = [
        *((order, order_holds) for order in [order for order, _ in terms] or definition.orders),
        (definition.fractal, ranges.fractal_in_range),
        *((delay.gamma_shape, shape_holds) for delay in delays),
        *((size, _is_size) for size in sizes),
    ]
    return list(dict.fromkeys((formula.whole, holds) for formula, holds in rules if formula))


def _is_size(value: np.ndarray) -> ArrayLike:
    return np.isfinite(value) & (value >= 0)


def _allowed_range(
    model: Model, plan: Plan, name: str, free: Sequence[str], value: float, is_bounded: bool
) -> tuple[float, float]:
    """Where the orders, delays and the like that depend on `name` alone stay in range.

    A formula of several free names has no such box. A trial outside its range fails, and the
    descent steps back.
    """
    grid, whole, wholes = plan.grid, whole_name(name), set(map(whole_name, free))
    own = [rule for rule in _rules(model, plan, is_bounded) if rule[0].names & wholes == {whole}]
    if not own:
        return -math.inf, math.inf
    times = np.linspace(grid.start, grid.end, min(grid.steps + 1, _TIMES_CHECKED))
    inputs = internals(model).definition.inputs
    scope = {**model.values, "t": times}
    scope |= {key: np.interp(times, series.times, series.values) for key, series in inputs}
    others = [other for other in free if whole_name(other) == whole and other != name]
    # What the other free elements of its array reach has no box, and is left out.
    counted = [
        (formula, holds, ~elements_reached(model, formula, others))
        for formula, holds in own
        if formula.concrete(scope | {name: value}) is not None
    ]

    def allowed(trial: float) -> bool:
        values = scope | {name: trial}
        return all(np.all(holds(f.concrete(values)), where=where) for f, holds, where in counted)

    if not allowed(value):
        return -math.inf, math.inf
    return _find_edge(allowed, value, -1), _find_edge(allowed, value, 1)


def _find_edge(allowed: Callable[[float], bool], inside: float, direction: int) -> float:
    """The end of the allowed range, by bisection, as a round number where it nearly is one."""
    start, size = inside, abs(inside) or 1.0
    outside = inside + direction * _FURTHEST * size
    if allowed(outside):
        return direction * math.inf
    for _ in range(60):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if allowed(middle) else (inside, middle)
    edge = round(inside, 3 - math.floor(math.log10(size))) + 0.0
    if direction * (edge - start) >= 0 and allowed(edge):
        return edge
    is_open = abs(edge - inside) < 1e-9 * size
    margin = (_INSIDE if is_open else 1e-3) * 10 ** math.ceil(math.log10(size) - 0.5)
    return edge - direction * margin if direction * (edge - start) > margin else start
