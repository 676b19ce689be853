"""What a step with an event in it does to the scheme around it.

The staircase knows where in the step x jumps. A rule knows x only by its samples, and would put
the jump at the step's middle. So the step's sample carries the missing area,

    mean of x - (x[n-1] + x[n]) / 2,

which makes the far past right to order 2. The next few steps get the exact difference between the
staircase's effect and the samples'.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ppjax.engine.backend.cpu.product import leading
from ppjax.engine.history.memory import PerState
from ppjax.engine.schemes.events import Field
from ppjax.engine.schemes.staircase import EventStep, Staircase

# The steps after an event that are corrected: more than any rule reads.
CORRECTED = 7


class Affine(NamedTuple):
    """constant + factor * x, where x is the step's own rates, known only once it is closed."""

    constant: Float[Array, "*each member"]
    factor: Float[Array, "*each member"]

    def at(self, x: Field) -> Float[Array, "*each member"]:
        return self.constant + self.factor * x


class Corrected(NamedTuple):
    """The step's equation with its events in it, and what they leave behind."""

    known: Field
    weight: Field
    # What is added to the step's sample, and to `known` in each of the next steps.
    sample: Affine
    later: Affine

    @classmethod
    def not_at_all(cls, known: Field, weight: Field) -> "Corrected":
        zero, zeros = jnp.zeros_like(known), jnp.zeros((CORRECTED, *known.shape), known.dtype)
        return cls(known, zero + weight, Affine(zero, zero), Affine(zeros, zeros))


def correct_integral(
    known: Field,
    weight: Field,
    crossing: EventStep,
    stairs: Staircase,
    instant: PerState | None,
    diffuses: bool,
) -> Corrected:
    """For a method on the integral equation, whose operator may have an `instant` part."""
    kernel, x_before = crossing.kernel, crossing.x_before
    effects = stairs.effects(kernel, 1 + CORRECTED)
    known = known + weight * x_before + effects[0]
    # From this place on x is the step's own sample, and not the staircase's last piece.
    own_from = jnp.ones_like(stairs.u)
    if diffuses:
        # Diffusion is solved for with one weight in all cells, which events must leave as it is.
        known -= weight * stairs.x
    elif crossing.follows:
        weight = jnp.zeros_like(known)
    else:
        own_from = stairs.last_event
        weight = crossing.response(1 - own_from)
        known -= weight * stairs.x
        if instant is not None:
            known, weight = known - instant * x_before, weight + instant

    constant = x_before + stairs.mean_rise - stairs.x * (1 - own_from) - x_before / 2
    area = Affine(constant, jnp.broadcast_to(0.5 - own_from, constant.shape))
    # At each step, the rule's weight of this one sample, and of a rise that lasts from it on.
    lags, lasting = kernel.lags, jnp.stack(list(itertools.accumulate(kernel.lags)))
    sample = area
    if kernel.order is not None and not diffuses and instant is None:
        missing = effects - lasting * (stairs.x - x_before) - lags * area.at(stairs.x)
        in_step = stairs.departure + (0.5 - own_from) * effects[0]
        induced = _induced_area(crossing, stairs, missing.sum(axis=0) + in_step)
        sample = area._replace(constant=area.constant - induced)
    own = kernel.integral(leading(np.arange(2.0, 2 + CORRECTED), lags) - own_from)
    later = Affine(
        effects[1:] - own * stairs.x + lasting[1:] * x_before - lags[1:] * area.constant,
        own - lasting[1:] - lags[1:] * area.factor,
    )
    return Corrected(known + stairs.pulses, weight, sample, later)


def _induced_area(crossing: EventStep, stairs: Staircase, excess: Field) -> Field:
    """The area that x's samples have too much, because y leaves the event like a power b of time.

    Left in, it would limit the order to 1 + b; taken out, to 1 + 2 b. Uncorrected samples of y sum
    to y's integral, so their `excess` is the sum of the corrections, and x's is the Jacobian times
    that. In a window too strong for the step this linear view fails, and nothing is taken out.
    """
    end = jnp.ones_like(stairs.u)
    area = jax.jvp(lambda y: crossing.rates(end, y, stairs.settings), (stairs.after,), (excess,))[1]
    jump = jnp.abs(stairs.rises).sum(axis=0).max(axis=0)
    return jnp.where(jnp.abs(area) < jump / 4, area, 0)


def correct_derivative(
    known: Field, weight: Field, crossing: EventStep, stairs: Staircase
) -> Corrected:
    """For a method on the derivative, whose samples are the increments of y without its pulses.

    Each step's equation gets the residual that the staircase's own effect leaves in it. The last
    takes what is left of the missing area, since the residuals go on for ever.
    """
    lags, rise = crossing.kernel.lags, stairs.x - crossing.x_before
    increments = jnp.diff(stairs.effects(crossing.kernel, CORRECTED), axis=0, prepend=0)
    padding = [(0, 0)] * (increments.ndim - 1)
    derivatives = sum(
        lags[lag] * jnp.pad(increments, [(lag, 0), *padding])[:CORRECTED]
        for lag in range(CORRECTED)
    )
    residuals = derivatives / lags[0] - weight * rise
    rest = weight * (stairs.mean_rise - rise / 2) - residuals.sum(axis=0)
    later, nothing = jnp.concatenate([residuals[1:], rest[None]]), jnp.zeros_like(residuals)
    sample = Affine(-stairs.pulses, nothing[0])
    return Corrected(known + residuals[0] + stairs.pulses, weight, sample, Affine(later, nothing))
