"""Data, fit, bands and residuals; and profile likelihoods."""

import textwrap
from collections.abc import Mapping

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppjax.calibration.result import Fit
from ppjax.calibration.uncertainty.refits import Profile
from ppjax.plots.style import MOST_STATES, add_legend, colour, listed, panels

_MOST_PROFILES = 24


def plot_fit(fit: Fit, title: str = "", profiles: Mapping[str, Profile] | None = None) -> Figure:
    """A row per series, then any profiles. A field is drawn as its mean over space."""
    data, profiles = fit.data, profiles or {}
    names = (*fit.model.states, *fit._optimum.problem.terms)
    series = {
        f"{name}[{label}]" if label else name: (label or None, name, own)
        for index, label in enumerate(data.labels or ("",))
        for name in names
        if (own := (data.groups == index) & (data.states == name)).any()
    }
    shown, profiled = list(series)[:MOST_STATES], list(profiles)[:_MOST_PROFILES]
    rest = list(series)[MOST_STATES:]
    rest += [f"the profile of {name}" for name in list(profiles)[_MOST_PROFILES:]]
    title += "" if fit.converged else " (not converged)"
    note = f"Not shown: {listed(rest)}." if rest else ""
    figure, axes = panels(2 * len(shown) + len(profiled), title, 2, (5.4, 3.0), note)
    curves = {label: fit.curves(label) for label in {series[heading][0] for heading in shown}}
    for heading, left, right in zip(shown, axes[::2], axes[1::2], strict=False):
        label, name, own = series[heading]
        _draw_series(left, fit, curves[label].sel(state=name), own)
        left.set_ylabel(textwrap.fill(heading, 32, max_lines=2), parse_math=False)
        right.axhline(0, color="#999999", linewidth=0.8)
        right.plot(data.times[own], fit.residuals[own], "o", color=colour(1), markersize=3)
        right.set_ylabel("residual (standard deviations)")
        for panel in (left, right):
            panel.set_xlabel(data.clock or data.time_column, parse_math=False)
    for panel, name in zip(axes[2 * len(shown) :], profiled, strict=True):
        profile = profiles[name]
        panel.plot(profile.values, profile.deviance, ".-", color=colour(0))
        panel.axhline(profile.threshold, color=colour(1), linestyle="--", linewidth=0.8)
        panel.set(ylabel="deviance (dashed: 95%)", ylim=(-0.3, 2.5 * profile.threshold))
        panel.set_xlabel(name, parse_math=False)
    add_legend(figure)
    return figure


def _draw_series(panel: Axes, fit: Fit, curve: xarray.Dataset, own: np.ndarray) -> None:
    data, noise, by_factors = fit.data, fit._optimum.problem.noise, fit.noise == "lognormal"
    subject = "the state" if fit.process_noise else "the fit"
    for prefix, label, alpha in (("new_", "a new observation", 0.12), ("", subject, 0.35)):
        lower, upper = curve[f"{prefix}lower"], curve[f"{prefix}upper"]
        if np.isfinite(lower).any():
            band = panel.fill_between(curve["t"], lower, upper, color=colour(0), alpha=alpha, lw=0)
            band.set_label(f"95% band of {label}")
    if fit.process_noise is None:
        panel.plot(curve["t"], curve["fit"], color=colour(0), label="fit")
    else:
        last = data.times[data.groups == data.groups[own][0]].max()
        past, future = curve.sel(t=slice(None, last)), curve.sel(t=slice(last, None))
        panel.plot(past["t"], past["fit"], color=colour(0), label="filtered state")
        panel.plot(future["t"], future["fit"], "--", color=colour(0), label="forecast")
    times, values, below = data.times[own], data.values[own], noise.censored[own]
    errors = data.errors[own][~below]
    panel.errorbar(times[~below], values[~below], errors, fmt="ko", markersize=3, label="data")
    if below.any():
        values[below] = (np.exp(noise.limits) if by_factors else noise.limits)[own][below]
        panel.plot(times[below], values[below], "kv", mfc="none", ms=5, label="below the limit")
    # A band that is far too wide must not flatten the data.
    heights = np.concatenate([values, curve["fit"].values])
    if by_factors:
        panel.set_yscale("log")
        heights = np.log(np.maximum(heights[np.isfinite(heights)], values.min() / 30))
    margin = (0.3 if by_factors else 0.8) * (np.nanmax(heights) - np.nanmin(heights)) or 1
    ends = np.array([np.nanmin(heights) - margin, np.nanmax(heights) + margin])
    (least, most), (bottom, top) = np.exp(ends) if by_factors else ends, panel.get_ylim()
    panel.set_ylim(max(bottom, least), min(top, most))
