"""From a trajectory to what was observed: a state or term, at a place or over all space."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.data.reading import Data, Observed
from ppjax.calibration.likelihood.laws import Reals
from ppjax.errors import InputError
from ppjax.model.model import Model, internals
from ppjax.model.parts import Axis
from ppjax.model.terms import term_formulas


@dataclass(frozen=True, eq=False)
class Sampling:
    """observation[n] = sum_k weights[n, k] * (the solution at `times`, flattened)[places[n, k]]."""

    times: Float[np.ndarray, " time"]
    places: Int[np.ndarray, "observation tap"]
    weights: Float[np.ndarray, "observation tap"]
    # Whether the solution is first averaged over space.
    averaged: bool

    @classmethod
    def of(cls, model: Model, data: Data, own: Int[np.ndarray, " own"]) -> "Sampling":
        """How to take the observations `own` from a solution of states and then observed terms."""
        space, names = internals(model).definition.space, (*model.states, *terms_in(model, data))
        times, moments = np.unique(data.times[own], return_inverse=True)
        states = np.array([names.index(state) for state in data.states[own].tolist()])
        places = (moments * len(names) + states)[:, None]
        weights = np.ones(places.shape)
        if space is None or not data.positions:
            return cls(times, places, weights, averaged=True)
        for axis in space.axes:
            _check_inside(data, axis)
            cells, shares = _between_cells(axis, space.boundary, data.positions[axis.name][own])
            pairs = list(itertools.product(range(places.shape[1]), range(2)))
            places = np.stack([places[:, j] * axis.cells + cells[:, k] for j, k in pairs], axis=1)
            weights = np.stack([weights[:, j] * shares[:, k] for j, k in pairs], axis=1)
        return cls(times, places, weights, averaged=False)

    def __call__(self, flat: Reals) -> Reals:
        """Take the observations from flat solutions along the last axis."""
        return (flat[..., self.places] * self.weights).sum(axis=-1)


def terms_in(model: Model, data: Data) -> tuple[str, ...]:
    """The terms that the data observe, in the model's order."""
    others = set(data.states.tolist()).difference(model.states)
    return tuple(name for name in term_formulas(model) if name in others) if others else ()


def flatten(ys: Reals, averaged: bool) -> Reals:
    """A solution's `ys` as `Sampling` takes it."""
    return (ys.reshape(*ys.shape[:2], -1).mean(axis=-1) if averaged else ys).ravel()


def _between_cells(axis: Axis, boundary: str, positions: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Each position's two cells and their shares, with ghost cells as in the diffusion."""
    position = positions / axis.spacing - 0.5
    cells = np.floor(position).astype(int)[:, None] + np.arange(2)
    shares = 1 - np.abs(position[:, None] - cells)
    if boundary == "periodic":
        return cells % axis.cells, shares
    inside = cells.clip(0, axis.cells - 1)
    return inside, np.where((cells != inside) & (boundary == "dirichlet"), -shares, shares)


def _check_inside(data: Data, axis: Axis) -> None:
    positions = data.positions[axis.name]
    outside = np.flatnonzero((positions < 0) | (positions > axis.length))
    if outside.size:
        raise InputError(
            f"{data.source}: row {data.rows[outside[0]]}: {axis.name} = {positions[outside[0]]:g} "
            f"is outside the model's space, 0 to {axis.length:g}. Shift it, or lengthen the axis."
        )
