"""Tables 8 and 9: thinning a series and interpolating, and adding noise and smoothing."""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from ppjax.papers.report import Report, listed

Series = Float[np.ndarray, "time state"]

# The RMSE of N1, N2 and P, as printed, by the count of points and by the noise.
_THINNED = {
    241: (0.0, 0.0, 0.0),
    121: (2.3, 61.4, 5.6),
    72: (8.7, 95.2, 6.8),
    48: (20.8, 264.0, 23.6),
    24: (32.6, 1006.1, 24.5),
    12: (83.7, 1696.5, 159.6),
}
_NOISY = {
    0.0: (6.5, 117.3, 3.2),
    0.05: (212.9, 183.4, 42.3),
    0.1: (407.4, 296.5, 88.1),
    0.15: (635.7, 380.1, 126.7),
    0.2: (916.3, 591.9, 167.3),
    0.3: (1265.4, 584.1, 252.1),
}
_WINDOW, _DRAWS = 5, 200


def report_studies(report: Report, times: np.ndarray, series: Mapping[str, Series]) -> None:
    random = np.random.default_rng(0)
    nearby = np.abs(np.subtract.outer(*[np.arange(len(times))] * 2)) <= _WINDOW // 2

    def thinned(ys: Series, count: float) -> Series:
        inner = random.choice(np.arange(1, len(ys) - 1), int(count) - 2, replace=False)
        kept = np.sort([0, *inner, len(ys) - 1])
        return np.transpose([np.interp(times, times[kept], y[kept]) for y in ys.T])

    def smoothed(ys: Series, noise: float) -> Series:
        return nearby @ (ys * random.normal(1, noise, ys.shape)) / nearby.sum(axis=1)[:, None]

    def study(heading: str, printed: Mapping, damaged: Callable[[Series, float], Series]) -> None:
        rows = []
        for level, figures in printed.items():
            rows.append([level, listed(figures, ".1f")])
            for ys in series.values():
                errors = [np.sqrt(((damaged(ys, level) - ys) ** 2).mean(0)) for _ in range(_DRAWS)]
                low, median, high = np.quantile(errors, [0.05, 0.5, 0.95], axis=0)
                spread = f" (mean {low.mean():.1f} to {high.mean():.1f})" * bool((high > low).any())
                rows[-1].append(listed(median, ".1f") + spread)
        report.table((heading, "printed", *series), rows)
        report.findings[heading] = rows

    report.text(
        "## Tables 8 and 9",
        "Each cell is the RMSE of N1, N2, P. The paper prints one random draw and no seed, so "
        f"ours are the median of {_DRAWS} draws, with the 5th to 95th percentile averaged over the "
        "states. Table 8 keeps both ends and random points between, and interpolates linearly.",
    )
    study("points kept", _THINNED, thinned)
    report.text(f"Table 9 adds noise in proportion to each value, and averages {_WINDOW} points.")
    study("noise", _NOISY, smoothed)
