"""What a sweep computes for each member, and the compiled program for one tile of them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped

from ppjax.engine.backend.batches import TileProgram
from ppjax.engine.control.doubts import execute_and_check, later_rows
from ppjax.engine.control.exponents import BATCHES, estimated, tangent_program
from ppjax.engine.control.halving import divide_step, error_by_halving
from ppjax.engine.control.refine import WATCHED_PROBES, Refined, with_probes
from ppjax.engine.execute import Run, execute_tangents, untimed
from ppjax.engine.history.modes import mode_count
from ppjax.engine.reductions import MAXIMUM, MEAN, MINIMUM, Reduction, first_update
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.plan import Plan, Program
from ppjax.engine.setup.planning import checked_transient, make_plan, state_size
from ppjax.engine.setup.settings import Settings
from ppjax.engine.setup.support import HALVING, check_combination
from ppjax.engine.status import has_result
from ppjax.ensemble.design import (
    MAX_MEMBERS,
    REPLICATE,
    Design,
    Paired,
    Replicated,
    Values,
    member_count,
    unreplicated,
)
from ppjax.errors import InputError, located, shorten
from ppjax.model.arguments import Numbers
from ppjax.model.arrays import whole_name
from ppjax.model.chance import as_replicate, seeded
from ppjax.model.definition import Definition
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.syntax import NAME, Call, Chain, walk

SUMMARIES = {"min": MINIMUM, "max": MAXIMUM, "mean": MEAN}
_MOST_CORNER_NAMES = 8
_STEPS_OF_A_SEARCH = 2**14

Results = dict[str, Shaped[np.ndarray, "member *shape"]]
Shapes = dict[str, jax.ShapeDtypeStruct]


@dataclass(frozen=True)
class Task:
    model: Model
    plan: Plan
    # The kept times, and then the end.
    output: Output
    # The names of the plan's reductions.
    names: tuple[str, ...]
    # The same at half the step, where an error estimate was asked for.
    halved: "Task | None" = None
    # The program for the largest Lyapunov exponent, where that was asked for.
    tangents: Program | None = None
    # How many replicates each member's results are pooled over, if they are.
    pooled: int | None = None

    @property
    def keeps_trajectories(self) -> bool:
        return np.size(self.output.ts) > 1

    @property
    def typical_steps(self) -> int:
        """The steps of all one member's runs together."""
        return self.plan.steps if self.plan.tolerance is None else _STEPS_OF_A_SEARCH

    @property
    def numbers_kept(self) -> int:
        """Roughly how many numbers each member's results hold."""
        shapes, size = self.shapes(), state_size(self.model)
        return sum(max(size, shapes[k].size) for k in self.names) + size * np.size(self.output.ts)

    @property
    def bytes_per_member(self) -> int:
        """What a member takes on the device, with room for the compiler's copies."""
        program, size = self.plan.program(self.typical_steps), state_size(self.model)
        schedule = program.schedule
        past = program.modes * (1 + program.has_feedback) or self.plan.has_memory * schedule.steps
        definition = internals(self.model).definition
        for_averages = mode_count(program.average_ladder)
        delays = sum(
            for_averages if d.gamma_shape else program.delay_slots for d in definition.delays
        )
        stored = self._solved_output.slots(schedule)
        stretch = schedule.stretch if stored or program.method.graded else schedule.block
        carried = size * (len(program.method.rules) * past + stretch + stored) + self.numbers_kept
        numbers = carried + delays * size // len(self.model.states)
        # Newton's method has a matrix for each member, and a model that has one may too.
        if program.method.is_implicit or _computes_matrices(definition):
            numbers += size * len(self.model.states)
        return 3 * np.dtype(program.dtype).itemsize * numbers

    @functools.cached_property
    def _solved_output(self) -> Output:
        return self.output if self.plan.tolerance is None else with_probes(self.plan, self.output)

    def shapes(self) -> Shapes:
        """The shape and type of each of one member's results."""
        plan, model = self.plan, self.model
        state = (len(model.states), *internals(model).definition.space_shape)
        shapes = {"final": state}
        with jax.enable_x64(plan.dtype == "float64"):
            for name, reduction in zip(self.names, plan.reductions, strict=True):
                shapes[name] = _reduced_shape(name, reduction, state, plan.dtype)
        if self.halved is not None:
            shapes["error"] = state
        if self.tangents is not None:
            shapes |= {"lyapunov": (), "lyapunov_error": ()}
        flags = {"status": "int8", "negative": "bool"}
        if plan.tolerance is not None:
            shapes |= {"error": state[:1], "step": (), "agrees_until": ()}
            flags["stiff"] = "bool"
        if self.keeps_trajectories:
            shapes["trajectory"] = (np.size(self.output.ts) - 1, *state)
        return {
            name: jax.ShapeDtypeStruct(shapes.get(name, ()), flags.get(name, plan.dtype))
            for name in (*shapes, *flags)
        }

    def attempt(self, values: Values, width: int, steps: int, stiff: bool) -> Run:
        """One run of up to `width` members, members first. Safe to call from any thread."""
        plan = self.plan
        rows = WATCHED_PROBES if plan.tolerance else later_rows(np.size(self.output.ts))
        arguments = (plan.program(steps, stiff), plan.extent(steps), self._solved_output, rows)
        return self._run(values, width, execute_and_check, *arguments)

    def _run(self, values: Values, width: int, *arguments: object) -> PyTree:
        in_space, x64 = bool(internals(self.model).definition.space), self.plan.dtype == "float64"
        model = untimed(self.model)
        return _tile_program(values, width, model, *arguments, in_space=in_space, x64=x64)

    def compute(self, values: Values, width: int) -> Results:
        """The results of up to `width` members at a fixed step."""
        run = self.attempt(values, width, self.plan.steps, stiff=False)
        results = self._named(run)
        if self.halved is not None:
            finer = self.halved.compute(values, width)
            errors = [error_by_halving(results[k], finer[k]) for k in ("final", *SUMMARIES)]
            results["error"] = np.abs(errors).max(axis=0)
        if self.tangents is not None:
            arguments = (self.tangents, self.plan.extent(), 1, BATCHES)
            growth, status = self._run(values, width, execute_tangents, *arguments)
            failed = ~(has_result(status) & has_result(run.status))
            for name, found in zip(("lyapunov", "lyapunov_error"), estimated(growth), strict=True):
                results[name] = np.where(failed, np.nan, found[:, 0])
        return results

    def refined_results(self, refined: Refined) -> Results:
        """The results of members that were solved to a tolerance."""
        accuracy = refined._asdict()
        return self._named(accuracy.pop("run")) | accuracy

    def _named(self, run: PyTree) -> Results:
        results = {
            "final": run.ys[:, -1],
            **dict(zip(self.names, run.reduced, strict=True)),
        }
        results |= {"status": run.status.astype(np.int8), "negative": run.undershoot > 0}
        return results | ({"trajectory": run.ys[:, :-1]} if self.keeps_trajectories else {})


@functools.lru_cache(maxsize=64)
def _reduced_shape(
    name: str, reduction: Reduction, state: tuple[int, ...], dtype: str
) -> tuple[int, ...]:
    def once(t: Array, y: Array) -> Array:
        first, after = first_update(reduction, t, y)
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, first):
            raise InputError(f"reductions: the update of {name} must keep the shapes of its start.")
        return jnp.asarray(reduction.finish(after))

    return jax.eval_shape(once, *(jax.ShapeDtypeStruct(s, dtype) for s in ((), state))).shape


def _computes_matrices(definition: Definition) -> bool:
    if callable(definition.equations):
        return any(len(shape) == 2 for _, shape in definition.arrays)
    trees = [f.tree for f in definition.equations if f.tree and not f.place]
    trees += definition.equations[0].terms.values()
    return bool(definition.arrays) and any(
        isinstance(node, Chain | Call) and any(getattr(x, "rank", 0) == 2 for x in node.operands)
        for tree in trees
        for node in walk(tree)
    )


def each_in_tile(
    values: Values, model: Model, function: Callable[..., PyTree], *arguments: object
) -> PyTree:
    """What a sweep runs on a device: `function(member, *arguments)` for each member's model."""

    def one(own: dict[str, Array]) -> PyTree:
        replicate = as_replicate(model, own.pop(REPLICATE)) if REPLICATE in own else model
        return function(internals(replicate).as_member(own), *arguments)

    return jax.vmap(one)(jax.tree.map(jnp.asarray, values))


_tile_program = TileProgram(each_in_tile)


def make_task(
    model: Model,
    design: Design,
    *,
    transient: float | None = None,
    times: Numbers | None = None,
    every: int | None = None,
    reductions: Mapping[str, Reduction] | None = None,
    check: bool = False,
    seed: int = 0,
    pool: bool = False,
    lyapunov: bool = False,
    **settings: Unpack[Settings],
) -> Task:
    """Check a sweep, at the corners of its design too."""
    plan = plan_at_corners(model, unreplicated(design), settings)
    _check_chance(model, design, pool, check)
    # An array that is committed to a device would draw every tile there.
    model, grid = jax.device_get(seeded(model, seed)), plan.grid
    length = checked_transient(grid, transient)
    for name, reduction in (reductions or {}).items():
        is_named = NAME.fullmatch(str(name)) and name not in SUMMARIES
        if not (isinstance(reduction, Reduction) and is_named):
            raise InputError(
                f"reductions: {shorten(name)} must be a Reduction, under a plain name of its own."
            )
    everything = SUMMARIES | dict(reductions or {})
    kept, size = np.empty(0), state_size(model)
    if times is not None or every is not None:
        kept = np.asarray(plan_output(plan, times, every, size).ts)

    plan = dataclasses.replace(plan, reductions=(*everything.values(),), transient=length)
    halved = None
    if check and plan.tolerance is None:
        with located(internals(model).source):
            finer = divide_step(model, plan)
        halved = Task(model, finer, plan_output(finer, [grid.end], None, size), (*everything,))
    return Task(
        model=model,
        plan=plan,
        output=plan_output(plan, np.append(kept, grid.end), None, size),
        names=tuple(everything),
        halved=halved,
        tangents=tangent_program(model, plan, 1) if lyapunov else None,
        pooled=design.count if pool and isinstance(design, Replicated) else None,
    )


def _check_chance(model: Model, design: Design, pool: bool, check: bool) -> None:
    definition = internals(model).definition
    if isinstance(design, Replicated) and not definition.is_random:
        raise InputError(
            "replicates: nothing in this model is random, so they would all be the same. "
            "Add [process_noise], or random(1) in an initial value."
        )
    if not pool and member_count(design) > MAX_MEMBERS:
        raise InputError(
            f"replicates: {member_count(design):,} runs pass the limit of {MAX_MEMBERS:,} that are "
            "kept. Keep only their statistics, with pool (--pool)."
        )
    if pool and not isinstance(design, Replicated):
        raise InputError("pool: there is nothing to pool. Give replicates (--replicates N) too.")
    if check:
        with located("check"):
            check_combination(definition, HALVING)


def plan_at_corners(model: Model, design: Design, settings: Mapping[str, Any]) -> Plan:
    """Refuse ranges that leave the operator's, and make the room that any corner needs.

    A member inside the box that is worse than every corner gets a status instead.
    """
    check_is_model(model)
    with located(internals(model).source):
        internals(model).check_names(design.axes)
    definition = internals(model).definition
    formulas = [*definition.orders, *definition.diffusion, definition.fractal]
    formulas += definition.tempering or ()
    formulas += [f for delay in definition.whole_delays for f in (delay.lag, delay.gamma_shape)]
    used = {name for formula in formulas if formula for name in formula.names}
    first = {name: values[0] for name, values in design.members(0, 1).items()}
    critical = [name for name in first if whole_name(name) in used][:_MOST_CORNER_NAMES]
    if isinstance(design, Paired):
        # A list's corners need not be members: take each name's extreme members instead.
        columns = [design.axes[name] for name in critical]
        if definition.operator_terms:
            # The widest span of orders decides on a feedback.
            columns += [a - b for a, b in itertools.combinations(columns, 2)]
        places = [int(f(column)) for column in columns for f in (np.argmin, np.argmax)]
        corners = [{k: v[0] for k, v in design.members(at, at + 1).items()} for at in places or [0]]
    else:
        box = itertools.product(*((design.axes[k].min(), design.axes[k].max()) for k in critical))
        corners = [first | dict(zip(critical, corner, strict=True)) for corner in box]
    changing = set(map(whole_name, design.axes))
    plans = [make_plan(model.with_values(**at), changing=changing, **settings) for at in corners]
    return dataclasses.replace(
        max(plans, key=lambda plan: plan.longest_delay or 0.0),
        has_feedback=any(plan.has_feedback for plan in plans),
        largest_shape=max(plans, key=lambda plan: plan.largest_shape or 0.0).largest_shape,
    )
