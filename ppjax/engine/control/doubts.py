"""Reasons to doubt a run at a fixed step, which halving the step may not reveal."""

import warnings

from ppjax.errors import PpjaxWarning

DAMPED = (
    "the step is too long for a growing mode, or a lasting one. The implicit method damps it, so "
    "the run may rest on an unstable state or miss an oscillation, and halving the step may not "
    "show that."
)
UNRESOLVED = (
    "a step held more switches or pulses than it could follow, or too strong a window, or one "
    "fell in the graded start of a method of high order. Their effect may not count in full."
)
DOUBTS = (DAMPED, UNRESOLVED)


def warn_of(doubt: str, whom: str = "") -> None:
    remedy = "Ask for an accuracy with rtol (--rtol), or take a far smaller step."
    warnings.warn(f"{whom}{doubt} {remedy}", PpjaxWarning, stacklevel=4)
