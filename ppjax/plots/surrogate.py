"""A surrogate's training curve, and a prediction with its interval."""

import numpy as np
from matplotlib.figure import Figure

from ppjax.plots.style import MOST_STATES, add_legend, colour, left_out, panels
from ppjax.surrogate.surrogate import Prediction, Surrogate


def plot_training(surrogate: Surrogate, title: str = "") -> Figure:
    note = left_out(surrogate.states, surrogate.states[:MOST_STATES])
    figure, (curve, bars) = panels(2, title, size=(5.0, 3.6), note=note)
    steps, losses, errors = np.transpose(surrogate.training.history)
    curve.semilogy(steps, losses, ".-", color=colour(0), label="training loss")
    curve.semilogy(steps, errors, ".-", color=colour(1), label="validation error")
    curve.set(xlabel="step", ylabel="share of the variation over the box")
    by_state = dict(list(surrogate.accuracy.by_state.items())[:MOST_STATES])
    places, heights = np.arange(len(by_state)), 100 * np.transpose(list(by_state.values()))
    for index, label in enumerate(("median", "99th percentile")):
        bars.bar(places + 0.4 * index - 0.2, heights[index], 0.38, color=colour(index), label=label)
    bars.set_xticks(places, list(by_state), rotation=90 * (len(by_state) > 6))
    bars.set(xlabel="state", ylabel="relative L2 error on fresh members (%)")
    curve.legend()
    bars.legend()
    return figure


def plot_prediction(
    prediction: Prediction, states: tuple[str, ...], level: float, title: str = ""
) -> Figure:
    """One query's trajectory with its interval. A field is drawn as its mean over space."""
    title += " (extrapolated: the interval promises nothing)" * bool(prediction.outside)
    shown, shape = states[:MOST_STATES], (len(prediction.ts), len(states), -1)
    figure, axes = panels(len(shown), title, note=left_out(states, shown))
    curves = prediction.ys, *prediction.interval(level)
    ys, lower, upper = (curve.reshape(shape).mean(axis=-1) for curve in curves)
    for index, (panel, state) in enumerate(zip(axes, states, strict=False)):
        band = (prediction.ts, lower[:, index], upper[:, index])
        panel.fill_between(*band, color=colour(1), alpha=0.4, label=f"{level:.0%} interval")
        panel.plot(prediction.ts, ys[:, index], color=colour(0), linewidth=1, label="surrogate")
        panel.set(xlabel="t", ylabel=state)
    add_legend(figure, 2)
    return figure
