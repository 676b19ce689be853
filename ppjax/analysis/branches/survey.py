"""Which branches to follow across a range, and in what order.

A community of n species has up to 2^n branches, and stability can change only on those that are
stable somewhere. So the stable ones come first, then those that take over from them, and then the
others, the least unstable first.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.analysis.branches.continuation import RANGE_LENGTH, Curve, Range, trace
from ppjax.analysis.branches.crossings import BranchSamples, Crossing, crossings, resolve
from ppjax.analysis.equilibria.search import EquilibriumSet, find_equilibria, find_uninvadable
from ppjax.analysis.field.size import MOST_STATES_AT_FULL_EFFORT, scaled_effort
from ppjax.analysis.field.system import System
from ppjax.analysis.spectra.linearisation import linearise
from ppjax.analysis.spectra.rules import STABLE

MOST_STABLE_BRANCHES, MOST_OTHER_BRANCHES = 512, 128
# Where they cannot all be followed anyway, those far from stability are not worth the wait.
_OTHERS_IN_A_CROWD = 24
# Off the round numbers, where bifurcations like to sit. The ends come last for the same reason.
_SEEDS = RANGE_LENGTH * np.append((np.arange(15) + 2**0.5 - 1) / 15, [0, 1])
_BESIDE = RANGE_LENGTH * np.array([-1e-3, 1e-3, -1e-5, 1e-5])
_SAME_PLACE = 1e-6
_STARTS = 256

Interval = tuple[float, float]


class _Seed(NamedTuple):
    """An equilibrium to follow. The least of these tuples goes first."""

    not_stable: bool
    # Eigenvalues that are real and positive: each must cross 0 before the branch can be stable.
    growing: int
    serial: int
    point: Curve


class Survey:
    """The branches that were followed, the changes on them, and what was left undone."""

    def __init__(self, system: System, span: Range, classified: bool) -> None:
        self.system, self.span, self.classified = system, span, classified
        self.branches: list[BranchSamples] = []
        self.points: list[Crossing] = []
        # Stretches of values in which stability changes at no single point.
        self.vague: list[Interval] = []
        # The stretches of the branches that could not be followed to their ends.
        self.lost: list[Interval] = []
        self.continua = self.left_out = self.stable_left_out = False
        self._queue: list[_Seed] = []
        self._serial = itertools.count()
        self._searched = [0.0, RANGE_LENGTH]
        self._crowded = system.size > 2 * MOST_STATES_AT_FULL_EFFORT
        self._run()

    def _run(self) -> None:
        found = self._search(_SEEDS)
        self._crowded |= len(np.unique(found.y[found.isolated] > 0, axis=0)) > MOST_OTHER_BRANCHES
        others = _OTHERS_IN_A_CROWD if self._crowded else MOST_OTHER_BRANCHES
        room = {False: MOST_STABLE_BRANCHES, True: scaled_effort(others, self.system.size)}
        while self._queue:
            seed = heapq.heappop(self._queue)
            if any(b.at().passes(self.span, seed.point) for b in self.branches):
                continue
            if room[seed.not_stable]:
                room[seed.not_stable] -= 1
                self._follow(seed.point)
                continue
            self.left_out = True
            self.stable_left_out = not seed.not_stable
            break

    def _search(self, coordinates: Float[np.ndarray, " seed"]) -> EquilibriumSet:
        """Queue the equilibria at these places in the range."""
        system, values = self.system, self.span.value(coordinates)[:, None]
        if self._crowded:
            found = find_uninvadable(system, values)
        else:
            found = find_equilibria(system, values, scaled_effort(_STARTS, system.size))
        self.continua |= np.unique(found.owner[~found.isolated]).size > 2
        points = Curve(found.y[found.isolated], values[found.owner[found.isolated]])
        if not len(points.y):
            return found
        linearised = linearise(system, points.y, points.values)
        for row, growing in enumerate(_growing(linearised.linear.total)):
            point = Curve(points.y[[row]], points.values[[row]])
            not_stable = bool(linearised.verdict[row] != STABLE)
            heapq.heappush(self._queue, _Seed(not_stable, growing, next(self._serial), point))
        return found

    def _follow(self, seed: Curve) -> None:
        system, span = self.system, self.span
        curve, complete = trace(system, span, seed)
        # An equilibrium of one value alone, such as an inflow of exactly 0, is no branch.
        if np.ptp(span.coordinate(curve.values)) <= 1e-8:
            return
        branch = resolve(system, span, curve, self.classified)
        points, vague = crossings(system, span, branch)
        self.branches.append(branch)
        self.points += points
        self.vague += vague
        if not complete:
            self.lost.append((curve.values[0, 0], curve.values[-1, 0]))
        # Where a species invades or is lost, the branch that takes over may reach no other seed.
        ends = [branch.values[end, 0] for end in (0, -1) if branch.verdict[end] == STABLE]
        handovers = [*ends, *(point.value for point in points if point.kind == "real")]
        for place in span.coordinate(np.array(handovers)):
            if np.abs(place - self._searched).min() > _SAME_PLACE:
                self._searched.append(place)
                self._search((place + _BESIDE).clip(0, RANGE_LENGTH))


def _growing(jacobians: Float[np.ndarray, "member state state"]) -> Int[np.ndarray, " member"]:
    eigenvalues = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
    return ((eigenvalues.real > 0) & (eigenvalues.imag == 0)).sum(axis=1)
