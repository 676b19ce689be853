"""Figures of a sweep: the map of oscillation amplitude, or the extremes along one name."""

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ppjax.engine.status import Status
from ppjax.plots.style import FAILED, MOST_STATES, colour, colour_map, left_out, panels

_AMPLITUDE = "amplitude (max - min)"
# The start of a Sobol design fills its box as evenly as the whole.
_MOST_POINTS = 16_384


def plot_sweep(result: xarray.Dataset, title: str = "") -> Figure:
    """A panel per state. Names beyond the first two are held at their middle value."""
    if result.sizes.get("member", 0) > _MOST_POINTS:
        result = result.isel(member=slice(_MOST_POINTS))
        title = f"{title}, the first {_MOST_POINTS:,} members"
    status = result["status"]
    varied = [str(name) for name, values in status.coords.items() if values.size > 1]
    varied = varied or [str(next(iter(status.coords)))]
    held = {
        name: size // 2
        for name, size in status.sizes.items()
        if name not in (*varied[:2], "member")
    }
    result = result[["min", "max", "status"]].isel(held).load()
    result = result.sortby(varied[:1] if "member" in status.dims else varied[:2])
    notes = [f"{name} = {float(result[name]):.4g}" for name in held]
    notes.append(f"after t = {result.attrs['start'] + result.attrs['transient']:g}")
    space = [name for name in result["min"].dims if name not in (*status.dims, "state")]
    lowest, highest = result["min"].min(space), result["max"].max(space)
    failed = result["status"].isin([code for code in Status if not code.has_result])
    if missed := int((result["status"] >= Status.STEP_LIMIT).sum()):
        notes.append(f"{missed:,} members missed the tolerance")

    every = [str(state) for state in result["state"].values]
    states, title = every[:MOST_STATES], ", ".join(filter(None, [title, *notes]))
    figure, axes = panels(len(states), title, note=left_out(every, states))
    for panel, state in zip(axes, states, strict=True):
        low, high = lowest.sel(state=state), highest.sel(state=state)
        if len(varied) == 1:
            draw_extremes(panel, low[varied[0]].values, low.values, high.values)
            panel.set(xlabel=varied[0], ylabel=state)
        else:
            _draw_map(figure, panel, (high - low).where(~failed), *varied[:2])
            panel.set(xlabel=varied[0], ylabel=varied[1], title=state)
    if failed.any():
        label = f"failed ({int(failed.sum()):,} members)"
        figure.legend(handles=[Patch(color=FAILED, label=label)], loc="outside lower right")
    return figure


def draw_extremes(axes: Axes, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """The least and greatest value of a state along one name; a grey line at each failure."""
    axes.plot(values, high, ".", markersize=4, color=colour(1), label="max")
    axes.plot(values, low, ".", markersize=4, color=colour(0), label="min")
    failures = values[np.isnan(low)]
    axes.vlines(failures, 0, 1, color=FAILED, transform=axes.get_xaxis_transform(), zorder=0)
    axes.legend()


def _draw_map(figure: Figure, axes: Axes, field: xarray.DataArray, across: str, up: str) -> None:
    x, y = field[across].values, field[up].values
    if "member" in field.dims:
        marks = axes.scatter(x, y, c=field.values, s=8, cmap=colour_map(), plotnonfinite=True)
        figure.colorbar(marks, ax=axes, label=_AMPLITUDE)
    else:
        mesh = axes.pcolormesh(
            x, y, field.transpose(up, across), cmap=colour_map(), rasterized=True
        )
        figure.colorbar(mesh, ax=axes, label=_AMPLITUDE)
