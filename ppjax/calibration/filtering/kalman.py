"""The extended Kalman filter, as one program for many members.

It takes observations one at a time, so that any of them may be missing, and times may be uneven or
repeated. It is exact for a linear model with normal errors, apart from its step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ppjax.calibration.filtering import evidence
from ppjax.calibration.filtering.evidence import Evidence
from ppjax.calibration.filtering.modes import Absorption, KernelModes
from ppjax.calibration.filtering.transition import (
    Belief,
    Dynamics,
    States,
    StepWeights,
    advance,
    sum_products,
)
from ppjax.engine.backend.cpu.fusion import apart
from ppjax.engine.backend.members import broadcasting
from ppjax.model.model import Model, internals
from ppjax.model.ranges import order_bears_noise
from ppjax.model.terms import with_terms

# What a stage does with its quantity: meet the data, only report it, or draw a value for it.
OBSERVE, LOOK, DRAW = range(3)
# Beyond these, a correction no longer grows by factors, and no longer shrinks by steps.
_LARGEST_EXPONENT, _LARGEST_FALL = 2.0, -0.5
# Where nothing was seen, this stands for a population of exactly 0.
_ABSENT = 1e-12


class Stages(NamedTuple):
    """Each takes `steps` steps of `length` from `start`, and then meets one quantity."""

    used: Int[ArrayLike, ""]
    start: Float[ArrayLike, " stage"]
    steps: Int[ArrayLike, " stage"]
    length: Float[ArrayLike, " stage"]
    absorption: Absorption
    quantity: Int[ArrayLike, " stage"]
    action: Int[ArrayLike, " stage"]
    # The error's variance is size^2 times the noise's variance of that index.
    size: Float[ArrayLike, " stage"]
    scale: Int[ArrayLike, " stage"]
    # A target below it is known only to be so.
    limit: Float[ArrayLike, " stage"]


class FilterMembers(NamedTuple):
    values: Float[ArrayLike, "member name"]
    # What multiplies each state's factor g.
    process_scales: Float[ArrayLike, "member state"]
    noise_variances: Float[ArrayLike, "member scale"]
    # On the noise's scale; a count itself; or, for DRAW, a standard normal number.
    targets: Float[ArrayLike, "member stage"]


class Forecasts(NamedTuple):
    """Each stage's quantity, given the stages before it. A look's is on the model's own scale."""

    mean: Float[Any, "*member stage"]
    variance: Float[Any, "*member stage"]
    log_likelihood: Float[Any, "*member stage"]


class FilterSetup(eqx.Module):
    """What the members have in common. The fields that are not arrays shape the program."""

    model: Model
    stages: Stages
    modes: KernelModes
    # The states that a correction must leave above zero.
    positive: Bool[ArrayLike, " state"]
    # The names of the members' values, and the terms that are observed.
    names: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    logarithmic: bool = eqx.field(static=True)
    counts: bool = eqx.field(static=True)
    censored: bool = eqx.field(static=True)


@broadcasting
def run_filter(members: FilterMembers, setup: FilterSetup) -> Forecasts:
    """Advance to each stage in turn, forecast its quantity, and correct by its target."""
    # Inside, members lie along the last axis.
    members, stages = jax.tree.map(jnp.transpose, members), jax.tree.map(jnp.asarray, setup.stages)
    start = stages.start[0]

    def over_members(function: Callable[[Model, Array, Array], PyTree]) -> Callable[..., PyTree]:
        def one(values: Array, t: Array, y: Array) -> PyTree:
            named = dict(zip(setup.names, values, strict=True))
            return function(setup.model.with_values(**named), t, y)

        return functools.partial(jax.vmap(one, (-1, None, -1), -1), members.values)

    initial, slope, order = over_members(_beginning)(start, members.process_scales)
    weights, scale = setup.modes.weights(order), jnp.exp(-jax.scipy.special.gammaln(order))
    # Without noise of its own, g = y.
    factors = (
        over_members(_noise_factors) if internals(setup.model).definition.noise else lambda _, y: y
    )
    dynamics = Dynamics(
        rates=over_members(_rates),
        jacobian=over_members(jax.jacfwd(_rates, 2)),
        noise=lambda t, y: members.process_scales * factors(t, y),
        baseline=lambda t: initial + slope * (t - start),
    )

    def stage(index: Array, carry: tuple[Belief, Forecasts]) -> tuple[Belief, Forecasts]:
        now = jax.tree.map(lambda x: x[index] if x.ndim else x, stages)
        step = StepWeights.of(now.length, now.absorption, order, scale, weights)

        def onward(number: Array, belief: Belief) -> Belief:
            return advance(belief, now.start + number * now.length, step, dynamics)

        def measured(model: Model, t: Array, y: Array) -> tuple[Array, Array]:
            value = with_terms(model, setup.terms, t[None], y[None])[0, now.quantity]
            return value, value

        belief = jax.lax.fori_loop(0, now.steps, onward, carry[0])
        end = now.start + now.steps * now.length
        gradient, value = over_members(jax.jacfwd(measured, 2, has_aux=True))(end, belief.mean[0])
        target, in_logs = members.targets[index], setup.logarithmic & (now.action != LOOK)
        if setup.logarithmic:
            unseen = (target < now.limit) | (setup.counts & (target == 0)) | (now.action == DRAW)
            size = jnp.where(in_logs, jnp.where(unseen & (value == 0), _ABSENT, value), 1)
            gradient, value = gradient / size, jnp.where(in_logs, jnp.log(size), value)
        joint = apart(sum_products(belief.covariance[0], gradient))
        variance = jnp.maximum((joint[0] * gradient).sum(axis=0), 0)
        # The state holds means, and a lognormal's mean lies above its median.
        mean = value - in_logs * variance / 2
        error = now.size**2 * members.noise_variances[now.scale]
        found = _weigh(target, now, mean, variance, error, setup)
        found = jax.tree.map(lambda x: apart(jnp.where(now.action == LOOK, 0, x)), found)
        belief = _correct(belief, joint, found, setup)
        row = Forecasts(mean, variance, found.log_likelihood)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return belief, jax.tree.map(put, carry[1], row)

    mean = jnp.concatenate([initial[None], jnp.zeros_like(weights)])
    belief = Belief(mean, jnp.zeros(mean.shape[:2] + mean.shape))
    empty = jnp.zeros((len(stages.start), initial.shape[-1]))
    _, rows = jax.lax.fori_loop(0, stages.used, stage, (belief, Forecasts(empty, empty, empty)))
    return jax.tree.map(jnp.transpose, rows)


def _weigh(
    target: Array, now: Stages, mean: Array, variance: Array, error: Array, setup: FilterSetup
) -> Evidence:
    """What the stage's target says of a quantity with this forecast."""

    def choose(when: ArrayLike, then: Evidence, otherwise: Evidence) -> Evidence:
        return jax.tree.map(functools.partial(jnp.where, when), then, otherwise)

    if setup.counts:
        found = evidence.of_count(target, mean, variance, error)
    else:
        found = evidence.of_value(target, mean, variance + error)
    if setup.censored:
        below = target < now.limit
        limit = jnp.where(below, now.limit, mean)
        found = choose(below, evidence.of_value_below(limit, mean, variance + error), found)
    # A drawn value is then known exactly. One that is known already, to rounding, says nothing.
    known = variance <= 1e-14 * (1 if setup.logarithmic else mean**2)
    total = jnp.where(known, 1, variance)
    drawn = Evidence(0 * total, ~known * target / jnp.sqrt(total), ~known / -total)
    return choose(now.action == DRAW, drawn, found)


def _correct(belief: Belief, joint: Array, found: Evidence, setup: FilterSetup) -> Belief:
    """mean += joint * slope and covariance += joint joint' * bend, by factors where that applies.

    A positive state that is measured by factors is corrected as its logarithm would be, and its
    modes alike. Otherwise only a fall of more than half is eased, so as not to pass zero.
    """
    y, logarithmic, positive = belief.mean[0], setup.logarithmic, jnp.asarray(setup.positive)
    inverse = jnp.where(positive[:, None] & (y > 0), 1 / jnp.where(y > 0, y, 1), 0)
    gain = found.slope + logarithmic * found.bend * joint[0] * inverse / 2
    share = joint[0] * gain * inverse
    if logarithmic:
        exponent = jnp.minimum(share, _LARGEST_EXPONENT)
        stretch = jnp.exp(exponent)
        change = jnp.expm1(exponent) + stretch * (share - exponent)
    else:
        fall = jnp.minimum(share, _LARGEST_FALL)
        stretch = (_LARGEST_FALL / fall) ** 2
        change = jnp.where(share < _LARGEST_FALL, -0.25 / fall - 1, share)
    tiny = jnp.abs(share) < 1e-15
    gain *= jnp.where(tiny, 1, change / jnp.where(tiny, 1, share))
    stretch = apart(stretch)
    covariance = belief.covariance + (joint * found.bend)[:, :, None, None] * joint
    return Belief(belief.mean + joint * apart(gain), covariance * stretch[:, None, None] * stretch)


def _beginning(model: Model, t: Array, _: Array) -> tuple[States, States, States]:
    """The initial values, slopes and orders. An order that cannot bear noise is NaN."""
    inner, initial = internals(model), model.initial_state()
    order = jnp.broadcast_to(inner.orders(t), initial.shape)
    scope = inner.start_scope()
    slopes = [formula(scope) for formula in inner.definition.slopes or ()]
    slope = inner.field_of(slopes or np.zeros(len(initial)).tolist())
    in_range = order_bears_noise(order) & (order < 2)
    return initial, jnp.where(order > 1, slope, 0), jnp.where(in_range, order, jnp.nan)


def _rates(model: Model, t: Array, y: Array) -> Array:
    return internals(model).rate_vector(t, y, None, {})


def _noise_factors(model: Model, t: Array, y: Array) -> Array:
    inner = internals(model)
    noisy = (state for state, _ in inner.definition.noise)
    factors = dict(zip(noisy, inner.noise_factors(t, list(y), []), strict=True))
    return inner.field_of([factors.get(state, 0.0) for state in model.states])
