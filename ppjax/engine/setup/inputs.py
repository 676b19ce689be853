"""What a model's measured inputs ask of its steps."""

import math

import numpy as np
from jaxtyping import Float

from ppjax.engine.schemes.grid import Grid
from ppjax.errors import InputError, warn
from ppjax.model.model import Model, internals

# Steps that do not meet the measurements miss under 0.5% of one, at this many to each.
_STEPS_PER_MEASUREMENT = 8
_MOST_STEPS_FOR_INPUTS = 2**20


def check_inputs(model: Model, grid: Grid) -> None:
    """Refuse a run that goes beyond the times at which an input was measured."""
    slack = 1e-9 * grid.step
    for name, series in internals(model).definition.inputs:
        first, last = series.times[0], series.times[-1]
        if grid.start < first - slack or grid.end > last + slack:
            raise InputError(
                f"inputs.{name}: measured from {first:g} to {last:g}, but the run goes from "
                f"{grid.start:g} to {grid.end:g}. Move the start or the end inside that span."
            )


def steps_for_inputs(model: Model, grid: Grid) -> int:
    """The fewest steps of a search: runs that all passed over a measurement would agree."""
    return math.ceil(2 * grid.span / _measurements(model, grid)[1])


def substeps_for_inputs(model: Model, grid: Grid) -> int:
    """Into how many a fixed step is cut, so that all of an input that is finer than it counts."""
    times, shortest = _measurements(model, grid)
    least = math.ceil(grid.step / shortest - 1e-6)
    if least <= 1:
        return 1
    most = max(1, _MOST_STEPS_FOR_INPUTS // grid.steps)
    if least > most:
        warn(
            f"an input has measurements only {shortest:g} apart, which the step of {grid.step:g} "
            "passes over, so part of it may not count. Average it over longer intervals, or take "
            "a smaller step."
        )
        return most
    positions = (times - grid.start) / grid.step
    plenty = min(_STEPS_PER_MEASUREMENT * least, most)
    for count in range(least, min(plenty, least + 1000)):
        if np.abs(positions * count - np.rint(positions * count)).max(initial=0) < 1e-3:
            return count
    return plenty


def _measurements(model: Model, grid: Grid) -> tuple[Float[np.ndarray, " time"], float]:
    """The inputs' times within the run, and the shortest interval between any that matter."""
    within, shortest = [np.empty(0)], grid.span
    for _, series in internals(model).definition.inputs:
        times = np.array(series.times)
        matters = (times[1:] > grid.start) & (times[:-1] < grid.end)
        shortest = min(shortest, np.diff(times)[matters].min())
        within.append(times[(times > grid.start) & (times < grid.end)])
    return np.concatenate(within), shortest
