"""`log_density`: a fit's posterior as a function that any JAX sampler can use."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ppjax.calibration.noise import SHARED
from ppjax.calibration.problem import InverseProblem, pose, timed_for
from ppjax.calibration.sampling import flattened
from ppjax.calibration.unknowns import Bounds
from ppjax.engine.solve import solve
from ppjax.errors import InputError
from ppjax.model.model import Model

Position = Mapping[str, ArrayLike]
Prior = Callable[[dict[str, Array]], ArrayLike]


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Called on a position: a number on the whole real line for each free name and noise scale.

    `constrain` turns positions into values, and the density includes that map's Jacobian. Where
    the solve fails, the density is minus infinity.
    """

    # The position of the model's own values.
    initial: dict[str, float]
    _ranges: dict[str, tuple[float, float]] = field(repr=False)
    _problem: InverseProblem = field(repr=False)
    _prior: Prior = field(repr=False)

    def __call__(self, position: Position) -> Float[Array, ""]:
        mapped = {name: _mapped(position[name], *ends) for name, ends in self._ranges.items()}
        values = {name: value for name, (value, _) in mapped.items()}
        stretch = sum(log_slope for _, log_slope in mapped.values())
        return self.log_likelihood(values) + self._prior(values) + stretch

    def constrain(self, position: Position) -> dict[str, Array]:
        """The values at one position, or at arrays of them."""
        return {name: _mapped(position[name], *ends)[0] for name, ends in self._ranges.items()}

    def log_likelihood(self, values: Position) -> Float[Array, ""]:
        """Of the values themselves, for a sampler that brings its own priors and constraints."""
        problem, noise, names = self._problem, self._problem.noise, self._problem.unknowns.names
        vector = jnp.stack([jnp.asarray(values[name], float) for name in self._ranges])
        model = problem.model.with_values(**dict(zip(names, vector, strict=False)))
        solution = solve(model, times=problem.sampling.times, max_delay=problem.max_delay)
        flat, status = flattened(solution.ys, problem.sampling.averaged), solution.status
        modelled, logarithmic = problem.sampling(flat), noise.kind == "lognormal"
        usable = (status == 0) & ((modelled > 0).all() if logarithmic else True)
        modelled = jnp.where(usable, modelled, 1)
        deviations = noise.sizes * jnp.append(vector[len(names) :], 1)[noise.membership]
        centres = jnp.log(modelled) if logarithmic else modelled
        total = jax.scipy.stats.norm.logpdf(noise.targets, centres, deviations).sum()
        return jnp.where(usable, total - logarithmic * noise.targets.sum(), -jnp.inf)


def log_density(
    model: Model,
    data: Any,
    free: str | Sequence[str],
    prior: Prior,
    *,
    noise: str = "normal",
    separate_noise: bool = False,
    bounds: Bounds | None = None,
    start: float | None = None,
    step: float | None = None,
    method: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> LogDensity:
    """The log posterior of the names in `free` and of the noise's scale. See `fit`.

    `prior` takes the values by name and returns their log prior density. The scale is called
    `noise`, or `noise_STATE` with `separate_noise`. Like `solve`, the result follows JAX's 64-bit
    setting.

    Returns:
        A `LogDensity`, to call on positions such as its `initial`.

    Raises:
        InputError: for data that cannot be read or matched to the model, or an unknown name.

    Example:
        >>> import ppjax as pp
        >>> decay = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, step=0.1)
        >>> counts = {"t": [0, 1, 2, 3], "n": [1.0, 0.61, 0.36, 0.23]}
        >>> density = pp.log_density(decay, counts, "k", lambda v: -v["k"] - v["noise"])
        >>> list(density.initial), float(density.constrain(density.initial)["k"])
        (['k', 'noise'], 1.0)
    """
    model, data = timed_for(
        model, data, start, None, step=step, method=method, rtol=rtol, atol=atol
    )
    problem = pose(model, data, free, noise, separate_noise, bounds)
    unknowns, noises = problem.unknowns, problem.noise
    ranges = unknowns.named(np.transpose([unknowns.lower, unknowns.upper]))
    values = unknowns.named(unknowns.initial)
    for index, group in enumerate(noises.groups):
        name = "noise" if group == SHARED else f"noise_{group}"
        if name in ranges:
            raise InputError(f"{name} is the name of the noise's scale. Rename the parameter.")
        ranges[name] = (0.0, math.inf)
        values[name] = 0.3 * float(noises.targets[noises.membership == index].std()) or 1.0
    initial = {name: _position(values[name], *ends) for name, ends in ranges.items()}
    return LogDensity(initial, ranges, problem, prior)


def _mapped(position: ArrayLike, low: float, high: float) -> tuple[Array, Array]:
    """A value inside the bounds, and the logarithm of its derivative by the position."""
    x = jnp.asarray(position, float)
    if math.isfinite(high - low):
        slope = math.log(high - low) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return low + (high - low) * jax.nn.sigmoid(x), slope
    if math.isfinite(low) or math.isfinite(high):
        return (low + jnp.exp(x) if math.isfinite(low) else high - jnp.exp(x)), x
    return x, jnp.zeros_like(x)


def _position(value: float, low: float, high: float) -> float:
    # A value on its bound has no position, so it starts just inside.
    nudge = 1e-3 * min(high - low, abs(value) or 1.0)
    gaps = [math.log(gap or nudge) for gap in (value - low, high - value) if math.isfinite(gap)]
    return gaps[0] - sum(gaps[1:]) if gaps else value
