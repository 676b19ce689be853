"""Whether a model changes with time or place, which puts it beyond every rule of stability."""

import numpy as np
from jaxtyping import Float

from ppjax.analysis.field.system import System
from ppjax.analysis.field.transforms import derivative_of

_TIMES = 4097


def order_history(system: System) -> Float[np.ndarray, "corner time order"]:
    """The orders over the model's run, at each corner of the varied ranges."""
    times = np.linspace(*system.span, _TIMES if system.definition.variable_order else 1)
    corners = system.corners
    values = np.repeat(corners, len(times), axis=0)
    orders = system.quantities(system.definition.orders, values, t=np.tile(times, len(corners)))
    return orders.reshape(len(corners), len(times), -1)


def order_varies(system: System) -> bool:
    return bool(np.ptp(order_history(system), axis=1).max() > 1e-12)


def why_no_verdict(system: System) -> str | None:
    """Why no verdict can be given on any equilibrium of this model, if that is so."""
    return beyond_rules(system) or (
        "The order varies in time, and no rule of stability applies to a variable order, so "
        "there is no verdict. Give the model a constant order to get one."
        if order_varies(system)
        else None
    )


def beyond_rules(system: System) -> str | None:
    """Why no rule would apply even at a constant order, if that is so."""
    lags = system.lag_dependence
    if (reason := no_rest(system)) or not (lags.time or lags.place):
        return reason
    return (
        f"A delay changes {'with time' if lags.time else 'from place to place'}. That leaves the "
        "equilibria where they are, but no rule of stability applies, so there is no verdict. Make "
        "the delay constant to get one."
    )


def no_rest(system: System) -> str | None:
    """A sentence if the model does not rest where its rates vanish."""
    if system.rate_dependence.time:
        return (
            "The rates change with time, so the model has no equilibria in the usual sense and "
            f"there is no verdict. These are the equilibria of the rates held at t = "
            f"{system.time:g}."
        )
    if system.rate_dependence.place:
        return (
            "The rates change from place to place, so steady states are not uniform and there is "
            "no verdict. These are the equilibria of the rates at the centre of the domain."
        )
    if derivative_of(system, system.corners).holds_the_start.all():
        return (
            "A term of order 0 pulls each state towards its initial value, so the model does not "
            "rest where the rates vanish, and there is no verdict. Move that term into the "
            "equations."
        )
    return None


def delay_depends_on_states(system: System) -> bool:
    return system.lag_dependence.states or system.lag_dependence.past
