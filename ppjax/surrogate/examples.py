"""Examples to learn from: the engine's trajectories at points of the box."""

import math
from typing import NamedTuple, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ppjax.engine.backend.batches import join
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.plan import Plan
from ppjax.engine.setup.planning import state_size
from ppjax.engine.setup.settings import ToleranceSettings
from ppjax.engine.solve import solve_planned
from ppjax.engine.status import Status, is_usable
from ppjax.ensemble.design import make_design
from ppjax.ensemble.task import plan_at_corners
from ppjax.errors import ComputationError, InputError, located
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model, internals
from ppjax.surrogate.box import Box

MAX_OUTPUTS = 2**17
_DEFAULT_INTERVALS = 256
_WIDEST_BATCH, _NARROWEST_BATCH = 256, 32
# A batch narrows once it would step through, or keep, more numbers than these.
_BATCH_WORK, _BATCH_OUTPUTS = 2**25, 2**21
_MOST_REDRAWS = 10
_FEWEST_SUCCESSES = 100


class Simulator(eqx.Module):
    """The engine as a function of points of the cube. Its trajectories are flat."""

    model: Model
    output: Output
    plan: Plan = eqx.field(static=True)
    box: Box = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one trajectory: time, state, then space."""
        space = internals(self.model).definition.space_shape
        return (np.size(self.output.ts), len(self.model.states), *space)

    def __call__(
        self, points: Float[ArrayLike, "member name"]
    ) -> tuple[Float[Array, "member output"], Int[Array, " member"]]:
        def member(values: Array) -> tuple[Array, Array]:
            model = self.model.with_values(**dict(zip(self.box.names, values, strict=True)))
            solution = solve_planned(model, self.plan, self.output)
            return solution.ys.ravel(), solution.status

        return jax.vmap(member)(self.box.from_cube(points))


def make_simulator(
    model: Model,
    box: Box,
    times: Numbers | None,
    every: int | None,
    **settings: Unpack[ToleranceSettings],
) -> Simulator:
    """Check the box at its corners, and choose the time grid and the size of a batch."""
    plan = plan_at_corners(model, make_design(box.ranges, paired=False), settings)
    size, grid = state_size(model), plan.grid
    if times is None and every is None:
        intervals = min(_DEFAULT_INTERVALS, max(1, MAX_OUTPUTS // size - 1))
        every = math.ceil(grid.steps / intervals)
    with located(internals(model).source):
        output = plan_output(plan, times, every, size)
    ts = np.asarray(output.ts)
    if np.any(np.diff(ts) <= 0):
        raise InputError("times: must increase. Sort them and remove repeats.")
    if ts.size * size > MAX_OUTPUTS:
        raise InputError(
            f"{ts.size:,} times of {size:,} numbers pass a surrogate's limit of {MAX_OUTPUTS:,}. "
            "Keep fewer times with every (--every) or times (--times), or use fewer cells."
        )
    affordable = min(_BATCH_WORK / (plan.steps * size), _BATCH_OUTPUTS / (ts.size * size))
    batch = 2 ** int(math.log2(np.clip(affordable, _NARROWEST_BATCH, _WIDEST_BATCH)))
    return Simulator(model, output, plan, box, batch)


class Examples(NamedTuple):
    """The members that were tried, and the trajectories of those that can be learnt from."""

    tried: Float[np.ndarray, "tried name"]
    status: Int[np.ndarray, " tried"]
    ys: Float[np.ndarray, "member output"]

    @property
    def failed(self) -> Bool[np.ndarray, " tried"]:
        return np.asarray(~is_usable(self.status))

    @property
    def points(self) -> Float[np.ndarray, "member name"]:
        return self.tried[~self.failed]


_solve_points = eqx.filter_jit(Simulator.__call__)


def draw(simulator: Simulator, count: int, random: np.random.Generator) -> Examples:
    """Solve independent uniform points until `count` succeed, or ten times as many were tried."""
    parts, successes = list[Examples](), 0
    while successes < count and len(parts) * simulator.batch < _MOST_REDRAWS * count:
        batch = random.uniform(-1, 1, (simulator.batch, len(simulator.box.names)))
        ys, status = jax.device_get(_solve_points(simulator, batch))
        parts.append(Examples(batch, status, ys[is_usable(status)]))
        successes += len(parts[-1].ys)
    found = join(parts)
    if successes < min(count, _FEWEST_SUCCESSES):
        cause = Status(int(np.bincount(found.status[found.failed]).argmax())).message
        raise ComputationError(
            f"{found.failed.sum():,} of {len(found.tried):,} members of the box failed, which "
            f"leaves too few to learn from. Narrow the box. The commonest cause: {cause}."
        )
    return found
