"""An estimate of a fixed step's error, by halving the step twice."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppjax.engine.control.divergence import PARTED, PROBES, grows_exponentially
from ppjax.engine.setup.planning import make_plan, state_size
from ppjax.engine.setup.support import HALVING, check_combination
from ppjax.engine.solve import solve
from ppjax.engine.status import has_result
from ppjax.errors import InputError
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model, check_is_model, internals

_MOST_NUMBERS_COMPARED = 2_000_000
# Halvings that shrink the change by less than this are not taken as convergence.
_SLOWEST_CONVERGENCE = 0.9
_ROUNDING = 1e-11
_AGREEING = 0.01


@dataclass(frozen=True)
class StepError:
    """The largest error over the run, by state. It is infinite if any of the solves failed.

    `relative` divides by the state's largest size. `order` is the observed order of convergence
    of that largest error, or None where the changes are at rounding level. If `converging` is
    false, the errors are lower bounds. The runs agree within 1% until the time `agrees_until`.
    If `chaotic`, they then drift apart exponentially, which no step can prevent.
    """

    absolute: dict[str, float]
    relative: dict[str, float]
    order: float | None
    converging: bool
    agrees_until: float | None = None
    chaotic: bool = False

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

    Returns:
        A `StepError`.

    Raises:
        InputError: as `solve` does, and if there is no step. A model's tolerance is ignored.

    Example:
        >>> import ppjax as pp
        >>> decay = pp.Model({"n": "-n"}, {"n": 1.0}, end=1, step=0.1)
        >>> round(pp.step_error(decay).order)
        4
    """
    check_is_model(model)
    check_combination(internals(model).definition, HALVING)
    model = model.with_settings(rtol=None, atol=None)
    plan = make_plan(model, end=end, step=step, method=method)
    if plan.tolerance is not None:
        raise InputError("time.step: is not given. Set it in the model's [time], or pass step.")
    every = math.ceil(plan.steps * state_size(model) / _MOST_NUMBERS_COMPARED)
    runs = []
    with jax.enable_x64(True):
        for parts in (1, 2, 4):
            kept: dict[str, Any] = {"every": every * parts} if times is None else {"times": times}
            solution = solve(model, end=end, step=plan.step / parts, method=method, **kept)
            if not has_result(solution.status):
                unbounded = dict.fromkeys(model.states, math.inf)
                return StepError(unbounded, unbounded, None, converging=False)
            runs.append(np.asarray(solution.ys).reshape(*solution.ys.shape[:2], -1))
    coarse, middle, fine = runs
    size = np.maximum(np.abs(fine).max(axis=(0, 2)), np.finfo(float).tiny)
    first, second, both = (
        np.abs(change).max(axis=2) / size
        for change in (coarse - middle, middle - fine, coarse - fine)
    )
    measurable = min(first.max(), second.max()) > _ROUNDING
    ratio = second.max() / first.max() if measurable else 0.0
    ts = np.asarray(solution.ts)
    shares = (ts - plan.grid.start) / plan.grid.span
    gaps = np.array([second[shares <= probe + 1e-9].max(initial=0) for probe in PROBES])
    parted = bool(gaps[-1] > PARTED)
    tail = min(ratio, _SLOWEST_CONVERGENCE)
    # Runs that have parted can differ no further, so there is no series to sum.
    relative = both.max(axis=0) + second.max(axis=0) * (0 if parted else tail / (1 - tail))
    first_apart = ts[both.max(axis=1) > _AGREEING].min(initial=np.inf)
    return StepError(
        absolute=dict(zip(model.states, (relative * size).tolist(), strict=True)),
        relative=dict(zip(model.states, relative.tolist(), strict=True)),
        order=-math.log2(ratio) if measurable else None,
        converging=bool(ratio < _SLOWEST_CONVERGENCE),
        agrees_until=float(ts[ts < first_apart].max(initial=plan.grid.start)),
        chaotic=parted and bool(grows_exponentially(gaps, np)),
    )
