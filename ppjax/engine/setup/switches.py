"""A model's rates with their jumps held fixed.

A switch is a comparison or a `floor` of something that changes, or a pulse. Each has a setting,
which the time loop carries and holds fixed between events, so that the rates are smooth there.
Each also has margins, which are positive for as long as its setting is right.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Float, PyTree

from ppjax.engine.backend.cpu.quotient import evaluate_with_quotients
from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes.events import Margin
from ppjax.engine.setup.cells import as_point, rates_at_point
from ppjax.model.dependence import Source, warn_of_unlocated_jumps
from ppjax.model.flow import Flow
from ppjax.model.functions import Position
from ppjax.model.jaxprs import read, type_of
from ppjax.model.jumps import COMPARISONS
from ppjax.model.model import Model, internals

# Operations that are undefined on one side of some point.
_PARTIAL = {lax.log_p, lax.log1p_p, lax.pow_p, lax.sqrt_p, lax.rsqrt_p}

Settings = Float[Array, " switch"]


class _Evaluation(NamedTuple):
    rates: list[Array]
    # An array for each switch.
    margins: list[Array]
    settings: list[Array]


@dataclass(frozen=True, eq=False)
class SwitchedRates:
    """A model at one point, given as (t, states, past values, position), with its switches held."""

    model: Model
    flow: Flow
    switches: dict[Var, JaxprEqn]

    @classmethod
    def of(cls, model: Model, dtype: str) -> "SwitchedRates | None":
        """None if the model has no switch and no pulse. It warns of any other jump."""
        inner, zero = internals(model), jnp.zeros((), dtype)
        y = jnp.zeros(len(model.states), dtype)
        flow = Flow.of(
            functools.partial(rates_at_point, model),
            (frozenset({Source.TIME}), zero),
            (frozenset({Source.STATES}), Rows.of(y)),
            (frozenset({Source.PAST}), inner.by_delay(y, None)),
            (frozenset(), dict.fromkeys(inner.definition.axis_names, zero)),
        )
        warn_of_unlocated_jumps(model, flow)
        switches = flow.switches()
        return cls(model, flow, switches) if switches or inner.definition.pulses else None

    @property
    def layout(self) -> tuple[Margin, ...]:
        margins: list[Margin] = []
        setting = 0
        for result, equation in self.switches.items():
            moves = (-1, 1) if equation.primitive is lax.floor_p else (0,)
            for _ in range(type_of(result).size):
                margins += [
                    Margin(setting, move, self._is_on_state(result), False) for move in moves
                ]
                setting += 1
        pulses = range(len(internals(self.model).definition.pulses))
        return (*margins, *(Margin(setting + pulse, 1, False, True) for pulse in pulses))

    def settings(self, t: Array, *point: PyTree) -> Settings:
        """Those that are right at the start. A pulse's setting counts its times gone by."""
        found = self._evaluate(None, t, *point).settings
        for at, every in self._pulse_times(t.dtype):
            gone = at < t if every is None else jnp.maximum(jnp.ceil((t - at) / every - 1e-9), 0)
            found.append(gone.astype(t.dtype)[None])
        return lax.stop_gradient(jnp.concatenate(found))

    def rates(self, settings: Settings, *point: PyTree) -> list[Array]:
        """A branch may be undefined past its switch, as a root is. The other one is then taken."""
        is_partial = any(equation.primitive in _PARTIAL for equation in self.flow.equations)
        if is_partial and any(map(self._is_on_state, self.switches)):
            fixed = lax.stop_gradient(point)
            defined = jnp.isfinite(jnp.stack(self._evaluate(settings, *fixed).rates)).all()
            settings = jnp.where(defined, settings, self.settings(*fixed))
        return self._evaluate(settings, *point).rates

    def margins(self, settings: Settings, t: Array, *point: PyTree) -> Float[Array, " margin"]:
        found, times = self._evaluate(settings, t, *point).margins, self._pulse_times(t.dtype)
        for (at, every), gone in zip(times, settings[len(settings) - len(times) :], strict=True):
            wait = jnp.where(gone > 0, 1, at - t) if every is None else at + gone * every - t
            found.append(wait[None])
        return jnp.concatenate(found)

    def jumps(
        self,
        fired: Float[Array, " pulse"],
        t: Array,
        y: Rows,
        _: Sequence[Array],
        position: Position,
    ) -> list[Array]:
        """The change of each state by the pulses that `fired`, all from the states before them."""
        inner = internals(self.model)
        scope = inner.scope(t, as_point(y), [], position)
        total = [jnp.zeros_like(array) for array in y.arrays]
        for pulse, fires in zip(inner.definition.pulses, fired, strict=True):
            changes = jax.tree.leaves(inner.evaluated(pulse.changes, as_point(y), scope))
            total = [a + jnp.where(fires > 0, b, 0) for a, b in zip(total, changes, strict=True)]
        return total

    def _is_on_state(self, switch: Var) -> bool:
        return self.flow.sources[switch] != {Source.TIME}

    def _pulse_times(self, dtype: jnp.dtype) -> list[tuple[Array, Array | None]]:
        inner = internals(self.model)
        return [
            (
                inner.constants([pulse.at])[0].astype(dtype),
                inner.constants([pulse.every])[0].astype(dtype) if pulse.every else None,
            )
            for pulse in inner.definition.pulses
        ]

    def _evaluate(self, settings: Settings | None, t: Array, *point: PyTree) -> _Evaluation:
        """With the settings that are given, or else with those that are right."""
        flow, dtype = self.flow, t.dtype
        values = flow.constants | dict(zip(flow.inputs, jax.tree.leaves((t, point)), strict=True))
        margins, held, first = [], [], 0
        for equation in flow.equations:
            evaluate_with_quotients(equation, values)
            if self.switches.keys().isdisjoint(equation.outvars):
                continue
            (result,), primitive = equation.outvars, equation.primitive
            x, *other = (read(atom, values) for atom in equation.invars)
            setting = (x >= 0 if primitive is lax.abs_p else values[result]).astype(dtype)
            if settings is not None:
                setting = settings[first : first + setting.size].reshape(setting.shape)
            first += setting.size
            if primitive is lax.floor_p:
                values[result] = setting.astype(type_of(result).dtype)
                margin = jnp.stack([x - setting, setting + 1 - x], axis=-1)
            elif primitive is lax.abs_p:
                values[result] = margin = (2 * setting - 1).astype(type_of(result).dtype) * x
            else:
                values[result] = setting > 0.5
                margin = (2 * setting - 1) * COMPARISONS[primitive] * (x - other[0])
            margins.append(margin.astype(dtype).ravel())
            held.append(setting.ravel())
        rates = [jnp.asarray(read(atom, values), dtype) for atom in flow.outputs]
        return _Evaluation(rates, margins, held)
