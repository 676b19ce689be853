"""What a trained surrogate consists of: the data that is stored, searched and predicted from."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from ppjax.model.model import Model
from ppjax.model.parts import Space
from ppjax.surrogate.assessment import Accuracy, ConformalIntervals
from ppjax.surrogate.box import Box
from ppjax.surrogate.emulator import Emulator


@dataclass(frozen=True)
class Training:
    """How training went. `history` has the step, the loss and the validation error."""

    seed: int
    steps: int
    stopped: str
    solved: int
    failed: int
    history: tuple[tuple[int, float, float], ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Contents:
    """The fields of a `Surrogate`."""

    ts: Float[np.ndarray, " time"] = field(repr=False)
    states: tuple[str, ...]
    space: Space | None = field(repr=False)
    model: Model | None = field(repr=False)
    values: dict[str, float] = field(repr=False)
    accuracy: Accuracy
    training: Training
    _box: Box = field(repr=False)
    _emulator: Emulator = field(repr=False)
    _calibration: ConformalIntervals = field(repr=False)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The range of each varied name."""
        return self._box.ranges

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.ts), len(self.states), *(self.space.shape if self.space else ()))
