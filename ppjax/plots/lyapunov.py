"""The figure of Lyapunov exponents: each estimate as the run goes on."""

from matplotlib.figure import Figure

from ppjax.analysis.lyapunov import Exponents
from ppjax.plots.style import FAILED, colour, panels

_MOST_SHOWN = 9


def plot_exponents(found: Exponents, title: str = "") -> Figure:
    """A panel each, since the lowest may be a thousand times the size of the largest."""
    count, rest = min(len(found.exponents), _MOST_SHOWN), len(found.exponents) - _MOST_SHOWN
    note = f"The lowest {rest} exponents are not shown." if rest > 0 else ""
    figure, axes = panels(count, title, note=note)
    for index, panel in enumerate(axes):
        value, error = found.exponents[index], found.standard_errors[index]
        running = found.running[:, index]
        panel.axhspan(value - 2 * error, value + 2 * error, color=colour(0), alpha=0.2, lw=0)
        panel.plot(found.ts, running, color=colour(0))
        # The first estimates rest on a few steps, and would set the scale.
        reach = max(4 * error, 1.2 * abs(running[len(running) // 10 :] - value).max(), 1e-6)
        if abs(value) < 2 * reach:
            panel.axhline(0, color=FAILED, zorder=0)
        heading = f"exponent {index + 1}: {value:.4g} ± {error:.2g}"
        panel.set(xlabel="t", ylabel="estimate so far", title=heading)
        panel.set_ylim(value - reach, value + reach)
    return figure
