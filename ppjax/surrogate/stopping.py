"""The learning rate, and when to stop: both follow the validation error."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ppjax.surrogate.step import UPDATES_PER_STEP

VALIDATE_EVERY = 5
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
    best: float = math.inf
    since_best: int = 0
    cuts: int = 0

    def rates(self, done: int) -> Float[np.ndarray, " update"]:
        """The rate of each update of the step after `done` steps."""
        updates = done * UPDATES_PER_STEP + np.arange(UPDATES_PER_STEP)
        warming = np.minimum(1, (updates + 1) / _WARM_UPDATES)
        cooling = np.minimum(1, (1 - updates / (self.steps * UPDATES_PER_STEP)) / _COOLING)
        return (_PEAK_RATE * _CUT**self.cuts * warming * cooling).astype(np.float32)

    def stop_reason(self, done: int, error: float) -> str | None:
        """Take in a validation error, and give the reason to stop if there is one."""
        if error <= self.tolerance:
            return "tolerance"
        self.since_best += 1
        if error < (1 - _GAIN) * self.best:
            self.best, self.since_best = error, 0
        elif self.since_best == _PATIENCE:
            self.cuts, self.since_best = self.cuts + 1, 0
        if self.cuts == _MOST_CUTS:
            return "stalled"
        return "steps" if done == self.steps else None
