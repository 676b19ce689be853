"""From a model's operator to the parts that remember for it, for one member.

An operator that is no single power law multiplies the transform of u = y - y0 by its symbol P(s).
So u = K * f, where K has the transform 1 / P. Orders that span more than 1 give P zeros, and K
oscillations that no ladder of real rates can follow. So P is split into a high part, within 1 of
the highest order, and the rest:

    u = K * f - B * u + slope F,    K^ = 1 / high,    B^ = low / high,    F^ = above / (high s^2),

where `above` is the part of P with orders above 1. B * u is the feedback.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.fading import Fading
from ppjax.engine.history.fitted import FittedExponentials, Levels
from ppjax.engine.history.inversion import FittedLadder
from ppjax.engine.history.memory import (
    Exponentials,
    FullSum,
    Memory,
    PerState,
    RunningSum,
    State,
    VaryingExponentials,
)
from ppjax.engine.history.near import AnyNear, Asked, FixedNear, VaryingNear
from ppjax.engine.history.power_law import Ladder
from ppjax.engine.history.rules import Rule
from ppjax.engine.kernels.several_orders import SeveralOrders
from ppjax.engine.kernels.tempered import Tempered
from ppjax.engine.kernels.transform import Transform
from ppjax.engine.parts.delays import Span
from ppjax.engine.parts.memories import Feedback, OperatorMemory
from ppjax.engine.parts.part import X
from ppjax.engine.schemes.grid import LONGEST_BLOCK, Clock
from ppjax.engine.schemes.operators import (
    Coefficients,
    DerivativeEquation,
    Equation,
    Fractal,
    IntegralEquation,
    SingularShare,
    power,
)
from ppjax.engine.setup.plan import Program
from ppjax.model import ranges
from ppjax.model.derivative import OperatorTerm
from ppjax.model.model import Model, internals

# A term passes from the high part to the low over this much more than 1, to keep results smooth.
_BLEND = 0.05


class Beginning(NamedTuple):
    """How one member's run begins."""

    model: Model
    program: Program
    clock: Clock
    initial: State
    # The order, or the highest of several.
    order: PerState

    @property
    def slopes(self) -> State | None:
        inner, space = internals(self.model), self.initial.shape[1:]
        if not inner.definition.slopes:
            return None
        slopes = inner.definition.slopes.stacked(inner.start_scope(), leading=space)
        return jnp.moveaxis(slopes, -1, 0).astype(self.initial.dtype)


class OperatorParts(NamedTuple):
    # One for each of the method's rules.
    memories: tuple[OperatorMemory, ...]
    # The kernel, as noise and events ask for it.
    near: Callable[[Asked], AnyNear]
    feedback: Feedback | None = None
    in_range: tuple[Bool[Array, "*each"], ...] = ()


def power_law_parts(
    beginning: Beginning, coefficients: Coefficients, fractal: Fractal | None, first_sample: State
) -> OperatorParts:
    """For an operator whose kernel is one power law, or constant."""
    model, program, clock, initial, order = beginning
    varies, (instant, gain, kernel_order) = internals(model).definition.variable_order, coefficients
    gain = gain * jnp.ones((1,) * initial.ndim, initial.dtype)
    equation: Equation
    if program.method.on_derivative:
        memory = functools.partial(_memory, beginning, jnp.zeros_like(initial), 1 - order, None)
        equation = DerivativeEquation.of(None if varies else Rows.of(order), clock.step)
    else:
        offset = initial if instant is None else initial - instant * first_sample
        scale = gain * (clock.step if kernel_order is None else power(clock.step, kernel_order))
        memory = functools.partial(_memory, beginning, offset, kernel_order, scale)
        is_carried = kernel_order is None or (program.ladder is not None and not varies)
        slopes, singular = beginning.slopes, None
        has_slope = slopes is not None and kernel_order is not None and not varies
        if fractal is not None and fractal.split is not None:
            singular = SingularShare.build(fractal.dimension, fractal.split.stacked(), coefficients)
        equation = IntegralEquation(
            step=clock.step,
            start=clock.start,
            offset=None if is_carried else Rows.of(offset),
            slope=Rows.of(jnp.where(order > 1, slopes, 0)) if has_slope else None,  # type: ignore[arg-type]
            instant=None if instant is None else Rows.of(instant),
            singular=singular,
        )

    def near(asked: Asked) -> AnyNear:
        if varies:
            return VaryingNear(asked)
        return FixedNear.of_power_law(asked, kernel_order, gain, clock.steps_by_level)

    rules = program.method.rules
    return OperatorParts(tuple(OperatorMemory(memory(x), X, None, equation) for x in rules), near)


def _memory(
    beginning: Beginning, base: State, order: PerState | None, scale: PerState | None, rule: Rule
) -> Memory:
    """Of the integral of that `order`, times `scale`. With no scale, its samples are increments."""
    schedule, ladder = beginning.program.schedule, beginning.program.ladder
    if order is None:
        assert scale is not None
        return RunningSum(rule, Rows.of(base), Rows.of(scale), schedule.block)
    varies = internals(beginning.model).definition.variable_order
    if isinstance(ladder, Ladder):
        if varies:
            return VaryingExponentials(rule, ladder, of_increments=scale is None)
        return Exponentials.build(rule, ladder, LONGEST_BLOCK, base, order, scale)
    if varies:
        return FullSum(rule, None, schedule.steps)
    lags, (edge,) = rule.weights(order, schedule.steps + 1)
    weights = (lags, edge) if scale is None else (scale * lags, scale * edge)
    return FullSum(rule, weights, schedule.steps)


def fitted_parts(beginning: Beginning) -> OperatorParts:
    """For an operator with tempering, or with several orders."""
    model, program, clock, initial, top = beginning
    definition, groups = internals(model).definition, _grouped_terms(model, top)
    in_range, rate = [], jnp.zeros_like(top)
    if definition.operator_terms:
        in_range += [ranges.term_order_in_range(definition, a) & (w >= 0) for a, w in groups]
    if definition.tempering:
        rate = internals(model).constants(definition.tempering).astype(top.dtype)
        rate = rate.reshape(-1, *top.shape[1:])
        in_range.append(rate >= 0)

    def symbol(share: Callable[[Array], Array | int]) -> Transform:
        def derivative(s: Array) -> Array:
            return sum(SeveralOrders(a, share(a) * w)(s) for a, w in groups)  # type: ignore[return-value]

        return Tempered(derivative, rate) if definition.tempering else derivative

    def share_of_low(orders: Array) -> Array:
        beyond = jnp.clip((top[..., None] - orders - 1) / _BLEND, 0, 1)
        return beyond**3 * (10 + beyond * (6 * beyond - 15))

    def kernel(s: Array) -> Array:
        return 1 / high(s)

    high = symbol(lambda orders: 1 - share_of_low(orders) if program.has_feedback else 1)
    low, above = symbol(share_of_low), symbol(lambda orders: orders > 1)
    assert isinstance(program.ladder, FittedLadder)
    levels, rules = Levels.of(program.ladder, clock, initial.ndim), program.method.rules
    free = fading = feedback = None
    if (slopes := beginning.slopes) is not None:
        free = slopes * levels.response(lambda s: above(s) / high(s) / s / s)
    if program.follows_tangents:
        # Tempering leaves the kernel a constant part, which is its transform's residue at 0.
        tiny = jnp.asarray(1e-20, jnp.result_type(top.dtype, jnp.complex64))
        lasting = (tiny * kernel(tiny)).real if definition.tempering else rate
        has_tail = jnp.concatenate([((a % 1 > 0) & (w > 0)).any(-1).ravel() for a, w in groups])
        fading = Fading.of(kernel, rate, lasting, has_tail.any(), levels, rules[0])
    if program.has_feedback:
        nothing, every = jnp.zeros_like(initial), Span(0, len(initial), is_vector=True)
        own = FittedExponentials.of(lambda s: low(s) / high(s), levels, rules[0], nothing)
        feedback = Feedback(own, "feedback", None, reference=Rows.of(initial), span=every)
    else:
        in_range += [share_of_low(a) * (w > 0) < 1e-9 for a, w in groups]
    memories = (FittedExponentials.of(kernel, levels, rule, initial, free) for rule in rules)
    equation = IntegralEquation(clock.step, clock.start)
    return OperatorParts(
        memories=tuple(OperatorMemory(memory, X, fading, equation) for memory in memories),
        near=lambda asked: FixedNear.of_transform(asked, kernel, top, levels),
        feedback=feedback,
        in_range=tuple(in_range),
    )


def _grouped_terms(model: Model, top: PerState) -> list[SeveralOrders]:
    """Terms that no member changes stay apart, so that their powers of s are computed once."""
    inner, by_names = internals(model), dict[frozenset[str], list[OperatorTerm]]()
    for term in inner.definition.operator_terms:
        by_names.setdefault(term.order.names, []).append(term)
    return [
        SeveralOrders(*(inner.constants(x).astype(top.dtype) for x in zip(*terms, strict=True)))
        for terms in by_names.values()
    ] or [SeveralOrders(top[..., None], jnp.ones(1, top.dtype))]
