"""An estimate of a fixed step's error, by halving the step twice."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppjax.engine.setup.planning import make_plan, state_size
from ppjax.engine.solve import solve
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model

_MOST_NUMBERS_COMPARED = 2_000_000
# Halvings that shrink the change by less than this are not taken as convergence.
_SLOWEST_CONVERGENCE = 0.9
_ROUNDING = 1e-11


@dataclass(frozen=True)
class StepError:
    """The largest error over the run, by state. It is infinite if any of the solves failed.

    `relative` divides by the state's largest size. `order` is the observed order of convergence
    of that largest error, or None where the changes are at rounding level. If `converging` is
    false, the errors are lower bounds.
    """

    absolute: dict[str, float]
    relative: dict[str, float]
    order: float | None
    converging: bool

    @property
    def worst(self) -> float:
        """The largest relative error of any state."""
        return max(self.relative.values())


def step_error(
    model: Model,
    *,
    end: float | None = None,
    step: float | None = None,
    method: str | None = None,
    times: Numbers | None = None,
) -> StepError:
    """Estimate the error of `solve` at `step`, at every step or at `times`, in float64.

    With solutions at h, h/2 and h/4 whose successive changes shrink by a ratio r, the error at h
    is |y(h) - y(h/4)| plus the geometric tail |y(h/2) - y(h/4)| r / (1 - r).
    """
    grid = make_plan(model, end=end, step=step, method=method).grid
    every = math.ceil(grid.steps * state_size(model) / _MOST_NUMBERS_COMPARED)
    runs = []
    with jax.enable_x64(True):
        for parts in (1, 2, 4):
            kept: dict[str, Any] = {"every": every * parts} if times is None else {"times": times}
            solution = solve(model, end=grid.end, step=grid.step / parts, method=method, **kept)
            if int(solution.status):
                unbounded = dict.fromkeys(model.states, math.inf)
                return StepError(unbounded, unbounded, None, converging=False)
            runs.append(np.moveaxis(np.asarray(solution.ys), 1, 0).reshape(len(model.states), -1))
    coarse, middle, fine = runs
    size = np.maximum(np.abs(fine).max(axis=1), np.finfo(float).tiny)
    first, second, both = (
        np.abs(change).max(axis=1) / size
        for change in (coarse - middle, middle - fine, coarse - fine)
    )
    measurable = min(first.max(), second.max()) > _ROUNDING
    ratio = second.max() / first.max() if measurable else 0.0
    tail = min(ratio, _SLOWEST_CONVERGENCE)
    relative = both + second * tail / (1 - tail)
    return StepError(
        absolute=dict(zip(model.states, (relative * size).tolist(), strict=True)),
        relative=dict(zip(model.states, relative.tolist(), strict=True)),
        order=-math.log2(ratio) if measurable else None,
        converging=bool(ratio < _SLOWEST_CONVERGENCE),
    )
