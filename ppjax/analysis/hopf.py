"""`hopf`: every branch of equilibria across a range of one name, and where stability changes."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ppjax.analysis import wording
from ppjax.analysis.branches.continuation import RANGE_LENGTH, Curve, Range, trace
from ppjax.analysis.branches.crossings import BranchSamples, Crossing, crossings, resolve
from ppjax.analysis.equilibria.search import find_equilibria
from ppjax.analysis.field.dependence import why_no_verdict
from ppjax.analysis.field.system import System
from ppjax.analysis.spectra.rules import UNDECIDED
from ppjax.errors import InputError, located
from ppjax.model.formula import finite_number
from ppjax.model.model import Model

# Off the round numbers, where bifurcations like to sit. The ends come last for the same reason.
_SEEDS = RANGE_LENGTH * np.append((np.arange(15) + 2**0.5 - 1) / 15, [0, 1])
_BESIDE = RANGE_LENGTH * np.array([-1e-3, 1e-3, -1e-5, 1e-5])
_STARTS = 256
_MOST_ROUNDS = 4
MAX_BRANCHES = 128


@dataclass(frozen=True)
class Branch:
    """Equilibria in their order along a curve. A verdict is 1 (stable), 0 (unstable) or -1."""

    values: Float[np.ndarray, " point"]
    states: Float[np.ndarray, "point state"]
    verdicts: Int[np.ndarray, " point"]


@dataclass(frozen=True)
class Bifurcations:
    name: str
    low: float
    high: float
    states: tuple[str, ...]
    points: tuple[Crossing, ...]
    branches: tuple[Branch, ...]
    # False where no equilibrium had a verdict, so that an empty `points` means nothing.
    decided: bool
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, without the branches."""
        return wording.plain({k: v for k, v in vars(self).items() if k != "branches"})


def hopf(model: Model, name: str, low: float, high: float) -> Bifurcations:
    """Follow the non-negative equilibria as a parameter, order or delay goes from `low` to `high`.

    Each loss or gain of stability is located by bisection along its branch, to 1e-8 or better.
    """
    with located(f"the range of {name}"):
        span = Range(finite_number(low), finite_number(high))
        if not 1e-9 * max(abs(span.low), abs(span.high)) < span.high - span.low < np.inf:
            raise InputError("give a low end that is clearly below the high end.")
    system = System(model, {name: (span.low, span.high)})
    refusal = why_no_verdict(system)
    notes = [wording.BRANCH_SEARCH, *filter(None, [refusal])]
    branches: list[BranchSamples] = []
    points: list[Crossing] = []
    seeds = _SEEDS
    for _ in range(_MOST_ROUNDS):
        known = len(points)
        for samples in _new_branches(system, span, seeds, branches, refusal is None, notes):
            located_points, vague = crossings(system, span, samples)
            points += located_points
            notes += [wording.vague_change(name, *stretch) for stretch in vague]
        # A branch born at a real crossing may be too short to reach any seed.
        births = np.array([point.value for point in points[known:] if point.kind == "real"])
        if not births.size:
            break
        seeds = np.add.outer(span.coordinate(births), _BESIDE).ravel().clip(0, RANGE_LENGTH)
    if refusal is None:
        notes += _undecided_stretches(system, span, branches)
    return Bifurcations(
        name=name,
        low=span.low,
        high=span.high,
        states=model.states,
        points=_merged(points, system, span),
        branches=tuple(Branch(b.values[:, 0], b.y, b.verdict) for b in branches),
        decided=any((branch.verdict != UNDECIDED).any() for branch in branches),
        notes=tuple(dict.fromkeys(notes)),
    )


def _new_branches(
    system: System,
    span: Range,
    seeds: Float[np.ndarray, " seed"],
    branches: list[BranchSamples],
    classified: bool,
    notes: list[str],
) -> list[BranchSamples]:
    """Search at the seeds, and add to `branches` each that is not among them yet."""
    values = span.value(seeds)[:, None]
    found = find_equilibria(system, values, _STARTS)
    if np.unique(found.owner[~found.isolated]).size > 2:
        notes.append(wording.CONTINUA_SKIPPED)
    before = len(branches)
    for row in np.flatnonzero(found.isolated):
        seed = Curve(found.y[[row]], values[found.owner[[row]]])
        if any(branch.at(slice(None)).passes(span, seed) for branch in branches):
            continue
        if len(branches) == MAX_BRANCHES:
            notes.append(wording.too_many_branches(MAX_BRANCHES))
            break
        curve, complete = trace(system, span, seed)
        # An equilibrium of one value alone, such as an inflow of exactly 0, is no branch.
        if np.ptp(span.coordinate(curve.values)) > 1e-8:
            branches.append(resolve(system, span, curve, classified))
            if not complete:
                notes.append(wording.branch_lost(system.names[0], *curve.values[[0, -1], 0]))
    return branches[before:]


def _undecided_stretches(system: System, span: Range, branches: list[BranchSamples]) -> list[str]:
    notes = []
    for branch in branches:
        edges = np.flatnonzero(np.diff(branch.verdict == UNDECIDED, prepend=False, append=False))
        for first, stop in edges.reshape(-1, 2):
            values = branch.values[first:stop, 0]
            if np.ptp(span.coordinate(values)) > 1e-3:
                present = np.array(system.model.states)[branch.y[0] > 0].tolist()
                notes.append(
                    wording.undecided(present, system.names[0], values.min(), values.max())
                )
    return notes


def _merged(points: list[Crossing], system: System, span: Range) -> tuple[Crossing, ...]:
    """One entry for a point that two branches share."""
    merged: list[Crossing] = []
    for point in sorted(points, key=lambda point: point.value):
        y = list(point.state.values())
        for index, other in enumerate(merged):
            gap = np.ptp(span.coordinate(np.array([point.value, other.value])))
            same = np.allclose(y, list(other.state.values()), 1e-4, 1e-8 * system.typical.min())
            if gap < 1e-7 and same:
                change = point.change if point.change == other.change else "exchange"
                merged[index] = dataclasses.replace(other, change=change)
                break
        else:
            merged.append(point)
    return tuple(merged)
