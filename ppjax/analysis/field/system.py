"""A model as the analyses see it: rates and their derivatives at many points, as NumPy arrays.

One small program is compiled per model structure. Every search around it runs in NumPy, so a new
value, name or range compiles nothing.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, PyTreeDef

from ppjax.engine.backend.batches import Runner
from ppjax.engine.setup.planning import check_shapes
from ppjax.engine.setup.support import STABILITY, check_combination
from ppjax.errors import InputError, located, unknown
from ppjax.model.arrays import Named, assigned, split_name, whole_name
from ppjax.model.definition import Part
from ppjax.model.dependence import Dependence, dependence, dependence_at_values
from ppjax.model.formula import Formula
from ppjax.model.model import Allowance, Internals, Model, check_is_model, internals
from ppjax.model.ranges import check_ranges
from ppjax.model.start import known_start

States = Float[np.ndarray, "member state"]
# The values of the varied names, of which there are at most two.
Values = Float[np.ndarray, "member name"]
# Derivatives by the present states, then by the past values.
Jacobians = Float[np.ndarray, "member state state+delay"]
Lags = Float[np.ndarray, "member delay"]

_MOST_NAMES = 2
_SPAN_WITHOUT_END = 100.0
# Stands in for an absent species where the field is 0/0. Its sixth power is still a number.
_ALMOST_ZERO = 1e-50
# A delay that moves by more than this share, when the states move by that one, has a jump.
_JUMP, _NUDGE = 1e-3, 1e-7


class Derivatives(NamedTuple):
    rates: States
    jacobian: Jacobians
    # The rates' derivative by the first varied name.
    slope: States


class _Programs(NamedTuple):
    derivatives: Callable[..., Array]
    lags: Callable[..., Array]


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
        with located(internals(model).source):
            self.names = tuple(internals(model).check_names(ranges))
        self.size = len(model.states)
        self.delayed = [model.states.index(delay.state) for delay in self.definition.delays]
        self.corners = np.array(list(itertools.product(*ranges.values())), float)
        start, end = self.definition.start, self.definition.end
        self.span = (start, start + _SPAN_WITHOUT_END if end is None else end)
        self.time = start if at is None else at
        self.lengths = np.array([axis.length for axis in self.definition.axes])
        with located(internals(model).source):
            self._check()
        self.typical = _typical(model)

        scalars = tuple(name for name in model.parameters if _is_scalar(model.values[name]))
        others = {name: model.values[name] for name in model.parameters if name not in scalars}
        arrays, static = eqx.partition(others, eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        bare = internals(model).replaced(values={}, source=None, allowance=Allowance())
        in_arrays = tuple(None if name in scalars else name for name in self.names)
        self._programs = _programs(
            jax.tree.structure(bare),
            scalars,
            in_arrays if any(in_arrays) else (),
            structure,
            tuple(leaves),
        )
        chosen = [self.names.index(name) if name in self.names else -1 for name in scalars]
        numbers = np.array([[model.values[name] for name in scalars], chosen], float)
        with jax.enable_x64(True):
            self._constants = jax.device_put((numbers, arrays))
        # In one lane, since a tile takes less time than handing it to a thread.
        entries = self.size * (self.size + len(self.delayed))
        self._runner = Runner(int(np.clip(2**16 // entries, 1, 128)), lanes=1)

    @functools.cached_property
    def rate_dependence(self) -> Dependence:
        """A time or a place counts only where the model's numbers give it an effect."""
        found = dependence(self.model, self.definition.equations)
        return self._at_values(self.definition.equations) if found.time or found.place else found

    @functools.cached_property
    def lag_dependence(self) -> Dependence:
        """Of the delays that may vary, at the model's numbers."""
        lags = [delay.lag for delay in self.definition.whole_delays if delay.varies]
        return self._at_values(lags) if lags else dependence(self.model)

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
        points, known = self._points(y, values, past, t, position), self.size + len(self.delayed)
        table = self._table(points)
        if not (finite := np.isfinite(table)).all():
            undefined = ~finite.all(axis=(1, 2)) & (points[:, :known] == 0).any(axis=1)
            table[undefined] = self._limits(points[undefined], table[undefined])
        return Derivatives(table[..., 0], table[..., 1:-1], table[..., -1])

    def lags(self, y: States, values: Values) -> Lags:
        """With the states held at `y` for all the past."""
        return self._run(self._programs.lags, self._points(y, values), (len(self.delayed),))

    def frozen_lags(self, y: States | None, values: Values) -> Lags:
        """At equilibria, and NaN where one jumps there. Without `y`, any that varies is 1."""
        delays = self.definition.delays
        if y is None or not any(delay.varies for delay in delays):
            return self.quantities([1.0 if d.varies else d.lag for d in delays], values)
        lags, nudge = self.lags(y, values), _NUDGE / np.sqrt(1 + np.arange(self.size))
        for sign in (1, -1):
            beside = self.lags(np.where(y > 0, y * (1 + sign * nudge), _ALMOST_ZERO), values)
            lags[~np.isclose(beside, lags, rtol=_JUMP, atol=1e-12)] = np.nan
        return lags

    def quantities(
        self, formulas: Sequence[Formula | float], values: Values, **extra: ArrayLike
    ) -> Float[np.ndarray, "member formula"]:
        """Orders, delays and the like, in each member. `extra` may hold `t` and `order`."""
        own = {"t": self.time, **extra, **dict(zip(self.names, values.T, strict=True))}
        own = {k: v for k, v in own.items() if k in self.names or k not in self.model.values}

        @functools.cache
        def whole(formula: Formula) -> np.ndarray:
            used = {k: v for k, v in own.items() if formula.uses(k)}
            known = formula.concrete(with_varied(self.model, used))
            known = self._traced(formula, own, len(values)) if known is None else known
            return np.broadcast_to(known, (len(values), *formula.shape))

        columns = np.empty((len(values), len(formulas)))
        for column, each in zip(columns.T, formulas, strict=True):
            if isinstance(each, Formula):
                column[:] = whole(each) if each.place is None else whole(each.whole)[:, each.place]
            else:
                column[:] = each
        return columns

    def named(self, y: Float[np.ndarray, " state"]) -> dict[str, float]:
        return dict(zip(self.model.states, y.tolist(), strict=True))

    def _at_values(self, part: Part) -> Dependence:
        span = min(self.span[0], self.time), max(self.span[1], self.time)
        return dependence_at_values(self.model, part, varied=self.names, span=span)

    def _traced(self, formula: Formula, own: Named, count: int) -> np.ndarray:
        def one(member: dict[str, Array]) -> Array:
            model = internals(self.model).replaced(values=with_varied(self.model, member))
            scope = member | internals(model).time_scope(member["t"])
            return jnp.broadcast_to(jnp.asarray(formula(scope), float), formula.shape)

        with jax.enable_x64(True):
            members = {name: np.broadcast_to(value, count) for name, value in own.items()}
            return np.asarray(jax.jit(jax.vmap(one))(members))

    def _points(
        self,
        y: States,
        values: Values,
        past: np.ndarray | None = None,
        t: np.ndarray | None = None,
        position: np.ndarray | None = None,
    ) -> Float[np.ndarray, "member coordinate"]:
        known = self.size + len(self.delayed)
        points = np.zeros((len(y), known + _MOST_NAMES + 1 + len(self.lengths)))
        points[:, : self.size] = y
        points[:, self.size : known] = y[:, self.delayed] if past is None else past
        points[:, known : known + len(self.names)] = values
        points[:, known + _MOST_NAMES] = self.time if t is None else t
        points[:, known + _MOST_NAMES + 1 :] = self.lengths / 2 if position is None else position
        return points

    def _table(self, points: np.ndarray) -> np.ndarray:
        shape = (self.size, self.size + len(self.delayed) + 2)
        return self._run(self._programs.derivatives, points, shape)

    def _run(
        self, program: Callable[..., Array], points: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Each point's result, of this shape."""

        # A `TileProgram` sorts its arguments at every call, which would double the time of `hopf`.
        def run_tile(tile: np.ndarray, width: int) -> np.ndarray:
            full = tile.take(np.arange(width), axis=0, mode="clip")
            return np.asarray(program(full, *self._constants))[: len(tile)]

        with jax.enable_x64(True):
            return self._runner.run(run_tile, points) if len(points) else np.empty((0, *shape))

    def _limits(self, points: np.ndarray, table: np.ndarray) -> np.ndarray:
        owners = np.array([*range(self.size), *self.delayed])
        absent = points[:, : len(owners)] == 0
        # Unequal, so that a limit that depends on the direction is not taken on a symmetry.
        points[:, : len(owners)] += absent * _ALMOST_ZERO * np.sqrt(1 + owners)
        limits = self._table(points)
        # What is left of a term that vanishes with the absent species must not act as an equation.
        along_face = np.pad(~absent, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        dust = np.where(absent[:, : self.size, None] & along_face[:, None], 1e-12, 1e-18)
        return np.where(np.isfinite(table), table, np.where(np.abs(limits) < dust, 0.0, limits))

    def _check(self) -> None:
        model = self.model
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model.values)):
            raise InputError("the analyses need plain numbers. Call them outside jit and grad.")
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{self.names[0]} is varied twice. Keep one.")
        for name in self.names:
            if name in self.definition.places:
                raise InputError(
                    f"{name} is an initial value, and equilibria do not depend on it. "
                    "Vary a parameter."
                )
            if not (whole_name(name) in self.definition.shapes or _is_scalar(model.values[name])):
                raise InputError(f"{name} is no number, vector or matrix, so it cannot be varied.")
        check_shapes(model)
        check_combination(self.definition, STABILITY)
        for corner in self.corners:
            member = model.with_values(**dict(zip(self.names, corner, strict=True)))
            check_ranges(member, self.definition.end, 1000, with_start=False)


def undelayed(jacobian: Jacobians, delayed: Sequence[int]) -> Jacobians:
    """The square Jacobian, with each past value's column added to that of its state."""
    size = jacobian.shape[1]
    total = jacobian[..., :size].copy() if delayed else jacobian
    if list(delayed) == list(range(size)):
        return total + jacobian[..., size:]
    for column, state in enumerate(delayed, start=size):
        total[..., state] += jacobian[..., column]
    return total


def with_varied(model: Model, varied: Named) -> dict[str, PyTree]:
    """The model's values with these. A number for a whole vector or matrix sets every element."""
    shapes = internals(model).definition.shapes
    filled = {
        name: value[(..., *[None] * len(shapes[name]))] * np.ones(shapes[name])
        for name, value in varied.items()
        if name in shapes
    }
    return assigned(model.values, {**varied, **filled})


def chosen_states(model: Model, names: Iterable[str]) -> list[str]:
    """As ppjax spells them, with a vector's name standing for all of its elements."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if whole_name(name) not in internals(model).definition.places:
            raise unknown("state", name, model.states)
    return internals(model).elements(names)


def _is_scalar(value: object) -> bool:
    return getattr(value, "shape", None) == ()


def _typical(model: Model) -> Float[np.ndarray, " state"]:
    """The size of each state at the start, or 1 where that says nothing."""
    start = known_start(internals(model).definition, model.values)
    sizes = [
        np.abs(start[whole][(..., *place)] if place else start[whole]).mean()
        if whole in start
        else 1.0
        for whole, place in map(split_name, model.states)
    ]
    return np.array([size or 1.0 for size in sizes])


@functools.lru_cache(maxsize=64)
def _programs(
    skeleton: PyTreeDef,
    scalars: tuple[str, ...],
    in_arrays: tuple[str | None, ...],
    structure: PyTreeDef,
    leaves: tuple[Hashable, ...],
) -> _Programs:
    """`in_arrays` holds the varied names, with None for one that is among the `scalars`."""
    bare = jax.tree.unflatten(skeleton, [])
    definition = internals(bare).definition
    size = len(definition.states)
    known = size + len(definition.delays)
    axes = definition.axis_names

    def member(numbers: Array, arrays: PyTree, first: Array, second: Array) -> Internals:
        given, chosen = numbers
        own = jnp.where(chosen == 0, first, jnp.where(chosen == 1, second, given))
        others = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))
        model = internals(bare).replaced(values=others | dict(zip(scalars, own, strict=True)))
        varied = {name: x for name, x in zip(in_arrays, (first, second), strict=False) if name}
        return internals(internals(bare).replaced(values=with_varied(model, varied)))

    def derivatives(point: Array, numbers: Array, arrays: PyTree) -> Array:
        second, t, *position = point[known + 1 :]

        def rates(x: Array, first: Array) -> Array:
            place = dict(zip(axes, position, strict=True))
            return member(numbers, arrays, first, second).rate_vector(t, x[:size], x[size:], place)

        # Apart, since a parameter with an infinite derivative would put NaN in every column.
        x, first = point[:known], point[known]
        result, slope = jax.jvp(functools.partial(rates, x), (first,), (jnp.ones_like(first),))
        return jnp.column_stack([result, jax.jacfwd(rates)(x, first), slope])

    def lags(point: Array, numbers: Array, arrays: PyTree) -> Array:
        y, (first, second, t, *position) = point[:size], point[known:]
        model = member(numbers, arrays, first, second)
        past = model.by_delay(y, None)
        scope = model.scope(t, y, past, dict(zip(axes, position, strict=True)))
        pairs = zip(definition.whole_delays, past, strict=True)
        return jnp.hstack([jnp.broadcast_to(delay.lag(scope), x.shape) for delay, x in pairs])

    return _Programs(*(jax.jit(jax.vmap(f, (0, None, None))) for f in (derivatives, lags)))
