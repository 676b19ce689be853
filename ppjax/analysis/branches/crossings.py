"""Where stability changes along a branch, and what happens there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.analysis.branches.continuation import Curve, Range, midpoints
from ppjax.analysis.field.size import MOST_STATES_AT_FULL_EFFORT, parts
from ppjax.analysis.field.system import States, System, Values
from ppjax.analysis.spectra.dispersion import each_mode
from ppjax.analysis.spectra.linearisation import linearise
from ppjax.analysis.spectra.modes import allowed_modes
from ppjax.analysis.spectra.roots import characteristic_roots
from ppjax.analysis.spectra.rules import STABLE, UNDECIDED, UNSTABLE, classify

# Lengths along the branch. About 400 samples cover the range, or fewer in a large community.
_SPACING_IN_VALUE, _SPACING = 0.0126, 0.05
_NARROWEST_WINDOW, _BRACKET = 1e-7, 1e-13
# The longest stretch without a verdict that still counts as one point.
_WIDEST_GAP = 1e-3
_DEEP_DIP = np.log(2.5)
_MOST_SAMPLES = 20_000
_MOST_LEVELS = 60


@dataclass(frozen=True)
class Crossing:
    """A loss or gain of stability, as the varied value rises."""

    value: float
    state: dict[str, float]
    # "hopf", "real", "fold", "turing" or "jump".
    kind: str
    # "loss", "gain", or "exchange" where two branches swap.
    change: str
    # Of the oscillation that is born at a Hopf point, in radians per unit of time.
    frequency: float | None
    # Of the spatial mode that crosses.
    wavenumber: float | None
    # Half the width of the last bracket.
    uncertainty: float


class BranchSamples(NamedTuple):
    y: States
    values: Values
    verdict: Int[np.ndarray, " member"]
    clearance: Float[np.ndarray, " member"]
    # Whether the interval after this sample resisted being split.
    stuck: Bool[np.ndarray, " member"]

    def at(self, which: np.ndarray | slice = slice(None)) -> Curve:
        return Curve(self.y[which], self.values[which])


def resolve(system: System, span: Range, curve: Curve, classified: bool) -> BranchSamples:
    """Fill a branch in, bisecting wherever the verdict changes.

    Two changes may hide between samples, but then a root comes close to the edge, so every sharp
    dip of the clearance is bisected too.
    """

    def sample(curve: Curve) -> BranchSamples:
        count = len(curve.y)
        verdict, clearance = np.full(count, UNDECIDED), np.full(count, np.nan)
        for part in parts(system.size, count if classified else 0):
            found = linearise(system, curve.y[part], curve.values[part])
            verdict[part], clearance[part] = found.verdict, found.clearance
        return BranchSamples(*curve, verdict, clearance, np.zeros(count, bool))

    samples = sample(curve)
    for _ in range(_MOST_LEVELS):
        left = np.flatnonzero(_worth_splitting(samples, span))
        if not left.size or len(samples.y) > _MOST_SAMPLES:
            break
        middle, found = midpoints(system, span, samples.at(left), samples.at(left + 1))
        samples.stuck[left[~found]] = True
        new = sample(Curve(middle.y[found], middle.values[found]))
        pairs = zip(samples, new, strict=True)
        samples = BranchSamples(
            *(np.insert(old, left[found] + 1, more, axis=0) for old, more in pairs)
        )
    return samples


def crossings(
    system: System, span: Range, samples: BranchSamples
) -> tuple[list[Crossing], list[tuple[float, float]]]:
    """The changes of stability, and the stretches of values in which one could not be located."""
    places = samples.at().places(span)
    along = np.cumsum(np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1))
    decided = np.flatnonzero(samples.verdict != UNDECIDED)
    located, vague = [], []
    for change in np.flatnonzero(np.diff(samples.verdict[decided])):
        ends = decided[change : change + 2]
        if np.ptp(along[ends]) > _WIDEST_GAP:
            vague.append((samples.values[ends].min(), samples.values[ends].max()))
            continue
        outside = np.searchsorted(along, along[ends] + [-_WIDEST_GAP, _WIDEST_GAP]) - [1, 0]
        stable_first = np.argsort(samples.verdict[ends] != STABLE)
        around = outside.clip(0, len(along) - 1)[stable_first]
        located.append(_crossing(system, samples.at(ends[stable_first]), samples.at(around)))
    return located, vague


def _worth_splitting(samples: BranchSamples, span: Range) -> Bool[np.ndarray, " interval"]:
    chords = np.diff(samples.at().places(span), axis=0)
    wider = max(1, samples.y.shape[1] / MOST_STATES_AT_FULL_EFFORT)
    length = np.linalg.norm(chords, axis=1)
    sparse = (length > wider * _SPACING) | (np.abs(chords[:, -1]) > wider * _SPACING_IN_VALUE)
    changes = (np.diff(samples.verdict) != 0) & (length > _BRACKET)
    padded = np.pad(samples.clearance, 1, mode="edge")
    sides = np.stack([padded[:-2], padded[2:]])
    dips = (samples.clearance <= sides.min(axis=0)) & (samples.verdict != UNDECIDED)
    dips &= samples.clearance + _DEEP_DIP < sides.max(axis=0)
    beside_dip = (dips[:-1] | dips[1:]) & (length > _NARROWEST_WINDOW)
    return (sparse | changes | beside_dip) & ~samples.stuck[:-1]


def _crossing(system: System, bracket: Curve, around: Curve) -> Crossing:
    """Both curves hold a stable point and then an unstable one: very close, and further off."""
    value = float(bracket.values.mean())
    both = Curve(*map(np.concatenate, zip(bracket, around, strict=True)))
    linear = linearise(system, *both).linear
    wavenumber, is_pattern = None, False
    if linear.space is not None and np.isfinite(linear.jacobian[1]).all():
        mode = np.argmax(classify(each_mode(linear[[1]])).verdict == UNSTABLE)
        square = allowed_modes(linear.space).squares[mode]
        is_pattern = bool(square) and linear.space.boundary != "dirichlet"
        wavenumber, linear = float(np.sqrt(square)), linear.in_mode(np.full(4, square))
    kind, frequency = "jump", None
    if np.isfinite(linear.jacobian).all():
        roots = characteristic_roots(linear[[1]])
        turning = roots[np.abs(roots.real) < 1e-4 * roots.imag]
        volume = np.linalg.slogdet(linear.total).logabsdet
        if turning.size:
            kind, frequency = "hopf", float(turning[0].imag)
        elif volume[:2].max() < volume[2:].max() - np.log(10):
            kind = "real"
    stable_side, unstable_side = around.values[:, 0] - value
    if kind == "real" and is_pattern:
        kind = "turing"
    elif kind == "real" and stable_side * unstable_side > 0:
        kind = "fold"
    return Crossing(
        value=value,
        state=system.named(bracket.y.mean(axis=0)),
        kind=kind,
        change="loss" if stable_side < 0 else "gain",
        frequency=frequency,
        wavenumber=wavenumber,
        uncertainty=float(np.ptp(bracket.values) / 2),
    )
