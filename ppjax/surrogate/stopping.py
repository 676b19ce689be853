"""The learning rate, and when to stop: both follow the validation error."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ppjax.errors import ComputationError
from ppjax.surrogate.step import UPDATES_PER_STEP

_VALIDATE_EVERY = 5
_PEAK_RATE = 1e-2
_WARM_UPDATES = 50
# The share of the steps over which the rate falls linearly to zero.
_COOLING = 0.7
# The rate is cut after this many validations without this gain, and the last cut ends training.
_PATIENCE, _GAIN = 4, 0.02
_CUT, _MOST_CUTS = 0.3, 4


@dataclass
class PlateauSchedule:
    steps: int
    tolerance: float
    done: int = 0
    # Why training ended, once it has.
    stopped: str = ""
    # At each validation: the step, the loss and the error.
    history: tuple[tuple[int, float, float], ...] = ()
    best: float = math.inf
    since_best: int = 0
    cuts: int = 0

    @property
    def validates_now(self) -> bool:
        return self.done % _VALIDATE_EVERY == 0 or self.done == self.steps

    def advance(self) -> Float[np.ndarray, " update"]:
        """Count one more step, and give the rate of each of its updates."""
        updates = self.done * UPDATES_PER_STEP + np.arange(UPDATES_PER_STEP)
        self.done += 1
        warming = np.minimum(1, (updates + 1) / _WARM_UPDATES)
        cooling = np.minimum(1, (1 - updates / (self.steps * UPDATES_PER_STEP)) / _COOLING)
        return (_PEAK_RATE * _CUT**self.cuts * warming * cooling).astype(np.float32)

    def observe(self, loss: float, error: float) -> None:
        """Take in a validation error, and cut the rate or stop if it calls for that."""
        if not math.isfinite(error + loss):
            raise ComputationError(
                f"training diverged at step {self.done}. Narrow the box, or lower sensitivities."
            )
        self.history += ((self.done, loss, error),)
        self.since_best += 1
        if error < (1 - _GAIN) * self.best:
            self.best, self.since_best = error, 0
        elif self.since_best == _PATIENCE:
            self.cuts, self.since_best = self.cuts + 1, 0
        if error <= self.tolerance:
            self.stopped = "tolerance"
        elif self.cuts == _MOST_CUTS or self.done == self.steps:
            self.stopped = "stalled" if self.cuts == _MOST_CUTS else "steps"
