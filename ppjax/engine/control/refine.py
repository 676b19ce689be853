"""Meeting a tolerance: running each member again, at more steps, until its search ends."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ppjax.engine.backend.batches import take
from ppjax.engine.backend.members import broadcasting
from ppjax.engine.control.divergence import PROBES, share_of_run
from ppjax.engine.control.doubts import execute_and_check, later_rows
from ppjax.engine.control.estimate import Sample
from ppjax.engine.control.search import (
    Track,
    choose_next_run,
    record_run,
    select,
    step_counts,
    stiff_is_best,
)
from ppjax.engine.execute import Run
from ppjax.engine.setup.output import Output
from ppjax.engine.setup.plan import Plan
from ppjax.engine.status import Status, has_result
from ppjax.model.model import Model

# Traced, every run has room for the longest, and that includes the stored past of its delays.
MOST_TRACED_STEPS_WITH_DELAYS = 2**17
WATCHED_PROBES = later_rows(len(PROBES))


class Refined(NamedTuple):
    """Each member's best run, with the search's status in it."""

    run: Run
    error: Float[Array, "*member state"]
    step: Float[Array, "*member"]
    stiff: Bool[Array, "*member"]
    agrees_until: Float[Array, "*member"]


class MemberGroup(NamedTuple):
    """Members that take the same run."""

    steps: int
    stiff: bool
    members: Int[np.ndarray, " member"]


# For each batch, its runs, with members first.
Attempts = Callable[[Sequence[MemberGroup]], Iterable[Run]]


def with_probes(plan: Plan, output: Output) -> Output:
    """The times at which runs are compared, and then those of `output`."""
    xp = jnp if isinstance(output.ts, jax.Array) else np
    elapsed = xp.concatenate([PROBES * plan.grid.span, output.elapsed])
    width = plan.stencil
    return Output(plan.grid.start + elapsed, elapsed, None, output.in_range, width, ordered=False)


def refine(plan: Plan, count: int, width: int, lanes: int, attempts: Attempts) -> Refined:
    """Of `count` members, in NumPy. Batches have up to `width`, and run `lanes` at a time."""
    tracks: tuple[Track, ...] = ()
    best: list[Run] = []
    steps, stiff = np.full(count, step_counts(plan)[0]), np.zeros(count, bool)
    while batches := _next_batches(steps, stiff, width, lanes):
        for (taken, is_stiff, members), run in zip(batches, attempts(batches), strict=True):
            sample = Sample.of(plan, run, np)
            if not tracks:
                shapes = jax.tree.map(
                    lambda x: np.empty((count, *x.shape[1:]), x.dtype), (sample, run)
                )
                tracks = tuple(Track.blank(shapes[0], np) for _ in plan.methods)
                best = [jax.tree.map(np.zeros_like, shapes[1]) for _ in plan.methods]
            before = take(tracks[is_stiff], members)
            with np.errstate(all="ignore"):
                after = record_run(plan, is_stiff, before, sample, run.status, np)
            _assign(tracks[is_stiff], members, after)
            is_best = np.asarray(after.best.steps) == taken
            _assign(best[is_stiff], members[is_best], take(run, is_best))
        steps, stiff = map(np.asarray, choose_next_run(plan, tracks, np))
    return _conclude(plan, tracks, best, np)


def _assign(whole: PyTree, places: np.ndarray, part: PyTree) -> None:
    for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[places] = values


def _next_batches(
    steps: np.ndarray, stiff: np.ndarray, width: int, lanes: int
) -> list[MemberGroup]:
    """Every full tile. Others wait for members still on shorter runs, or for a free lane."""
    batches = [
        MemberGroup(count, bool(is_stiff), members[first : first + width])
        for count, is_stiff in np.unique(np.stack([steps, stiff], 1)[steps > 0], axis=0).tolist()
        for members in [np.flatnonzero((steps == count) & (stiff == is_stiff))]
        for first in range(0, len(members), width)
    ]
    full = [batch for batch in batches if len(batch.members) == width]
    partial = [batch for batch in batches if len(batch.members) < width]
    # The longest first, so that the lanes finish together.
    return sorted(full + partial[: -len(full) % lanes if full else lanes], key=lambda b: -b.steps)


@broadcasting
def refine_traced(model: Model, plan: Plan, output: Output) -> Refined:
    """Of one member, under any of JAX's transformations. `output` has the probes.

    The search is not differentiated. The run that it chose is repeated, and that one is.
    """
    assert plan.tolerance is not None
    if plan.longest_delay is not None and not plan.tolerance.limit_given:
        most = min(plan.tolerance.max_steps, MOST_TRACED_STEPS_WITH_DELAYS)
        plan = dataclasses.replace(
            plan, tolerance=dataclasses.replace(plan.tolerance, max_steps=most)
        )
    return _refine_traced(model, plan, output)


@eqx.filter_jit
def _refine_traced(model: Model, plan: Plan, output: Output) -> Refined:
    most, kinds = int(step_counts(plan)[-1]), (False, True)[: len(plan.methods)]

    def each_method(inputs: tuple[Model, Output], steps: Array, stiff: Array) -> list[Run]:
        """A method that is not wanted takes no steps."""
        model, output = inputs
        extents = [plan.extent(jnp.where(stiff == kind, steps, 0)) for kind in kinds]
        programs = [plan.program(most, kind, tight=True) for kind in kinds]
        pairs = zip(programs, extents, strict=True)
        return [execute_and_check(model, *pair, output, WATCHED_PROBES) for pair in pairs]

    arrays, rest = eqx.partition((model, output), eqx.is_array)
    fixed = eqx.combine(lax.stop_gradient(arrays), rest)

    def attempt(tracks: tuple[Track, ...]) -> tuple[Track, ...]:
        steps, stiff = choose_next_run(plan, tracks, jnp)
        # A Python model may close over numbers that are being differentiated.
        results = lax.stop_gradient(each_method(fixed, steps, stiff))
        updated = []
        for kind, track, run in zip(kinds, tracks, results, strict=True):
            sample = Sample.of(plan, run, jnp)
            after = record_run(plan, kind, track, sample, run.status, jnp)
            updated.append(select(stiff == kind, after, track, jnp))
        return tuple(updated)

    nothing = (jnp.int32(0), jnp.bool_(False))
    shapes = jax.eval_shape(lambda: Sample.of(plan, each_method(fixed, *nothing)[0], jnp))
    tracks = tuple(Track.blank(shapes, jnp) for _ in kinds)
    tracks = lax.while_loop(
        lambda tracks: choose_next_run(plan, tracks, jnp)[0] > 0, attempt, tracks
    )
    stiff = stiff_is_best(tracks)
    steps = jnp.where(stiff, tracks[-1].best.steps, tracks[0].best.steps)
    runs = each_method((model, output), steps, stiff)
    return _conclude(plan, tracks, runs, jnp)


def _conclude(plan: Plan, tracks: tuple[Track, ...], runs: list[Run], xp: ModuleType) -> Refined:
    """`runs` are the best of each track."""
    stiff = stiff_is_best(tracks)
    run = select(stiff, runs[-1], runs[0], xp)
    track, dtype = select(stiff, tracks[-1], tracks[0], xp), run.ys.dtype
    # The best run's method may have been cut short by the other's verdict.
    status = xp.where(track.status == int(Status.NOT_COMPUTED), tracks[0].status, track.status)
    status = xp.where(has_result(run.status), status, run.status)
    failed = ~has_result(run.status)[..., None]
    error = xp.where(failed, np.nan, track.best.error)
    undershoot = xp.where(run.undershoot > 2 * xp.max(track.best.error, axis=-1), run.undershoot, 0)
    ys = run.ys[(slice(None),) * run.status.ndim + (slice(len(PROBES), None),)]
    share = share_of_run(xp.maximum(track.best.agreeing, 0), xp)
    until = xp.where(share == 1, plan.grid.end, plan.grid.start + share * plan.grid.span)
    return Refined(
        run._replace(ys=ys, status=status.astype(np.int32), undershoot=undershoot),
        error.astype(dtype),
        (plan.grid.span / track.best.steps).astype(dtype),
        stiff,
        until.astype(dtype),
    )
