"""The Jacobian at an equilibrium, whether it exists, and what can be said where it does not."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.analysis.field.system import Jacobians, States, System, Values, undelayed
from ppjax.analysis.spectra.linear import LinearEquation
from ppjax.analysis.spectra.rules import UNDECIDED, UNSTABLE, classify

# How far probes lie from an equilibrium: relatively in a state that is present, and absolutely
# in one that is absent.
_NEAR, _FAR = (1e-7, 1e-25), (1e-5, 1e-20)
_PROBES = 4

Members = Bool[np.ndarray, " member"]
Present = Bool[np.ndarray, " state"]


class Linearisation(NamedTuple):
    linear: LinearEquation
    differentiable: Members
    verdict: Int[np.ndarray, " member"]
    clearance: Float[np.ndarray, " member"]


class _Limit(NamedTuple):
    jacobian: Jacobians
    # Whether the Jacobian is continuous at the point.
    smooth: Members
    # Its values close by.
    probes: Float[np.ndarray, "probe member state state+delay"]


@np.errstate(all="ignore")
def linearise(system: System, y: States, values: Values, cautious: bool = False) -> Linearisation:
    """Linearise and classify. `cautious` withholds a verdict that rests on a double root."""
    everything = np.ones(system.size, bool)
    jacobian, smooth, probes = _limit(system, y, values, everything)
    linear = LinearEquation.of(system, np.where(smooth[:, None, None], jacobian, np.nan), y, values)
    verdict, clearance = classify(linear)
    if cautious:
        signs = [np.linalg.slogdet(undelayed(probe, system.delayed)).sign for probe in probes]
        double = np.flatnonzero(smooth & (np.ptp(signs, axis=0) > 0))
        for probe in probes:
            other = classify(dataclasses.replace(linear, jacobian=probe)[double]).verdict
            verdict[double[other != verdict[double]]] = UNDECIDED
    for present in np.unique(y[~smooth] > 0, axis=0):
        members = np.flatnonzero(~smooth & ((y > 0) == present).all(axis=1))
        escapes = _unstable_in_a_face(system, y[members], values[members], present)
        verdict[members[escapes]] = UNSTABLE
    verdict[~meets_boundary(linear, y)] = UNDECIDED
    return Linearisation(linear, smooth, verdict, clearance)


def meets_boundary(linear: LinearEquation, y: States) -> Members:
    """A zero boundary admits a uniform state only if every diffusing species is absent."""
    if linear.space is None or linear.space.boundary != "dirichlet":
        return np.ones(len(y), bool)
    return np.logical_not(((y > 0) & (linear.diffusivities > 0)).any(axis=1))


def partial_derivatives(
    system: System, y: Float[np.ndarray, " state"], values: Values
) -> Jacobians:
    """Each column along its own axis, from inside the orthant. NaN where that has no limit."""
    owners = np.array([*range(system.size), *system.delayed])
    sides = []
    for sign, (relative, absolute) in ((1, _NEAR), (-1, _FAR)):
        moves = np.diag(np.where(y > 0, sign * 1e-5 * relative * y, absolute))
        jacobians = system.evaluate(y + moves, np.repeat(values, len(y), axis=0)).jacobian
        sides.append(jacobians[owners, :, np.arange(len(owners))].T)
    near, far = sides
    agree = np.isclose(near, far, rtol=1e-6, atol=1e-8)
    return np.where(agree, np.where(np.abs(near) < 1e-12, 0.0, near), np.nan)[None]


def _limit(system: System, y: States, values: Values, face: Present) -> _Limit:
    """The Jacobian as each point is approached within a face.

    Around a smooth point the Jacobians draw together as the probes do. At a kink, or at a 0/0 such
    as x y / (x + y), they stay apart however close the probes come.
    """
    sizes = np.random.default_rng(0).uniform(0.1, 1, (2, system.size))
    sizes[1, ::2] *= -1
    directions = np.concatenate([sizes, -sizes])[:, None]
    inward = np.abs(directions) ** np.arange(1, _PROBES + 1)[:, None, None]
    points = [y[None]]
    for relative, absolute in (_NEAR, _FAR):
        points.append(np.where(y > 0, y * (1 + relative * directions), absolute * inward * face))
    stacked = np.concatenate(points)
    flat = system.evaluate(np.concatenate(stacked), np.tile(values, (len(stacked), 1))).jacobian
    jacobians = flat.reshape(len(stacked), len(y), *flat.shape[1:])
    inside = face[:, None] & np.concatenate([face, face[system.delayed]])
    jacobians = np.where(inside, jacobians, 0.0)
    exact, near, far = jacobians[0], jacobians[1 : 1 + _PROBES], jacobians[1 + _PROBES :]
    noise = 1e-9 * np.abs(near).max(axis=(0, 3))[..., None]
    apart = np.ptp(far, axis=0)
    smooth = (np.ptp(near, axis=0) <= 0.1 * apart + noise).all(axis=(1, 2))
    # On the boundary only the inside counts, whatever a `where` says at 0 itself.
    mean = near.mean(axis=0)
    return _Limit(np.where(np.abs(exact - mean) <= apart + noise, exact, mean), smooth, near)


def _unstable_in_a_face(system: System, y: States, values: Values, present: Present) -> Members:
    """Instability within an invariant face on which the field is smooth is instability."""
    unstable = np.zeros(len(y), bool)
    invaded = present | np.eye(system.size, dtype=bool)[~present]
    for face in (present, *invaded):
        if not face.any() or face.all():
            continue
        shifts = 1e-3 * np.sqrt(np.arange(1, system.size + 1))
        inside = np.where(present, y * (1 + shifts), face * shifts * system.typical)
        invariant = (system.evaluate(inside, values).rates[:, ~face] == 0).all(axis=1)
        jacobian, smooth, _ = _limit(system, y, values, face)
        verdict = classify(LinearEquation.of(system, jacobian, y, values).within(face)).verdict
        unstable |= invariant & smooth & (verdict == UNSTABLE)
    return unstable
