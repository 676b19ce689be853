"""Each operator's rule of stability, applied to many linearisations at once.

With one order and no delay, an eigenvalue L of the Jacobian gives s^b = g L / (1 - c L), and the
equilibrium is stable if all of these lie outside the sector |arg| <= b pi / 2. That is the
half-plane for the ordinary derivative, the sector of Matignon (1996) for Caputo, and the rules of
Caputo-Fabrizio and Atangana-Baleanu. Otherwise the roots are counted.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ppjax.analysis.field.size import MOST_STATES_AT_FULL_EFFORT
from ppjax.analysis.spectra.linear import LinearEquation, spectral_radius
from ppjax.analysis.spectra.modes import allowed_modes, modes_needed
from ppjax.analysis.spectra.small_matrices import (
    LARGEST_WRITTEN_OUT,
    WRITTEN_OUT_ERROR,
    written_out_eigenvalues,
)
from ppjax.analysis.spectra.winding import UNRESOLVED, count_roots, has_real_root, neutral_part

# Stored maps hold these codes.
STABLE, UNSTABLE, UNDECIDED, ABSENT = 1, 0, -1, -2

_ROUNDING = 1e-13
_FEW = 64
_NUMBERS_AT_ONCE = 400_000

Eigenvalues = Complex[np.ndarray, "state member"]


class Classification(NamedTuple):
    verdict: Int[np.ndarray, " member"]
    # A logarithm that falls without bound as any root nears the edge of stability.
    clearance: Float[np.ndarray, " member"]


def classify(linear: LinearEquation) -> Classification:
    verdict, clearance = np.full(len(linear), UNDECIDED, np.int8), np.full(len(linear), np.nan)
    usable = np.isfinite(linear.jacobian.sum(axis=(1, 2))) & has_rule(linear)
    if linear.space is not None:
        groups = [(usable, _by_modes)]
    else:
        simple = linear.by_eigenvalues
        groups = [(usable & simple, _by_eigenvalues), (usable & ~simple, _by_counting)]
    for members, rule in groups:
        if members.any():
            own = linear if members.all() else linear[members]
            verdict[members], clearance[members] = rule(own)
    return Classification(verdict, clearance)


def has_rule(linear: LinearEquation) -> Bool[np.ndarray, " member"]:
    """A fractal dimension makes the equation depend on time, unless it only changes the clock."""
    derivative = linear.derivative
    below_two = (linear.orders < 2) | ((linear.orders == 2) & ~derivative.is_power[:, None])
    in_range = (linear.orders > 0) & below_two & (linear.norms > 0)
    valid = in_range.all(axis=1) & has_lags(linear) & ~derivative.holds_the_start
    for numbers in (linear.diffusivities, linear.tempering, linear.term_orders, linear.weights):
        valid &= (numbers >= 0).all(axis=1)
    only_a_clock = (linear.orders == 1).all(axis=1) & derivative.is_power & ~linear.feels_delay
    return valid & ((linear.fractal == 1) | only_a_clock)


def has_lags(linear: LinearEquation) -> Bool[np.ndarray, " member"]:
    return (np.isfinite(linear.lags) & (linear.lags >= 0) & (linear.shapes > 0)).all(axis=1)


@np.errstate(all="ignore")
def sector_margins(
    eigenvalues: Eigenvalues, instant: np.ndarray, gain: np.ndarray, power: np.ndarray
) -> Float[np.ndarray, "state member"]:
    """How far each s^b lies inside the unstable sector. For b = 1 it is the growth rate."""
    if instant.any():
        eigenvalues = eigenvalues / (1 - instant * eigenvalues)
    tilt = (1 - power) * (np.pi / 2)
    return gain * (eigenvalues.real * np.cos(tilt) - np.abs(eigenvalues.imag) * np.sin(tilt))


def critical_order(eigenvalues: Complex[np.ndarray, " root"]) -> float | None:
    """The Caputo order below which these are all stable: 0 if none is, and 2 if all are."""
    vanishing = np.abs(eigenvalues) <= _ROUNDING * np.abs(eigenvalues).max()
    order = float(np.abs(np.angle(eigenvalues[~vanishing])).min(initial=np.pi) * 2 / np.pi)
    return None if vanishing.any() and order > 0 else order


@np.errstate(all="ignore")
def _by_eigenvalues(linear: LinearEquation, rough: bool = True) -> Classification:
    rough = rough and linear.size <= LARGEST_WRITTEN_OUT and len(linear) > _FEW
    total = linear.total
    eigenvalues = written_out_eigenvalues(total) if rough else np.linalg.eigvals(total).T
    instant, gain, power = (x[:, 0] for x in linear.coefficients)
    margins = sector_margins(eigenvalues, instant, gain, power)
    diagonal = np.einsum("mii->im", total)
    sizes = np.abs(eigenvalues.real) + np.abs(eigenvalues.imag) + np.abs(diagonal)
    error = (WRITTEN_OUT_ERROR if rough else _ROUNDING) * gain * sizes.max(axis=0)
    if instant.any():
        error = error / np.abs(1 - instant * eigenvalues) ** 2
    verdict = np.where((margins < -error).all(axis=0), STABLE, UNDECIDED)
    verdict[(margins > error).any(axis=0)] = UNSTABLE
    clearance = np.log(np.abs(margins)).sum(axis=0)
    doubtful = verdict == UNDECIDED
    if rough and doubtful.any():
        verdict[doubtful], clearance[doubtful] = _by_eigenvalues(linear[doubtful], rough=False)
    return Classification(verdict, clearance)


@np.errstate(all="ignore")
def _by_counting(linear: LinearEquation) -> Classification:
    sizes = np.abs(np.linalg.eigvals(linear.total))
    regular = sizes.min(axis=1) > _ROUNDING * sizes.max(axis=1)
    roots, resonance = np.full(len(linear), UNRESOLVED), np.ones(len(linear))
    if linear.size > MOST_STATES_AT_FULL_EFFORT:
        roots[has_real_root(linear)] = 1
    open_ = regular & (roots == UNRESOLVED)
    roots[open_], resonance[open_] = count_roots(linear[open_], np.zeros(open_.sum()))
    verdict = np.select([roots == 0, roots > 0], [STABLE, UNSTABLE], UNDECIDED)
    if (edge := verdict == UNDECIDED).any():
        # A root on the edge does not excuse another one beyond it.
        rest = linear[edge]
        rate = spectral_radius(rest.weighted(1.0, np.ones_like(rest.lags), absolute=True))
        shift = 1e-9 * (rate[:, None] ** (1 / rest.coefficients.power)).min(axis=1)
        is_unstable = (count_roots(rest, shift).roots > 0) | _neutrally_unstable(rest)
        verdict[edge] = np.where(is_unstable, UNSTABLE, UNDECIDED)
    return Classification(verdict, np.log(sizes).sum(axis=1) - np.log(resonance))


def _neutrally_unstable(linear: LinearEquation) -> Bool[np.ndarray, " member"]:
    """With one lag, a neutral part beyond 1 puts infinitely many roots on the right."""
    one_lag = ((linear.lags == linear.lags[:, :1]) & (linear.lags > 0)).all(axis=1)
    return one_lag & (spectral_radius(neutral_part(linear)) > 1 + 1e-9)


def _by_modes(linear: LinearEquation) -> Classification:
    assert linear.space is not None
    squares, needed = allowed_modes(linear.space).squares, modes_needed(linear)
    verdict, clearance = np.full(len(linear), STABLE), np.full(len(linear), np.inf)
    first = 0
    # The lowest modes first, since one unstable mode decides a member.
    while (open_ := np.flatnonzero((needed > first) & (verdict != UNSTABLE))).size:
        width = max(1, min(first + 4, _NUMBERS_AT_ONCE // (len(open_) * linear.size**2)))
        row, mode = np.nonzero(first + np.arange(width) < needed[open_, None])
        member = open_[row]
        each = classify(linear[member].in_mode(squares[first + mode]))
        for code in (UNDECIDED, UNSTABLE):
            verdict[member[each.verdict == code]] = code
        np.fmin.at(clearance, member, each.clearance)
        first += width
    return Classification(verdict, clearance)
