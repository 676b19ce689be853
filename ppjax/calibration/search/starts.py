"""The search for the best optimum: many starts, led past local minima by growing windows.

A model that oscillates at the wrong period fits a long series worse than no oscillation does, so
most starts settle on a false optimum. The first part of the series has no such trap. Each start is
therefore fitted to an eighth of it, then a quarter and a half, before it meets the whole.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import optax
from scipy.stats import qmc

from ppjax.calibration.search.descent import NONE_HELD, ROUGH, Descent, Held, descend
from ppjax.calibration.search.objective import evaluate, failure_message
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points, Vector
from ppjax.engine.backend.batches import take
from ppjax.errors import ComputationError

_WINDOWS = (1 / 8, 1 / 4, 1 / 2)
# Damped so strongly that what a short window says little about stays where it started.
_descend_roughly = functools.partial(descend, iterations=5, damping=1e-2, tolerance=ROUGH)
_TRIAL_ITERATIONS, _FINALISTS = 8, 4
# In coordinates: a factor of e^1.5 in a rate, and about 0.2 in an order.
_SPREAD, _ORDER_SPREAD = 1.5, 0.15
_ADAM_STEPS = 4
_ADAM = optax.adam(0.15, b1=0.5)
_adam_update = jax.jit(_ADAM.update)


class Minimum(NamedTuple):
    point: Vector
    cost: float
    converged: bool
    # How many starts the search had, and how many of them could not be solved.
    starts: int
    failed: int


def spread_starts(problem: InverseProblem, count: int, seed: int) -> Points:
    """The model's values, the same with initial values read off the data, and a cloud around."""
    unknowns, data = problem.unknowns, problem.data
    low, high = unknowns.box
    informed = unknowns.initial.copy()
    seen: dict[int, list[float]] = {}
    for experiment in problem.experiments:
        first = experiment.observations[data.times[experiment.observations] == experiment.start]
        for name, slot in zip(problem.names, experiment.slots, strict=True):
            seen.setdefault(slot, []).extend(data.values[first[data.states[first] == name]])
    for slot, values in seen.items():
        if values and unknowns.lower[slot] < np.mean(values) < unknowns.upper[slot]:
            informed[slot] = np.mean(values)
    given, centre = unknowns.coordinates(np.array([unknowns.initial, informed]))
    units = qmc.Sobol(len(centre), rng=seed).random_base2(count.bit_length())[:count]
    reach = np.where(unknowns.in_operator, _ORDER_SPREAD, _SPREAD)
    reach = reach * np.linspace(0.3, 1, count)[:, None]
    bottom, top = np.maximum(centre - reach, low), np.minimum(centre + reach, high)
    cloud = bottom + units * (top - bottom)
    # Every other start covers the whole of a range that has two ends.
    boxed = np.isfinite(high - low) & (np.arange(count)[:, None] % 2 == 1) & ~unknowns.in_operator
    with np.errstate(invalid="ignore"):
        anywhere = unknowns.coordinates(unknowns.lower + units * (unknowns.upper - unknowns.lower))
    leading = [given] if np.array_equal(given, centre) else [given, centre]
    return np.concatenate([leading, np.where(boxed, anywhere, cloud)])[:count]


def search(
    problem: InverseProblem,
    points: Points,
    iterations: int,
    windows: bool = False,
    held: Held = NONE_HELD,
) -> Minimum:
    """The best optimum from these starts. Those whose solve fails are dropped and counted."""
    first = evaluate(problem, points)
    alive = take(first, np.flatnonzero(first.status == 0))
    if not len(alive.cost):
        raise ComputationError(
            f"all {len(points)} starts failed. At the first, {failure_message(first.status[0])}. "
            "Or set starting values closer to the data (--set)."
        )
    # The first start and the best also go straight to the whole series.
    candidates = alive.point[np.unique([0, alive.cost.argmin()])] if windows else alive.point
    if windows:
        candidates = np.concatenate([candidates, _grow_windows(problem, alive.point, held)])
    if len(candidates) > _FINALISTS:
        brief = min(iterations, _TRIAL_ITERATIONS)
        trials = descend(problem, candidates, held, iterations=brief, merge=True)
        candidates, iterations = rank_leaders(trials)[:_FINALISTS], iterations - brief
    last = descend(problem, candidates, held, iterations=iterations, merge=True)
    best = last.leader[last.local.cost.argmin()]
    found, failed = take(last.local, best), len(points) - len(alive.cost)
    return Minimum(found.point, float(found.cost), bool(last.converged[best]), len(points), failed)


def search_again(
    problem: InverseProblem, earlier: Minimum, points: Points, iterations: int
) -> Minimum:
    """Follow an `earlier` search up from other points. Its count of starts is the one reported."""
    found = search(problem, points, iterations)
    return found._replace(starts=earlier.starts, failed=earlier.failed)


def _grow_windows(problem: InverseProblem, points: Points, held: Held) -> Points:
    count, least = len(problem.noise.targets), 2 * points.shape[1] + len(problem.noise.groups)
    sizes = sorted({max(least, round(share * count)) for share in _WINDOWS})
    for size in (size for size in sizes if size < 0.8 * count):
        if size == sizes[0]:
            points = _adam(problem, points, held, size)
        points = rank_leaders(_descend_roughly(problem, points, held, window=size, merge=True))
        points = points[: max(_FINALISTS, (len(points) + 1) // 2)]
    return points


def _adam(problem: InverseProblem, points: Points, held: Held, window: int) -> Points:
    """Far from the data the Gauss-Newton model misleads, and Adam needs only the slope's sign."""
    best = now = evaluate(problem, points, window=window)
    state = _ADAM.init(points)
    for _ in range(_ADAM_STEPS):
        move, state = _adam_update(np.where(held, 0, now.gradient), state)
        trials = np.clip(now.point + np.asarray(move), *problem.unknowns.box)
        now = evaluate(problem, trials, window=window)
        better = now.cost < best.cost
        best.put(better, take(now, better))
    return best.point


def rank_leaders(descent: Descent) -> Points:
    """Each distinct point that was reached, best first."""
    own = take(descent.local, np.unique(descent.leader))
    return own.point[np.argsort(own.cost)[: np.isfinite(own.cost).sum()]]
