"""Figures of one trajectory: time series and phase portrait, or fields in space."""

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppjax.plots.style import (
    DISTINCT_LINES,
    MOST_STATES,
    colour,
    colour_map,
    left_out,
    line,
    panels,
)

_SNAPSHOTS = 4
# Each state in two dimensions takes a row of snapshots.
_MOST_ROWS = 12
_LEGEND_COLUMNS = 4
# States further apart than this factor are drawn on a logarithmic axis.
_WIDEST_LINEAR = 50


def plot_trajectory(run: xarray.Dataset, title: str = "") -> Figure:
    """Draw what `Solution.to_xarray` gives."""
    states = [str(state) for state in run.data_vars]
    if len(run.dims) > 1:
        return _fields(run, states, title)
    crowded = f"All {len(states):,} states are drawn. Those that the legend does not name are grey."
    note = crowded if len(states) > DISTINCT_LINES else ""
    legend_rows = (min(len(states), DISTINCT_LINES) - 1) // _LEGEND_COLUMNS
    figure, axes = panels(min(2, len(states)), title, size=(5.5, 3.8 + legend_rows / 5), note=note)
    draw_series(axes[0], run, states)
    if len(states) > 1:
        draw_phase_portrait(axes[1], run, states[0], states[1])
    return figure


def draw_series(axes: Axes, run: xarray.Dataset, states: list[str]) -> None:
    named = states[:DISTINCT_LINES]
    lines = [axes.plot(run["t"], run[s], **line(k))[0] for k, s in enumerate(named)]
    ys = np.array([run[state].values for state in states])
    if len(states) > DISTINCT_LINES:
        axes.plot(run["t"], ys[DISTINCT_LINES:].T, color="#999999", linewidth=0.6, zorder=1)
    peaks = np.nanmax(ys, axis=1)
    if np.nanmin(ys) > 0 and peaks.max() > _WIDEST_LINEAR * peaks.min():
        axes.set_yscale("log")
    axes.set(xlabel="t", ylabel="population")
    axes.legend(
        lines, named, loc="lower left", bbox_to_anchor=(0, 1), ncols=_LEGEND_COLUMNS, frameon=False
    )


def draw_phase_portrait(axes: Axes, run: xarray.Dataset, across: str, up: str) -> None:
    axes.plot(run[across], run[up], color=colour(0), linewidth=0.9)
    for place, marker, label in ((0, "o", "start"), (-1, "s", "end")):
        axes.plot(run[across][place], run[up][place], marker, color=colour(place + 2), label=label)
    axes.set(xlabel=across, ylabel=up)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _fields(run: xarray.Dataset, every: list[str], title: str) -> Figure:
    states = every[: MOST_STATES if len(run.dims) == 2 else _MOST_ROWS]
    if len(run.dims) == 2:
        shown = [(run[state].T, state, state) for state in states]
        columns = 3
    else:
        # Crowded toward the start, where diffusion changes a field fastest.
        places = np.unique(np.rint(np.linspace(0, 1, _SNAPSHOTS) ** 2 * (run.sizes["t"] - 1)))
        frames = [run[state].isel(t=int(place)) for state in states for place in places]
        shown = [(f.T, str(f.name), f"{f.name} at t = {float(f['t']):.4g}") for f in frames]
        columns = len(places)
    figure, axes = panels(len(shown), title, columns, size=(4.0, 3.2), note=left_out(every, states))
    for panel, (field, state, heading) in zip(axes, shown, strict=True):
        up, across = map(str, field.dims)
        mesh = panel.pcolormesh(field[across], field[up], field, cmap=colour_map(), rasterized=True)
        panel.set(xlabel=across, ylabel=up, title=heading)
        figure.colorbar(mesh, ax=panel, label=state)
    return figure
