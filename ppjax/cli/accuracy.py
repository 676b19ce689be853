"""What the commands say of a fixed step's error."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import ppjax
from ppjax.cli.reporting import note
from ppjax.cli.runtime import computing
from ppjax.engine.setup.settings import StepSettings
from ppjax.errors import InputError, PpjaxWarning

if TYPE_CHECKING:
    from ppjax.engine.control.step_error import StepError
    from ppjax.engine.setup.output import Output
    from ppjax.engine.setup.plan import Plan
    from ppjax.model.arguments import Numbers

_EARLY_STEPS = 400
# As a share of a state's size: the third digit of a result is then wrong.
_LARGE_ERROR = 1e-3
_TOLERANCE, SMALLER_STEP = "Ask for an accuracy with --rtol 1e-6", "Take a smaller --step"


def spot_check(
    model: "ppjax.Model", vary: Mapping[str, "Numbers"], remedy: str = _TOLERANCE, **sweep: Any
) -> None:
    """Warn if the error is large in a few members of a sweep, given its other arguments."""
    from ppjax.ensemble.spot import spot_error
    from ppjax.model.model import internals

    with computing(), _halving():
        if (found := spot_error(model, vary, **sweep)) is not None:
            where = f" in the worst of {found.members:,} members tried"
            is_noisy = internals(model).definition.noise
            _warn_if_large(found.worst, where, SMALLER_STEP if is_noisy else remedy)


def spot_check_start(
    model: "ppjax.Model", vary: Mapping[str, "Numbers"], ran: Mapping[str, Any], **sweep: Any
) -> None:
    """Spot-check only the first steps of a sweep, since chaos would part any two runs later on.

    `ran` gives the `start` and `end` that it had, and its `step` if that was fixed.
    """
    if "step" in ran:
        end = min(ran["end"], ran["start"] + _EARLY_STEPS * ran["step"])
        sweep.update(end=end, transient=None)
        spot_check(model, vary, **sweep)


def spot_check_one(
    model: "ppjax.Model", plan: "Plan", output: "Output", solution: "ppjax.Solution"
) -> None:
    """Warn if one solution's error is large."""
    from ppjax.engine.control.step_error import quick_step_error

    with _halving():
        _warn_if_large(quick_step_error(model, plan, output, solution), "", _TOLERANCE)


def warn_of_step_error(error: "StepError", whose: str = "") -> None:
    if error.chaotic:
        note(
            f"warning: the runs{whose} agree until t = {error.agrees_until:.3g}, and then drift "
            "apart exponentially, as in chaos. No step can prevent that. After that time, trust "
            "only the trajectory's statistics."
        )
    elif not error.converging:
        note(
            f"warning: halving the step does not settle the solution{whose}, so its error may be "
            "larger than estimated. Take a much smaller --step, or use --rtol."
        )
    elif error.worst > _LARGE_ERROR:
        note(
            f"warning: the step's error{whose} is about {_share(error.worst)}. "
            "Take a smaller --step, or use --rtol."
        )


def full_step_error(model: "ppjax.Model", settings: Mapping[str, Any]) -> "StepError":
    """Call `step_error` with the settings that it takes. The run has given its own warnings."""
    taken = {key: value for key, value in settings.items() if key in StepSettings.__annotations__}
    with warnings.catch_warnings(action="ignore", category=PpjaxWarning):
        return ppjax.step_error(model, **taken)


def explain_worst(member: "ppjax.Model", settings: Mapping[str, Any]) -> None:
    """Say whether a sweep's worst member is chaotic, or would gain by a smaller step."""
    with computing(), _halving():
        warn_of_step_error(full_step_error(member, settings), " of the worst member")


@contextlib.contextmanager
def _halving() -> Iterator[None]:
    """The run itself has given its warnings, and may be too long to repeat at half the step."""
    with warnings.catch_warnings(action="ignore", category=PpjaxWarning):
        try:
            yield
        except InputError as error:
            note(f"warning: the step's error is unknown. At half the step, {error}")


def _warn_if_large(error: float, where: str, remedy: str) -> None:
    advice = f"{remedy}, or pass --no-check to skip this estimate."
    if error == float("inf"):
        note(f"warning: at half the step the run fails{where}, so it may be wrong. {advice}")
    elif error > _LARGE_ERROR:
        note(f"warning: the error is about {_share(error)} of a state's size{where}. {advice}")


def _share(error: float) -> str:
    return f"{error:.1%}" if error < 0.1 else f"{error:.0%}"
