"""The equilibria of one face over a grid of two names: searched at a few nodes, spread to all."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.analysis.equilibria import interior
from ppjax.analysis.equilibria.newton import gauss_newton
from ppjax.analysis.equilibria.search import SAME_ROOT, spread_starts
from ppjax.analysis.field.size import scaled_effort
from ppjax.analysis.field.system import States, System, Values
from ppjax.analysis.spectra.linear import LinearEquation
from ppjax.analysis.spectra.linearisation import linearise, meets_boundary
from ppjax.analysis.spectra.rules import ABSENT, UNDECIDED, classify
from ppjax.engine.backend.batches import Runner

Axes = Sequence[Float[np.ndarray, " value"]]

MOST_SHEETS = 8
_NODES = 17
_STARTS = 48
_SEARCHING, _FOLLOWING = 40, 16


class Cells(NamedTuple):
    # NaN where the verdict is ABSENT.
    y: States
    verdict: Int[np.ndarray, " member"]


@dataclass(frozen=True)
class Face:
    system: System
    present: Bool[np.ndarray, " state"]
    classified: bool
    # Whether the field may be taken as smooth where species are absent, which is faster.
    smooth: bool = False

    def solve(self, starts: States, values: Values, searching: bool = False) -> Cells:
        """The equilibrium that each start leads to and, unless `searching`, its verdict."""
        if not len(starts):
            return Cells(starts.copy(), np.empty(0, np.int8))
        runner = Runner(max(1, min(interior.WIDTH, 200_000 // self.system.size**2)))
        return runner.run(functools.partial(self._solve, searching), (starts, values))

    def _solve(self, searching: bool, tile: tuple[States, Values], width: int) -> Cells:
        starts, values = tile
        system, iterations = self.system, _SEARCHING if searching else _FOLLOWING
        jacobian = None
        if (self.smooth or self.present.all()) and system.size <= interior.MOST_STATES:
            y, found, jacobian = interior.interior_newton(
                system, starts, values, self.present, iterations, width
            )
        else:
            y, _, found = gauss_newton(system, starts, values, iterations=iterations)
        found = found & (y.T[self.present] > 0).all(axis=0) & np.isfinite(y.T).all(axis=0)
        verdict = np.where(found, UNDECIDED, ABSENT).astype(np.int8)
        if self.classified and not searching and found.any():
            which = slice(None) if found.all() else found
            if jacobian is None:
                verdict[which] = linearise(system, y[which], values[which]).verdict
            else:
                linear = LinearEquation.of(system, jacobian[which], y[which], values[which])
                admitted = meets_boundary(linear, y[which])
                verdict[which] = np.where(admitted, classify(linear).verdict, UNDECIDED)
        return Cells(np.where(found[:, None], y, np.nan), verdict)


def node_roots(face: Face, axes: Axes) -> list[Float[np.ndarray, "node node state"]]:
    nodes = [axis[_nodes(axis)] for axis in axes]
    return [
        y.reshape(*map(len, nodes), -1)
        for y in roots_at(face, grid(nodes), scaled_effort(_STARTS, face.system.size))
    ]


def roots_at(face: Face, values: Values, starts: int) -> list[States]:
    """The first root at every row of values, then the second, and so on. NaN for no more."""
    count = starts if face.present.any() else 1
    y = spread_starts(face.system, len(values) * count, np.random.default_rng(0))
    cells = face.solve(y * face.present, np.repeat(values, count, axis=0), searching=True)
    left = cells.y.reshape(len(values), count, -1)
    roots = []
    while not np.isnan(left).all():
        least = np.nan_to_num(left.sum(axis=2), nan=np.inf).argmin(axis=1)
        root = left[np.arange(len(left)), least][:, None]
        left[(np.abs(left - root) <= SAME_ROOT * root).all(axis=2)] = np.nan
        roots.append(root[:, 0])
    return roots


def spread(face: Face, axes: Axes, roots: Float[np.ndarray, "node node state"]) -> Cells:
    """Solve each cell from the nearest node's root, and the failures from their neighbours."""
    shape = (len(axes[0]), len(axes[1]))
    places = np.indices(roots.shape[:2]).reshape(2, -1).T
    flat = roots.reshape(len(places), -1)
    has_root = ~np.isnan(flat[:, 0])
    donors = ((places[:, None] - places[has_root]) ** 2).sum(axis=2).argmin(axis=1)
    starts = flat[has_root][donors].reshape(roots.shape)
    for position, axis in enumerate(axes):
        nodes = _nodes(axis)
        nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, np.arange(len(axis)))
        starts = starts.take(nearest, axis=position)
    values = grid(axes)
    y, verdict = face.solve(starts.reshape(len(values), -1), values)

    fresh = np.flatnonzero(verdict != ABSENT)
    while fresh.size and (verdict == ABSENT).any():
        source, target = neighbours(fresh, shape, verdict == ABSENT)
        targets, first = np.unique(target, return_index=True)
        y[targets], verdict[targets] = face.solve(y[fresh[source[first]]], values[targets])
        fresh = targets[verdict[targets] != ABSENT]
    return Cells(y, verdict)


def neighbours(
    cells: Int[np.ndarray, " cell"],
    shape: tuple[int, int],
    among: Bool[np.ndarray, " every_cell"] | None = None,
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]:
    """Pairs of a position in `cells` and a cell that shares a side with that one."""
    row, column = np.divmod(cells, shape[1])
    inside = (row > 0, row < shape[0] - 1, column > 0, column < shape[1] - 1)
    sources, targets = [], []
    for step, allowed in zip((-shape[1], shape[1], -1, 1), inside, strict=True):
        source = np.flatnonzero(allowed)
        if among is not None:
            source = source[among[cells[source] + step]]
        sources.append(source)
        targets.append(cells[source] + step)
    return np.concatenate(sources), np.concatenate(targets)


def node_cells(axes: Axes, count: int = _NODES) -> Int[np.ndarray, " node"]:
    return np.add.outer(_nodes(axes[0], count) * len(axes[1]), _nodes(axes[1], count)).ravel()


def _nodes(axis: Float[np.ndarray, " value"], count: int = _NODES) -> Int[np.ndarray, " node"]:
    return np.linspace(0, len(axis) - 1, min(count, len(axis))).round().astype(int)


def grid(axes: Axes) -> Values:
    return np.stack(np.meshgrid(*axes, indexing="ij")).reshape(2, -1).T
