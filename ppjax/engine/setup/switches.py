"""Finding the places where a model's rates jump, in its traced program.

A switch is a comparison or a `floor` of something that changes, or a pulse. Each has a setting,
which the time loop carries and holds fixed between events, so that the rates are smooth there.
Each also has margins, which are positive for as long as its setting is right.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ppjax.engine.backend.jaxprs import evaluate, inlined, read, variables
from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes.events import Margin
from ppjax.engine.setup.cells import as_point, rates_at_point
from ppjax.model.model import Model, internals

# The sign of (first - second) where each holds.
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_PARTIAL = frozenset({"log", "log1p", "pow", "sqrt", "rsqrt"})

Settings = Float[Array, " switch"]


@dataclass(frozen=True, eq=False)
class SwitchedRates:
    """A model at one point, given as (t, states, past values, position), with its switches held."""

    model: Model
    traced: Any
    # Whether each switch depends on a state, by its equation's place in the program.
    places: dict[int, bool]

    @classmethod
    def of(cls, model: Model, dtype: str) -> "SwitchedRates | None":
        """None if nothing jumps."""
        inner, zero = internals(model), jnp.zeros((), dtype)
        definition = inner.definition
        position = {axis.name: zero for axis in definition.space.axes} if definition.space else {}
        y = jnp.zeros(len(model.states), dtype)
        state = (Rows.of(y), inner.by_delay(y, None))
        traced = inlined(functools.partial(rates_at_point, model), zero, *state, position)
        places = _switches(traced.jaxpr, len(jax.tree.leaves(state)))
        return cls(model, traced, places) if places or definition.pulses else None

    @property
    def layout(self) -> tuple[Margin, ...]:
        margins: list[Margin] = []
        setting = 0
        for place, on_state in self.places.items():
            equation = self.traced.jaxpr.eqns[place]
            for _ in range(math.prod(equation.outvars[0].aval.shape)):
                moves = (-1, 1) if equation.primitive is lax.floor_p else (0,)
                margins += [Margin(setting, move, on_state, False) for move in moves]
                setting += 1
        pulses = range(len(internals(self.model).definition.pulses))
        return (*margins, *(Margin(setting + pulse, 1, False, True) for pulse in pulses))

    def settings(self, *point: Any) -> Settings:
        """Those that are right at the start. A pulse's setting counts its times gone by."""
        found, t = self._run(point, None)[2], point[0]
        for at, every in self._pulse_times(t.dtype):
            gone = at < t if every is None else jnp.maximum(jnp.ceil((t - at) / every - 1e-9), 0)
            found.append(gone.astype(t.dtype)[None])
        return lax.stop_gradient(jnp.concatenate(found))

    def rates(self, settings: Settings, *point: Any) -> list[Array]:
        """A branch may be undefined past its switch, as a root is. The other one is then taken."""
        names = {equation.primitive.name for equation in self.traced.jaxpr.eqns}
        if names & _PARTIAL and any(self.places.values()):
            fixed = lax.stop_gradient(point)
            defined = jnp.isfinite(jnp.stack(self._run(fixed, settings)[0])).all()
            settings = jnp.where(defined, settings, self.settings(*fixed))
        return self._run(point, settings)[0]

    def margins(self, settings: Settings, *point: Any) -> Float[Array, " margin"]:
        found, t = self._run(point, settings)[1], point[0]
        times = self._pulse_times(t.dtype)
        for (at, every), gone in zip(times, settings[len(settings) - len(times) :], strict=True):
            wait = jnp.where(gone > 0, 1, at - t) if every is None else at + gone * every - t
            found.append(wait[None])
        return jnp.concatenate(found)

    def jumps(self, fired: Float[Array, " pulse"], *point: Any) -> list[Array]:
        """The change of each state by the pulses that `fired`, all from the states before them."""
        t, y, _, position = point
        inner = internals(self.model)
        scope = inner.scope(t, as_point(y), [], position)
        total = [jnp.zeros_like(array) for array in y.arrays]
        for pulse, fires in zip(inner.definition.pulses, fired, strict=True):
            changes = jax.tree.leaves(inner.evaluated(pulse.changes, as_point(y), scope))
            total = [a + jnp.where(fires > 0, b, 0) for a, b in zip(total, changes, strict=True)]
        return total

    def _pulse_times(self, dtype: Any) -> list[tuple[Array, Array | None]]:
        inner = internals(self.model)

        def value(formula: Any) -> Any:
            return None if formula is None else inner.constants([formula])[0].astype(dtype)

        return [(value(pulse.at), value(pulse.every)) for pulse in inner.definition.pulses]

    def _run(self, point: Any, settings: Settings | None) -> tuple[list[Array], ...]:
        """The rates, the margins, and the settings: those given, or else those that are right."""
        jaxpr, dtype = self.traced.jaxpr, point[0].dtype
        values = dict(zip(jaxpr.constvars, self.traced.consts, strict=True))
        values |= zip(jaxpr.invars, jax.tree.leaves(point), strict=True)
        margins, held, first = [], [], 0
        for place, equation in enumerate(jaxpr.eqns):
            evaluate(equation, values)
            if place not in self.places:
                continue
            (result,), name = equation.outvars, equation.primitive.name
            operands = [read(atom, values) for atom in equation.invars]
            setting = (operands[0] >= 0 if name == "abs" else values[result]).astype(dtype)
            if settings is not None:
                setting = settings[first : first + setting.size].reshape(setting.shape)
            first += setting.size
            if name == "floor":
                values[result] = setting.astype(result.aval.dtype)
                margin = jnp.stack([operands[0] - setting, setting + 1 - operands[0]], axis=-1)
            elif name == "abs":
                values[result] = margin = (2 * setting - 1).astype(result.aval.dtype) * operands[0]
            else:
                values[result] = setting > 0.5
                margin = (2 * setting - 1) * _COMPARISONS[name] * (operands[0] - operands[1])
            margins.append(margin.astype(dtype).ravel())
            held.append(setting.ravel())
        return [jnp.asarray(read(atom, values), dtype) for atom in jaxpr.outvars], margins, held


def _switches(jaxpr: Any, states: int) -> dict[int, bool]:
    """`abs` counts only on the way to another switch, where it may hide a short window."""
    changing, on_state = set(jaxpr.invars[: 1 + states]), set(jaxpr.invars[1 : 1 + states])
    for equation in jaxpr.eqns:
        for group in (changing, on_state):
            if group.intersection(variables(equation.invars)):
                group.update(equation.outvars)
    used, places = set(variables(jaxpr.outvars)), {}
    deciding: set[Any] = set()
    for place, equation in reversed(list(enumerate(jaxpr.eqns))):
        if not used.intersection(equation.outvars):
            continue
        name, reads, result = (
            equation.primitive.name,
            variables(equation.invars),
            equation.outvars[0],
        )
        used.update(reads)
        jumps = name in _COMPARISONS or name == "floor" or (name == "abs" and result in deciding)
        if jumps and result in changing and jnp.issubdtype(reads[0].aval.dtype, jnp.floating):
            places[place] = result in on_state
        if place in places or deciding.intersection(equation.outvars):
            deciding.update(reads)
    return dict(sorted(places.items()))
