"""The rightmost roots of det M(s) = 0 for one member: the exponents s of its disturbances."""

import numpy as np
from jaxtyping import Complex, Float

from ppjax.analysis.field.size import MOST_STATES_AT_FULL_EFFORT, scaled_effort
from ppjax.analysis.spectra.linear import LinearEquation, invert
from ppjax.analysis.spectra.winding import count_roots, root_radius

Roots = Complex[np.ndarray, " root"]

_LEAST_KEPT = 6
_MOST_FREQUENCIES = 400
_ITERATIONS = 70
_LEAST_STARTS = 24


def rightmost_first(roots: Roots) -> Roots:
    roots = np.asarray(roots, complex)
    return roots[np.lexsort((-roots.imag, -roots.real))]


@np.errstate(all="ignore")
def characteristic_roots(linear: LinearEquation) -> Roots:
    """Rightmost first. A fractional power may leave none: then decay is algebraic alone."""
    instant, gain, power = (x[0, 0] for x in linear.coefficients)
    eigenvalues = np.linalg.eigvals(linear.total[0]).astype(complex)
    powered = gain * eigenvalues / (1 - instant * eigenvalues)
    if power != 1:
        powered = powered[np.abs(np.angle(powered)) < power * np.pi] ** (1 / power)
    powered = powered[np.isfinite(powered)]
    if linear.by_eigenvalues[0]:
        return rightmost_first(powered)
    upper = _distinct(_newton(linear, _starts(linear, powered)))
    # Newton's steps are as short beside a pole as beside a root.
    upper = upper[(np.abs(upper[:, None] / _branch_points(linear) - 1) > 1e-7).all(axis=1)]
    roots = rightmost_first(np.concatenate([upper, upper[upper.imag > 0].conj()]))
    kept = max(_LEAST_KEPT, linear.size)
    # A pair is never split.
    return roots[: kept + int(len(roots) > kept and roots[kept - 1].imag > 0)]


def is_rightmost(linear: LinearEquation, roots: Roots) -> bool:
    """Whether a count shows nothing right of the first root, or else of every branch point."""
    line = roots[0].real + 1e-6 * abs(roots[0]) + 1e-12 if len(roots) else 0.0
    if not linear.derivative.is_ordinary[0]:
        line = max(line, 0.0)
    line = (0.95 * _branch_points(linear)).max(initial=line)
    return bool(count_roots(linear, np.array([line])).roots[0] == 0)


def _branch_points(linear: LinearEquation) -> Float[np.ndarray, " point"]:
    """Those of averages and of tempering, from left to right. They lie on the negative axis."""
    scales = linear.past.scales[0]
    rates = np.concatenate([1 / scales[scales > 0], linear.tempering[0]])
    return np.unique(-rates[rates > 0])


def _starts(linear: LinearEquation, undelayed_roots: Roots) -> Roots:
    radius = root_radius(linear, np.zeros(1))[0]
    if not np.isfinite(radius):
        radius = 10 * np.abs(linear.jacobian).max()
    decades = 6 / linear.coefficients.power.min()
    sizes = radius * np.logspace(-min(decades, 100), 0, 32)
    rays = np.exp(1j * np.pi * np.array([0, 0.25, 0.5, 0.75, 0.97]))
    present = np.linalg.eigvals(linear.jacobian[0, :, : linear.size])
    starts = [np.outer(sizes, rays).ravel(), undelayed_roots, present]
    if linear.feels_delay[0]:
        # Roots follow one another up the plane at about 2 pi / lag.
        spacing = np.pi / (2 * linear.lags.max())
        count = int(np.clip(radius / spacing, 24, _MOST_FREQUENCIES))
        starts.append(1j * spacing * np.arange(1, count + 1))
        starts.append(np.add.outer(present, 1j * spacing * np.arange(-4, 5)).ravel())
    around = np.outer([1e-5, 0.003, 0.3, 0.9, 3], rays).ravel()
    starts.append(np.outer(_branch_points(linear)[-4:], 1 - around.conj()).ravel())
    every = np.concatenate(starts).astype(complex)
    if linear.size <= MOST_STATES_AT_FULL_EFFORT:
        return every
    count = max(_LEAST_STARTS, scaled_effort(len(every), linear.size))
    likeliest = rightmost_first(undelayed_roots[undelayed_roots.imag >= 0])[: count // 2]
    # An equilibrium that can be invaded is one of very many, and is worth little time.
    if ((likeliest.real > 0) & (likeliest.imag == 0)).any():
        return likeliest[:_LEAST_KEPT]
    return np.concatenate([likeliest, every[:: max(1, 2 * len(every) // count)]])


def _newton(linear: LinearEquation, s: Roots) -> Roots:
    """Newton on the determinant, whose logarithmic derivative is the trace of M^-1 M'."""
    instant, gain, _ = linear.coefficients
    fractional = not linear.derivative.is_ordinary[0]
    floor = 0.0 if fractional else 1e-6 * np.abs(np.linalg.eigvals(linear.total[0])).max()
    found = []
    for iteration in range(_ITERATIONS):
        many = linear[np.zeros(len(s), int)]
        matrix, mass = many.characteristic(s)
        inverse, phase = invert(matrix)
        fading = many.weighted(0.0, many.past.ages(s) * many.past(s))
        slope = many.derivative.slope(s)[..., None] * mass
        slope = slope + (instant * many.derivative(s) + gain)[..., None] * fading
        step = np.where(phase == 0, 0, 1 / np.einsum("mij,mji->m", inverse, slope))
        step[~np.isfinite(matrix).all(axis=(1, 2))] = np.nan
        # A multiple root converges slowly, and to half the digits.
        tolerance = 1e-11 if iteration < _ITERATIONS - 10 else 1e-7
        done = np.abs(step) <= tolerance * (np.abs(s) + floor)
        if fractional:
            # In log s, where the power has no branch point.
            relative = step / s
            s = s * np.exp(-relative / np.maximum(np.abs(relative) / 2, 1))
        else:
            s = s - step
        found.append(s[done & np.isfinite(s)])
        s = s[~done & np.isfinite(s)]
        if not s.size:
            break
    return np.concatenate(found)


def _distinct(roots: Roots) -> Roots:
    """One of each root in the upper half-plane."""
    height = np.abs(roots.imag)
    roots = roots.real + 1j * np.where(height > 1e-7 * np.abs(roots), height, 0)
    dust = 1e-15 * np.median(np.abs(roots)) if len(roots) else 0.0
    kept = []
    while len(roots):
        kept.append(roots[0])
        roots = roots[np.abs(roots - roots[0]) > 1e-6 * abs(roots[0]) + dust]
    return np.array(kept, complex)
