"""The ranges that a model's numbers must lie in.

Each rule is written once, for NumPy and JAX alike. Numbers known before a solve are refused with
a message; traced ones give their member a status.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Array

from ppjax.errors import InputError
from ppjax.model.arrays import Named, split_name
from ppjax.model.definition import Definition
from ppjax.model.formula import Formula
from ppjax.model.model import Model, internals
from ppjax.model.start import known_start

# A variable order may leave [0, 1] by rounding, as A * sin(t)^2 + A * cos(t)^2 does.
_ROUNDING = 1e-12
_MOST_TIMES_CHECKED = 20_001
MAX_GAMMA_SHAPE = 1000

Values = np.ndarray | Array | float
# Where a rule holds, as an array of the same library as its values.
Holds = Any


def order_in_range(definition: Definition, order: Values) -> Holds:
    if definition.variable_order:
        return (order >= -_ROUNDING) & (order <= 1 + _ROUNDING)
    if not _passes_one(definition):
        return (order > 0) & (order <= 1)
    return (order > 0) & ((order <= 2) if definition.operator_terms else (order < 2))


def term_order_in_range(definition: Definition, order: Values) -> Holds:
    return (order >= 0) & (order <= (2 if _passes_one(definition) else 1))


def gamma_shape_in_range(shape: Values) -> Holds:
    return (shape >= 0.5) & (shape <= MAX_GAMMA_SHAPE)


def order_bears_noise(order: Values) -> Holds:
    return order > 0.5


def fractal_in_range(fractal: Values) -> Holds:
    return (fractal > 0) & (fractal <= 2)


def start_is_well_posed(definition: Definition, order: Values, fractal: Values) -> Holds:
    """Whether the solution stays bounded at t = 0, where t^(fractal - 1) may be infinite."""
    if definition.start > 0:
        return True
    if definition.kind in ("ordinary", "caputo"):
        return order + fractal > 1
    return (order == 1) | (fractal >= 1)


def check_ranges(model: Model, end: float | None, steps: int, with_start: bool = True) -> None:
    """Refuse every number that is known now and out of range."""
    definition, values = internals(model).definition, model.values
    start = definition.start
    times = np.linspace(start, start if end is None else end, min(steps + 1, _MOST_TIMES_CHECKED))
    fractal = definition.fractal.concrete(values) if definition.fractal else None
    if definition.fractal and fractal is not None:
        _require("operator.fractal", definition.fractal, fractal, fractal_in_range, "in (0, 2]")
    _check_kernel(definition, values)
    inputs = {name: np.interp(times, own.times, own.values) for name, own in definition.inputs}
    for formula in _as_written(definition.orders):
        order = formula.concrete({**values, **inputs, "t": times})
        if order is None:
            continue
        wanted = _order_range(definition)
        _require("operator.order", formula, order, lambda x: order_in_range(definition, x), wanted)
        scale = definition.normalization.concrete({"order": order, **values})
        _require("operator.normalization", definition.normalization, scale, _positive, "positive")
        if with_start and fractal is not None:
            _check_start(definition, order, fractal)
    for state in definition.noisy[: None if len(definition.orders) > 1 else 1]:
        formula = definition.orders[model.states.index(state) % len(definition.orders)]
        wanted = (
            f"above 1/2 for {state}, which has process noise. At 1/2 or below the square of the "
            "kernel has no finite integral, so the noise would have infinite variance"
        )
        order = formula.concrete({**values, **inputs, "t": times})
        _require("operator.order", formula, order, order_bears_noise, wanted)
    for delay in definition.whole_delays:
        wanted = "zero or more, since a negative delay would look into the future"
        lag = None if delay.varies else delay.lag.concrete(values)
        _require(f"the delay of {delay.name}", delay.lag, lag, _not_negative, wanted)
        if (shape := delay.gamma_shape) is not None:
            wanted = f"from 1/2 to {MAX_GAMMA_SHAPE}. Beyond that, write a plain delay"
            key = f"the shape of {delay.name}"
            _require(key, shape, shape.concrete(values), gamma_shape_in_range, wanted)
    for number, pulse in enumerate(definition.pulses, start=1):
        if pulse.every is not None:
            period = pulse.every.concrete(values)
            _require(f"pulses[{number}].every", pulse.every, period, _positive, "positive")
    for state, formula in zip(model.states, definition.diffusion, strict=True):
        diffusivity = formula.concrete(values) if definition.space else None
        _require(f"diffusion.{state}", formula, diffusivity, _not_negative, "zero or more")
    scope = known_start(definition, values)
    for state, initial in zip(model.states, definition.initial, strict=True):
        whole, place = split_name(state)
        if initial is not None and whole in scope and whole not in values:
            value = scope[whole][(..., *place)]
            if isinstance(value, np.ndarray):
                _require(f"states.{state}", initial, value, np.isfinite, "finite")


def _as_written(formulas: Iterable[Formula]) -> list[Formula]:
    return list(dict.fromkeys(formula.whole for formula in formulas))


def _check_kernel(definition: Definition, values: Named) -> None:
    for rate in _as_written(definition.tempering or ()):
        _require("operator.tempering", rate, rate.concrete(values), _not_negative, "zero or more")
    holds = functools.partial(term_order_in_range, definition)
    wanted = "in [0, 2]" if _passes_one(definition) else f"in [0, 1] {_why_one(definition)}"
    for order, weight in definition.operator_terms:
        _require("operator.terms: an order", order, order.concrete(values), holds, wanted)
        key = "operator.terms: a weight"
        _require(key, weight, weight.concrete(values), _not_negative, "zero or more")
    if definition.operator_terms and np.any(definition.orders[0].concrete(values) == 0):
        raise InputError("operator.terms: none has an order and a weight above 0. Add one.")


def _passes_one(definition: Definition) -> bool:
    # Above order 1 no rule here is stable for every grid spacing.
    return definition.kind == "caputo" and definition.space is None and not definition.tempering


def _why_one(definition: Definition) -> str:
    if definition.space:
        return "for a model in space"
    return "with tempering" if definition.tempering else f"for {definition.kind}"


def _order_range(definition: Definition) -> str:
    if definition.variable_order:
        return "in [0, 1] at all times, as a variable order"
    if _passes_one(definition):
        return "in (0, 2), as a Caputo order"
    return f"in (0, 1] {_why_one(definition)}"


def _check_start(definition: Definition, order: np.ndarray, fractal: np.ndarray) -> None:
    if not np.all(start_is_well_posed(definition, order, fractal)):
        raise InputError(
            f"operator.fractal: with order {order.min():g} and fractal dimension {fractal:g} the "
            f"{definition.kind} equation is ill-posed at t = 0, where t^(fractal - 1) is "
            "infinite, and no step size converges. Start after 0 (time.start, or --start)."
        )


def _positive(value: np.ndarray) -> np.ndarray:
    return np.isfinite(value) & (value > 0)


def _not_negative(value: np.ndarray) -> np.ndarray:
    return np.isfinite(value) & (value >= 0)


def _require(
    key: str,
    formula: Formula,
    value: np.ndarray | None,
    holds: Callable[..., Holds],
    wanted: str,
) -> None:
    if value is None:
        return
    wrong = value[~np.asarray(holds(value))]
    if wrong.size:
        written = f"{formula.source} is " if isinstance(formula.source, str) else ""
        worst = wrong[np.argmax(np.abs(wrong))]
        raise InputError(f"{key}: {written}{worst:.10g}, out of range. It must be {wanted}.")
