"""Whether a model changes with time or place, which puts it beyond every rule of stability."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ppjax.analysis.field.size import parts
from ppjax.analysis.field.system import States, System, Values
from ppjax.analysis.field.transforms import derivative_of

_TIMES = 4097
_PROBES = 4096


class _Probes(NamedTuple):
    """Dependence is probed, not read: a Python function has no names to read, and a seasonal term
    whose amplitude is 0 is no forcing."""

    y: States
    values: Values
    times: Float[np.ndarray, " member"]
    places: Float[np.ndarray, "member axis"]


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
    """The same, for every reason but a variable order."""
    return no_rest(system) or _moving_delay(system) or _unknown_kernel(system)


def no_rest(system: System) -> str | None:
    """A sentence if the model does not rest where its rates vanish."""
    return _forcing(system) or _pull_to_start(system)


def delay_depends_on_states(system: System) -> bool:
    if not any(delay.varies for delay in system.definition.whole_delays):
        return False
    y, values, times, places = _probes(system)
    return _differ(*(system.lags(x, values, t=times, position=places) for x in (y, y[::-1])))


def _forcing(system: System) -> str | None:
    definition = system.definition
    if not callable(definition.equations):
        used = {name for rate in definition.equations for name in rate.names}
        delays = (delay.name for delay in definition.delays)
        if used <= {*definition.places, *definition.parameters, *delays}:
            return None
    y, values, times, places = _probes(system)

    def rates(**where: np.ndarray) -> States:
        def some(part: slice) -> States:
            own = {name: x[part] for name, x in where.items()}
            return system.evaluate(y[part], values[part], **own).rates.copy()

        return np.concatenate([some(part) for part in parts(system.size, len(y))])

    held = rates()
    if _differ(rates(t=times), held):
        return (
            "The rates change with time, so the model has no equilibria in the usual sense and "
            f"there is no verdict. These are the equilibria of the rates held at t = "
            f"{system.time:g}."
        )
    if definition.space and _differ(rates(position=places), held):
        return (
            "The rates change from place to place, so steady states are not uniform and there is "
            "no verdict. These are the equilibria of the rates at the centre of the domain."
        )
    return None


def _pull_to_start(system: System) -> str | None:
    if not derivative_of(system, system.corners).holds_the_start.all():
        return None
    return (
        "A term of order 0 pulls each state towards its initial value, so the model does not rest "
        "where the rates vanish, and there is no verdict. Move that term into the equations."
    )


def _moving_delay(system: System) -> str | None:
    if not any(delay.varies for delay in system.definition.whole_delays):
        return None
    y, values, times, places = _probes(system)
    held = system.lags(y, values)
    for how, where in (("with time", {"t": times}), ("from place to place", {"position": places})):
        if _differ(system.lags(y, values, **where), held):
            return (
                f"A delay changes {how}. That leaves the equilibria where they are, but no rule "
                "of stability applies, so there is no verdict. Make the delay constant to get one."
            )
    return None


def _unknown_kernel(system: System) -> str | None:
    definition = system.definition
    if definition.has_other_kernel and not (definition.tempering or definition.operator_terms):
        return "No rule of stability is known for this kind of memory, so there is no verdict."
    return None


def _probes(system: System) -> _Probes:
    random = np.random.default_rng(0)
    count = max(64, _PROBES // max(1, system.size**2 // 64))
    y = system.typical * 10 ** random.uniform(-2, 2, (count, system.size))
    low, high = system.corners[0], system.corners[-1]
    values = random.uniform(low, high, (count, len(low)))
    start, end = system.span
    times = start + (end - start) * (np.arange(count) + random.random(count)) / count
    # Stability is about all later times, not only those of the run.
    times[::16] = end + (end - start) * np.geomspace(1e-3, 1e3, len(times[::16]))
    return _Probes(y, values, times, system.lengths * random.random((count, len(system.lengths))))


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    return not np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)
