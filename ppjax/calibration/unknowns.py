"""The numbers being fitted: their bounds, and the coordinates that the descent moves in."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ppjax.engine.setup.plan import Plan
from ppjax.errors import InputError, located, shorten, unknown
from ppjax.model import ranges
from ppjax.model.formula import Formula
from ppjax.model.model import Model, internals

MAX_FREE = 100

Bounds = Mapping[str, tuple[float | None, float | None]]
Vector = Float[np.ndarray, " free"]
Points = Float[np.ndarray, "*member free"]

# A positive number moves by factors down to this share of its start, and by steps below that.
_LINEAR_BELOW = 1e-3
# How far inside an open end of a range, such as a Caputo order's 0 and 2, its bound lies.
_INSIDE = 0.01
_FURTHEST = 1e6
_TIMES_CHECKED = 2_001


@dataclass(frozen=True, eq=False)
class Unknowns:
    """value = scale * sinh(coordinate).

    That is the logarithm for a value far above its scale, so that rates of any size take like
    steps, but it reaches zero and beyond, so that an estimate can sit on any bound. For the size of
    a noise it is the square that moves so, since the likelihood is flat in the size itself at 0.
    """

    names: tuple[str, ...]
    initial: Vector
    lower: Vector
    upper: Vector
    scale: Vector
    # Which of them set an order or a fractal dimension.
    in_operator: Bool[np.ndarray, " free"]
    squared: Bool[np.ndarray, " free"]

    def values(self, coordinates: Points) -> Points:
        """Exactly the bound where the coordinate is on it."""
        low, high = self.box
        inside = self.scale * np.sinh(coordinates)
        inside = np.where(self.squared, np.sqrt(inside.clip(0)), inside)
        inside = np.clip(inside, self.lower, self.upper)
        return np.select(
            [coordinates <= low, coordinates >= high], [self.lower, self.upper], inside
        )

    def coordinates(self, values: Points) -> Points:
        return np.arcsinh(values ** np.where(self.squared, 2, 1) / self.scale)

    def slopes(self, coordinates: Points) -> Points:
        """The derivative of each value by its coordinate."""
        with np.errstate(divide="ignore"):
            inner = np.where(self.squared, 2 * self.values(coordinates), 1)
            return self.scale * np.cosh(coordinates) / inner

    def step_factors(self, coordinates: Points) -> Points:
        """1, or more where a positive number is so near 0 that its coordinate hardly moves it."""
        by_factors = (self.lower >= 0) & ~self.in_operator
        return np.where(by_factors, np.maximum(1, 30 / np.cosh(np.minimum(coordinates, 30))), 1)

    @property
    def box(self) -> tuple[Vector, Vector]:
        return self.coordinates(self.lower), self.coordinates(self.upper)

    def named(self, vector: Any) -> dict[str, Any]:
        return dict(zip(self.names, np.asarray(vector).tolist(), strict=True))


def free_names(model: Model, free: str | Sequence[str], key: str = "free") -> tuple[str, ...]:
    """From a list, or from "a,b,prey"."""
    with located(key):
        try:
            parts = free.replace(",", " ").split() if isinstance(free, str) else list(free)
        except TypeError:
            raise InputError('give a list of names, such as ["a", "b"].') from None
        if not 1 <= len(parts) <= MAX_FREE:
            raise InputError(f"name from 1 to {MAX_FREE} numbers to fit, not {len(parts)}.")
        internals(model).check_names(parts)
        for name in parts:
            if parts.count(name) > 1:
                raise InputError(f"{name} is named twice. Keep one.")
    return tuple(parts)


def choose_unknowns(
    model: Model, plan: Plan, names: Sequence[str], bounds: Bounds | None
) -> Unknowns:
    """By default a number that starts at 0 or above stays there, within its operator's range."""
    if not isinstance(bounds, Mapping | None):
        raise InputError('bounds: give them by name, such as {"a": (0, 2)}.')
    for name in bounds or ():
        if name not in names:
            raise InputError(f"bounds: {unknown('free name', name, names)}")
    definition = internals(model).definition
    operator = [*definition.orders, *([definition.fractal] if definition.fractal else [])]
    columns = []
    for name in names:
        value = _present_value(model, name)
        in_operator = any(name in formula.names for formula in operator)
        low, high = _allowed_range(model, plan, name, names, value)
        if name in (bounds or ()):
            with located(f"bounds.{name}"):
                low, high = _narrowed((bounds or {})[name], low, high)
        else:
            low = max(low, 0) if value >= 0 else low
            if any(name in delay.lag.names for delay in definition.delays):
                high = min(high, max(4 * abs(value), (plan.grid.end - plan.grid.start) / 2))
        if not low <= value <= high:
            value = _inside(value, low, high)
        size = abs(value) or min(1.0, high - low)
        by_factors = low >= 0 and not in_operator
        columns.append((value, low, high, size * (_LINEAR_BELOW if by_factors else 1), in_operator))
    initial, lower, upper, scale, marked = np.reshape(columns, (-1, 5)).T
    return Unknowns(
        tuple(names), initial, lower, upper, scale, marked > 0, np.zeros(len(names), bool)
    )


def longest_delay(model: Model, plan: Plan, unknowns: Unknowns) -> float | None:
    """The past to store: each delay with its names at one or the other of their bounds."""
    if not internals(model).definition.delays:
        return None
    span, longest = plan.grid.end - plan.grid.start, [0.0]
    for delay in internals(model).definition.delays:
        for corner in (unknowns.initial, unknowns.lower, unknowns.upper):
            lag = delay.lag.concrete(model.values | unknowns.named(corner))
            longest.append(float(lag) if lag is not None and np.isfinite(lag) else span)
    return max(longest)


def _present_value(model: Model, name: str) -> float:
    value = model.values[name] if name in model.values else internals(model).start_scope()[name]
    if getattr(value, "shape", None) != () and not isinstance(value, numbers.Real):
        raise InputError(
            f"free: {name} is not a single number. Write it in terms of parameters, and fit those."
        )
    return float(value)


def _narrowed(pair: Any, low: float, high: float) -> tuple[float, float]:
    try:
        first, second = pair
        ends = (
            -math.inf if first is None else float(first),
            math.inf if second is None else float(second),
        )
    except (TypeError, ValueError):
        raise InputError(
            f"give (low, high), with None for no limit, not {shorten(pair)}."
        ) from None
    if not ends[0] < ends[1]:
        raise InputError(f"the lower bound, {ends[0]:g}, must be below the upper, {ends[1]:g}.")
    if ends[0] >= high or ends[1] <= low:
        raise InputError(f"the model allows only {low:g} to {high:g}. Move the bounds there.")
    return max(low, ends[0]), min(high, ends[1])


def _inside(value: float, low: float, high: float) -> float:
    """A start for a number whose present value is outside its bounds."""
    if math.isfinite(high - low):
        return (low + high) / 2
    nearest = low if value < low else high
    return nearest + math.copysign(0.1 * (abs(nearest) or abs(value)), nearest - value)


def _allowed_range(
    model: Model, plan: Plan, name: str, free: Sequence[str], value: float
) -> tuple[float, float]:
    """Where the orders, delays and diffusivities that depend on `name` alone stay in range.

    A formula of several free names has no such box. A trial outside its range fails, and the
    descent steps back.
    """
    definition, grid = internals(model).definition, plan.grid

    def order_holds(order: np.ndarray) -> Any:
        return ranges.order_in_range(definition, order) & (order <= (1 if capped else 2))

    capped = plan.method.on_derivative
    rules: list[tuple[Formula | None, Callable[[np.ndarray], Any]]] = [
        *((order, order_holds) for order in definition.orders),
        (definition.fractal, ranges.fractal_in_range),
        *((delay.lag, lambda lag: lag >= 0) for delay in definition.delays),
        *((diffusivity, lambda size: size >= 0) for diffusivity in definition.diffusion),
    ]
    own = [(f, holds) for f, holds in rules if f and f.names.intersection(free) == {name}]
    if not own:
        return -math.inf, math.inf
    times = np.linspace(grid.start, grid.end, min(grid.steps + 1, _TIMES_CHECKED))
    scope = {**model.values, "t": times}
    scope |= {
        key: np.interp(times, series.times, series.values) for key, series in definition.inputs
    }

    def allowed(trial: float) -> bool:
        results = [(formula.concrete(scope | {name: trial}), holds) for formula, holds in own]
        return all(result is None or np.all(holds(result)) for result, holds in results)

    if not allowed(value):
        return -math.inf, math.inf
    return _edge(allowed, value, -1), _edge(allowed, value, 1)


def _edge(allowed: Callable[[float], bool], inside: float, direction: int) -> float:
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
