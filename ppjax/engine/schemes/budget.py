"""Loops whose length depends on the numbers, for a device that cannot afford to ask.

A GPU waits for the host at every test of a loop of unknown length, and at every branch. So there
each step gets a budget of work, and gives NaN to a member that needs more. Its caller then repeats
those steps with a larger budget.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import lax
from jaxtyping import Array

_LONGEST_WRITTEN_OUT = 4
_Loop = TypeVar("_Loop")


class Budget(NamedTuple):
    """The work that one step may do. It allows for no event."""

    newton_iterations: int
    line_passes: int
    rectangle_passes: int


USUAL, GENEROUS = Budget(3, 8, 16), Budget(10, 24, 128)


def repeat(
    goes_on: Callable[[_Loop], Array],
    body: Callable[[_Loop], _Loop],
    loop: _Loop,
    count: int | None,
) -> _Loop:
    """`count` times, or with None for as long as it `goes_on`. A spare pass must change nothing."""
    if count is None:
        return lax.while_loop(goes_on, body, loop)
    unroll = count <= _LONGEST_WRITTEN_OUT
    return lax.scan(lambda loop, _: (body(loop), None), loop, length=count, unroll=unroll)[0]
