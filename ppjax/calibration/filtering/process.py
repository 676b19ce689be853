"""What a fit with process noise has beyond a plain one, and which models can have it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from ppjax.calibration.filtering.restriction import Restriction
from ppjax.engine.setup.switches import SwitchedRates
from ppjax.errors import InputError
from ppjax.model.formula import Formula
from ppjax.model.model import Internals, Model, internals

MAX_STATES = 12
# White noise has infinite variance under an order of 1/2 or less.
LEAST_ORDER = 0.51


@dataclass(frozen=True, eq=False)
class ProcessNoise:
    """The unknowns end with the scales in `groups`, and then those of the observations' noise."""

    # With its own noise, if it has any. Otherwise each state's is in proportion to it.
    model: Model
    groups: tuple[str, ...]
    # Whether every free name of the noise is a plain size, as restricted likelihood needs.
    has_plain_sizes: bool
    # Each state's group. After the last comes a scale of 1, for noise whose size has a name.
    membership: Int[np.ndarray, " state"]
    # Which states cannot pass zero.
    positive: Bool[np.ndarray, " state"]
    has_memory: bool
    # The longest that the filter takes.
    step: float
    # None for plain maximum likelihood.
    restriction: Restriction | None = None


def obstacle(model: Model) -> str | None:
    """What the filter cannot follow in this model, if anything."""
    definition = internals(model).definition
    orders = [order.concrete(model.values) for order in definition.orders]
    found = {
        f"the {definition.kind} operator": definition.kind not in ("ordinary", "caputo"),
        "a variable order": definition.variable_order,
        "a fractal dimension": definition.fractal,
        "tempering": definition.tempering,
        "several orders in one equation": definition.operator_terms,
        "an average over the past": any(delay.gamma_shape for delay in definition.whole_delays),
        "delays": definition.whole_delays,
        "space": definition.space,
        "pulses": definition.pulses,
        f"more than {MAX_STATES} states": len(model.states) > MAX_STATES,
        "an order of 1/2 or less": any(x is not None and x <= 0.5 for x in orders),
    }
    if first := next((feature for feature, present in found.items() if present), None):
        return first
    with jax.enable_x64(True):
        return "switches" if SwitchedRates.of(model, "float64") else None


def allows_for_noise(model: Model, asked: bool | None, order: str | None = None) -> bool:
    """By default only where an `order` is compared with 1, and if the filter can follow."""
    if not (bool(order) if asked is None else asked):
        return False
    feature = obstacle(model.with_values(**{order: 1.0}) if order else model)
    if feature and asked:
        raise InputError(
            f"process_noise: it cannot be estimated in a model with {feature}. Fit without it, or "
            "simplify the model."
        )
    return not feature


def names_of_noise(model: Model) -> tuple[str, ...]:
    """The parameters that only the model's process noise uses."""
    definition = internals(model).definition
    if not definition.noise:
        return ()
    factors, equations = [factor for _, factor in definition.noise], definition.equations
    used = _names(factors)
    if any(factor.tree is None for factor in factors):
        used |= _read_by(model, lambda own, t, y: own.noise_factors(t, y, []))
    used -= _names([*definition.orders, *definition.initial, *(definition.slopes or ())])
    if callable(equations):
        used -= _read_by(model, lambda own, t, y: own.point_rates(t, y, [], {}))
    else:
        used -= _names(equations)
    return tuple(internals(model).elements([name for name in model.parameters if name in used]))


def _names(formulas: Iterable[Formula | None]) -> set[str]:
    return {name for formula in formulas if formula is not None for name in formula.names}


def _read_by(model: Model, function: Callable[[Internals, float, list[Any]], Any]) -> set[str]:
    """The numbers that a Python function depends on, as a NaN in their place shows."""
    start, y = internals(model).definition.start, list(model.initial_state())

    def spoils(name: str) -> bool:
        spoilt = internals(model).replaced(values=model.values | {name: np.float64("nan")})
        return bool(np.isnan(function(internals(spoilt), start, y)).any())

    numbers = (name for name in model.parameters if isinstance(model.values[name], float))
    return set(filter(spoils, numbers))
