"""A model, its data and its noise, checked against each other before anything is computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from ppjax.calibration.data import Data, read_data
from ppjax.calibration.noise import Noise
from ppjax.calibration.sampling import Sampling
from ppjax.calibration.unknowns import Bounds, Unknowns, choose_unknowns, free_names, longest_delay
from ppjax.engine.setup.plan import Plan
from ppjax.engine.setup.planning import make_plan
from ppjax.errors import InputError, located, unknown
from ppjax.model.formula import finite_number
from ppjax.model.model import Model, check_is_model


@dataclass(frozen=True, eq=False)
class InverseProblem:
    model: Model
    data: Data
    noise: Noise
    unknowns: Unknowns
    sampling: Sampling
    plan: Plan
    max_delay: float | None
    # No batch is made wider than this.
    starts: int


def timed_for(
    model: Model,
    data: Any,
    start: float | None,
    end: float | None,
    **settings: Any,
) -> tuple[Model, Data]:
    """The data as read, and the model running from the first observation to the last.

    Those of the `settings` that are not None replace the model's own.
    """
    check_is_model(model)
    data = data if isinstance(data, Data) else read_data(data, model)
    for state in data.state_columns:
        if state not in model.states:
            raise InputError(f"{data.source}: {unknown('state', state, model.states)}")
    with located("end"):
        end = float(data.times[-1]) if end is None else finite_number(end)
        data = data._until(end)
    first, last = float(data.times[0]), float(data.times[-1])
    with located("start"):
        start = first if start is None else finite_number(start)
    if start > first:
        raise InputError(
            f"{data._place(0)}: the time {first:g} is before the start, {start:g}. "
            "Start no later, or remove the earlier rows."
        )
    if start == last:
        raise InputError(
            f"{data.source}: every observation is at the start, {start:g}, so none depends on "
            "the equations. Add later ones, or start earlier (--start)."
        )
    given = {key: value for key, value in settings.items() if value is not None}
    return model.with_settings(start=start, end=end, **given), data


def pose(
    model: Model,
    data: Data,
    free: str | Sequence[str],
    noise: str,
    separate_noise: bool,
    bounds: Bounds | None,
    starts: int = 1,
) -> InverseProblem:
    """For a model and data from `timed_for`."""
    names, plan = free_names(model, free), make_plan(model)
    with jax.enable_x64(True):
        unknowns = choose_unknowns(model, plan, names, bounds)
    model = model.with_values(**unknowns.named(unknowns.initial))
    max_delay = longest_delay(model, plan, unknowns)
    return InverseProblem(
        model=model,
        data=data,
        noise=Noise.of(data, noise, separate_noise),
        unknowns=unknowns,
        sampling=Sampling.of(model, data),
        plan=make_plan(model, max_delay=max_delay),
        max_delay=max_delay,
        starts=starts,
    )
