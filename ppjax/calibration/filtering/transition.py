"""One step of the filter between observations: the mean, and the covariance to first order.

    y(t) = y0 + slope (t - start) + I^b [f + g dW/dt],

by the product trapezoid rule with two corrections (order 2, and 1 + b near the start). The present
step has exact weights, and the past is in the modes. The noise is constant over a step; what that
leaves out of the step's own variance, which is nothing at order 1, is added to y.

A filter's state has y in its first row and a mode in each of the others. Members lie along the
last axis, where a CPU vectorises.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ppjax.calibration.filtering.modes import Absorption
from ppjax.engine.backend.cpu.fusion import apart

States = Float[Array, "state member"]
Matrices = Float[Array, "state state member"]


class Belief(NamedTuple):
    mean: Float[Array, "row state member"]
    covariance: Float[Array, "row state row state member"]


class Dynamics(NamedTuple):
    """The model, as functions of a time and the states."""

    rates: Callable[[Array, States], States]
    jacobian: Callable[[Array, States], Matrices]
    noise: Callable[[Array, States], States]
    # y0 + slope (t - start)
    baseline: Callable[[Array], States]


class StepWeights(NamedTuple):
    length: Float[Array, ""]
    decay: Float[Array, " row"]
    spread: Float[Array, "3 row"]
    # Of each mode at the step's start, and of f at its two ends, in y at its end.
    past: Float[Array, "mode state member"]
    earlier: States
    later: States
    # The variance within the step, for g = 1.
    roughness: States

    @classmethod
    def of(
        cls, length: Array, absorption: Absorption, order: States, scale: States, weights: Array
    ) -> "StepWeights":
        """`scale` is 1 / Gamma(order), and `weights` those of the modes."""
        whole = scale * jnp.exp(order * jnp.log(length)) / order
        past = scale * weights * jnp.asarray(absorption.decay)[:, None, None]
        roughness = whole**2 / length * (order - 1) ** 2 / (2 * order - 1)
        later = whole / (order + 1)
        decay, *shares = (jnp.pad(x, (1, 0)) for x in absorption)
        spread = jnp.stack([np.eye(1, len(decay))[0], *shares])
        return cls(length, decay, spread, past, whole - later, later, roughness)


def advance(belief: Belief, t: Array, step: StepWeights, dynamics: Dynamics) -> Belief:
    """Every row becomes  decay * row + spread @ (new y, f at the start, f at the end).

    So the step's matrix is E + U V, with E diagonal and V of few rows, and the covariance P becomes
    E P E + U Z + (U Z)',  where Z = V P E + (V P V' + noise) U' / 2.  That takes one pass over P.
    """
    y, end = belief.mean[0], t + step.length
    decay, spread = step.decay, step.spread
    first = apart(dynamics.rates(t, y))
    known = dynamics.baseline(end) + _past(step, belief.mean[:, :, None])[:, 0]
    known = apart(known + step.earlier * first)
    last = dynamics.rates(end, apart(known + step.later * first))
    last = apart(dynamics.rates(end, apart(known + step.later * last)))
    new = known + step.later * last
    mean = decay[:, None, None] * belief.mean + _spread_over_rows(spread, [new, first, last])

    before, after = apart(dynamics.jacobian(t, y)), apart(dynamics.jacobian(end, new))
    factors = dynamics.noise(t + step.length / 2, (y + new) / 2)
    rows, states, members = mean.shape
    # V, as the response of the three to a change in y, in the past's sum and in the noise.
    on_y, on_past, on_noise = np.eye(3 * states).reshape(3, states, -1, 1)
    own, forcing = step.later[:, None], on_noise * (factors / jnp.sqrt(step.length))[:, None]
    early = _times(before, on_y) + forcing
    base = on_past + step.earlier[:, None] * early
    late = apart(_times(after, base + own * early) + forcing)
    late = _times(after, base + own * late) + forcing
    response = apart(jnp.concatenate([base + own * late, early, late]))
    on_state, shocks = response[:, : 2 * states], response[:, 2 * states :]

    def applied(matrix: Float[Array, "row state column member"]) -> Array:
        return apart(_times(on_state, [*matrix[0], *_past(step, matrix)]))

    one_side = applied(belief.covariance.reshape(rows, states, -1, members))
    both_sides = applied(one_side.swapaxes(0, 1).reshape(rows, states, -1, members))
    rough = jnp.pad(step.roughness * factors**2, ((0, 2 * states), (0, 0)))
    both_sides += _times(shocks, shocks.swapaxes(0, 1)) + np.eye(3 * states)[..., None] * rough
    halves = apart(both_sides / 2).reshape(3, states, 3, states, members)
    z = decay[:, None, None] * one_side.reshape(3, states, rows, states, members)
    z = apart(z + jnp.moveaxis(_spread_over_rows(spread, jnp.moveaxis(halves, 2, 0)), 0, 2))
    added = _spread_over_rows(spread, z)
    kept = (decay[:, None] * decay)[:, None, :, None, None] * belief.covariance
    return Belief(mean, kept + added + added.transpose(2, 3, 0, 1, 4))


def sum_products(arrays: Iterable[Array], weights: Iterable[Array]) -> Array:
    """A sum of products, written out, since a batch of small products is slow on every device."""
    first, *rest = (array * weight for array, weight in zip(arrays, weights, strict=True))
    return sum(rest, first)


def _past(step: StepWeights, matrix: Float[Array, "row state column member"]) -> Array:
    return apart(sum_products(matrix[1:], step.past[:, :, None]))


def _spread_over_rows(spread: Float[Array, "3 row"], parts: Sequence[Array] | Array) -> Array:
    return sum_products(parts, spread.reshape(*spread.shape, *(1,) * parts[0].ndim))


def _times(matrix: Float[Array, "row inner member"], columns: Iterable[Array]) -> Array:
    return sum_products(columns, matrix.swapaxes(0, 1)[:, :, None])
