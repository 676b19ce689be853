"""Process noise: D^b y = f + g dW/dt, read as Ito's integral equation

    y(t) = y0 + I^b f + integral of K(t - s) g(s) dW(s),    K(s) = s^(b-1) / Gamma(b).

Over each step g keeps its value at the step's start. Earlier steps see K's mean over the step, so
their noise is one more sample, g dW / h, for the memory. On the step itself K is singular, and its
integral against dW is drawn exactly, together with dW: it has the variance

    h^(2b-1) / ((2b - 1) Gamma(b)^2),

of which the mean of K accounts for the share (2b - 1) / b^2. A second normal number gives the
rest. This is the hybrid scheme of Bennedsen, Lunde and Pakkanen (2017); at b = 1 it is
Euler-Maruyama in g. Means converge at order min(b, 1), and paths at min(b, 1) - 1/2 or better.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.engine.backend.closure import Closure
from ppjax.engine.backend.cpu.fusion import apart, one_loop, one_short_loop
from ppjax.engine.backend.rows import Packed, Row, Rows
from ppjax.engine.history.memory import PerState
from ppjax.engine.history.rules import HELD
from ppjax.engine.history.tables import near_weights
from ppjax.engine.schemes.operators import Time, power
from ppjax.model import draws


class Shocks(NamedTuple):
    """For each state that has noise, and each step of a block."""

    # dW / h.
    white: Rows
    # What the step's own integral has beyond the mean of K times dW. None without memory.
    singular: Rows | None


class Noise(eqx.Module):
    # g of the `states`, from the time, the states and the past values.
    factors: Closure
    key: draws.Words
    inverse_root_step: Float[Array, " #member"]
    # The integrals of K over the latest steps, newest first.
    lags: Float[Array, "lag #state #member"]
    singular_size: PerState | None
    states: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def build(
        cls,
        factors: Closure,
        states: tuple[int, ...],
        origin: draws.Origin | None,
        order: PerState | None,
        step: Float[Array, ""],
        block: int,
    ) -> "Noise":
        key, inverse_root = draws.stream(origin, draws.NOISE), 1 / jnp.sqrt(step)
        if order is None:
            return cls(factors, key, inverse_root, jnp.broadcast_to(step, (block, 1)), None, states)
        lags = power(step, order) * near_weights(HELD, block, order)
        # A state without noise may have a low order. The sign keeps this smooth through order 1.
        excess = (1 - order) / jnp.sqrt(jnp.where(order > 0.5, 2 * order - 1, 1))
        return cls(factors, key, inverse_root, lags, lags[0] * inverse_root * excess, states)

    def factors_at(self, t: Time, y: Rows, delayed: Sequence[Row]) -> Rows:
        return self.as_rows(self.factors.on_members(y[0].shape[-1], t, y, delayed), y)

    @staticmethod
    def as_rows(factors: Sequence[Array], y: Rows) -> Rows:
        """Packed states give their factors as one array, however few those are."""
        return Rows.of(factors[0]) if isinstance(y, Packed) else Rows(factors)

    def shocks(self, numbers: Int[Array, " step"]) -> Shocks:
        """They depend on the key, the step's number and the state's, and on nothing else."""
        steps = numbers.astype(jnp.uint32)[:, None, None]
        counter = (steps, jnp.array(self.states, jnp.uint32)[:, None])
        uniforms = one_short_loop(draws.uniforms)(self.key, counter, self.lags.dtype)
        return Shocks(*(x if x is None else Rows.of(x, 1) for x in self._scaled(*uniforms)))  # type: ignore[arg-type]

    @one_loop
    def _scaled(self, *uniforms: Array) -> tuple[Array, Array | None]:
        first, second = draws.normals(*uniforms)
        white = first * self.inverse_root_step
        if self.singular_size is None:
            return apart(white), None
        sizes = self.singular_size
        sizes = sizes[np.array(self.states)] if len(sizes) > len(self.states) else sizes
        white, singular = jnp.broadcast_arrays(white, second * sizes)
        return white, singular

    @one_loop
    def forcing(
        self, factors: Rows, shocks: Shocks, earlier: Sequence[Rows], like: Rows
    ) -> tuple[Rows, Rows]:
        """What the block's noise adds to a step's state, and the step's sample g dW / h.

        `earlier` are the samples of the block so far, newest first.
        """
        sample = self._of_all_states(factors * shocks.white, like)
        total = Rows.of(self.lags[0]) * sample
        for lag, older in enumerate(earlier, start=1):
            total += Rows.of(self.lags[lag]) * older
        if shocks.singular is not None:
            total += self._of_all_states(factors * shocks.singular, like)
        return total, sample

    def _of_all_states(self, rows: Rows, like: Rows) -> Rows:
        if len(rows) == len(like):
            return rows
        if isinstance(like, Packed):
            return Rows.of(jnp.zeros_like(like.array).at[np.array(self.states)].set(rows.stacked()))
        given: dict[int, Row] = dict(zip(self.states, rows, strict=True))
        return Rows(given.get(state, jnp.zeros_like(row)) for state, row in enumerate(like))
