"""A model as the analyses see it: rates and their derivatives at many points, as NumPy arrays.

One small program is compiled per model structure. Every search around it runs in NumPy, so a new
value, name or range compiles nothing.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ppjax.engine.setup.planning import check_shapes
from ppjax.engine.setup.support import check_combination
from ppjax.errors import InputError, located
from ppjax.model.formula import Formula
from ppjax.model.model import Allowance, Model, check_is_model, internals
from ppjax.model.ranges import check_ranges

States = Float[np.ndarray, "member state"]
# The values of the varied names, of which there are at most two.
Values = Float[np.ndarray, "member name"]
# Derivatives by the present states, then by the past values.
Jacobians = Float[np.ndarray, "member state state+delay"]

_MOST_NAMES = 2
_SPAN_WITHOUT_END = 100.0
# Stands in for an absent species where the field is 0/0. Its sixth power is still a number.
_ALMOST_ZERO = 1e-50


class Derivatives(NamedTuple):
    rates: States
    jacobian: Jacobians
    # The rates' derivative by the first varied name.
    slope: States


class System:
    """`ranges` holds the names that vary. Time is held `at` a value, and position at the centre."""

    def __init__(
        self,
        model: Model,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        at: float | None = None,
    ) -> None:
        check_is_model(model)
        ranges = ranges or {}
        self.model, self.definition = model, internals(model).definition
        self.names = tuple(ranges)
        self.size = len(model.states)
        self.delayed = [model.states.index(delay.state) for delay in self.definition.delays]
        self.corners = np.array(list(itertools.product(*ranges.values())), float)
        start, end = self.definition.start, self.definition.end
        self.span = (start, start + _SPAN_WITHOUT_END if end is None else end)
        self.time = start if at is None else at
        space = self.definition.space
        self.lengths = np.array([axis.length for axis in space.axes] if space else [])
        with located(internals(model).source):
            self._check()
        self.typical = _typical(model)

        scalars = tuple(name for name in model.parameters if _is_scalar(model.values[name]))
        others = {name: model.values[name] for name in model.parameters if name not in scalars}
        arrays, static = eqx.partition(others, eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        bare = internals(model).replaced(values={}, source=None, allowance=Allowance())
        self._program = _program(jax.tree.structure(bare), scalars, structure, tuple(leaves))
        chosen = [self.names.index(name) if name in self.names else -1 for name in scalars]
        numbers = np.array([[model.values[name] for name in scalars], chosen], float)
        with jax.enable_x64(True):
            self._constants = jax.device_put((numbers, arrays))
        self._width = int(np.clip(2**16 // (self.size * (self.size + len(self.delayed))), 4, 128))

    def evaluate(
        self,
        y: States,
        values: Values,
        *,
        past: Float[np.ndarray, "member delay"] | None = None,
        t: Float[np.ndarray, " member"] | None = None,
        position: Float[np.ndarray, "member axis"] | None = None,
    ) -> Derivatives:
        """The rates and their derivatives. Where an absent species makes them 0/0, their limits."""
        count, known = len(y), self.size + len(self.delayed)
        points = np.zeros((count, known + _MOST_NAMES + 1 + len(self.lengths)))
        points[:, : self.size] = y
        points[:, self.size : known] = y[:, self.delayed] if past is None else past
        points[:, known : known + len(self.names)] = values
        points[:, known + _MOST_NAMES] = self.time if t is None else t
        points[:, known + _MOST_NAMES + 1 :] = self.lengths / 2 if position is None else position
        table = self._run(points)
        undefined = ~np.isfinite(table).all(axis=(1, 2)) & (points[:, :known] == 0).any(axis=1)
        if undefined.any():
            table[undefined] = self._limits(points[undefined], table[undefined])
        return Derivatives(table[..., 0], table[..., 1:-1], table[..., -1])

    def quantities(
        self, formulas: Sequence[Formula], values: Values, **extra: Any
    ) -> Float[np.ndarray, "member formula"]:
        """Orders, delays and the like, in each member. `extra` may hold `t` and `order`."""
        own = {"t": self.time, **extra, **dict(zip(self.names, values.T, strict=True))}
        own = {k: v for k, v in own.items() if k in self.names or k not in self.model.values}
        columns = np.empty((len(values), len(formulas)))
        for column, formula in zip(columns.T, formulas, strict=True):
            known = formula.concrete(self.model.values | own)
            column[:] = self._traced(formula, own, len(values)) if known is None else known
        return columns

    def named(self, y: Float[np.ndarray, " state"]) -> dict[str, float]:
        return dict(zip(self.model.states, y.tolist(), strict=True))

    def _traced(self, formula: Formula, own: Mapping[str, Any], count: int) -> np.ndarray:
        def one(member: dict[str, Array]) -> Array:
            return jnp.asarray(
                formula(internals(self.model).time_scope(member["t"]) | member), float
            )

        with jax.enable_x64(True):
            members = {name: np.broadcast_to(value, count) for name, value in own.items()}
            return np.asarray(jax.jit(jax.vmap(one))(members))

    def _run(self, points: np.ndarray) -> np.ndarray:
        count, width = len(points), self._width
        table = np.empty((count, self.size, self.size + len(self.delayed) + 2))
        with jax.enable_x64(True):
            for first in range(0, count, width):
                tile = points.take(np.arange(first, first + width), axis=0, mode="clip")
                result = np.asarray(self._program(*self._constants, tile))
                table[first : first + width] = result[: count - first]
        return table

    def _limits(self, points: np.ndarray, table: np.ndarray) -> np.ndarray:
        owners = np.array([*range(self.size), *self.delayed])
        absent = points[:, : len(owners)] == 0
        # Unequal, so that a limit that depends on the direction is not taken on a symmetry.
        points[:, : len(owners)] += absent * _ALMOST_ZERO * np.sqrt(1 + owners)
        limits = self._run(points)
        # What is left of a term that vanishes with the absent species must not act as an equation.
        along_face = np.pad(~absent, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        dust = np.where(absent[:, : self.size, None] & along_face[:, None], 1e-12, 1e-18)
        return np.where(np.isfinite(table), table, np.where(np.abs(limits) < dust, 0.0, limits))

    def _check(self) -> None:
        model = self.model
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model.values)):
            raise InputError("the analyses need plain numbers. Call them outside jit and grad.")
        internals(model).check_names(self.names)
        for name in self.names:
            if name in model.states:
                raise InputError(
                    f"{name} is an initial value, and equilibria do not depend on it. "
                    "Vary a parameter."
                )
            if not _is_scalar(model.values[name]):
                raise InputError(f"{name} is not a single number, so it cannot be varied.")
        check_shapes(model)
        check_combination(self.definition)
        if self.definition.pulses:
            raise InputError(
                "pulses: the analyses are of the equations alone, and would ignore them. "
                "Remove them to analyse the time between pulses, or use sweep."
            )
        for corner in self.corners:
            member = model.with_values(**dict(zip(self.names, corner, strict=True)))
            check_ranges(member, self.definition.end, 1000, with_start=False)


def undelayed(jacobian: Jacobians, delayed: Sequence[int]) -> Jacobians:
    """The square Jacobian, with each past value's column added to that of its state."""
    size = jacobian.shape[1]
    total = jacobian[..., :size].copy() if delayed else jacobian
    for column, state in enumerate(delayed, start=size):
        total[..., state] += jacobian[..., column]
    return total


def _is_scalar(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def _typical(model: Model) -> Float[np.ndarray, " state"]:
    """The size of each state at the start, or 1 where that says nothing."""
    space = internals(model).definition.space
    scope = model.values | (space.mesh if space else {})
    for state, formula in zip(model.states, internals(model).definition.initial, strict=True):
        if state not in scope and formula is not None:
            value = formula.concrete(scope)
            scope[state] = 1.0 if value is None else value
    return np.array([np.abs(scope[state]).mean() or 1.0 for state in model.states])


@functools.lru_cache(maxsize=64)
def _program(
    skeleton: Any, scalars: tuple[str, ...], structure: Any, leaves: tuple[Any, ...]
) -> Callable[..., Array]:
    bare = jax.tree.unflatten(skeleton, [])
    definition = internals(bare).definition
    size = len(definition.states)
    known = size + len(definition.delays)
    axes = [axis.name for axis in definition.space.axes] if definition.space else []

    def member(numbers: Array, arrays: Any, point: Array) -> Array:
        second, t, *position = point[known + 1 :]
        others = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))

        def rates(x: Array, first: Array) -> Array:
            given, chosen = numbers
            own = jnp.where(chosen == 0, first, jnp.where(chosen == 1, second, given))
            model = internals(bare).replaced(values=others | dict(zip(scalars, own, strict=True)))
            place = dict(zip(axes, position, strict=True))
            return internals(model).rate_vector(t, x[:size], x[size:], place)

        # Apart, since a parameter with an infinite derivative would put NaN in every column.
        x, first = point[:known], point[known]
        result, slope = jax.jvp(functools.partial(rates, x), (first,), (jnp.ones_like(first),))
        return jnp.column_stack([result, jax.jacfwd(rates)(x, first), slope])

    return jax.jit(jax.vmap(member, (None, None, 0)))
