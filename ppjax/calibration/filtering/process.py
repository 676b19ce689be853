"""Which models the filter can follow, and which of their names belong to the noise."""

import jax

from ppjax.engine.setup import support
from ppjax.engine.setup.switches import SwitchedRates
from ppjax.errors import InputError
from ppjax.model.dependence import dependence
from ppjax.model.model import Model, internals

# White noise has infinite variance under an order of 1/2 or less.
LEAST_ORDER = 0.51
_REFUSAL = support.refusal_of(support.FILTER)


def find_obstacle(model: Model) -> str | None:
    """What the filter cannot follow in this model, if anything."""
    definition = internals(model).definition
    orders = [order.concrete(model.values) for order in definition.orders]
    limits = {
        support.MANY_STATES: len(model.states) > support.MOST_FILTERED_STATES,
        support.LOW_ORDER: any(order is not None and order <= 0.5 for order in orders),
    }
    present = {*support.features_of(definition), *filter(limits.get, limits)}
    found = next((other for other in _REFUSAL.others if other in present), None)
    return found or (support.SWITCHES if has_switches(model) else None)


def has_switches(model: Model) -> bool:
    with jax.enable_x64(True):
        return bool(SwitchedRates.of(model, "float64"))


def allows_for_noise(model: Model, asked: bool | None, order: str | None = None) -> bool:
    """Whether to fit process noise. Unasked, only to compare an `order` with 1, and if possible."""
    if not (bool(order) if asked is None else asked):
        return False
    feature = find_obstacle(model.with_values(**{order: 1.0}) if order else model)
    if feature and asked:
        raise InputError(_REFUSAL.message.format(feature))
    return not feature


def names_of_noise(model: Model) -> tuple[str, ...]:
    """The parameters that only the model's process noise uses."""
    definition = internals(model).definition
    if not definition.noise:
        return ()
    factors, parts = definition.noise_factors, definition.parts
    rest = [part for key, part in parts.items() if key != "process_noise"]
    only = dependence(model, factors).parameters - dependence(model, *rest).parameters
    # An array that only a Python function reads may be a table or a network, and is not fitted.
    own = {k for k in only if isinstance(model.values[k], float) or any(f.uses(k) for f in factors)}
    return tuple(internals(model).elements([name for name in model.parameters if name in own]))
