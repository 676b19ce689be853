"""The memory of an operator that is no single power law, for one member.

The derivative multiplies the transform of u = y - y0 by its symbol P(s), so u = K * f, where K has
the transform 1 / P. Orders that span more than 1 give P zeros, and K oscillations that no ladder of
real rates can follow. So P is split into a high part, within 1 of the highest order, and the rest:

    u = K * f - B * u + slope F,    K^ = 1 / high,    B^ = low / high,    F^ = above / (high s^2),

where `above` is the part of P with orders above 1. B * u is the feedback.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.fitted import Convolution, FittedExponentials, Levels
from ppjax.engine.history.inversion import FittedLadder
from ppjax.engine.history.memory import PerState, State
from ppjax.engine.kernels.several_orders import SeveralOrders
from ppjax.engine.kernels.tempered import Tempered
from ppjax.engine.kernels.transform import Transform
from ppjax.engine.schemes.grid import Clock
from ppjax.engine.setup.plan import LONGEST_BLOCK, Program
from ppjax.model import ranges
from ppjax.model.derivative import OperatorTerm
from ppjax.model.model import Model, internals

# A term passes from the high part to the low over this much more than 1, to keep results smooth.
_BLEND = 0.05


class FittedOperator(NamedTuple):
    # For each of the method's rules.
    memories: tuple[FittedExponentials, ...]
    feedback: Convolution | None
    in_range: list[Bool[Array, "*each"]]


def build_operator(
    model: Model,
    program: Program,
    clock: Clock,
    top: PerState,
    initial: State,
    slopes: State | None,
) -> FittedOperator:
    """`top` is the order, or the highest of several."""
    inner, definition = internals(model), internals(model).definition
    groups, in_range = [SeveralOrders(top[..., None], jnp.ones(1, top.dtype))], []
    if definition.operator_terms:
        # Terms that no member changes stay apart, so that their powers of s are computed once.
        by_names: dict[frozenset[str], list[OperatorTerm]] = {}
        for term in definition.operator_terms:
            by_names.setdefault(term.order.names, []).append(term)
        groups = [
            SeveralOrders(*(inner.constants(x).astype(top.dtype) for x in zip(*terms, strict=True)))
            for terms in by_names.values()
        ]
        in_range += [ranges.term_order_in_range(definition, a) & (w >= 0) for a, w in groups]
    rate = None
    if definition.tempering:
        rate = inner.constants(definition.tempering).astype(top.dtype)
        rate = rate.reshape(-1, *top.shape[1:])
        in_range.append(rate >= 0)

    def symbol(share: Callable[[Array], Any]) -> Transform:
        def derivative(s: Array) -> Any:
            return sum(SeveralOrders(a, share(a) * w)(s) for a, w in groups)

        return derivative if rate is None else Tempered(derivative, rate)

    def share_of_low(orders: Array) -> Array:
        beyond = jnp.clip((top[..., None] - orders - 1) / _BLEND, 0, 1)
        return beyond**3 * (10 + beyond * (6 * beyond - 15))

    high = symbol(lambda orders: 1 - share_of_low(orders) if program.has_feedback else 1)
    low, above = symbol(share_of_low), symbol(lambda orders: orders > 1)
    levels, rules = levels_of(program.ladder, clock, initial.ndim), program.method.rules
    free = None
    if slopes is not None:
        free = slopes * levels.response(lambda s: above(s) / high(s) / s / s)
    memories = tuple(
        FittedExponentials.of(lambda s: 1 / high(s), levels, rule, LONGEST_BLOCK, initial, free)
        for rule in rules
    )
    if not program.has_feedback:
        return FittedOperator(
            memories, None, in_range + [share_of_low(a) * (w > 0) < 1e-9 for a, w in groups]
        )
    nothing = jnp.zeros_like(initial)
    memory = FittedExponentials.of(
        lambda s: low(s) / high(s), levels, rules[0], LONGEST_BLOCK, nothing
    )
    return FittedOperator(
        memories, Convolution(memory, Rows.of(initial), (0, len(initial))), in_range
    )


def levels_of(ladder: Any, clock: Clock, axes: int) -> Levels:
    assert isinstance(ladder, FittedLadder)
    grading = clock.grading
    shrinkages = grading.shrinkages
    steps = clock.step * shrinkages.astype(clock.step.dtype)
    return Levels(ladder, steps, np.maximum(grading.lead - grading.gap / shrinkages, 0), axes)
