"""A fitted kernel as tangents must see it, for a Lyapunov exponent to come out negative.

A kernel that fades exponentially is fitted on rates down to 0, with a small error that does not
fade. A disturbance that has died away below that error would seem to last. So for tangents

    K(t) = lasting + exp(-rate t) R(t),

and only R is fitted. Its modes are the ladder's, each faster by the member's own `rate`, and take
in the rule's polynomials exactly. No exponent below -rate can then be seen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial, legendre

from ppjax.engine.backend.cpu.product import leading, shared_product
from ppjax.engine.backend.rows import Rows
from ppjax.engine.history.fitted import Levels, product_by_level
from ppjax.engine.history.inversion import FittedLadder, real_form
from ppjax.engine.history.memory import PerState, Samples, State
from ppjax.engine.history.modes import Modes, decayed, times
from ppjax.engine.history.rules import HELD, Rule
from ppjax.engine.kernels.transform import Transform

# In factors of e a step. No method follows a decay as fast as this.
_FASTEST = 5.0


class Faded(NamedTuple):
    modes: Modes
    total: State


class Fading(eqx.Module):
    """For the full steps only: tangents begin after a graded start."""

    # Both count time in steps.
    rate: PerState
    lasting: PerState
    # What a step's samples add to the modes, newest first, and then what its noise adds.
    intake: Float[Array, "sample mode #state *space #member"]
    # In the model's own time: an exponent that is no higher is only an upper bound.
    floor: Float[Array, " #member"]
    rule: Rule = eqx.field(static=True)
    ladder: FittedLadder = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        kernel: Transform,
        rate: PerState,
        lasting: PerState,
        is_slowest: Array | bool,
        levels: Levels,
        rule: Rule,
    ) -> "Fading":
        """Where the rate `is_slowest`, the true equation has no faster decay to show either."""
        levels, ladder, step = levels.full_step(), levels.ladder, levels.steps[0]
        is_bound = ~(is_slowest & (rate * step <= _FASTEST))
        rate = jnp.minimum(rate, _FASTEST / step)

        def rest(s: Array) -> Array:
            s = s - rate.astype(s.dtype)
            return kernel(s) - lasting.astype(s.dtype) / s

        nodes, widths = legendre.leggauss(40)
        ages, weights = (1 - nodes) / 2, levels.weights(rest)[0]
        shapes = [Polynomial(shape)(1 - ages) * widths / 2 for shape in rule.shapes + HELD.shapes]
        decay = real_form(np.exp(-np.outer(ladder.rates, ages)))
        fade = jnp.exp(-leading(ages, rate[None]) * rate * step)[None]
        intake = [times(ladder, weights, product_by_level(decay * x, fade)[0]) for x in shapes]
        floor = jnp.where(is_bound, -rate, -jnp.inf).max()
        return cls(rate * step, lasting * step, jnp.stack(intake), floor, rule, ladder)

    def empty(self, like: Rows) -> Faded:
        nothing = jnp.zeros_like(like.stacked())
        return Faded(jnp.zeros((self.intake.shape[1], *nothing.shape), nothing.dtype), nothing)

    def far(self, past: Faded, ages: Float[np.ndarray, " age"]) -> Samples:
        """What the finished blocks contribute, so many steps after the last of them."""
        decay = real_form(np.exp(-np.outer(self.ladder.rates.conj(), ages))).T
        fade = jnp.exp(-leading(ages, past.modes) * self.rate)
        return past.total + fade * shared_product(decay, past.modes)

    def outlook(self, past: Faded) -> Samples:
        """A fair measure of the past's size. The modes are none: they are large, and cancel."""
        return self.far(past, 2.0 ** np.arange(self.ladder.steps.bit_length()))

    def write(self, past: Faded, samples: Sequence[Rows], noise: Sequence[Rows]) -> Faded:
        (modes, total), older, fade = past, self.rule.older, jnp.exp(-self.rate)
        for step in range(len(samples) - older):
            own = [*samples[step : step + older + 1][::-1], *noise[step : step + 1]]
            modes = fade * decayed(self.ladder, 1, modes, jnp.zeros_like(modes))
            for place, (sample, mean) in enumerate(zip(own, [*self.rule.means, 1], strict=False)):
                modes += self.intake[place] * sample.stacked()
                total += mean * self.lasting * sample.stacked()
        return Faded(modes, total)
