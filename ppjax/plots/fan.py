"""The figure of a noisy model: a fan of its replicates' paths."""

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppjax.plots.style import MOST_STATES, add_legend, colour, left_out, panels

_BANDS = ((0.05, 0.15), (0.25, 0.3))
_PATHS_DRAWN = 5


def plot_fan(paths: xarray.DataArray, title: str = "") -> Figure:
    """A panel per state, from a `trajectory` along `replicate`. A field counts by its mean."""
    paths = paths.mean(
        [d for d in paths.dims if d not in ("replicate", "t", "state")], skipna=False
    )
    every = [str(state) for state in paths["state"].values]
    states, count = every[:MOST_STATES], paths.sizes["replicate"]
    notes = [f"{count:,} replicates.", left_out(every, states)]
    if failed := int(paths.isnull().any(("t", "state")).sum()):
        notes.append(f"{failed:,} fail, and count only until they do.")
    size = (4.4, 3.5) if len(states) > 1 else (5.8, 4.2)
    figure, axes = panels(len(states), title, size=size, note=" ".join(filter(None, notes)))
    for panel, state in zip(axes, states, strict=True):
        own = paths.sel(state=state).transpose("replicate", "t")
        draw_fan(panel, own["t"].values, own.values)
        panel.set(xlabel="t", ylabel=state)
    add_legend(figure, 4)
    return figure


def draw_fan(axes: Axes, ts: np.ndarray, paths: np.ndarray) -> None:
    alive = np.isfinite(paths).any(axis=0)
    ts, paths = ts[alive], np.where(np.isfinite(paths), paths, np.nan)[:, alive]
    for tail, alpha in _BANDS:
        low, high = np.nanquantile(paths, [tail, 1 - tail], axis=0)
        label = f"{1 - 2 * tail:.0%} of paths"
        axes.fill_between(ts, low, high, color=colour(0), alpha=alpha, linewidth=0, label=label)
    axes.plot(ts, np.nanmedian(paths, axis=0), color=colour(0), label="median")
    # One path that blows up would flatten the rest.
    limits = axes.get_ylim()
    lines = axes.plot(ts, paths[:_PATHS_DRAWN].T, color=colour(1), linewidth=0.5, alpha=0.7)
    lines[0].set_label("single paths")
    axes.set_ylim(limits[0], limits[1] + (limits[1] - limits[0]) / 4)
