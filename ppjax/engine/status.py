"""How a member's run ended."""

from enum import IntEnum

import numpy as np
from jaxtyping import Array, Bool, Int

Codes = Int[np.ndarray | Array, "*member"]


class Status(IntEnum):
    """The codes in `Solution.status` and in a sweep's `status`. Stored sweeps hold them."""

    NOT_COMPUTED = -1
    SUCCESS = 0
    NOT_FINITE = 1
    NEWTON_FAILED = 2
    OUT_OF_RANGE = 3
    NEGATIVE_DELAY = 4
    DELAY_TOO_LONG = 5
    ILL_POSED_START = 6
    # These three keep their best result, and its estimated error.
    STEP_LIMIT = 7
    ROUNDING_LIMIT = 8
    CHAOTIC = 9
    BELOW_ZERO = 10
    # These two keep their result, which is known to be doubtful.
    UNRESOLVED_EVENTS = 11
    DAMPED_GROWTH = 12

    @property
    def has_result(self) -> bool:
        """Whether the member's numbers exist, although they may miss a tolerance or be in doubt."""
        return self is Status.SUCCESS or self.missed_tolerance or self in DOUBTS

    @property
    def missed_tolerance(self) -> bool:
        """Whether it is one of 7 to 9."""
        return Status.STEP_LIMIT <= self <= Status.CHAOTIC

    @property
    def message(self) -> str:
        """The cause, and the remedy."""
        return _MESSAGES[self]


DOUBTS = (Status.UNRESOLVED_EVENTS, Status.DAMPED_GROWTH)
_SHORTER_STEPS = "Take a far smaller step, or ask for an accuracy with rtol (--rtol)"
_MESSAGES = {
    Status.NOT_COMPUTED: "the sweep stopped before this member. Run it again to resume",
    Status.SUCCESS: "success",
    Status.NOT_FINITE: (
        "the solution blew up or left the domain of its equations. If the true solution is "
        "bounded, take a smaller step or an implicit method such as trapezoid"
    ),
    Status.NEWTON_FAILED: (
        "Newton's iteration found no solution of an implicit step. Take a smaller step; "
        "if that fails too, the solution probably blows up"
    ),
    Status.OUT_OF_RANGE: (
        "an order, weight, tempering, fractal dimension, normalization, diffusivity, pulse period "
        "or requested time is outside the range that the operator and the method allow, or a shape "
        "in past(...) is below 1/2 or above max_shape. Keep it inside"
    ),
    Status.NEGATIVE_DELAY: "a negative delay would look into the future. Keep delays at 0 or more",
    Status.DELAY_TOO_LONG: (
        "a delay is longer than the stored past. Pass a larger max_delay (--max-delay)"
    ),
    Status.ILL_POSED_START: (
        "with this order and fractal dimension the equation is ill-posed at t = 0. Start after 0"
    ),
    Status.STEP_LIMIT: (
        "the tolerance was not met within the limit on steps. Loosen it or shorten the run. "
        "Except in a fit or a training, you can also raise max_steps (--max-steps)"
    ),
    Status.ROUNDING_LIMIT: (
        "rounding keeps the error above the tolerance. Loosen it, or give an atol if a state "
        "stays near zero"
    ),
    Status.CHAOTIC: (
        "the runs drift apart exponentially, as in chaos, and no step can prevent that. Trust "
        "the trajectory only until they part, and after that only its statistics"
    ),
    Status.BELOW_ZERO: (
        "with process noise, a state went below zero, and the run then blew up or left the "
        "domain of its equations. Nothing is clamped. To let a population n die out, write "
        "max(n, 0) for it in the equations and in the noise; else take a smaller step"
    ),
    Status.UNRESOLVED_EVENTS: (
        "a step held more switches or pulses than it could follow, or too strong a window, or one "
        "fell in the graded start of a method of high order. Their effect may not count in full. "
        + _SHORTER_STEPS
    ),
    Status.DAMPED_GROWTH: (
        "the step is too long for a growing mode, or a lasting one. The implicit method damps it, "
        "so the run may rest on an unstable state or miss an oscillation, and halving the step may "
        "not show that. " + _SHORTER_STEPS
    ),
}


def is_usable(status: Codes) -> Bool[np.ndarray | Array, "*member"]:
    """Whether each run succeeded, or is only in doubt. What ends on a doubt must report it."""
    return (status == 0) | (status == int(DOUBTS[0])) | (status == int(DOUBTS[1]))


def has_result(status: Codes) -> Bool[np.ndarray | Array, "*member"]:
    """`Status.has_result` of each code."""
    missed = (status >= int(Status.STEP_LIMIT)) & (status <= int(Status.CHAOTIC))
    return is_usable(status) | missed
