"""Process noise, for any operator y = y0 + K * f, read as Ito's integral equation

    y(t) = y0 + K * f + integral of K(t - s) g(s) dW(s).

Over each step g keeps its value at the step's start. Earlier steps see K's mean over the step, so
their noise is one more sample, g dW / h, for the memory. On the step itself K is singular, and its
integral against dW is drawn exactly, together with dW: K's mean gives one share of it, and a second
normal number times K's spread about that mean gives the rest.

This is the hybrid scheme of Bennedsen, Lunde and Pakkanen (2017); without memory it is
Euler-Maruyama in g. If K begins as s^(b-1), means converge at order min(b, 1), and paths at
min(b, 1) - 1/2 or better.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.cpu.fusion import apart, one_loop, one_short_loop
from ppjax.engine.backend.members import widened
from ppjax.engine.backend.rows import Packed, Row, Rows
from ppjax.engine.history.near import AnyNear, NearKernel
from ppjax.engine.parts.part import Ahead, ClosedStep, OpenStep, Part, Recent
from ppjax.engine.schemes.grid import Clock
from ppjax.engine.schemes.methods import LinearPart
from ppjax.model import draws

# The stream of g dW / h.
NOISE = "noise"


class Shocks(NamedTuple):
    """Normal numbers of variance 1 / h, for each state that has noise."""

    # dW / h.
    white: Rows
    # For the kernel's spread. None without memory.
    singular: Rows | None


class Noise(Part):
    """Its state is g at the step's start, from where Ito's integral takes it."""

    # g of the `states`, from the time, the states and the past values.
    factors: Closure
    first_factors: Rows
    key: draws.Words
    inverse_root_step: Float[Array, " #member"]
    kernel: AnyNear
    states: tuple[int, ...] = eqx.field(static=True)
    unrolls: ClassVar[bool] = True

    @staticmethod
    def as_rows(factors: Sequence[Array], y: Rows) -> Rows:
        """Packed states give their factors as one array, however few those are."""
        return Rows.of(factors[0]) if isinstance(y, Packed) else Rows(factors)

    def start(self, recent: Recent, clock: Clock) -> tuple[Recent, Rows]:
        factors = jax.tree.map(lambda g: widened(g, len(recent.status)), self.first_factors)
        return recent.with_stream(NOISE, ()), factors

    def draw(self, numbers: Int[Array, " step"]) -> Shocks:
        """They depend on the key, the step's number and the state's, and on nothing else."""
        steps = numbers.astype(jnp.uint32)[:, None, None]
        counter = (steps, jnp.array(self.states, jnp.uint32)[:, None])
        dtype = self.inverse_root_step.dtype
        white, singular = self._normals(*one_short_loop(draws.uniforms)(self.key, counter, dtype))
        return Shocks(Rows.of(white, 1), None if singular is None else Rows.of(singular, 1))

    @one_loop
    def _normals(self, *uniforms: Array) -> tuple[Array, Array | None]:
        white, singular = (x * self.inverse_root_step for x in draws.normals(*uniforms))
        return (apart(white), None) if self.kernel.is_constant else (white, singular)

    def pose(self, factors: Rows, step: OpenStep, ahead: Ahead) -> tuple[OpenStep, Rows]:
        kernel = self.kernel.now(step.clock.step, step.moment.order)
        forcing, sample = self._forcing(kernel, factors, ahead.by_step, step)
        sums = (LinearPart(known + forcing, weight) for known, weight in step.equation.sums)
        return step.with_equation(sums=tuple(sums)), sample

    @one_loop
    def _forcing(
        self, kernel: NearKernel, factors: Rows, shocks: Shocks, step: OpenStep
    ) -> tuple[Rows, Rows]:
        """What the noise of the block so far adds to the state, and the step's own sample."""
        like = step.recent.states[0]
        sample = self._of_all_states(factors * shocks.white, like)
        total = Rows.of(kernel.lags[0]) * sample
        for lag, older in enumerate(step.newer, start=1):
            total += Rows.of(kernel.lags[lag]) * older[NOISE]
        if shocks.singular is not None and kernel.spread is not None:
            total += Rows.of(kernel.spread) * self._of_all_states(factors * shocks.singular, like)
        return total, sample

    def absorb(self, sample: Rows, step: OpenStep, closed: ClosedStep) -> tuple[ClosedStep, Rows]:
        y = closed.y
        factors = self.factors.on_members(y[0].shape[-1], step.moment.t, y, closed.past_values)
        return closed.with_sample(NOISE, sample), self.as_rows(factors, y)

    def _of_all_states(self, rows: Rows, like: Rows) -> Rows:
        """With zero for each state that has no noise."""
        if len(rows) == len(like):
            return rows
        if isinstance(like, Packed):
            return Rows.of(jnp.zeros_like(like.array).at[np.array(self.states)].set(rows.stacked()))
        given: dict[int, Row] = dict(zip(self.states, rows, strict=True))
        return Rows(given.get(state, jnp.zeros_like(row)) for state, row in enumerate(like))
