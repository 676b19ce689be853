"""Counting characteristic roots by the argument principle, wherever eigenvalues do not decide.

The phase of det M(s) is followed up the line Re s = shift. An interval is accepted only when a
bound shows that the phase cannot turn by half a circle within it, so no root is stepped over.
Beyond a radius that the same bounds give, the phase is known in closed form.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ppjax.analysis.field.transforms import Numbers
from ppjax.analysis.spectra.linear import LinearEquation, Matrices, invert
from ppjax.engine.backend.batches import take

UNRESOLVED = -1
_MOST_INTERVALS = 200_000
_NUMBERS_AT_ONCE = 100_000
_MOST_DOUBLINGS = 40
_REAL_SAMPLES = np.geomspace(1e-5, 1, 32)


class RootCount(NamedTuple):
    # UNRESOLVED where a root lies on the line to within rounding, or no radius holds them all.
    roots: Int[np.ndarray, " member"]
    # Grows as 1 / distance when an oscillating root nears the line.
    resonance: Numbers


class _Intervals(NamedTuple):
    member: Int[np.ndarray, " interval"]
    low: Float[np.ndarray, " interval"]
    high: Float[np.ndarray, " interval"]
    low_phase: Complex[np.ndarray, " interval"]
    high_phase: Complex[np.ndarray, " interval"]


class _Midpoint(NamedTuple):
    """What one evaluation inside each interval of frequencies shows."""

    frequency: Numbers
    # det M over its size.
    phase: Complex[np.ndarray, " member"]
    # Whether the phase provably turns by less than half a circle from here to either end.
    safe: Bool[np.ndarray, " member"]
    # The size of the response to forcing at this frequency.
    response: Numbers


@np.errstate(all="ignore")
def count_roots(linear: LinearEquation, shift: Numbers) -> RootCount:
    """How many roots lie right of Re s = shift, which may be negative only if Phi(s) = s.

    The line must lie right of the branch point of every average over the past.
    """
    count = len(linear)
    radius = root_radius(linear, shift)
    failed = ~np.isfinite(radius)
    radius[failed] = 1
    top = shift + 1j * radius
    first, last = (invert(linear.characteristic(s).matrix).phase for s in (shift + 0j, top))
    failed |= first == 0
    turned, resonance, spent = np.zeros(count), np.ones(count), np.zeros(count, int)
    pending = take(_Intervals(np.arange(count), np.zeros(count), radius, first, last), ~failed)
    width = max(16, _NUMBERS_AT_ONCE // linear.size**2)
    while len(pending.member):
        # The newest first, which keeps the list short.
        part, rest = take(pending, slice(-width, None)), take(pending, slice(None, -width))
        member, low, high = part.member, part.low, part.high
        middle, phase, safe, response = _midpoint(linear[member], shift[member], low, high)
        turn = np.angle(phase / part.low_phase) + np.angle(part.high_phase / phase)
        turned += np.bincount(member[safe], turn[safe], count)
        np.fmax.at(resonance, member, response)
        spent += np.bincount(member, minlength=count)
        exhausted = (high - low <= 2e-14 * high) | (middle < 1e-300) | (phase == 0)
        failed[member[~safe & exhausted]] = True
        failed |= spent > _MOST_INTERVALS
        lower = take(part._replace(high=middle, high_phase=phase), ~safe)
        upper = take(part._replace(low=middle, low_phase=phase), ~safe)
        pending = _Intervals(*map(np.concatenate, zip(rest, lower, upper, strict=True)))
        pending = take(pending, ~failed[pending.member])
    roots = np.full(count, UNRESOLVED)
    arc = _phase_on_arc(linear[~failed], top[~failed])
    roots[~failed] = np.rint((arc - turned[~failed]) / np.pi)
    return RootCount(roots, resonance)


@np.errstate(all="ignore")
def has_real_root(linear: LinearEquation) -> Bool[np.ndarray, " member"]:
    """True if det M is seen to change sign on the positive axis. Far cheaper than a count."""
    radius = root_radius(linear, np.zeros(len(linear)))
    matrices = (linear.characteristic(share * radius + 0j).matrix.real for share in _REAL_SAMPLES)
    signs = np.array([np.linalg.slogdet(np.nan_to_num(each)).sign for each in matrices])
    return np.isfinite(radius) & (signs > 0).any(axis=0) & (signs < 0).any(axis=0)


@np.errstate(all="ignore")
def root_radius(linear: LinearEquation, shift: Numbers) -> Numbers:
    """No root right of the line is larger than this. Infinite where no such bound is found."""
    instant, gain, power = linear.coefficients
    whole = linear.weighted(1.0, np.abs(linear.past(shift + 0j)), absolute=True)
    inverse, phase = invert(_constant_mass(linear))
    # The largest mean around a cycle of one or two entries: a first guess free of units.
    rate = np.sqrt((whole * whole.transpose(0, 2, 1)).max(axis=(1, 2)))
    rate = np.where(rate > 0, rate, np.maximum(whole.max(axis=(1, 2)), 1e-30))
    radius = ((gain * rate[:, None]) ** (1 / power)).max(axis=1)
    for _ in range(_MOST_DOUBLINGS):
        growth = linear.past.largest_beyond(shift, radius)
        whole, past = (linear.weighted(own, growth, absolute=True) for own in (1.0, 0.0))
        fading = gain / linear.derivative.least_beyond(radius)
        bound = np.abs(inverse) @ (instant[..., None] * past + fading[..., None] * whole)
        holds = _radius_below(bound, 0.999)
        if holds.all():
            break
        radius = np.where(holds, radius, radius * 2 ** (1 / power.min(axis=1)))
    return np.where(holds & (phase != 0) & (radius > 0), radius, np.inf)


def neutral_part(linear: LinearEquation) -> Matrices:
    """With an instant part, delayed terms act at every frequency: through this matrix.

    Averages over the past fade at high frequencies, and are no part of it.
    """
    past = linear.weighted(0.0, 1.0 * np.isinf(linear.shapes))
    return invert(_constant_mass(linear)).matrices @ (linear.coefficients.instant[..., None] * past)


def _constant_mass(linear: LinearEquation) -> Matrices:
    instant = linear.coefficients.instant
    return np.eye(linear.size) - instant[..., None] * linear.jacobian[..., : linear.size]


def _midpoint(linear: LinearEquation, shift: Numbers, low: Numbers, high: Numbers) -> _Midpoint:
    instant, gain, power = linear.coefficients
    middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high * 8 ** (-1 / power.min(axis=1)))
    s = shift + 1j * middle
    matrix, mass = linear.characteristic(s)
    inverse, phase = invert(matrix)

    factor = np.abs(linear.derivative(s))
    factor_change = linear.derivative.change(shift, low, middle, high)
    swing = linear.weighted(0.0, linear.past.change(shift, low, high - middle), absolute=True)
    change = factor_change[..., None] * np.abs(mass)
    change += (instant * (factor + factor_change) + gain)[..., None] * swing
    # Each eigenvalue of M(middle)^-1 M(s) then stays within pi / size of the positive axis.
    allowed = 0.95 * np.sin(np.pi / max(linear.size, 2))
    safe = _radius_below(np.abs(inverse) @ change, allowed) & (phase != 0)
    own = np.abs(np.einsum("mij,mji->mi", inverse, mass))
    return _Midpoint(middle, phase, safe, (own * factor).sum(axis=1))


def _phase_on_arc(linear: LinearEquation, top: Complex[np.ndarray, " member"]) -> Numbers:
    """The turn of det M from far out on the real axis to `top`, outside the roots' radius."""
    phases = np.broadcast_to(linear.derivative.phase(top), (len(linear), linear.size))
    matrix = linear.characteristic(top).matrix / linear.derivative(top)[..., None]
    near_one = np.linalg.eigvals(invert(_constant_mass(linear)).matrices @ matrix)
    return phases.sum(axis=1) + np.angle(near_one).sum(axis=1)


def _radius_below(matrices: Matrices, limit: float) -> Bool[np.ndarray, " member"]:
    """Whether non-negative matrices have a spectral radius below `limit`.

    That is so exactly when elimination on limit - B meets only positive pivots.
    """
    rest = limit * np.eye(matrices.shape[-1]) - matrices
    below = np.ones(len(rest), bool)
    while rest.shape[-1]:
        below &= rest[:, 0, 0] > 0
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / rest[:, :1, :1]
    return below
