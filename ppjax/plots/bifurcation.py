"""Bifurcation diagrams along one name, and stability maps over two."""

import textwrap
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ppjax.analysis.hopf import Bifurcations
from ppjax.analysis.spectra.rules import ABSENT, STABLE, UNDECIDED, UNSTABLE
from ppjax.plots.style import (
    FAILED,
    MOST_STATES,
    add_legend,
    colour,
    colour_map,
    left_out,
    listed,
    panels,
)

_LINES: dict[int, dict[str, Any]] = {
    STABLE: {"label": "stable equilibrium", "color": "black", "lw": 1.8, "zorder": 3},
    UNSTABLE: {"label": "unstable equilibrium", "color": "#888888", "lw": 0.9, "ls": "--"},
    UNDECIDED: {"label": "no verdict", "color": colour(3), "lw": 1.2, "ls": ":"},
}
_MARKS = {
    "hopf": ("Hopf point", "o"),
    "real": ("real crossing", "s"),
    "fold": ("fold", "D"),
    "turing": ("Turing point", "^"),
    "jump": ("jump", "X"),
}
_REGIONS = {
    ABSENT: ("no equilibrium", FAILED),
    UNDECIDED: ("no verdict", "#F0E442"),
    UNSTABLE: ("unstable", colour(1)),
    STABLE: ("stable", colour(5)),
}


def plot_bifurcation(bifurcations: Bifurcations, sweep: xarray.Dataset, title: str = "") -> Figure:
    """A panel per state: the branches, the located points, and a sweep along the same name."""
    name, states = bifurcations.name, _choose_states(bifurcations)
    titles = [title, f"extremes after t = {sweep.attrs['start'] + sweep.attrs['transient']:g}"]
    notes = [left_out(bifurcations.states, states)]
    if not bifurcations.complete:
        notes.append("The search is incomplete: branches or points may be missing.")
    size = (4.4 if len(states) > 1 else 6.5, 3.9)
    columns = 3 if len(states) <= 12 else 4
    figure, axes = panels(len(states), titles, columns, size, " ".join(filter(None, notes)))
    for panel, state in zip(axes, states, strict=True):
        shown = [[point.state[state] for point in bifurcations.points]]
        shown.append(_draw_sweep(panel, sweep.sel(state=state), name))
        for branch in bifurcations.branches:
            y = branch.states[:, bifurcations.states.index(state)]
            for code, style in _LINES.items():
                if (kept := branch.verdicts == code).sum() > 1:
                    panel.plot(branch.values, np.where(kept, y, np.nan), **style)
            # Branches may run off to infinity, and most samples then lie on the way there.
            evenly = np.abs(np.gradient(branch.values)) > 1e-3 * np.ptp(branch.values)
            shown.append(y[evenly & (branch.verdicts == STABLE)].tolist())
        for point in bifurcations.points:
            label, marker = _MARKS[point.kind]
            spot = (point.value, point.state[state])
            panel.plot(*spot, marker, color=colour(2), mec="black", ms=8, label=label, zorder=5)
        panel.set(xlabel=name, ylabel=state, xlim=(bifurcations.low, bifurcations.high))
        heights = np.concatenate([[0], *shown])
        if height := np.nanmax(heights) - np.nanmin(heights):
            panel.set_ylim(np.nanmin(heights) - 0.05 * height, np.nanmax(heights) + 0.08 * height)
        _note_cut(panel, bifurcations, state)
    add_legend(figure, 3 * min(len(states), 3))
    return figure


def _choose_states(bifurcations: Bifurcations) -> list[str]:
    """The states to draw, in the model's order. Of too many, those in a stable equilibrium."""
    persists = np.zeros(len(bifurcations.states), bool)
    for branch in bifurcations.branches:
        persists |= (branch.states[branch.verdicts == STABLE] > 0).any(axis=0)
    kept = np.sort(np.argsort(~persists, kind="stable")[:MOST_STATES])
    return [bifurcations.states[index] for index in kept]


def _note_cut(axes: Axes, bifurcations: Bifurcations, state: str) -> None:
    column, top = bifurcations.states.index(state), axes.get_ylim()[1]
    highest = max((branch.states[:, column].max() for branch in bifurcations.branches), default=top)
    if highest > top:
        axes.set_title(f"branches continue above, to {highest:.3g}", loc="right", fontsize=8)


def _draw_sweep(axes: Axes, sweep: xarray.Dataset, name: str) -> list[float]:
    """Draw one state's extremes, and return them."""
    values = sweep[name].values
    low = sweep["min"].values.reshape(len(values), -1).min(axis=1)
    high = sweep["max"].values.reshape(len(values), -1).max(axis=1)
    axes.plot(values, high, ".", markersize=4, color=colour(1), label="max")
    axes.plot(values, low, ".", markersize=4, color=colour(0), label="min")
    if (failed := values[sweep["status"].values != 0]).size:
        across, label = axes.get_xaxis_transform(), "failed or doubtful run"
        axes.vlines(failed, 0, 1, color=FAILED, transform=across, zorder=0, label=label)
    return [*low, *high]


def plot_stability_map(result: xarray.Dataset, title: str = "") -> Figure:
    """The verdict in every cell, and the count of stable equilibria where that says more."""
    across, up = map(str, result["verdict"].dims)
    counted = bool((result["stable_count"] != result["stable"]).any())
    figure, (axes, *beside) = panels(1 + counted, title, size=(6.4, 5.2))
    present = result.attrs["present"]
    axes.set_title(textwrap.fill(f"equilibrium with {listed(present) or 'no species'}", 60))
    if counted:
        _draw_counts(beside[0], result["stable_count"])
    shades = ListedColormap([shade for _, shade in _REGIONS.values()])
    verdict = result["verdict"].values
    mesh = axes.pcolormesh(result[across], result[up], verdict.T, cmap=shades, rasterized=True)
    mesh.set_clim(ABSENT - 0.5, STABLE + 0.5)
    lines = []
    for curve in np.unique(result["curve"]):
        points = result["boundary"].values[result["curve"].values == curve]
        lines += axes.plot(*points.T, color="black", lw=1.5, label="boundary")
    axes.set(xlabel=across, ylabel=up)
    found = [_REGIONS[code] for code in reversed(_REGIONS) if (verdict == code).any()]
    patches = [Patch(color=shade, label=label) for label, shade in found]
    figure.legend(handles=[*patches, *lines[:1]], loc="outside lower center", ncols=5)
    return figure


def _draw_counts(axes: Axes, counts: xarray.DataArray) -> None:
    across, up = map(str, counts.dims)
    numbers = range(max(2, int(counts.max())) + 1)
    several = colour_map("plasma")(np.linspace(0.25, 0.9, len(numbers) - 2))
    shades = ListedColormap([FAILED, colour(5), *several])
    mesh = axes.pcolormesh(counts[across], counts[up], counts.T, cmap=shades, rasterized=True)
    mesh.set_clim(-0.5, len(numbers) - 0.5)
    axes.set(xlabel=across, ylabel=up, title="stable equilibria, with any species")
    labels = ["2: bistable" if number == 2 else str(number) for number in numbers]
    axes.figure.colorbar(mesh, ax=axes).set_ticks(numbers, labels=labels)
