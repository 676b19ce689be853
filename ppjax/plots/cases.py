"""Several runs of one model side by side. Each array has the dimensions case, t and state."""

from collections.abc import Mapping

import xarray
from matplotlib.figure import Figure

from ppjax.plots.style import add_legend, left_out, line, panels
from ppjax.plots.trajectory import draw_phase_portrait, draw_series


def plot_compared(groups: Mapping[str, xarray.DataArray], title: str = "") -> Figure:
    """A row per group and a panel per state, with a line per case."""
    panes = [(name, runs, state) for name, runs in groups.items() for state in runs["state"].values]
    figure, axes = panels(len(panes), title, len(panes) // len(groups), size=(4.2, 3.0))
    for panel, (name, runs, state) in zip(axes, panes, strict=True):
        for index, run in enumerate(runs.sel(state=state)):
            panel.plot(run["t"], run, linewidth=1, label=run["case"].item(), **line(index))
        panel.set(xlabel="t", ylabel=state)
        panel.set_title(name, fontsize=10)
    add_legend(figure, 3)
    return figure


def plot_each(runs: xarray.DataArray, portrait: bool) -> Figure:
    """A panel per case: its time series, or its phase portrait in the first two states."""
    states = runs["state"].values.tolist()
    note = left_out(states, states[:2]) if portrait else ""
    figure, axes = panels(len(runs), size=(4.2, 3.2), note=note)
    for panel, run in zip(axes, runs, strict=True):
        if portrait:
            draw_phase_portrait(panel, run.to_dataset("state"), *states[:2])
        else:
            draw_series(panel, run.to_dataset("state"), states)
        panel.set_title(run["case"].item(), fontsize=10, pad=26)
    return figure


def plot_in_three_dimensions(groups: Mapping[str, xarray.DataArray], title: str = "") -> Figure:
    """Phase portraits. A model of two states has time as its third axis."""
    states = next(iter(groups.values()))["state"].values.tolist()
    figure, flat = panels(len(groups), title, size=(5.0, 4.6), note=left_out(states, states[:3]))
    for place, (name, runs) in zip(flat, groups.items(), strict=True):
        panel = figure.add_subplot(place.get_subplotspec(), projection="3d")
        place.remove()
        names = [*runs["state"].values.tolist(), "t"][:3]
        for index, run in enumerate(runs):
            path = run.to_dataset("state")
            lines = (path[name].values for name in names)
            panel.plot(*lines, linewidth=0.9, label=run["case"].item(), **line(index))
        panel.set(xlabel=names[0], ylabel=names[1], zlabel=names[2], title=name)
        panel.set_box_aspect(None, zoom=0.82)
        panel.locator_params(nbins=4)
    add_legend(figure, 3)
    return figure
