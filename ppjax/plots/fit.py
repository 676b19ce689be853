"""Data, fit, bands and residuals; and profile likelihoods."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ppjax.plots.style import MOST_STATES, colour, left_out, panels

if TYPE_CHECKING:
    from ppjax.calibration.refits import Profile
    from ppjax.calibration.result import Fit


def plot_fit(
    fit: "Fit", title: str = "", profiles: Mapping[str, "Profile"] | None = None
) -> Figure:
    """A row per observed state, then any profiles. A field is drawn as its mean over space."""
    data, curves, profiles = fit.data, fit.curves(), profiles or {}
    observed = [state for state in fit.model.states if state in data.state_columns]
    states = observed[:MOST_STATES]
    title += "" if fit.converged else " (not converged)"
    figure, axes = panels(
        2 * len(states) + len(profiles),
        title,
        columns=2,
        size=(5.4, 3.0),
        note=left_out(observed, states),
    )
    for state, series, residuals in zip(states, axes[::2], axes[1::2], strict=False):
        own, curve = data.states == state, curves.sel(state=state)
        for prefix, label, alpha in (("new_", "a new observation", 0.12), ("", "the fit", 0.35)):
            band = curve[f"{prefix}lower"], curve[f"{prefix}upper"]
            if np.isfinite(band[0]).any():
                shade = {"color": colour(0), "alpha": alpha, "linewidth": 0}
                series.fill_between(curve["t"], *band, label=f"95% band of {label}", **shade)  # type: ignore[arg-type]
        series.plot(curve["t"], curve["fit"], color=colour(0), label="fit")
        dots = {"fmt": "o", "color": "black", "markersize": 3, "label": "data"}
        series.errorbar(data.times[own], data.values[own], data.errors[own], **dots)  # type: ignore[arg-type]
        heights = np.concatenate([data.values[own], curve["fit"].values])
        margin = 0.8 * np.ptp(heights) or 1
        bottom, top = series.get_ylim()
        series.set_ylim(max(bottom, heights.min() - margin), min(top, heights.max() + margin))
        series.set_ylabel(state)
        residuals.axhline(0, color="#999999", linewidth=0.8)
        residuals.plot(data.times[own], fit.residuals[own], "o", color=colour(1), markersize=3)
        residuals.set_ylabel("residual (standard deviations)")
        for panel in (series, residuals):
            panel.set_xlabel(data.clock or data.time_column, parse_math=False)
    for panel, (name, profile) in zip(axes[2 * len(states) :], profiles.items(), strict=True):
        panel.plot(profile.values, profile.deviance, ".-", color=colour(0))
        panel.axhline(profile.threshold, color=colour(1), linestyle="--", linewidth=0.8)
        panel.set(
            xlabel=name, ylabel="deviance (dashed: 95%)", ylim=(-0.3, 2.5 * profile.threshold)
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
