"""`lyapunov`: the rates at which nearby trajectories part."""

import dataclasses
from dataclasses import dataclass
from typing import Unpack

import jax
import numpy as np
from jaxtyping import Float

from ppjax.engine.control.exponents import BATCHES, estimated, tangent_program
from ppjax.engine.execute import execute_tangents, untimed
from ppjax.engine.setup.planning import checked_transient, make_plan, state_size
from ppjax.engine.setup.settings import StepSettings, takes_settings
from ppjax.engine.status import Status, has_result
from ppjax.errors import ComputationError, InputError, located, warn
from ppjax.model.arguments import whole_number
from ppjax.model.chance import seeded
from ppjax.model.model import Model, check_is_model, internals

MAX_EXPONENTS = 200
_LEADING = 3
_INTERVALS = 16 * BATCHES
# Below this share of its length, what is left of a tangent is mostly rounding.
_LEAST_INDEPENDENCE = 1e-13


@dataclass(frozen=True)
class Exponents:
    """Lyapunov exponents, largest first, per unit of the model's time.

    Attributes:
        exponents: the mean rates of growth after the transient.
        standard_errors: from the spread of 16 successive parts. The step's error is not in them.
        step: the step that was taken.
        ts, running: the estimates as they stood at some times along the run.
    """

    exponents: Float[np.ndarray, " exponent"]
    standard_errors: Float[np.ndarray, " exponent"]
    step: float
    ts: Float[np.ndarray, " time"] = dataclasses.field(repr=False)
    running: Float[np.ndarray, "time exponent"] = dataclasses.field(repr=False)


@takes_settings
def lyapunov(
    model: Model,
    *,
    count: int | None = None,
    transient: float | None = None,
    seed: int = 0,
    **settings: Unpack[StepSettings],
) -> Exponents:
    """The Lyapunov exponents of a model's run, in float64. A positive one means chaos.

    With memory that never fades, none is negative: a disturbance dies away as a power of time.

    Args:
        model: from `load_model` or `Model`.
        count: how many. By default all, or with delays, memory or space the leading three.
        step: replaces the model's own, and its tolerance. A fixed step is needed.
        transient: how long after the start the averages begin. Default: half the run.
        seed: of process noise and of random initial values.

    Returns:
        An `Exponents`, with `exponents` and `standard_errors`.

    Raises:
        InputError: as `solve` does, without a fixed step, and for too short a run.
        ComputationError: if the run fails.

    Example:
        >>> import ppjax as pp
        >>> logistic = pp.Model({"n": "0.5 * n * (1 - n)"}, {"n": 0.1}, end=100, step=0.1)
        >>> pp.lyapunov(logistic).exponents.round(3)
        array([-0.5])
    """
    check_is_model(model)
    if "step" in settings:
        model = model.with_settings(rtol=None, atol=None)
    plan = make_plan(model, changing=(), **settings)
    with located(internals(model).source):
        plan = dataclasses.replace(plan, transient=checked_transient(plan.grid, transient))
        count = _checked_count(model, count)
        program = tangent_program(model, plan, count)
    with jax.enable_x64(True):
        arguments = (seeded(untimed(model), seed), program, plan.extent(), count, _INTERVALS)
        growth, status = jax.device_get(execute_tangents(*arguments))
    if status == Status.UNRESOLVED_EVENTS:
        warn("a step held more switches or pulses than it could follow. Take a far smaller step.")
    if not has_result(status):
        raise ComputationError(f"the run failed: {Status(int(status)).message}.")
    exponents, errors = estimated(growth)
    if np.isnan(exponents).any():
        raise ComputationError(
            "the equations have no finite slope somewhere on this run, as a root has none at 0, "
            "so it has no exponents. Start away from that place."
        )
    if lost := int((growth.independence < _LEAST_INDEPENDENCE).sum()):
        warn(
            f"{lost} of the lowest exponents are lost in rounding, and may be too high. "
            "Take a smaller step, or ask for fewer."
        )
    filled, order = growth.durations > 0, np.argsort(-exponents, kind="stable")
    elapsed = np.cumsum(growth.durations)[filled]
    running = np.cumsum(growth.logs, axis=0)[filled] / elapsed[:, None]
    ts = plan.grid.start + plan.transient + elapsed
    return Exponents(exponents[order], errors[order], plan.step, ts, running[:, order])


def _checked_count(model: Model, count: int | None) -> int:
    definition, size = internals(model).definition, state_size(model)
    most = MAX_EXPONENTS if definition.delays else min(size, MAX_EXPONENTS)
    if count is None:
        is_ordinary = definition.kind == "ordinary" and not (definition.delays or definition.space)
        return most if is_ordinary else min(most, _LEADING)
    if (count := whole_number("count", count, 1, MAX_EXPONENTS)) > most:
        raise InputError(f"count: this model has {most} exponents at most, not {count}.")
    return count
