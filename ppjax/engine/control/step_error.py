"""The error of one run at a fixed step: in full by halving it twice, or quickly by once."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Unpack

import jax
import numpy as np

from ppjax.engine.control.divergence import PARTED, PROBES, grows_exponentially
from ppjax.engine.control.doubts import warn_of_doubt
from ppjax.engine.control.halving import (
    divide_step,
    error_by_halving,
    largest_over_space,
    share_of_size,
)
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.plan import Plan
from ppjax.engine.setup.planning import make_plan, state_size
from ppjax.engine.setup.settings import StepSettings, takes_settings
from ppjax.engine.setup.support import HALVING, check_combination
from ppjax.engine.solve import Solution, solve_planned
from ppjax.engine.status import has_result
from ppjax.errors import InputError, located
from ppjax.model.arguments import Numbers
from ppjax.model.chance import seeded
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


@takes_settings
def step_error(
    model: Model, *, times: Numbers | None = None, **settings: Unpack[StepSettings]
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
    plan = make_plan(model, changing=(), **settings)
    if plan.tolerance is not None:
        raise InputError("time.step: is not given. Set it in the model's [time], or pass step.")
    every = math.ceil(plan.steps * state_size(model) / _MOST_NUMBERS_COMPARED)
    runs = []
    with jax.enable_x64(True), located(internals(model).source):
        # Each step that is taken becomes a row.
        plan = divide_step(model, plan, 1)
        output = plan_output(plan, times, every if times is None else None, state_size(model))
        for parts in (1, 2, 4):
            solution = _solve_finer(seeded(model, 0), plan, output, parts)
            if parts == 1:
                warn_of_doubt(int(solution.status))
            if not has_result(solution.status):
                unbounded = dict.fromkeys(model.states, math.inf)
                return StepError(unbounded, unbounded, None, converging=False)
            runs.append(np.asarray(solution.ys))
    coarse, middle, fine = runs
    size = largest_over_space(fine).max(axis=0).clip(np.finfo(float).tiny)
    first, second, both = (
        share_of_size(change, size) for change in (coarse - middle, middle - fine, coarse - fine)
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


def quick_step_error(model: Model, plan: Plan, output: Output, solution: Solution) -> float:
    """The largest error of a solution, as a share of a state's size, by halving its step once."""
    ys, halved = (np.asarray(x.ys) for x in (solution, _solve_finer(model, plan, output, 2)))
    size = largest_over_space(np.concatenate([ys, np.asarray(model.initial_state())[None]]))
    return float(share_of_size(error_by_halving(ys, halved), size.max(axis=0)).max())


def _solve_finer(model: Model, plan: Plan, output: Output, parts: int) -> Solution:
    """Solve for the times of `output`, with each of the plan's steps cut into `parts`."""
    finer = divide_step(model, plan, parts)
    if output.steps is None:
        output = dataclasses.replace(output, width=min(finer.stencil, finer.steps + 1))
    else:
        output = dataclasses.replace(output, steps=parts * output.steps)
    return solve_planned(model, finer, output)
