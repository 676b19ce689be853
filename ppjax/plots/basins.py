"""The map of basins: each start in the colour of the attractor that it reaches."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ppjax.analysis.attractors.grouping import EQUILIBRIUM, Attractor
from ppjax.analysis.basins import MANY_ATTRACTORS, WITHOUT_ATTRACTOR, Basins
from ppjax.plots.portrait import mark_equilibrium
from ppjax.plots.style import COLOURS, FAILED, panels
from ppjax.plots.sweep import take_plane

_OTHERS, _UNSETTLED = "#555555", "#F4F0E6"


def plot_basins(found: Basins, title: str = "") -> Figure:
    """Over two states a map, with any others held at their middle value. Along one, the ends."""
    starts, varied, notes = take_plane(found.starts, "attractor")
    numbers = starts["attractor"]

    present, counts = np.unique(numbers.values[numbers.values >= 0], return_counts=True)
    named = np.sort(present[np.argsort(-counts, kind="stable")[:MANY_ATTRACTORS]]).tolist()
    # The two negative numbers count from the end.
    shades = to_rgba_array([_OTHERS] * len(found.attractors) + [FAILED, _UNSETTLED])
    for index, number in enumerate(named):
        paler, place = divmod(index, len(COLOURS) - 1)
        shades[number, :3] = 1 - (1 - np.array(to_rgb(COLOURS[place]))) * (0.4 if paler else 0.85)
    keys = [(f"{number}: {found.attractors[number].name}", shades[number]) for number in named]
    if more := len(present) - len(named):
        keys.append((f"{more:,} other attractors", _OTHERS))
    keys += [(text, shades[k]) for k, text in WITHOUT_ATTRACTOR.items() if (numbers == k).any()]

    size = (6.0, 4.6 + 0.22 * len(keys))
    figure, (axes,) = panels(1, [title, *notes], size=size)
    x, y = starts[varied[0]].values, starts[varied[-1]].values
    if len(varied) == 1:
        ends = starts["final"].sel(state=varied[0]).values
        upright, width = axes.get_xaxis_transform(), max(1, 330 / len(x))
        axes.vlines(x, 0, 1, shades[numbers.values], linewidth=width, transform=upright)
        axes.plot(x, np.where(numbers >= -1, ends, np.nan), "k.", markersize=4)
        axes.set_ylabel(f"{varied[0]} at t = {starts.attrs['end']:g}")
    else:
        if "member" in numbers.dims:
            area = np.clip(2e4 / len(x), 1, 30)
            axes.scatter(x, y, area, shades[numbers.values], rasterized=True)
        else:
            axes.pcolormesh(x, y, shades[numbers.transpose(*varied[::-1]).values], rasterized=True)
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim(), ylabel=f"{varied[1]} at the start")
        for number in named:
            _mark(axes, number, found.attractors[number], varied)
    axes.set_xlabel(f"{varied[0]} at the start")
    handles = [Patch(facecolor=shade, edgecolor="#888888", label=text) for text, shade in keys]
    figure.legend(handles=handles, loc="outside lower center", frameon=False)
    return figure


def _mark(axes: Axes, number: int, attractor: Attractor, varied: list[str]) -> None:
    x, y = (attractor.state[name] for name in varied)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    if attractor.kind == EQUILIBRIUM and left <= x <= right and bottom <= y <= top:
        mark_equilibrium(axes, [x, y], attractor.stable, "black")
        axes.annotate(str(number), (x, y), (6, 6), textcoords="offset points")
