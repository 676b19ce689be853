"""Simulated series of hare and lynx, with and without memory and noise in the process.

They are simulated here in NumPy, by the plain sum over the past, and so owe nothing to ppjax.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import gamma

TRUTH = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "hare": 33.0, "lynx": 6.0}
YEARS, OBSERVATION_NOISE = np.arange(31.0), 0.1

_STEPS_PER_YEAR = 50


def rates(y: Float[np.ndarray, "2 *each"]) -> Float[np.ndarray, "2 *each"]:
    a, b, c, d, *_ = TRUTH.values()
    return np.array([(a - b * y[1]) * y[0], (d * y[0] - c) * y[1]])


def simulated(order: float, noise: float, count: int, seed: int) -> list[dict[str, np.ndarray]]:
    """D^order y = f + noise y dW/dt: f by the product trapezoid rule, the noise by Ito's sum."""
    random, step = np.random.default_rng(seed), 1 / _STEPS_PER_YEAR
    steps = (len(YEARS) - 1) * _STEPS_PER_YEAR
    lags = np.arange(steps + 2.0)
    trapezoid = step**order / gamma(order + 2)
    inner = trapezoid * np.diff(lags ** (order + 1), 2)
    level = step**order / gamma(order + 1) * np.diff(lags**order)
    y, f, shocks = np.zeros((3, steps + 1, 2, count))
    y[0] = np.array([[TRUTH["hare"]], [TRUTH["lynx"]]])
    f[0] = rates(y[0])
    for n in range(1, steps + 1):
        shocks[n - 1] = noise * y[n - 1] * random.normal(size=(2, count)) / np.sqrt(step)
        first = trapezoid * ((n - 1) ** (order + 1) - (n - 1 - order) * n**order)
        known = y[0] + first * f[0] + np.tensordot(inner[: n - 1][::-1], f[1:n], 1)
        known += np.tensordot(level[:n][::-1], shocks[:n], 1)
        f[n] = f[n - 1]
        for _ in range(3):
            y[n] = known + trapezoid * f[n]
            f[n] = rates(y[n])
    yearly = y[::_STEPS_PER_YEAR]
    observed = yearly * np.exp(random.normal(0, OBSERVATION_NOISE, yearly.shape))
    return [{"year": YEARS, "hare": own[0], "lynx": own[1]} for own in observed.T]
