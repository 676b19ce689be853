"""What every study of attractors settles before it sweeps."""

from collections.abc import Collection
from typing import Any, NamedTuple

import xarray

from ppjax.engine.schemes.grid import checked_end
from ppjax.engine.setup.settings import Settings, write_into_model
from ppjax.engine.setup.support import check_combination
from ppjax.errors import InputError, located
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.vocabulary import finite_number

# What a sweep says of how each run went.
_OUTCOMES = ("status", "negative", "error", "step", "stiff", "agrees_until")


class Timing(NamedTuple):
    start: float
    transient: float
    end: float

    @property
    def after(self) -> float:
        """The time at which the transient ends."""
        return self.start + self.transient


def apply_settings(
    model: Model, transient: float | None, settings: Settings, *uses: str
) -> tuple[Model, Timing, dict[str, Any]]:
    """Return the model with its time settings, the times of its run, and the other settings.

    A model that the `uses` do not combine with is refused.
    """
    check_is_model(model)
    model, others = write_into_model(model, settings)
    with located(internals(model).source):
        check_combination(internals(model).definition, *uses)
        start = internals(model).definition.start
        end = checked_end(start, internals(model).definition.end)
    with located("transient"):
        length = (end - start) / 2 if transient is None else finite_number(transient)
        if not 0 <= length < end - start:
            raise InputError(f"must be a length of time from 0 to below the run's {end - start:g}.")
    return model, Timing(start, length, end), others


def check_free(varied: Collection[str], taken: Collection[str]) -> None:
    """Refuse a varied name that the result would use for something else."""
    for name in varied:
        if name in taken:
            raise InputError(f"the result already has something called {name}. Rename it.")


def outcomes(result: xarray.Dataset, *others: str) -> xarray.Dataset:
    """A sweep's statuses and settings in memory, with some of its `others`."""
    return result[[*(name for name in _OUTCOMES if name in result.data_vars), *others]].compute()
