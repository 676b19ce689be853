"""What the commands say of a fixed step's error."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ppjax.cli.reporting import note
from ppjax.cli.runtime import computing
from ppjax.errors import InputError, PpjaxWarning

if TYPE_CHECKING:
    from ppjax.engine.control.step_error import StepError
    from ppjax.engine.setup.output import Output
    from ppjax.engine.setup.plan import Plan
    from ppjax.engine.solve import Solution
    from ppjax.model.model import Model

SPOT_SAMPLES = 64
_EARLY_STEPS = 400
# As a share of a state's size: the third digit of a result is then wrong.
_LARGE_ERROR = 1e-3
_REMEDY = "Ask for an accuracy with --rtol 1e-6, or pass --no-check to skip this estimate."


def spot_check(model: "Model", vary: Mapping[str, Any], **settings: Any) -> None:
    """Of a sweep, on a few of its members."""
    from ppjax.ensemble.spot import spot_error

    with computing(), _halving():
        if (found := spot_error(model, vary, **settings)) is not None:
            _warn_if_large(found.worst, f" in the worst of {found.members:,} members tried")


def spot_check_start(
    model: "Model",
    vary: Mapping[str, Any],
    run: Mapping[str, Any],
    samples: int | None = None,
    seed: int = 0,
) -> None:
    """Of the first steps of a `run`, since chaos would part any two runs later on."""
    if "step" in run:
        end = min(run["end"], run["start"] + _EARLY_STEPS * run["step"])
        spot_check(model, vary, samples=samples, seed=seed, end=end, precision=run["precision"])


def spot_check_one(model: "Model", plan: "Plan", output: "Output", solution: "Solution") -> None:
    """Warn if one solution's error is large."""
    from ppjax.engine.control.step_error import quick_step_error

    with _halving():
        _warn_if_large(quick_step_error(model, plan, output, solution), "")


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


def explain_worst(member: "Model") -> None:
    from ppjax.engine.control.step_error import step_error

    with computing(), _halving():
        warn_of_step_error(step_error(member), " of the worst member")


@contextlib.contextmanager
def _halving() -> Iterator[None]:
    """The run itself has given its warnings, and may be too long to repeat at half the step."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PpjaxWarning)
        try:
            yield
        except InputError as error:
            note(f"warning: the step's error is unknown. At half the step, {error}")


def _warn_if_large(error: float, where: str) -> None:
    if error == float("inf"):
        note(f"warning: at half the step the run fails{where}, so it may be wrong. {_REMEDY}")
    elif error > _LARGE_ERROR:
        note(f"warning: the error is about {_share(error)} of a state's size{where}. {_REMEDY}")


def _share(error: float) -> str:
    return f"{error:.1%}" if error < 0.1 else f"{error:.0%}"
