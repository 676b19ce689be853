"""Every stable equilibrium in each cell of a map, whichever species it has.

Stable equilibria are sought in a few cells. Each is then followed from cell to cell for as long as
it stays stable, which carries it up to its folds, over cells that already hold another.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.analysis.branches.sheets import Axes, Cells, Face, grid, neighbours, node_cells, roots_at
from ppjax.analysis.equilibria import interior
from ppjax.analysis.equilibria.search import SAME_ROOT, find_uninvadable
from ppjax.analysis.field.system import States, System
from ppjax.analysis.spectra.rules import STABLE

MOST_COUNTED = 16
# Nodes along an axis, cells on an edge, and starts in each: together, one tile of Newton's method.
_NODES, _EDGE_CELLS, _STARTS = 9, 47, 8
_MOST_ROUNDS = 8
# Neighbouring cells' equilibria that differ by less than this share are taken for one sheet.
_ONE_SHEET = 0.05

Indices = Int[np.ndarray, " member"]


class StableStates:
    """Layer k holds each cell's k-th stable equilibrium, and NaN where it has no more."""

    def __init__(self, system: System, axes: Axes) -> None:
        self.system, self.axes = system, axes
        self.shape = (len(axes[0]), len(axes[1]))
        self.values = grid(axes)
        self.layers: list[Float[np.ndarray, "cell state"]] = []
        self.count = np.zeros(len(self.values), np.int8)

    def add_sheet(self, sheet: Cells) -> None:
        stable = sheet.verdict == STABLE
        if self.layers:
            self._add(np.flatnonzero(stable), sheet.y[stable])
        else:
            self.layers.append(np.where(stable[:, None], sheet.y, np.nan))
            self.count += stable

    def complete(self, face: Face, unspread: list[Float[np.ndarray, "node node state"]]) -> None:
        """Add what the sheets of `face` missed, its `unspread` roots, and the other faces."""
        cells = node_cells(self.axes)
        for roots in unspread:
            self._grow(*self._confirmed(cells, roots.reshape(len(cells), -1)))
        seams = self._seams()
        for layer in list(self.layers):
            held = seams[~np.isnan(layer[seams, 0])]
            self._grow(held, layer[held])
        cells = np.union1d(node_cells(self.axes, _NODES), self._empty_edge())
        for _ in range(_MOST_ROUNDS):
            before = self.count.sum()
            for found in self._candidates(cells, face):
                self._grow(*self._confirmed(*found))
            cells = self._empty_edge()
            if self.count.sum() == before or not cells.size:
                break

    def _candidates(self, cells: Indices, known: Face) -> Iterator[tuple[Indices, States]]:
        system, values = self.system, self.values[cells]
        if system.size > interior.MOST_STATES:
            found = find_uninvadable(system, values, _STARTS)
            yield cells[found.owner], found.y
            return
        for present in np.ndindex((2,) * system.size):
            face = Face(system, np.array(present, bool), classified=True, smooth=True)
            if (face.present != known.present).any():
                for roots in roots_at(face, values, _STARTS):
                    yield self._stable(cells, roots, smooth=True)

    def _confirmed(self, cells: Indices, starts: States) -> tuple[Indices, States]:
        """Add those that are stable by the careful route, which sees a kink or a 0/0."""
        fresh = ~self._holds(cells, starts, SAME_ROOT)
        return self._add(*self._stable(cells[fresh], starts[fresh], smooth=False))

    def _grow(self, cells: Indices, y: States) -> None:
        while cells.size:
            source, target = neighbours(cells, self.shape)
            tried = ~self._holds(target, y[source], _ONE_SHEET)
            tried |= self.count[target] < self.count[cells[source]]
            cells, y = self._add(*self._stable(target[tried], y[source[tried]], smooth=True))

    def _stable(self, cells: Indices, starts: States, smooth: bool) -> tuple[Indices, States]:
        """The stable equilibria that these starts lead to, each within its own face."""
        y, stable = starts.copy(), np.zeros(len(cells), bool)
        left = np.flatnonzero(~np.isnan(starts[:, 0]))
        while left.size:
            face = Face(self.system, starts[left[0]] > 0, classified=True, smooth=smooth)
            inside = ((starts[left] > 0) == face.present).all(axis=1)
            rows, left = left[inside], left[~inside]
            y[rows], verdict = face.solve(starts[rows], self.values[cells[rows]])
            stable[rows] = verdict == STABLE
        return cells[stable], y[stable]

    def _add(self, cells: Indices, y: States) -> tuple[Indices, States]:
        """Keep those that are new to their cells, and return them."""
        added, left = np.zeros(len(cells), bool), np.arange(len(cells))
        while True:
            left = left[self.count[cells[left]] < MOST_COUNTED]
            left = left[~self._holds(cells[left], y[left], SAME_ROOT)]
            if not left.size:
                return cells[added], y[added]
            rows = left[np.unique(cells[left], return_index=True)[1]]
            depths = self.count[cells[rows]]
            if depths.max() == len(self.layers):
                self.layers.append(np.full((len(self.count), self.system.size), np.nan))
            for depth in np.unique(depths):
                self.layers[depth][cells[rows[depths == depth]]] = y[rows[depths == depth]]
            self.count[cells[rows]] += 1
            added[rows] = True

    def _holds(self, cells: Indices, y: States, share: float) -> Bool[np.ndarray, " member"]:
        held = np.zeros(len(cells), bool)
        for layer in self.layers:
            held |= (np.abs(layer[cells] - y) <= share * y).all(axis=1)
        return held

    def _seams(self) -> Int[np.ndarray, " cell"]:
        """The cells whose equilibria are not those of a neighbour, carried on."""
        seam = np.zeros(self.shape, bool)
        for before, after in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
            count = self.count.reshape(self.shape)
            differs = count[before] != count[after]
            for layer in self.layers:
                for y in layer.T.reshape(-1, *self.shape):
                    differs |= np.abs(y[after] - y[before]) > _ONE_SHEET * y[before]
            seam[before] |= differs
            seam[after] |= differs
        return np.flatnonzero(seam)

    def _empty_edge(self) -> Int[np.ndarray, " cell"]:
        """Some of the cells with no stable equilibrium that lie beside a cell with one.

        A community that is stable between the nodes alone borders on one that is known.
        """
        held = np.pad(self.count.reshape(self.shape) > 0, 1)
        beside = held[:-2, 1:-1] | held[2:, 1:-1] | held[1:-1, :-2] | held[1:-1, 2:]
        edge = np.flatnonzero(beside & ~held[1:-1, 1:-1])
        return edge[:: 1 + len(edge) // _EDGE_CELLS]
