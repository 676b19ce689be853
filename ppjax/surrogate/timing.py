"""How long a step of training takes on this machine's device."""

import statistics
import time
import warnings
from collections.abc import Mapping

import numpy as np

from ppjax.errors import PpjaxWarning
from ppjax.model.model import Model
from ppjax.surrogate.training import train_surrogate

_STEPS = 4


def training_step_seconds(model: Model, box: Mapping[str, tuple[float, float]]) -> float:
    """Time a fresh batch of solves and its updates of the networks, at the default settings."""
    moments: list[float] = []

    def note_time(done: int, total: int) -> None:
        moments.append(time.perf_counter())

    # So few steps make a poor surrogate.
    with warnings.catch_warnings(action="ignore", category=PpjaxWarning):
        train_surrogate(model, box, max_steps=_STEPS, tolerance=0, progress=note_time)
    # The first step compiles, and the last also validates.
    return statistics.median(np.diff(moments)[1:-1])
