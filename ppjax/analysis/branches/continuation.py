"""Following a branch of equilibria by arclength, so that folds are no obstacle.

A point's coordinates are the logarithms of the states that are present, and the varied value.
A branch therefore keeps to its face, and approaches an exchange with a smaller one without ever
jumping onto it. The corrector is Moore-Penrose, as in MATCONT (Dhooge et al., 2003).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ppjax.analysis.equilibria.newton import gauss_newton, scaled_equations
from ppjax.analysis.field.system import States, System, Values

Places = Float[np.ndarray, "member state+1"]
Place = Float[np.ndarray, " state+1"]

# The varied range is this long, in units of a factor e in a state.
RANGE_LENGTH = 4.0
_LONGEST_STEP, _LONGEST_IN_VALUE, _SHORTEST_STEP = 0.25, 0.1, 1e-9
# Below this a step may turn as it likes: the branch has a corner.
_CORNER_STEP = 1e-6
_STRAIGHT_ENOUGH = 0.98
# Where the value moves less than this per unit of length, a state is heading for 0 or infinity.
_STALLED = 1e-8
_MOST_STEPS = 5000
_ON_THE_BRANCH = 1e-3


@dataclass(frozen=True)
class Range:
    """The varied values, spread evenly or, over many decades, geometrically."""

    low: float
    high: float

    @property
    def geometric(self) -> bool:
        return 0 < 50 * self.low < self.high

    @property
    def _unit(self) -> float:
        width = np.log(self.high / self.low) if self.geometric else self.high - self.low
        return width / RANGE_LENGTH

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        if self.geometric:
            return np.log(np.maximum(value / self.low, 1e-300)) / self._unit
        return (value - self.low) / self._unit

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        offset = coordinate * self._unit
        inside = self.low * np.exp(offset) if self.geometric else self.low + offset
        return np.where(coordinate >= RANGE_LENGTH, self.high, inside)

    def stretch(self, value: np.ndarray) -> np.ndarray:
        return self._unit * (value if self.geometric else np.ones_like(value))


class Curve(NamedTuple):
    y: States
    values: Values

    def places(self, span: Range) -> Places:
        return np.hstack([np.log(np.where(self.y > 0, self.y, 1)), span.coordinate(self.values)])

    def passes(self, span: Range, point: "Curve") -> bool:
        if ((self.y[0] > 0) != (point.y[0] > 0)).any():
            return False
        return _distance(self.places(span), point.places(span)[0]) < _ON_THE_BRANCH


def trace(system: System, span: Range, seed: Curve) -> tuple[Curve, bool]:
    """The branch through `seed`, both ways, and whether it was followed to its ends."""
    tangent = _tangent(system, span, seed)
    tangent *= np.copysign(1, tangent[-1])
    ahead, ending = _walk(system, span, seed, tangent)
    behind, other = ([], "closed") if ending == "closed" else _walk(system, span, seed, -tangent)
    points = [*behind[::-1], seed, *ahead]
    return Curve(*map(np.concatenate, zip(*points, strict=True))), "lost" not in (ending, other)


def midpoints(
    system: System, span: Range, left: Curve, right: Curve
) -> tuple[Curve, Bool[np.ndarray, " member"]]:
    """A point of the branch between each pair, and whether it was found."""
    first, second = left.places(span), right.places(span)
    middle, length = (first + second) / 2, np.linalg.norm(second - first, axis=1)
    y, values = np.sqrt(left.y * right.y), span.value(middle[:, -1:])
    # A short chord is closer to the branch than Newton would come where two branches cross.
    long = length > 1e-6
    found = np.ones(len(y), bool)
    y[long], values[long], found[long] = gauss_newton(
        system, y[long], values[long], stretch=span.stretch, iterations=12
    )
    curve = Curve(y, values.clip(span.low, span.high))
    return curve, found & (np.linalg.norm(curve.places(span) - middle, axis=1) <= length)


def _walk(system: System, span: Range, seed: Curve, tangent: Place) -> tuple[list[Curve], str]:
    """The points in one direction, and the ending: "ended", "closed" or "lost"."""
    points: list[Curve] = []
    origin = place = seed.places(span)[0]
    outset, present = tangent, seed.y > 0
    step, stalled = _LONGEST_IN_VALUE / 4, 0
    for _ in range(_MOST_STEPS):
        speed = abs(tangent[-1]) + 1e-300
        room = (RANGE_LENGTH - place[-1] if tangent[-1] > 0 else place[-1]) / speed
        if room < _SHORTEST_STEP or stalled >= 2:
            return points, "ended"
        if step < _SHORTEST_STEP:
            return points, "lost"
        step = min(step, _LONGEST_STEP, _LONGEST_IN_VALUE / speed, room)
        guess = place + step * tangent
        if step == room:
            guess[-1] = RANGE_LENGTH * (tangent[-1] > 0)
        y, values, found = gauss_newton(
            system,
            np.exp(guess[:-1]) * present,
            span.value(guess[None, -1:]),
            stretch=None if step == room else span.stretch,
            iterations=7,
        )
        point = Curve(y, values)
        if found[0] and ((y > 0) != present).any():
            return points, "ended"
        reached = point.places(span)[0]
        if not (found[0] and span.low <= values[0, 0] <= span.high):
            step /= 2
            continue
        turned = _tangent(system, span, point, tangent)
        strayed = np.linalg.norm(reached - guess) / step
        smooth = turned @ tangent > _STRAIGHT_ENOUGH and strayed < 0.2
        if not (smooth or step < _CORNER_STEP and strayed < 10):
            step /= 2
            continue
        returned = _distance(np.stack([place, reached]), origin) < 0.03 * step
        if len(points) > 8 and returned and turned @ outset > 0.9:
            return [*points, seed], "closed"
        points.append(point)
        stalled = stalled + 1 if abs(turned[-1]) < _STALLED else 0
        place, tangent, step = reached, turned, step * (2 if strayed < 0.04 else 1)
    return points, "lost"


def _tangent(system: System, span: Range, point: Curve, before: Place | None = None) -> Place:
    """The null vector; where branches cross and there are two, the one that keeps straight on."""
    matrix = scaled_equations(system, *point, np.ones(1, bool), span.stretch)[0][0]
    moving = np.append(point.y[0] > 0, True)
    _, strengths, directions = np.linalg.svd(np.nan_to_num(matrix[:, moving], posinf=0, neginf=0))
    null = directions[min((strengths > 1e-9).sum(), len(directions) - 1) :]
    tangent = np.zeros(len(moving))
    tangent[moving] = null[-1]
    if before is not None and (shares := null @ before[moving]).any():
        tangent[moving] = shares @ null / np.linalg.norm(shares)
    return tangent


def _distance(line: Places, place: Place) -> float:
    """From a point to a polyline."""
    chords, offsets = np.diff(line, axis=0, append=line[-1:]), place - line
    along = (chords * offsets).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-300)
    return float(np.linalg.norm(offsets - along.clip(0, 1)[:, None] * chords, axis=1).min())
