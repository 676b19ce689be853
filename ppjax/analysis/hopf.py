"""`hopf`: every branch of equilibria across a range of one name, and where stability changes."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ppjax.analysis import wording
from ppjax.analysis.branches.continuation import Range
from ppjax.analysis.branches.crossings import BranchSamples, Crossing
from ppjax.analysis.branches.survey import Survey
from ppjax.analysis.equilibria.search import MOST_STATES_WITH_ALL_FACES
from ppjax.analysis.field.dependence import why_no_verdict
from ppjax.analysis.field.size import check_size
from ppjax.analysis.field.system import System
from ppjax.analysis.spectra.rules import STABLE, UNDECIDED
from ppjax.errors import located
from ppjax.model.arguments import checked_range
from ppjax.model.model import Model


@dataclass(frozen=True)
class Branch:
    """Equilibria in their order along a curve. A verdict is 1 (stable), 0 (unstable) or -1."""

    values: Float[np.ndarray, " point"]
    states: Float[np.ndarray, "point state"]
    verdicts: Int[np.ndarray, " point"]


@dataclass(frozen=True)
class Bifurcations:
    """What `hopf` returns.

    Attributes:
        name: what was varied, from `low` to `high`.
        states: the names of the states, in the order of a branch's columns.
        points: each loss or gain of stability, by rising value.
        branches: the equilibria that were followed, those that are stable somewhere first.
        decided: false where no equilibrium had a verdict.
        complete: false where branches were left out, cut short or without a verdict, or a change
            could not be located. Then an empty `points` does not mean that nothing changes.
        notes: the limits of this result, in sentences.
    """

    name: str
    low: float
    high: float
    states: tuple[str, ...]
    points: tuple[Crossing, ...]
    branches: tuple[Branch, ...]
    decided: bool
    complete: bool
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return plain lists and numbers, without the branches."""
        return wording.plain({k: v for k, v in vars(self).items() if k != "branches"})


def hopf(model: Model, name: str, low: float, high: float) -> Bifurcations:
    """Follow the non-negative equilibria as a parameter, order or delay goes from `low` to `high`.

    Each loss or gain of stability is located by bisection along its branch, to 1e-8 or better.
    Stable branches are followed first, since a large community has too many to follow them all.

    Args:
        model: the model to analyse.
        name: the parameter to vary, or an element such as `A[0,1]`. A whole vector or matrix
            has every element set.
        low: the lowest value.
        high: the highest value.

    Returns:
        The located `points`, each with its `value`, `state`, `kind`, `change` and `frequency`, and
        the `branches`. Where `complete` is false, `notes` says what is missing.

    Raises:
        InputError: if `name` is unknown, is a state or leaves its allowed range, if `low` is
            not below `high`, or if the model has over 200 states.

    Example:
        The delayed logistic equation starts to oscillate where r tau = pi / 2.

        >>> import ppjax as pp
        >>> model = pp.Model({"n": "r * n * (1 - n(t - 1))"}, {"n": 0.5}, {"r": 1})
        >>> (point,) = pp.hopf(model, "r", 1, 2).points
        >>> point.kind, point.change, round(point.value, 6)
        ('hopf', 'loss', 1.570796)
    """
    with located(f"the range of {name}"):
        span = Range(*checked_range((low, high)))
    system = System(model, {name: (span.low, span.high)})
    check_size(model, "hopf")
    refusal = why_no_verdict(system)
    survey = Survey(system, span, classified=refusal is None)
    branches = sorted(survey.branches, key=lambda branch: STABLE not in branch.verdict)
    gaps = _gaps(survey) + ([refusal] if refusal else _undecided_stretches(system, span, branches))
    decided = any((branch.verdict != UNDECIDED).any() for branch in branches)
    return Bifurcations(
        name=name,
        low=span.low,
        high=span.high,
        states=model.states,
        points=_merge(survey.points, system, span),
        branches=tuple(Branch(b.values[:, 0], b.y, b.verdict) for b in branches),
        decided=decided,
        complete=decided and not gaps,
        notes=tuple(
            dict.fromkeys([wording.BRANCH_SEARCH, *gaps, *wording.on_the_rule(system, refusal)])
        ),
    )


def _gaps(survey: Survey) -> list[str]:
    """A sentence for each way in which a change of stability may have been passed over."""
    name, gaps = survey.system.names[0], []
    if survey.left_out:
        gaps.append(wording.branches_left_out(len(survey.branches), survey.stable_left_out))
    if survey.system.size > MOST_STATES_WITH_ALL_FACES:
        gaps.append(wording.FACES_SAMPLED)
    if survey.continua:
        gaps.append(wording.CONTINUA_SKIPPED)
    gaps += [wording.branch_lost(name, *stretch) for stretch in survey.lost]
    return gaps + [wording.vague_change(name, *stretch) for stretch in survey.vague]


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


def _merge(points: list[Crossing], system: System, span: Range) -> tuple[Crossing, ...]:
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
