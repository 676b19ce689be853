"""What a sweep computes for each member, and the compiled program for one tile of them."""

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ppjax.engine.reductions import MAXIMUM, MEAN, MINIMUM, Reduction, first_update
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.planning import make_plan, state_size
from ppjax.engine.setup.problem import Plan
from ppjax.engine.solve import execute
from ppjax.ensemble.design import Design, Paired, Values
from ppjax.errors import InputError, located, shorten
from ppjax.model.arguments import Numbers
from ppjax.model.formula import finite_number
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.syntax import NAME

SUMMARIES = {"min": MINIMUM, "max": MAXIMUM, "mean": MEAN}
_MOST_CORNER_NAMES = 8
_COMPILING = threading.Lock()

Results = dict[str, np.ndarray]


@dataclass(frozen=True)
class Run:
    """One solve of each member."""

    plan: Plan
    output: Output


@dataclass(frozen=True)
class Task:
    model: Model
    run: Run
    # The same at half the step, where an error estimate was asked for.
    halved: Run | None
    # The names of the plan's reductions.
    names: tuple[str, ...]
    keeps_trajectories: bool
    transient: float
    _compiled: set[Any] = dataclasses.field(default_factory=set, repr=False)

    @property
    def numbers_kept(self) -> int:
        """Of each member, roughly."""
        return state_size(self.model) * (len(self.names) + np.size(self.run.output.ts))

    @property
    def bytes_per_member(self) -> int:
        """On the device, with room for the compiler's copies."""
        plan, size = self.run.plan, state_size(self.model)
        past = len(plan.ladder.rates) if plan.ladder else plan.grid.steps
        delays = len(internals(self.model).definition.delays) * plan.delay_slots
        picks = self.run.output.picks
        stored = plan.schedule.steps if picks is None else picks.size
        chunk = plan.schedule.chunk if stored else plan.schedule.block
        carried = size * (len(plan.method.rules) * past + chunk + stored) + self.numbers_kept
        return (
            3 * np.dtype(plan.dtype).itemsize * (carried + delays * size // len(self.model.states))
        )

    def shapes(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        """The shape and type of each of one member's results."""
        plan, model = self.run.plan, self.model
        state = (len(model.states), *internals(model).definition.space_shape)
        shapes = {"final": state}
        with jax.enable_x64(plan.dtype == "float64"):
            for name, reduction in zip(self.names, plan.reductions, strict=True):
                shapes[name] = _reduced_shape(name, reduction, state, plan.dtype)
        if self.halved is not None:
            shapes["error"] = state
        if self.keeps_trajectories:
            shapes["trajectory"] = (np.size(self.run.output.ts) - 1, *state)
        flags = {"status": ((), np.int8), "negative": ((), bool)}
        return {name: (shape, plan.dtype) for name, shape in shapes.items()} | flags

    def compute(self, values: Values, width: int) -> Results:
        """The results of up to `width` members, members first. Safe to call from any thread."""
        count = len(next(iter(values.values())))
        padded = {name: np.pad(v, (0, width - count), mode="edge") for name, v in values.items()}
        with jax.enable_x64(self.run.plan.dtype == "float64"):
            results = self._solve(self.run, padded, count)
            if self.halved is not None:
                finer = self._solve(self.halved, padded, count)
                changes = [np.abs(results[name] - finer[name]) for name in ("final", *SUMMARIES)]
                # Twice the change bounds the error of any method of order 1 or more.
                results["error"] = 2 * np.max(changes, axis=0)
        return results

    def _solve(self, run: Run, values: Values, count: int) -> Results:
        arguments = (self.model, run.plan, run.output, values)
        with _COMPILING:
            # Threads that start together would each trace and compile the program.
            if run.plan not in self._compiled:
                tile_program.lower(*arguments).compile()  # type: ignore[attr-defined]
                self._compiled.add(run.plan)
        ys, status, negative, reduced = jax.device_get(tile_program(*arguments))
        results = {"final": ys[:, -1], **dict(zip(self.names, reduced, strict=True))}
        results |= {"status": np.asarray(status, np.int8), "negative": negative}
        if self.keeps_trajectories and run is self.run:
            results["trajectory"] = ys[:, :-1]
        return {name: np.asarray(array)[:count] for name, array in results.items()}


@functools.lru_cache(maxsize=64)
def _reduced_shape(name: str, reduction: Reduction, state: Any, dtype: str) -> tuple[int, ...]:
    def once(t: Array, y: Array) -> Array:
        first, after = first_update(reduction, t, y)
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, first):
            raise InputError(f"reductions: the update of {name} must keep the shapes of its start.")
        return jnp.asarray(reduction.finish(after))

    return jax.eval_shape(once, *(jax.ShapeDtypeStruct(s, dtype) for s in ((), state))).shape


@eqx.filter_jit
def tile_program(
    model: Model, plan: Plan, output: Output, values: Mapping[str, Numbers]
) -> tuple[Array, Array, Array, tuple[Array, ...]]:
    def member(own: Mapping[str, Array]) -> tuple[Array, Array, Array, tuple[Array, ...]]:
        solution, reduced = execute(model.with_values(**own), plan, output)
        return solution.ys, solution.status, solution.negative, reduced

    return jax.vmap(member)(jax.tree.map(jnp.asarray, values))


def make_task(
    model: Model,
    design: Design,
    *,
    transient: float | None = None,
    times: Numbers | None = None,
    every: int | None = None,
    reductions: Mapping[str, Reduction] | None = None,
    check: bool = False,
    **settings: Any,
) -> Task:
    """Check a sweep, at the corners of its design too. `settings` are those of `make_plan`."""
    plan = plan_at_corners(model, design, settings)
    grid = plan.grid
    with located("transient"):
        span = grid.end - grid.start
        length = span / 2 if transient is None else finite_number(transient)
        if not 0 <= length <= span:
            raise InputError(f"must be a length of time from 0 to the run's {span:g}.")
    for name, reduction in (reductions or {}).items():
        if (
            not isinstance(reduction, Reduction)
            or not NAME.fullmatch(str(name))
            or name in SUMMARIES
        ):
            raise InputError(
                f"reductions: {shorten(name)} must be a Reduction, under a plain name of its own."
            )
    everything = SUMMARIES | dict(reductions or {})
    kept = np.empty(0)
    if times is not None or every is not None:
        kept = np.asarray(plan_output(grid, plan.schedule, times, every, state_size(model)).ts)

    def run(plan: Plan, kept: np.ndarray) -> Run:
        first = math.ceil(length / plan.grid.step - 1e-9)
        plan = dataclasses.replace(plan, reductions=(*everything.values(),), first_reduced=first)
        ts = np.append(kept, grid.end)
        return Run(plan, plan_output(plan.grid, plan.schedule, ts, None, state_size(model)))

    halved = None
    if check:
        halved = run(plan_at_corners(model, design, settings | {"step": grid.step / 2}), kept[:0])
    return Task(model, run(plan, kept), halved, tuple(everything), bool(kept.size), length)


def plan_at_corners(model: Model, design: Design, settings: Mapping[str, Any]) -> Plan:
    """Refuse ranges that leave the operator's, and make room for the longest delay.

    A member inside the box that is worse than every corner gets a status instead.
    """
    check_is_model(model)
    with located(internals(model).source):
        internals(model).check_names(design.axes)
    definition = internals(model).definition
    lags = [delay.lag for delay in definition.delays]
    formulas = [*definition.orders, *definition.diffusion, *lags, definition.fractal]
    used = {name for formula in formulas if formula for name in formula.names}
    first = {name: values[0] for name, values in design.members(0, 1).items()}
    critical = [name for name in first if name in used][:_MOST_CORNER_NAMES]
    if isinstance(design, Paired):
        # A list's corners need not be members: take each name's extreme members instead.
        places = [int(f(design.axes[name])) for name in critical for f in (np.argmin, np.argmax)]
        corners = [{k: v[0] for k, v in design.members(at, at + 1).items()} for at in places or [0]]
    else:
        box = itertools.product(*((design.axes[k].min(), design.axes[k].max()) for k in critical))
        corners = [first | dict(zip(critical, corner, strict=True)) for corner in box]
    plans = [make_plan(model.with_values(**corner), **settings) for corner in corners]
    return max(plans, key=lambda plan: plan.delay_slots)
