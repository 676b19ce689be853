"""Figures of a sweep: any of its summaries, along one name or as a map over two."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ppjax.engine.status import DOUBTS, Status
from ppjax.errors import unknown
from ppjax.plots.style import FAILED, MOST_STATES, colour, colour_map, left_out, panels

AMPLITUDE, _REPLICATE = "amplitude", "replicate"
# The start of a Sobol design fills its box as evenly as the whole.
_MOST_POINTS = 16_384
# An event that never happens has an infinite time.
_INFINITE = "#F3E3C3"
_OVER_SPACE = {"min": "min", "max": "max", "error": "max"}

Fields = dict[str, xarray.DataArray]


def check_shown(result: xarray.Dataset, show: str) -> None:
    known = [str(name) for name, variable in result.data_vars.items() if "t" not in variable.dims]
    if show not in (AMPLITUDE, *known):
        raise unknown("summary", show, [AMPLITUDE, *known])


def plot_sweep(result: xarray.Dataset, title: str = "", show: str | None = None) -> Figure:
    """A panel for each state of the summary to `show`, or one if it has no states.

    By default that is the extremes along one name, and the amplitude over two. Names beyond the
    first two are held at their middle value.
    """
    check_shown(result, show or AMPLITUDE)
    notes = []
    if result.sizes.get("member", 0) > _MOST_POINTS:
        result = result.isel(member=slice(_MOST_POINTS))
        notes.append(f"the first {_MOST_POINTS:,} members")
    shown = [show] if show is not None and show in result.data_vars else ["min", "max"]
    result, varied, held = take_plane(result[list(dict.fromkeys([*shown, "status"]))], "status")
    notes += held
    if {"min", "max", "mean"}.intersection(shown):
        notes.append(f"after t = {result.attrs['start'] + result.attrs['transient']:g}")
    missed = [code for code in Status if code.missed_tolerance]
    for codes, what in ((missed, "missed the tolerance"), (list(DOUBTS), "are in doubt")):
        if count := int(result["status"].isin(codes).sum()):
            notes.append(f"{count:,} members {what}")
    failed = result["status"].isin([code for code in Status if not code.has_result])
    fields = {name: _by_panel(result[name], failed) for name in shown}
    if len(shown) == 2 and (show or len(varied) == 2):
        fields = {"amplitude (max - min)": fields["max"] - fields["min"]}
    return _figure(fields, varied, failed, [title, *notes])


def take_plane(result: xarray.Dataset, key: str) -> tuple[xarray.Dataset, list[str], list[str]]:
    """The members along the first two names that `key` varies over, sorted, and those names.

    Any other names are held at their middle value, which the last list puts into words.
    """
    members = result[key]
    names = [str(name) for name in members.coords if name != _REPLICATE]
    varied = ([name for name in names if result[name].size > 1] or names[:1])[:2]
    free = (*varied, "member", _REPLICATE)
    held = {name: size // 2 for name, size in members.sizes.items() if name not in free}
    result = result.isel(held).load()
    if varied:
        result = result.sortby(varied[:1] if "member" in members.dims else varied)
    return result, varied, [f"{name} = {float(result[name]):.4g}" for name in held]


def _by_panel(summary: xarray.DataArray, failed: xarray.DataArray) -> xarray.DataArray:
    """The summary as one number for each member and panel. The panels lie along `state`."""
    name, members = str(summary.name), (*failed.dims, _REPLICATE)
    own = [dimension for dimension in summary.dims if dimension not in (*members, "state")]
    if "state" in summary.dims:
        summary = getattr(summary, _OVER_SPACE.get(name, "mean"))(own, skipna=False)
    elif own:
        summary = summary.stack(state=own, create_index=False)
        summary["state"] = [f"{name}_{k}" for k in range(summary.sizes["state"])]
    else:
        summary = summary.expand_dims(state=[""])
    # Paths that fail after an event still count towards its probability.
    if name == "status" or "_probability" in name or not set(failed.dims) <= set(summary.dims):
        return summary.astype(float)
    return summary.astype(float).where(~failed)


def _figure(
    fields: Fields, varied: list[str], failed: xarray.DataArray, title: list[str]
) -> Figure:
    label, first = next(iter(fields.items()))
    every = [str(state) for state in first["state"].values]
    states = every[:MOST_STATES]
    if len(varied) == 2 and _REPLICATE in first.dims:
        # One replicate in which an event never happens would make the mean infinite.
        average = "median" if np.isinf(first).any() else "mean"
        label = f"{label}, {average} of {first.sizes[_REPLICATE]:,} replicates"
        first = getattr(first, average)(_REPLICATE)
    size = (4.4, 3.5) if len(states) > 1 else (5.8, 4.2)
    figure, axes = panels(len(states), title, size=size, note=left_out(every, states))
    for panel, state in zip(axes, states, strict=True):
        if len(varied) == 2:
            _draw_map(panel, first.sel(state=state), varied, label)
            panel.set(xlabel=varied[0], ylabel=varied[1], title=state)
            continue
        across = varied[0] if varied else _REPLICATE
        _draw_along(panel, {name: f.sel(state=state) for name, f in fields.items()}, across)
        panel.set(xlabel=across, ylabel=state if len(fields) > 1 else f"{state} {label}".strip())
    keys = {}
    if failed.any() and label != "status" and "_probability" not in label:
        keys[f"failed ({int(failed.sum()):,} members)"] = FAILED
    if np.isinf(first).any():
        keys["infinite, or never"] = _INFINITE
    if keys:
        handles = [Patch(color=shade, label=text) for text, shade in keys.items()]
        figure.legend(handles=handles, loc="outside lower right", ncols=2)
    return figure


def _draw_along(axes: Axes, fields: Fields, across: str) -> None:
    """A dot for each member, and an upright line where it has no finite value."""
    for index, (name, field) in reversed(list(enumerate(fields.items()))):
        place = field[across] if across in (*field.coords, *field.dims) else xarray.DataArray(0)
        x, y = (part.values.ravel() for part in xarray.broadcast(place, field))
        axes.plot(x, y, ".", markersize=4, color=colour(index), label=name)
    for missing, shade in ((np.isinf(y), _INFINITE), (np.isnan(y), FAILED)):
        upright = axes.get_xaxis_transform()
        axes.vlines(np.unique(x[missing]), 0, 1, color=shade, transform=upright, zorder=0)
    if len(fields) > 1:
        axes.legend()


def _draw_map(axes: Axes, field: xarray.DataArray, varied: list[str], label: str) -> None:
    across, up = varied
    x, y = field[across].values, field[up].values
    values = field.values if "member" in field.dims else field.transpose(up, across).values
    finite, infinite = values[np.isfinite(values)], np.isinf(values)
    style: dict[str, Any] = {"cmap": colour_map()}
    # The sign is then what matters most, as for a rate of growth. Rounding about 0 is no sign.
    if min(-finite.min(initial=0), finite.max(initial=0)) > 1e-3 * np.abs(finite).max(initial=0):
        style = {"cmap": colour_map("RdBu_r"), "norm": CenteredNorm()}
    marks: Collection
    if "member" in field.dims:
        marks = axes.scatter(x, y, c=values, s=8, plotnonfinite=True, **style)
        axes.scatter(x[infinite], y[infinite], s=8, color=_INFINITE)
    else:
        marks = axes.pcolormesh(x, y, values, rasterized=True, **style)
        if infinite.any():
            over = np.where(infinite, 1, np.nan)
            axes.pcolormesh(x, y, over, cmap=ListedColormap([_INFINITE]), rasterized=True)
    axes.figure.colorbar(marks, ax=axes, label=label)
