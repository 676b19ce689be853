"""Threshold events, as reductions."""

import functools
from typing import Any

import jax.numpy as jnp

from ppjax.engine.reductions import Reduction
from ppjax.errors import InputError, located, unknown
from ppjax.model.formula import finite_number
from ppjax.model.model import Model


def first_crossing(
    model: Model, state: str, *, below: float | None = None, above: float | None = None
) -> Reduction:
    """The first time that a state is below, or above, a threshold; infinite if it never is.

    It covers the whole run, and is interpolated linearly between steps (order 2). A field counts
    by its mean over space.
    """
    if state not in model.states:
        raise unknown("state", state, model.states)
    if (below is None) == (above is None):
        raise InputError("give one threshold: below or above.")
    with located("threshold"):
        threshold = finite_number(above if below is None else below)
    return _crossing(model.states.index(state), threshold, -1 if below is None else 1)


@functools.lru_cache(maxsize=64)  # The same event is then the same compiled program.
def _crossing(state: int, threshold: float, side: int) -> Reduction:
    def start(y: Any) -> Any:
        return jnp.inf, 0.0, -1.0

    def update(value: Any, t: Any, y: Any) -> Any:
        found, before, room_before = value
        room = side * (y[state].mean() - threshold)
        crosses = (room < 0) & (found == jnp.inf)
        share = jnp.where(room_before < 0, 0, room / jnp.where(crosses, room - room_before, 1))
        return jnp.where(crosses, t - share * (t - before), found), t, room

    return Reduction(start, update, lambda value: value[0], whole_run=True)
