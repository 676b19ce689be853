"""Whether a model changes with time or place, which puts it beyond every rule of stability."""

import numpy as np
from jaxtyping import Float

from ppjax.analysis.field.system import System

_TIMES = 4097
_PROBES = 4096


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
    return forcing(system) or (
        "The order varies in time, and no rule of stability applies to a variable order, so "
        "there is no verdict. Give the model a constant order to get one."
        if order_varies(system)
        else None
    )


def forcing(system: System) -> str | None:
    """A sentence if the rates change with time or place.

    They are probed, not read: a Python function has no names to read, and a seasonal term whose
    amplitude is 0 is no forcing.
    """
    definition = system.definition
    if not callable(definition.equations):
        used = {name for rate in definition.equations for name in rate.names}
        delays = (delay.name for delay in definition.delays)
        if used <= {*definition.states, *definition.parameters, *delays}:
            return None
    random = np.random.default_rng(0)
    count = max(64, _PROBES // max(1, system.size**2 // 64))
    y = system.typical * 10 ** random.uniform(-2, 2, (count, system.size))
    low, high = system.corners[0], system.corners[-1]
    values = random.uniform(low, high, (count, len(low)))
    start, end = system.span
    times = start + (end - start) * (np.arange(count) + random.random(count)) / count
    # Stability is about all later times, not only those of the run.
    times[::16] = end + (end - start) * np.geomspace(1e-3, 1e3, len(times[::16]))
    places = system.lengths * random.random((count, len(system.lengths)))
    held = system.evaluate(y, values).rates

    def differ(rates: np.ndarray) -> bool:
        return not np.allclose(rates, held, rtol=1e-12, atol=0, equal_nan=True)

    if differ(system.evaluate(y, values, t=times).rates):
        return (
            "The rates change with time, so the model has no equilibria in the usual sense and "
            f"there is no verdict. These are the equilibria of the rates held at t = "
            f"{system.time:g}."
        )
    if differ(system.evaluate(y, values, position=places).rates):
        return (
            "The rates change from place to place, so steady states are not uniform and there is "
            "no verdict. These are the equilibria of the rates at the centre of the domain."
        )
    return None
