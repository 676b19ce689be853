"""Summaries that are computed along a run, so that the run need not be kept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp


def _unchanged(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Reduction:
    """A fold over the steps of one member, in JAX. `y` has the state axis, then any space axes.

    `start(y0)` gives the running value, arrays in any pytree; `update(value, t, y)` takes in one
    step, the start included; `finish(value)` gives one array. Steps before the transient's end
    are skipped, unless `whole_run` is set.
    """

    start: Callable[[Any], Any]
    update: Callable[[Any, Any, Any], Any]
    finish: Callable[[Any], Any] = _unchanged
    whole_run: bool = False


class ByState(Reduction):
    """A reduction that treats each state alone, and so spares the time loop stacking them."""


def first_update(reduction: Reduction, t: Any, y: Any) -> tuple[Any, Any]:
    """The running value before and after one step, for callers that trace a user's reduction."""
    before = jax.tree.map(lambda leaf: jnp.asarray(leaf, y.dtype), reduction.start(y))
    return before, reduction.update(before, t, y)


def _infinity(y: Any) -> Any:
    return jnp.full_like(y, jnp.inf)


def _minus_infinity(y: Any) -> Any:
    return jnp.full_like(y, -jnp.inf)


def _least(value: Any, t: Any, y: Any) -> Any:
    return jnp.where(y < value, y, value)


def _greatest(value: Any, t: Any, y: Any) -> Any:
    return jnp.where(y > value, y, value)


def _no_terms(y: Any) -> Any:
    return jnp.zeros_like(y), jnp.zeros((), y.dtype)


def _add_term(value: Any, t: Any, y: Any) -> Any:
    return value[0] + y, value[1] + 1


def _average(value: Any) -> Any:
    return value[0] / value[1]


MINIMUM = ByState(_infinity, _least)
MAXIMUM = ByState(_minus_infinity, _greatest)
MEAN = ByState(_no_terms, _add_term, _average)
