"""Eigenvalues of many small matrices, written out. LAPACK spends microseconds on each."""

import numpy as np
from jaxtyping import Complex

from ppjax.analysis.field.transforms import Numbers
from ppjax.analysis.spectra.linear import Matrices

LARGEST_WRITTEN_OUT = 3
# Of the largest eigenvalue or diagonal entry: a triple root keeps a third of the digits.
WRITTEN_OUT_ERROR = 1e-4


def written_out_eigenvalues(matrices: Matrices) -> Complex[np.ndarray, "state member"]:
    """The roots of the characteristic polynomial, for one to three states."""
    a = np.moveaxis(matrices, 0, -1)
    roots = np.zeros(a.shape[1:], complex)
    if len(a) == 1:
        roots[0] = a[0, 0]
        return roots
    minor = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    total, product = a[0, 0] + a[1, 1], minor
    if len(a) == 3:
        trace = total + a[2, 2]
        minors = minor + total * a[2, 2] - a[0, 2] * a[2, 0] - a[1, 2] * a[2, 1]
        determinant = (
            minor * a[2, 2]
            + a[2, 0] * (a[0, 1] * a[1, 2] - a[0, 2] * a[1, 1])
            + a[2, 1] * (a[0, 2] * a[1, 0] - a[0, 0] * a[1, 2])
        )
        roots[2] = real = _real_root(trace, minors, determinant)
        total = trace - real
        product = minors - real * total
    half = total / 2
    discriminant = half * half - product
    across, up = np.sqrt(np.maximum(discriminant, 0)), np.sqrt(np.maximum(-discriminant, 0))
    roots.real[0], roots.real[1] = half + across, half - across
    roots.imag[0], roots.imag[1] = up, -up
    return roots


def _real_root(trace: Numbers, minors: Numbers, determinant: Numbers) -> Numbers:
    """Of x^3 - trace x^2 + minors x - determinant: by Cardano, or Viete if all three are real."""
    mean = trace / 3
    p = mean * mean - minors / 3
    q = mean * (mean * mean - minors / 2) + determinant / 2
    gap = q * q - p * p * p
    u = np.cbrt(q + np.copysign(np.sqrt(np.abs(gap)), q))
    root = u + p / np.where(u == 0, 1, u)
    three = gap < 0
    radius = np.sqrt(p[three])
    angle = np.arccos(np.minimum(np.abs(q[three]) / (radius * p[three]), 1))
    root[three] = np.copysign(2 * radius * np.cos(angle / 3), q[three])
    return mean + root
