"""The orbit diagram: each run's maxima, or its samples, above the value that it was run at."""

import functools

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppjax.analysis.orbits import DRIFTING, MAXIMUM, SAMPLE, STEADY
from ppjax.plots import style

_LABELS = {STEADY: "at rest", DRIFTING: "no maximum: the final value"}


def plot_orbits(found: xarray.Dataset, title: str = "") -> Figure:
    after = f"after t = {found.attrs['start'] + found.attrs['transient']:g}"
    figure, (axes,) = style.panels(1, [title, after], size=(7.5, 4.6))
    draw_orbits(axes, found)
    return figure


def draw_orbits(axes: Axes, found: xarray.Dataset) -> None:
    (name,), state = found["status"].dims, found.attrs["followed"]
    along, values, kinds = (found[each].values for each in (name, "value", "kind"))
    # Dots about as wide as the gap between members, so that a branch reads as a line.
    draw_dots = functools.partial(axes.plot, linestyle="none", marker="o", markeredgewidth=0)
    size = float(np.clip(400 / len(along), 0.8, 3.5))
    moving = np.isin(kinds, [MAXIMUM, SAMPLE])
    x, y = np.repeat(along[moving], values.shape[1]), values[moving].ravel()
    draw_dots(x, y, color=style.colour(0), ms=size, rasterized=True)
    for index, (kind, label) in enumerate(_LABELS.items()):
        if (own := kinds == kind).any():
            shade = style.colour(2 - index)
            draw_dots(along[own], values[own, -1], label=label, color=shade, ms=max(size, 2))
    if (failed := np.isnan(values[:, -1])).any():
        upright, label = axes.get_xaxis_transform(), f"failed ({failed.sum():,} members)"
        axes.vlines(along[failed], 0, 1, style.FAILED, transform=upright, zorder=0, label=label)
    period = found.attrs.get("period")
    axes.set_xlabel(f"{name} at the start" if name == state else str(name))
    axes.set_ylabel(f"maxima of {state}" if period is None else f"{state}, every {period:.6g}")
    if not moving.all():
        axes.legend(markerscale=2)
