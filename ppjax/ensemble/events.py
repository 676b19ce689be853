"""Threshold events, as reductions."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from ppjax.engine.reductions import Builtin, Reduction, WindowFold
from ppjax.engine.schemes.window import Window, first_negative
from ppjax.errors import InputError, located, unknown
from ppjax.model.arrays import element_name, split_name
from ppjax.model.model import Model
from ppjax.model.vocabulary import finite_number


def first_crossing(
    model: Model, state: str, *, below: float | None = None, above: float | None = None
) -> Reduction:
    """The first time that a state is below, or above, a threshold; infinite if it never is.

    It covers the whole run, and is interpolated between steps: linearly, or at the order of the
    method where that is high or a tolerance is set. A tolerance bounds its error as a share of
    the run's length. A field counts by its mean over space.

    Returns:
        A `Reduction` for `sweep`.

    Raises:
        InputError: for an unknown state, or unless exactly one threshold is given.

    Example:
        >>> import ppjax as pp
        >>> decay = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, end=1, step=0.01)
        >>> halved = {"halved": pp.first_crossing(decay, "n", below=0.5)}
        >>> round(pp.sweep(decay, {"k": [1]}, reductions=halved)["halved"].item(), 3)
        0.693
    """
    if f"{state}[0]" in model.states:
        raise InputError(f"{state} is a vector. Name one of its elements, such as {state}[0].")
    if (state := element_name(*split_name(state))) not in model.states:
        raise unknown("state", state, model.states)
    if (below is None) == (above is None):
        raise InputError("give one threshold: below or above.")
    with located("threshold"):
        threshold = finite_number(above if below is None else below)
    return _crossing(model.states.index(state), threshold, -1 if below is None else 1)


@functools.lru_cache(maxsize=64)  # The same event is then the same compiled program.
def _crossing(state: int, threshold: float, side: int) -> Reduction:
    def start(y: Array) -> tuple[float, float, float]:
        """The time of the crossing; and the step before's time, and its room to the threshold."""
        return jnp.inf, 0.0, -1.0

    def update(value: tuple[Array, ...], t: Array, y: Array) -> tuple[Array, ...]:
        found, before, room_before = value
        room = side * (y[state].mean() - threshold)
        crosses = (room < 0) & (found == jnp.inf)
        share = jnp.where(room_before < 0, 0, room / jnp.where(crosses, room - room_before, 1))
        return jnp.where(crosses, t - share * (t - before), found), t, room

    def room_of(values: Float[Array, "step *space member"]) -> Float[Array, "step member"]:
        return side * (values.reshape(len(values), -1, values.shape[-1]).mean(axis=1) - threshold)

    def start_between(y: Array, counted: Array, t: float) -> Float[Array, " member"]:
        return jnp.where(room_of(y[state][None])[0] < 0, t, jnp.inf).astype(y.dtype)

    def update_between(found: Array, window: Window) -> Float[Array, " member"]:
        crossing = first_negative(window, lambda states: room_of(states[:, state]))
        return jnp.minimum(found, crossing)

    return Builtin(
        start,
        update,
        finish=lambda value: value[0],
        whole_run=True,
        between_steps=WindowFold(start_between, update_between, whole_run=True),
        by_state=False,
        is_event=True,
    )
