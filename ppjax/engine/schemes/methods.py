"""Methods: each closes the step  y = known + weight * x(y)  that an operator has set up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp

from ppjax.engine.backend.rows import Rows, each_row
from ppjax.engine.history.rules import L1, L1_2, RECTANGLE, TRAPEZOID, Rule
from ppjax.engine.schemes import newton
from ppjax.engine.schemes.diffusion import Diffusion


@dataclass(frozen=True)
class Step:
    """What a method knows of a step. Pairs are newest first."""

    length: float
    # `known` and `weight`, for each of the method's rules.
    sums: Sequence[tuple[Rows, Rows]]
    # Empty unless the method `reads_states`, so that reverse mode need not store them.
    states: tuple[Rows, ...]
    samples: tuple[Rows, Rows]
    # x without diffusion, at the step's end and halfway through it.
    rates: Callable[[Rows], Rows]
    rates_midway: Callable[[Rows], Rows]
    diffusion: Diffusion | None

    def close(self, sample: Rows) -> Rows:
        """The new state if the reaction were `sample`. Diffusion is always implicit."""
        known, weight = self.sums[0]
        y = known + weight * sample
        return y if self.diffusion is None else self.diffusion.solve(y, weight)


def adams(step: Step) -> Rows:
    """The product trapezoid rule, with x predicted as 2 x[n-1] - x[n-2]. Order 2."""
    predicted = step.close(2 * step.samples[0] - step.samples[1])
    return step.close(step.rates(predicted))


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
        return newton.solve_step(step.rates, *step.sums[0], guess)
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
        Method("adams", adams, (TRAPEZOID,), lambda order: 2),
        Method("pece", pece, (TRAPEZOID, RECTANGLE), lambda order: min(2, 1 + order)),
        Method("trapezoid", implicit, (TRAPEZOID,), lambda order: 2),
        Method("l1", implicit, (L1,), lambda order: 2 - order, on_derivative=True),
        Method("l1-2", implicit, (L1_2,), lambda order: 2, on_derivative=True),
        Method("adams-bashforth", adams_bashforth, (TRAPEZOID,), lambda order: 1 + (order == 1)),
        Method("rk4", runge_kutta, (), lambda order: 4),
    )
}
