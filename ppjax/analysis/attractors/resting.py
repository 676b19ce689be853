"""Which equilibrium each run is reaching, if any.

With memory the distance falls as a power of time, so no run ever arrives. A run counts if its
distance is shrinking, is small beside that to any other equilibrium, and either is within the
tolerance or extrapolates to nothing.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.analysis.attractors.motion import SHRINKS, Members, Motion
from ppjax.analysis.field.dependence import why_no_verdict
from ppjax.analysis.field.system import States, System, undelayed
from ppjax.analysis.spectra.linear import LinearEquation
from ppjax.analysis.spectra.rules import STABLE, UNSTABLE, classify
from ppjax.analysis.stability import stability
from ppjax.model.model import Model, internals

_NEARER = 3
# The next term of the power law leaves an extrapolation less than this share of the distance off.
_MISSED = 0.25
_SEARCHES, _STARTS, _ITERATIONS = 4, 64, 30
_SINGULAR = 1e10

Point = Float[np.ndarray, " state"]


class RestPoint(NamedTuple):
    y: Point
    stable: bool | None


class Arrivals(NamedTuple):
    points: list[RestPoint]
    # Each member's place among the points, or -1.
    reached: Int[np.ndarray, " member"]
    # Whether it lingers by a point that does not hold it.
    passing: Members


def without_pulses(model: Model) -> Model:
    inner = internals(model)
    return inner.replaced(definition=dataclasses.replace(inner.definition, pulses=()))


@np.errstate(all="ignore")
def find_arrivals(
    model: Model, runs: Motion, typical: Point, tolerance: float, noise: float
) -> Arrivals:
    """Match runs to the equilibria of `stability`, and to others that Newton's method finds."""
    system = System(without_pulses(model))
    has_verdicts = not internals(model).definition.pulses and why_no_verdict(system) is None
    points = [
        RestPoint(np.array(list(each.state.values())), each.stable if has_verdicts else None)
        for each in stability(system.model).equilibria
        if each.isolated
    ]
    for search in itertools.count():
        reached, passing = np.full(len(runs.final), -1), np.zeros(len(runs.final), bool)
        for place, point in enumerate(points):
            others = [other.y for other in points if other is not point]
            near, converging, there = _approach(runs, point, others, typical, tolerance, noise)
            held = near & converging
            if point.stable is False:
                held[held] = _holds_within_face(system, point.y, runs.final[held] != 0)
            reached[held | there] = place
            passing |= near
        left = np.flatnonzero((reached < 0) & ~passing)
        starts = runs.final[left[:: len(left) // _STARTS + 1]]
        known = len(points)
        for y in _roots(system, starts, typical) if search < _SEARCHES else ():
            if not any(np.allclose(y, point.y, 1e-6, 1e-9 * typical) for point in points):
                verdict = classify(_linear(system, y)).verdict[0] if has_verdicts else None
                points.append(RestPoint(y, {STABLE: True, UNSTABLE: False}.get(verdict)))  # type: ignore[arg-type]
        if len(points) == known:
            break
    return Arrivals(points, reached, passing & (reached < 0))


def _approach(
    runs: Motion,
    point: RestPoint,
    others: list[Point],
    typical: Point,
    tolerance: float,
    noise: float,
) -> tuple[Members, Members, Members]:
    """Whether each run is near the point, is closing in on it, and is there to within rounding."""
    scale = np.maximum(np.abs(point.y), typical)
    gaps = np.maximum(np.abs(runs.lows - point.y), np.abs(runs.highs - point.y))
    early, late = np.moveaxis(gaps / scale, 1, 0)
    distance = late.max(axis=1)
    apart = min((np.abs((y - point.y) / scale).max() for y in others), default=np.inf)
    # A state that has all but arrived has no trend left to extrapolate.
    missed = np.fmin(np.abs(runs.limit - point.y) / scale, late).max(axis=1)
    heading = missed <= _MISSED * np.abs((runs.final - point.y) / scale).max(axis=1)
    near = (_NEARER * distance < apart) & ((distance <= tolerance) | heading)
    exact = gaps[:, 1] <= noise * np.abs(point.y)
    if point.stable:
        converging = (distance < SHRINKS * early.max(axis=1)) | (distance <= noise)
    else:
        # A rare species may be growing unseen.
        converging = ((late < SHRINKS * early) | exact).all(axis=1)
    return near, converging, exact.all(axis=1)


def _holds_within_face(
    system: System, y: Point, present: Bool[np.ndarray, "member state"]
) -> Members:
    """A point that a species could invade still attracts the runs that lack that species."""
    holds, linear = np.zeros(len(present), bool), _linear(system, y)
    for face in np.unique(present, axis=0):
        if face.any() and not face.all():
            verdict = classify(linear.within(face)).verdict[0]
            holds[(present == face).all(axis=1)] = verdict != UNSTABLE
    return holds


def _linear(system: System, y: Point) -> LinearEquation:
    jacobian = system.evaluate(y[None], system.corners).jacobian
    return LinearEquation.of(system, jacobian, y[None], system.corners)


def _roots(system: System, y: States, typical: Point) -> States:
    """The simple roots that Newton's method reaches. Unlike the search's, they may be negative."""
    for _ in range(_ITERATIONS):
        rates, jacobian, _ = system.evaluate(y, np.empty((len(y), 0)))
        matrix = undelayed(jacobian, system.delayed) * typical / typical[:, None]
        usable = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(rates).all(axis=1)
        if usable.any():
            usable[usable] = np.linalg.cond(matrix[usable]) < _SINGULAR
        steps = np.linalg.solve(matrix[usable], (rates[usable] / typical)[..., None])[..., 0]
        y = y[usable] - steps * typical
        found = (np.abs(steps) <= 1e-12 * (1 + np.abs(y) / typical)).all(axis=1)
        if found.all():
            break
    return np.where(np.abs(y) < 1e-14 * typical, 0.0, y)[found]
