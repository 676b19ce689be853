"""Summaries that are computed along a run, so that the run need not be kept."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ppjax.engine.schemes import window as between
from ppjax.engine.schemes.window import Window

States = Float[Array, "state *space"]
# Of the values so far and of their weights, whose quotient is the mean.
Sums = tuple[Array, Array]


def _unchanged(value: PyTree) -> PyTree:
    return value


@dataclass(frozen=True)
class Reduction:
    """A fold over the steps of one member, in JAX. `y` has the state axis, then any space axes.

    `start(y0)` gives the running value, arrays in any pytree; `update(value, t, y)` takes in one
    step, the start included; `finish(value)` gives one array. Steps before the transient's end
    are skipped, unless `whole_run` is set. The steps that it sees are equally spaced. Under a
    tolerance they are those of the accepted run, and the tolerance does not bound its result.

    Example:
        >>> import ppjax as pp
        >>> count = pp.Reduction(lambda y: 0.0, lambda seen, t, y: seen + 1, whole_run=True)
        >>> decay = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, end=1, step=0.1)
        >>> pp.sweep(decay, {"k": [1.0]}, reductions={"seen": count})["seen"].item()
        11.0
    """

    start: Callable[[States], PyTree]
    update: Callable[[PyTree, Float[Array, ""], States], PyTree]
    finish: Callable[[PyTree], Array] = _unchanged
    whole_run: bool = False


@dataclass(frozen=True)
class WindowFold:
    """A fold over stretches of the solution between its steps, with members on the last axis.

    `start(y0, counted, t)` is told in which members the start counts. `finish` takes one member.
    """

    start: Callable[[Float[Array, "*state member"], Bool[Array, " member"], float], PyTree]
    update: Callable[[PyTree, Window], PyTree]
    finish: Callable[[PyTree], Array] = _unchanged
    whole_run: bool = False


@dataclass(frozen=True)
class Builtin(Reduction):
    """A reduction with a second form, which keeps the order of a method of high order."""

    between_steps: WindowFold = field(kw_only=True)
    # Whether it treats each state alone, and so spares the time loop stacking them.
    by_state: bool = field(default=True, kw_only=True)
    # Whether it is the time of an event, and infinite until that happens.
    is_event: bool = field(default=False, kw_only=True)


def is_event(reduction: Reduction | WindowFold) -> bool:
    return isinstance(reduction, Builtin) and reduction.is_event


@dataclass(frozen=True)
class Recorder(Reduction):
    """A reduction that works on stretches under every method, because its value is too large to
    be touched at every step. Its form over steps only gives the shape of its result."""

    between_steps: WindowFold = field(kw_only=True)
    # What it records, in words by which a store knows it.
    label: str = field(kw_only=True)

    @classmethod
    def of(cls, label: str, shape: tuple[int, ...], fold: WindowFold) -> "Recorder":
        return cls(
            lambda y: jnp.zeros(shape), lambda value, t, y: value, between_steps=fold, label=label
        )


def form_in_loop(reduction: Reduction, high_order: bool) -> Reduction | WindowFold:
    if isinstance(reduction, Recorder) or (high_order and isinstance(reduction, Builtin)):
        return reduction.between_steps
    return reduction


def is_by_state(reduction: Reduction | WindowFold) -> bool:
    return isinstance(reduction, Builtin) and reduction.by_state


def first_update(reduction: Reduction, t: Float[Array, ""], y: States) -> tuple[PyTree, PyTree]:
    """The running value before and after one step, for callers that trace a user's reduction."""
    before = jax.tree.map(lambda leaf: jnp.asarray(leaf, y.dtype), reduction.start(y))
    return before, reduction.update(before, t, y)


def _worst(sign: int, y: Array, counted: ArrayLike = False, t: float | None = None) -> Array:
    return jnp.where(counted, y, -sign * jnp.inf)


def _better(sign: int, value: Array, t: Array | None, y: Array) -> Array:
    return jnp.where(y > value if sign > 0 else y < value, y, value)


def _better_between(sign: int, value: Array, window: Window) -> Array:
    return _better(sign, value, None, between.extreme(window, sign))


def _extreme(sign: int) -> Builtin:
    start = functools.partial(_worst, sign)
    fold = WindowFold(start, functools.partial(_better_between, sign))
    return Builtin(start, functools.partial(_better, sign), between_steps=fold)


def _no_terms(y: States) -> Sums:
    return jnp.zeros_like(y), jnp.zeros((), y.dtype)


def _add_term(value: Sums, t: Array, y: States) -> Sums:
    return value[0] + y, value[1] + 1


def _no_area(y: Array, counted: Array, t: float) -> Sums:
    return jnp.zeros_like(y), jnp.zeros(y.shape[-1], y.dtype)


def _add_area(value: Sums, window: Window) -> Sums:
    area, duration = between.integral(window)
    return value[0] + area, value[1] + duration


def _average(value: Sums) -> Array:
    return value[0] / value[1]


MINIMUM, MAXIMUM = _extreme(-1), _extreme(1)
MEAN = Builtin(
    _no_terms, _add_term, _average, between_steps=WindowFold(_no_area, _add_area, _average)
)
