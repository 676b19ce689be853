"""Which models the filter can follow, and which of their names belong to the noise."""

import jax

from ppjax.engine.setup.switches import SwitchedRates
from ppjax.errors import InputError
from ppjax.model.dependence import dependence
from ppjax.model.model import Model, internals

MAX_STATES = 12
# White noise has infinite variance under an order of 1/2 or less.
LEAST_ORDER = 0.51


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
    """Whether to fit process noise. Unasked, only to compare an `order` with 1, and if possible."""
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
    rest = [part for key, part in definition.parts.items() if key != "process_noise"]
    own = (
        dependence(model, definition.noise_factors).parameters - dependence(model, *rest).parameters
    )
    # An array that only a Python function reads may be a table or a network, and is not fitted.
    names = [
        name
        for name in model.parameters
        if name in own
        and (
            isinstance(model.values[name], float) or any(f.uses(name) for _, f in definition.noise)
        )
    ]
    return tuple(internals(model).elements(names))
