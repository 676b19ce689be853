"""`stability_map`: where, over two names, a community has a stable equilibrium."""

from collections.abc import Iterable, Mapping
from typing import Any

import contourpy
import numpy as np
import xarray
from jaxtyping import Bool, Float, Int

from ppjax.analysis import wording
from ppjax.analysis.branches.multistability import MOST_COUNTED, StableStates
from ppjax.analysis.branches.sheets import MOST_SHEETS, Axes, Cells, Face, node_roots, spread
from ppjax.analysis.equilibria.search import find_equilibria
from ppjax.analysis.field.dependence import why_no_verdict
from ppjax.analysis.field.size import check_size, scaled_effort
from ppjax.analysis.field.system import System, Values, chosen_states
from ppjax.analysis.spectra.rules import ABSENT, STABLE, UNDECIDED, UNSTABLE
from ppjax.errors import InputError, located
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model

MAX_NUMBERS = 2**26
_VARIABLES = ("verdict", "stable", "stable_count", "equilibrium", "boundary")
_RESERVED = (*_VARIABLES, "state", "point", "name", "curve")
_BOUNDARY_ERROR = 5e-9
# Which of several equilibria speaks for a cell, the last being the strongest.
_RANKING = (ABSENT, UNSTABLE, UNDECIDED, STABLE)


def stability_map(
    model: Model, vary: Mapping[str, Numbers], *, present: Iterable[str] | None = None
) -> xarray.Dataset:
    """Map stability over every combination of two names' values.

    The verdict is on one community, the set of species in `present`. A cell in which it has
    several equilibria is stable if one of them is. The count of stable equilibria covers every
    community, so 2 or more shows alternative stable states.

    Args:
        model: the model to analyse.
        vary: two parameters, orders or delays, each with its values.
        present: the states that are positive. By default, as many as can be.

    Returns:
        A dataset over the two names. `verdict` is 1 (stable), 0 (unstable), -1 (no verdict) or -2
        (no equilibrium), `stable` is true where it is 1, and `equilibrium` is the state it refers
        to. `stable_count` is the number of stable equilibria found. `boundary` holds points on the
        edge of the stable region, located on the grid's lines to 1e-8, and `curve` numbers the
        curve of each. The attributes are `present` and `notes`.

    Raises:
        InputError: if `vary` is not two names with two or more finite values each, if a name is
            unknown, is a state or leaves its allowed range, or if the map is too large.

    Example:
        A harvested population with an Allee effect either persists or dies out, until the harvest
        passes (1 - a)^2 / 4.

        >>> import ppjax as pp
        >>> model = pp.Model({"n": "n * (n - a) * (1 - n) - e * n"}, {"n": 1}, {"a": 0.2, "e": 0})
        >>> result = pp.stability_map(model, {"a": [0.2, 0.5], "e": [0.01, 0.1, 0.2]})
        >>> result["stable_count"].values.tolist()
        [[2, 2, 1], [2, 1, 1]]
    """
    axes = _axes(vary)
    system = System(model, {name: (x[0], x[-1]) for name, x in zip(vary, axes, strict=True)})
    check_size(model, "a map")
    shape = (len(axes[0]), len(axes[1]))
    if shape[0] * shape[1] * system.size > MAX_NUMBERS:
        raise InputError(
            f"a map of {shape[0]:,} by {shape[1]:,} passes the limit of {MAX_NUMBERS:,} numbers. "
            "Use fewer values."
        )
    refusal = why_no_verdict(system)
    face = Face(system, _chosen(model, present), refusal is None)
    sheets = node_roots(face, axes)
    if present is None and not sheets:
        face = Face(system, _largest_face(system, axes), refusal is None)
        sheets = node_roots(face, axes)
    cells, count = _fill(face, axes, sheets)
    boundary, curve = _boundary(face, axes, cells)

    notes = [wording.SEARCH, *wording.on_the_rule(system, refusal)]
    if not sheets:
        notes.append(wording.NO_EQUILIBRIUM)
    if len(sheets) > 1:
        notes.append(wording.SEVERAL_EQUILIBRIA)
    if count.max() == MOST_COUNTED:
        notes.append(wording.count_stops(MOST_COUNTED))
    names, verdict = list(vary), cells.verdict.reshape(shape)
    return xarray.Dataset(
        {
            "verdict": (names, verdict),
            "stable": (names, verdict == STABLE),
            "stable_count": (names, count.reshape(shape)),
            "equilibrium": ((*names, "state"), cells.y.reshape(*shape, -1)),
            "boundary": (("point", "name"), boundary),
        },
        dict(zip(names, axes, strict=True))
        | {"state": list(model.states), "name": names, "curve": ("point", curve)},
        {"present": np.array(model.states)[face.present].tolist(), "notes": notes},
    )


def _axes(vary: Mapping[str, Numbers]) -> Axes:
    if not isinstance(vary, Mapping) or len(vary) != 2:
        raise InputError('a map varies two names, such as {"g1": [0.1, 0.2], "eta": [0.8, 0.9]}.')
    axes = []
    for name, values in vary.items():
        if name in _RESERVED:
            raise InputError(f"a map already has something called {name}. Rename it.")
        try:
            axis = np.array(values, float)
        except (TypeError, ValueError):
            axis = np.array(np.nan)
        if axis.ndim != 1 or not np.isfinite(axis).all() or np.unique(axis).size < 2:
            raise InputError(f"the values of {name}: give two or more different finite numbers.")
        axes.append(np.unique(axis))
    return axes


def _chosen(model: Model, present: Iterable[str] | None) -> Bool[np.ndarray, " state"]:
    with located("present"):
        names = model.states if present is None else chosen_states(model, present)
    return np.array([state in names for state in model.states])


def _largest_face(system: System, axes: Axes) -> Bool[np.ndarray, " state"]:
    """Of the faces with the most species, the one that most often has an equilibrium."""
    first, second = (axis[[0, len(axis) // 2, -1]] for axis in axes)
    values = np.array([(a, b) for a in first for b in second])
    found = find_equilibria(system, values, scaled_effort(256, system.size))
    faces, counts = np.unique(found.y[found.isolated] > 0, axis=0, return_counts=True)
    if not len(faces):
        return np.ones(system.size, bool)
    return faces[np.lexsort((counts, faces.sum(axis=1)))[-1]]


def _fill(
    face: Face, axes: Axes, sheets: list[Float[np.ndarray, "node node state"]]
) -> tuple[Cells, Int[np.ndarray, " cell"]]:
    """The equilibrium of the face that speaks for each cell, and the count of all stable ones."""
    rank = np.empty(len(_RANKING), int)
    rank[list(_RANKING)] = np.arange(len(_RANKING))
    stable, best = StableStates(face.system, axes), None
    for roots in sheets[:MOST_SHEETS]:
        sheet = spread(face, axes, roots)
        stable.add_sheet(sheet)
        if best is None:
            best = sheet
        else:
            better = rank[sheet.verdict] > rank[best.verdict]
            best.y[better], best.verdict[better] = sheet.y[better], sheet.verdict[better]
    size = (len(stable.count), face.system.size)
    best = best or Cells(np.full(size, np.nan), np.full(size[0], ABSENT, np.int8))
    if face.classified:
        stable.complete(face, sheets[MOST_SHEETS:])
    for depth, layer in enumerate(stable.layers):
        missed = np.flatnonzero((stable.count > depth) & (best.verdict != STABLE))
        missed = missed[((layer[missed] > 0) == face.present).all(axis=1)]
        best.y[missed], best.verdict[missed] = layer[missed], STABLE
    return best, stable.count


def _boundary(face: Face, axes: Axes, cells: Cells) -> tuple[Values, Float[np.ndarray, " point"]]:
    """Bisect every edge of the grid that leaves the stable region. Also each point's curve."""
    stable = (cells.verdict == STABLE).reshape(len(axes[0]), -1)
    lines: Any = contourpy.contour_generator(z=stable.T, line_type="Separate").lines(0.5)
    if not lines:
        return np.empty((0, 2)), np.empty(0, int)
    halfway = np.concatenate(lines)
    below, above = (f(halfway.round(3)).astype(int) for f in (np.floor, np.ceil))
    swap = stable[tuple(above.T)][:, None]
    ends = np.where(swap, above, below), np.where(swap, below, above)
    inside, outside = (np.stack([axes[0][end[:, 0]], axes[1][end[:, 1]]], axis=1) for end in ends)
    y = cells.y.reshape(*stable.shape, -1)[tuple(ends[0].T)]
    error = _BOUNDARY_ERROR * np.minimum([np.ptp(axis) for axis in axes], 1)
    for _ in range(int(np.log2((np.abs(outside - inside) / error).max()).clip(0, 60))):
        middle = (inside + outside) / 2
        moved, verdict = face.solve(y, middle)
        kept = (verdict == STABLE)[:, None]
        y = np.where(kept, moved, y)
        inside, outside = np.where(kept, middle, inside), np.where(kept, outside, middle)
    return (inside + outside) / 2, np.repeat(np.arange(len(lines)), [len(x) for x in lines])
