"""Each equilibrium's eigenvalues against the region of stability, and its dispersion relation."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ppjax.analysis.spectra.dispersion import Dispersion
from ppjax.analysis.spectra.rules import sector_margins
from ppjax.analysis.stability import Equilibrium, Stability, stable_first
from ppjax.analysis.wording import VERDICTS, tally
from ppjax.plots.style import colour, listed, panels

_MOST_PANELS, _MOST_VALUES = 12, 4
_UNSTABLE = "#F6D7C0"
_HALF_PLANE = (0.0, 1.0, 1.0)


def plot_stability(result: Stability, title: str = "") -> Figure:
    """A panel per equilibrium, in the order of the command's table: the stable ones first."""
    ranked, note = stable_first(result), ""
    shown, rest = ranked[:_MOST_PANELS], ranked[_MOST_PANELS:]
    if rest:
        verdicts = tally(equilibrium.stable for equilibrium in rest)
        note = f"{len(rest):,} of {len(ranked):,} equilibria are not shown ({verdicts})."
    spatial = any(equilibrium.dispersion for equilibrium in shown)
    columns = 2 if spatial or len(shown) == 4 else 3
    count = max(1, len(shown) * (1 + spatial))
    figure, axes = panels(count, title, columns, size=(4.2, 3.8), note=note)
    if not shown:
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, "no equilibrium found", ha="center")
    for index, equilibrium in enumerate(shown):
        row = axes[index * (1 + spatial) :]
        _draw_spectrum(row[0], equilibrium, result)
        if equilibrium.dispersion:
            _draw_dispersion(row[1], equilibrium.dispersion)
        elif spatial:
            row[1].set_axis_off()
    if result.rule != "none" or result.order_range:
        label = "unstable at the highest frozen order" if result.order_range else "unstable region"
        figure.legend(handles=[Patch(color=_UNSTABLE, label=label)], loc="outside lower center")
    return figure


def _draw_spectrum(axes: Axes, equilibrium: Equilibrium, result: Stability) -> None:
    points, region, what = equilibrium.eigenvalues, result._region, "eigenvalue"
    if result.order_range:
        region = (0.0, 1.0, result.order_range[1])
    elif region is None and result.rule != "none":
        points, region, what = equilibrium.roots, _HALF_PLANE, "characteristic root"
    reach = 1.2 * (np.abs(points).max(initial=0) or 1)
    if region is not None:
        side = np.linspace(-reach, reach, 400)
        margins = sector_margins(side + 1j * side[:, None], *map(np.array, region))
        axes.contourf(side, side, np.tanh(margins / reach), [0, 1], colors=[_UNSTABLE])
    axes.axhline(0, color="#999999", lw=0.6)
    axes.axvline(0, color="#999999", lw=0.6)
    # Hollow where they are not the eigenvalues of a true Jacobian.
    face = colour(0) if equilibrium.differentiable else "none"
    axes.plot(points.real, points.imag, "o", color=colour(0), mfc=face)
    verdict = VERDICTS[equilibrium.stable] + " (no Jacobian)" * (not equilibrium.differentiable)
    axes.set_title(f"{_heading(equilibrium.state)}\n{verdict}", fontsize=10)
    axes.set(xlabel=f"Re {what}", ylabel=f"Im {what}", aspect="equal")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.locator_params(nbins=5)


def _heading(state: dict[str, float]) -> str:
    """The densities if they are few, and otherwise which species are there."""
    if len(state) <= _MOST_VALUES:
        return f"({', '.join(f'{value:.4g}' for value in state.values())})"
    present = [name for name, value in state.items() if value > 0]
    absent = [name for name in state if name not in present]
    if not present or not absent:
        return f"all {len(state)} species" if present else "no species"
    word, names = ("only", present) if len(present) <= len(absent) else ("without", absent)
    return textwrap.fill(f"{word} {listed(names)}", 40)


def _draw_dispersion(axes: Axes, dispersion: Dispersion) -> None:
    k, growth, unstable = dispersion.wavenumbers, dispersion.growth, dispersion.unstable
    axes.plot(k, growth, ".-", color=colour(0), lw=0.8)
    axes.plot(k[unstable], growth[unstable], "o", color=colour(1), ms=4)
    axes.axhline(0, color="#999999", lw=0.6)
    axes.set(xlabel="wavenumber", ylabel="growth")
    axes.set_title("dispersion relation" + "\nTuring instability" * dispersion.turing, fontsize=10)
