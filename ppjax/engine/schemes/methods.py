"""Methods: each closes the step  y = known + weight * x(y)  that an operator has set up."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ppjax.engine.backend.rows import Rows, each_row
from ppjax.engine.history.rules import ADAMS_6, BDF_5, L1, L1_2, RECTANGLE, STIFF_4, TRAPEZOID, Rule
from ppjax.engine.schemes import newton
from ppjax.engine.schemes.diffusion import Diffusion

# Of the diffusion in a predicted state, which reaches the result only through weight * x.
_PREDICTOR_TOLERANCE = 1e-6


class LinearPart(NamedTuple):
    """known + weight * (a value that the step solves for)."""

    known: Rows
    weight: Rows


@dataclass(frozen=True)
class Step:
    """What a method knows of a step. Sequences of the past are newest first."""

    length: Float[Array, " #member"]
    # One for each of the method's rules.
    sums: Sequence[LinearPart]
    # Empty unless the method `reads_states`, so that reverse mode need not store them.
    states: tuple[Rows, ...]
    samples: tuple[Rows, ...]
    # x without diffusion, at the step's end and halfway through it.
    rates: Callable[[Rows], Rows]
    rates_midway: Callable[[Rows], Rows]
    diffusion: Diffusion | None
    # How many of Newton's it takes, or None for as many as it needs.
    iterations: int | None = None

    def close(self, sample: Rows, tolerance: float = 0.0) -> Rows:
        """The new state if the reaction were `sample`. Diffusion is always implicit."""
        known, weight = self.sums[0]
        y = known + weight * sample
        return y if self.diffusion is None else self.diffusion.solve(y, weight, tolerance, known)


def extrapolation(count: int) -> list[int]:
    """The weights of that many samples, newest first, in their polynomial's next value."""
    return [(-1) ** age * math.comb(count, age + 1) for age in range(count)]


def adams(step: Step) -> Rows:
    """Extrapolate x through the last p samples, and correct once by the rule. Order p.

    With p = 2 and the product trapezoid rule, x is predicted as 2 x[n-1] - x[n-2].
    """
    pairs = zip(extrapolation(len(step.samples)), step.samples, strict=True)
    first, *rest = (factor * sample for factor, sample in pairs)
    return step.close(step.rates(step.close(sum(rest, first), _PREDICTOR_TOLERANCE)))


def pece(step: Step) -> Rows:
    """Diethelm, Ford and Freed: predict by rectangles, correct by trapezoids. Order 1 + b, to 2."""
    known, weight = step.sums[1]
    # The weight is zero except for an operator with an instant part.
    return step.close(step.rates(known + weight * step.samples[0]))


def adams_bashforth(step: Step) -> Rows:
    """y[n] = y[n-1] + instant (x[n-1] - x[n-2]) + gain h (3 x[n-1] - x[n-2]) / 2.

    Summed from one Euler step, that is the trapezoid rule with x[n-1] for x[n].
    Order 2, or 1 if instant > 0.
    """
    return step.close(step.samples[0])


def implicit(step: Step) -> Rows:
    """Solve the rule's own equation by Newton's method. The order is the rule's."""
    last, before = step.states
    extrapolated = 2 * last - before
    # Across zero lies the spurious root of many population models.
    guess = each_row(lambda new, old: jnp.where(new * old > 0, new, old), extrapolated, last)
    if step.diffusion is None:
        return newton.solve_step(step.rates, *step.sums[0], guess, iterations=step.iterations)
    return newton.solve_step_in_space(step.rates, step.diffusion, *step.sums[0], guess)


def runge_kutta(step: Step) -> Rows:
    """The classical Runge-Kutta method for y' = f. Order 4; with delays, 2 or more."""
    y, h = step.states[0], step.length
    first = step.samples[0]
    second = step.rates_midway(y + h / 2 * first)
    third = step.rates_midway(y + h / 2 * second)
    return y + h / 6 * (first + 2 * (second + third) + step.rates(y + h * third))


@dataclass(frozen=True)
class Method:
    name: str
    close: Callable[[Step], Rows]
    rules: tuple[Rule, ...]
    # The order of convergence on smooth solutions, given the order of the derivative.
    order: Callable[[float], float]
    # Whether it discretises the derivative itself, and not the integral equation.
    on_derivative: bool = False
    # Whether it starts on a graded grid, and so keeps its order where y begins like t^order.
    graded: bool = False
    # How many past samples of x `close` reads.
    samples: int = 1

    @property
    def older(self) -> int:
        """How many samples before a block its rules read."""
        return max((rule.older for rule in self.rules), default=0)

    @property
    def is_implicit(self) -> bool:
        return self.close is implicit

    @property
    def reads_states(self) -> bool:
        return self.is_implicit or self.has_midway

    @property
    def has_midway(self) -> bool:
        return self.close is runge_kutta


METHODS = {
    method.name: method
    for method in (
        Method("adams", adams, (TRAPEZOID,), lambda order: 2, samples=2),
        Method("pece", pece, (TRAPEZOID, RECTANGLE), lambda order: min(2, 1 + order)),
        Method("trapezoid", implicit, (TRAPEZOID,), lambda order: 2),
        Method("l1", implicit, (L1,), lambda order: 2 - order, on_derivative=True),
        Method("l1-2", implicit, (L1_2,), lambda order: 3 - order, on_derivative=True),
        Method("adams-bashforth", adams_bashforth, (TRAPEZOID,), lambda order: 1 + (order == 1)),
        Method("rk4", runge_kutta, (), lambda order: 4),
        Method("adams6", adams, (ADAMS_6,), lambda order: 6, graded=True, samples=6),
        Method("moulton6", implicit, (ADAMS_6,), lambda order: 6, graded=True),
        Method("stiff4", implicit, (STIFF_4,), lambda order: 4, graded=True),
        Method(
            "bdf5", implicit, (BDF_5,), lambda order: 6 - order, on_derivative=True, graded=True
        ),
    )
}
# Diffusion is stiff on any fine grid, so in space `adams6` corrects by the stiff rule.
ADAMS_6_IN_SPACE = Method("adams6", adams, (STIFF_4,), lambda order: 4, graded=True, samples=4)
