"""Sobol's indices as bars, with their intervals."""

import numpy as np
import xarray
from matplotlib.figure import Figure

from ppjax.plots.style import MOST_STATES, add_legend, colour, left_out, panels


def plot_sensitivity(result: xarray.Dataset, title: str = "") -> Figure:
    """A panel for each state, or one for a summary that is a single number."""
    every: list = result["state"].values.tolist() if "state" in result.dims else [None]
    states = every[:MOST_STATES]
    figure, axes = panels(len(states), title, note=left_out(every, states))
    places = np.arange(result.sizes["name"])
    for panel, state in zip(axes, states, strict=True):
        own = result if state is None else result.sel(state=state)
        for index, kind in enumerate(("first_order", "total")):
            across = places + 0.4 * index - 0.2
            panel.bar(across, own[kind], 0.38, color=colour(index), label=kind.replace("_", " "))
            panel.vlines(across, *own[f"{kind}_interval"].values, color="black", lw=1)
        panel.set_xticks(places, result["name"].values, rotation=90 * (len(places) > 6))
        heading = result.attrs["summary"] + ("" if state is None else f" of {state}")
        panel.set(xlabel="varied name", ylabel="share of variance (95% interval)", title=heading)
    add_legend(figure, 2)
    return figure
