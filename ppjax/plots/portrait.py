"""Phase portraits with equilibria and nullclines, and the same cases as time series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ppjax.analysis.portrait import Portrait, case_values
from ppjax.analysis.wording import VERDICTS
from ppjax.plots.style import line, panels

_SHARED, _TRANSIENT = "#333333", "#EEEEEE"
_NULLCLINES = ((0, (5, 2)), (0, (1, 1.5)))
_LEGEND_COLUMNS = 4
_MIXED = "stable in some cases"

Verdict = bool | str | None


def plot_portrait(found: Portrait, title: str = "", draw: str = "both") -> Figure:
    """`draw` is "portrait", "series" or "both". One state has only its series."""
    states, cases = found.states, found.runs.sizes["case"]
    with_portrait = draw != "series" and len(states) > 1
    with_series = draw != "portrait" or not with_portrait
    count = with_portrait + with_series
    figure, places = panels(count, title, size=(5.6 if count == 2 else 7.0, 5.0 + cases / 18))
    cells: list[Any] = [place.get_subplotspec() for place in places]
    for place in places:
        place.remove()
    keys = []
    for case in range(cases):
        label = ", ".join(f"{k} = {v:.6g}" for k, v in case_values(found.runs, case).items())
        failed = " (failed)" * bool(np.isnan(found.paths[case]).all())
        keys += [Line2D([], [], label=label + failed, **line(case))] if label else []
    if with_portrait:
        axes = figure.add_subplot(cells[0], projection="3d" if len(states) == 3 else None)
        keys += _draw_portrait(axes, found)
    if with_series:
        rows = cells[-1].subgridspec(len(states), 1).subplots(sharex=True, squeeze=False)
        _draw_series(rows[:, 0], found)
    if keys:
        columns = _LEGEND_COLUMNS if count == 2 else _LEGEND_COLUMNS - 1
        figure.legend(handles=keys, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def mark_equilibrium(axes: Axes, point: Sequence[float], stable: Verdict, colour: str) -> None:
    # Whole even on an axis. In three dimensions the layout would misplace such a mark.
    whole: dict[str, Any] = {"clip_on": False, "in_layout": False}
    axes.plot(*([x] for x in point), zorder=5, **whole, **_marker(stable, colour))


def _marker(stable: Verdict, colour: str) -> dict[str, Any]:
    """Filled if stable, hollow if unstable, half filled if both, and square without a verdict."""
    shape = {"marker": "s" if stable is None else "o", "markersize": 7, "linestyle": "none"}
    half = {"fillstyle": "left", "markerfacecoloralt": "white"} if stable == _MIXED else {}
    return shape | half | {"color": colour, "markerfacecolor": colour if stable else "white"}


def _draw_series(rows: Sequence[Axes], found: Portrait) -> None:
    runs = found.runs
    start, transient = runs.attrs["start"], runs.attrs["transient"]
    for axes, state in zip(rows, found.states, strict=True):
        for case, run in enumerate(runs["trajectory"].sel(state=state).values):
            if not np.isnan(found.paths[case]).all():
                axes.plot(runs["t"], run, linewidth=0.9, **line(case))
        if transient:
            axes.axvspan(start, start + transient, color=_TRANSIENT, zorder=0)
        axes.set(ylabel=state, xlim=(start, runs.attrs["end"]))
    axes.set_xlabel("t (the transient is shaded)" if transient else "t")


def _draw_portrait(axes: Any, found: Portrait) -> list[Line2D]:
    """Draw the paths, equilibria and nullclines, and return the entries for the legend."""
    for case, path in enumerate(found.paths.values):
        # The dot at the end is all that shows of a run at rest.
        axes.plot(*path.T, linewidth=0.8, marker=".", markevery=[-1], zorder=3, **line(case))
    for letter, (state, limits) in zip("xyz", found.limits.items(), strict=False):
        axes.set(**{f"{letter}label": state, f"{letter}lim": limits})
    if len(found.states) == 3:
        axes.set_box_aspect(None, zoom=0.88)
        axes.locator_params(nbins=4)
    keys = _draw_equilibria(axes, found)
    return keys if found.rates is None else keys + _draw_nullclines(axes, found.rates, found.states)


def _draw_equilibria(axes: Axes, found: Portrait) -> list[Line2D]:
    """Mark each equilibrium in its case's colour, or dark if all cases have it."""
    low, high = np.array(list(found.limits.values())).T
    owners: dict[tuple[float, ...], dict[int, bool | None]] = {}
    for case, equilibria in enumerate(found.equilibria):
        # Of several that differ only in a state that is not shown, a stable one counts.
        for each in sorted(equilibria, key=lambda each: each.stable is True):
            point = tuple(float(f"{each.state[state]:.7g}") for state in found.states)
            owners.setdefault(point, {})[case] = each.stable
    verdicts, outside = set(), 0
    for point, cases in owners.items():
        if not ((low <= point) & (point <= high)).all():
            outside += 1
            continue
        own = set(cases.values())
        verdict = own.pop() if len(own) == 1 else _MIXED if True in own else None
        everywhere = len(cases) == len(found.equilibria)
        mark_equilibrium(axes, point, verdict, _SHARED if everywhere else line(min(cases))["color"])
        verdicts.add(verdict)
    if outside:
        axes.set_title(f"Equilibria outside the picture: {outside:,}", fontsize=9, loc="right")
    return [
        Line2D([], [], label=f"equilibrium, {word}", **_marker(stable, _SHARED))
        for stable, word in (*VERDICTS.items(), (_MIXED, _MIXED))
        if stable in verdicts
    ]


def _draw_nullclines(axes: Axes, rates: xarray.DataArray, states: Sequence[str]) -> list[Line2D]:
    keys, (x, y) = [], (rates[state].values for state in states)
    for state, dashes in zip(states, _NULLCLINES, strict=True):
        grids = rates.sel(state=state).transpose("case", *states[::-1]).values
        shared = all(np.array_equal(grid, grids[0], equal_nan=True) for grid in grids)
        for case, grid in enumerate(grids[:1] if shared else grids):
            # An absent species stays absent, so its axis is a nullcline that needs no line.
            on_axis = ((x == 0) | (y == 0)[:, None]) & (grid == 0)
            grid = np.ma.masked_where(on_axis | ~np.isfinite(grid), grid)
            if grid.count() and grid.min() < 0 < grid.max():
                shade = _SHARED if shared else line(case)["color"]
                axes.contour(x, y, grid, [0], colors=shade, linestyles=[dashes], linewidths=1)
        keys.append(Line2D([], [], color=_SHARED, ls=dashes, lw=1, label=f"nullcline of {state}"))
    return keys
