"""How often `fit(memory=True)` claims memory, and how often its 95% intervals hold the truth.

Lotka-Volterra over 31 years with lognormal noise of 0.1, 100 series for each case. Every fit has
the defaults, frees all six names, and starts from the catalogue's values.
"""

import warnings
from collections.abc import Iterator

import numpy as np

import ppjax as pp
from benchmarks.harness import Figure
from benchmarks.series import TRUTH, simulated

# The order and the noise in the process, by the seed of their series.
_CASES = {10: (1.0, 0.0), 11: (1.0, 0.05), 12: (1.0, 0.1), 13: (0.85, 0.05)}


def _coverage(intervals: list[tuple[float, float]], true: float) -> float:
    return 100 * sum(low <= true <= high for low, high in intervals) / len(intervals)


def run(quick: bool) -> Iterator[Figure]:
    model = pp.load_model("lotka-volterra")
    for seed, (order, noise) in _CASES.items():
        with warnings.catch_warnings(action="ignore", category=pp.PpjaxWarning):
            fits = [
                pp.fit(model, series, list(TRUTH), noise="lognormal", memory=True)
                for series in simulated(order, noise, 2 if quick else 100, seed)
            ]
        case = f"order {order:g}, process noise {noise:g}"
        claims = 100 * np.mean([fit.memory.helps for fit in fits])
        target = {"at_most": 10} if order == 1 else {"at_least": 80}
        yield Figure(f"{case}: memory helps", claims, "%", **target)
        covered = {
            name: _coverage([fit.intervals[name] for fit in fits], true)
            for name, true in (TRUTH | {"eta": order}).items()
        }
        by_profile = _coverage([fit.memory.interval for fit in fits], order)
        target = {"at_least": 90, "at_most": 98}
        yield Figure(f"{case}: coverage of the order", covered.pop("eta"), "%", **target)
        yield Figure(f"{case}: the same by its profile", by_profile, "%", **target)
        others = list(covered.values())
        yield Figure(f"{case}: coverage of the other six", np.mean(others), "%", **target)
        yield Figure(f"{case}: that of the worst", min(others), "%")
        yield Figure(f"{case}: that of the best", max(others), "%")
        yield Figure(f"{case}: converged", 100 * np.mean([fit.converged for fit in fits]), "%")
