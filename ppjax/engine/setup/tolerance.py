"""Checking a request for accuracy, and what it needs to know of the model."""

import math

from ppjax.engine.schemes.grid import MAX_STEPS, Grid
from ppjax.engine.schemes.methods import Method
from ppjax.engine.setup.inputs import steps_for_inputs
from ppjax.engine.setup.plan import FINEST_KERNEL, Tolerance
from ppjax.engine.setup.settings import Settings
from ppjax.errors import InputError, located
from ppjax.model.arguments import not_negative, whole_number
from ppjax.model.dependence import is_smooth
from ppjax.model.model import Model, internals
from ppjax.model.vocabulary import finite_number

DEFAULT_RTOL = 1e-6
SMALLEST_RTOL = {"float64": 1e-12, "float32": 1e-4}
DEFAULT_MAX_STEPS = 2**20
_FEWEST_MAX_STEPS = 256
# By default, one run of a large field takes no more steps times numbers than this.
_MOST_WORK = 2**32


def make_tolerance(
    model: Model, grid: Grid, settings: Settings, dtype: str, most_for_delays: float
) -> Tolerance | None:
    """Check the accuracy that is asked for. None for a run at a fixed step."""
    definition, smallest = internals(model).definition, SMALLEST_RTOL[dtype]
    rtol, atol = settings.get("rtol", definition.rtol), settings.get("atol", definition.atol)
    max_steps, has_step = settings.get("max_steps"), settings.get("step", definition.step)
    if rtol is None and atol is None and has_step:
        if max_steps is not None:
            raise InputError("max_steps: limits the search for a tolerance. Give rtol too.")
        return None
    absolute = 0.0 if atol is None else not_negative("atol", atol)
    if rtol is None and atol is not None and not absolute:
        raise InputError(
            f"atol: alone it must be positive. Or give an rtol, of {smallest:g} or more."
        )
    if rtol is None:
        rtol = smallest if absolute else max(DEFAULT_RTOL, smallest)
    with located("rtol"):
        if not smallest <= (rtol := finite_number(rtol)) < 1:
            raise InputError(
                f"must be below 1, and in {dtype} the smallest that can be met is {smallest:g}; "
                f"not {rtol:g}."
            )
    if max_steps is None:
        size = len(model.states) * math.prod(definition.space_shape)
        affordable = max(
            min(DEFAULT_MAX_STEPS, _MOST_WORK / size, most_for_delays), _FEWEST_MAX_STEPS
        )
        most = 2 ** math.floor(math.log2(affordable))
    else:
        most = whole_number("max_steps", max_steps, _FEWEST_MAX_STEPS, MAX_STEPS)
    least = min(steps_for_inputs(model, grid), most // 4)
    return Tolerance(
        rtol=rtol,
        atol=absolute,
        least_steps=least,
        max_steps=most,
        limit_given=max_steps is not None,
        smooth=is_smooth(model),
    )


def kernel_tolerance(tolerance: Tolerance, method: Method) -> float:
    """The error that the memory's kernel may have, which a model may amplify a thousandfold.

    A graded method's ladder is finer than it is asked to be, by a hundred times or so.
    """
    wanted = tolerance.rtol * (1e-2 if method.graded else 1e-4)
    return max(FINEST_KERNEL, 10.0 ** (2 * math.floor(math.log10(wanted) / 2 + 1e-9)))
