"""`log_density`: a fit's posterior as a function that any JAX sampler can use."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ppjax.calibration.filtering import likelihood, posing, stepping
from ppjax.calibration.filtering.process import allows_for_noise, has_switches, names_of_noise
from ppjax.calibration.likelihood.gaussian import DetectionLimit
from ppjax.calibration.solving.cohorts import form_cohorts, solve_members
from ppjax.calibration.solving.experiments import Experiment
from ppjax.calibration.solving.problem import InverseProblem, align_with_data, pose
from ppjax.calibration.unknowns.bounds import Bounds
from ppjax.calibration.unknowns.names import Names, choose_names
from ppjax.engine.control.doubts import warn_of_doubt
from ppjax.engine.setup.settings import ToleranceSettings, takes_settings
from ppjax.engine.status import is_usable
from ppjax.errors import InputError
from ppjax.model.chance import without_noise
from ppjax.model.model import Model, internals

# The error allowed to the filter's step, in standard deviations of a forecast at the start.
_STEP_ERROR = 0.006

Position = Mapping[str, ArrayLike]
Prior = Callable[[dict[str, Array]], ArrayLike]
_Solved = tuple[Experiment, Array, Array]


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Called on a position: a number on the whole real line for each free name and noise scale.

    `constrain` turns positions into values, and the density includes that map's Jacobian. Where
    the solve fails, the density is minus infinity. Where it is only in doubt, `status` says so.
    """

    # The position of the model's own values.
    initial: dict[str, float]
    _ranges: dict[str, tuple[float, float]] = field(repr=False)
    _problem: InverseProblem = field(repr=False)
    _prior: Prior = field(repr=False)

    def __call__(self, position: Position) -> Float[Array, ""]:
        mapped = {name: _constrain(position[name], *ends) for name, ends in self._ranges.items()}
        values = {name: value for name, (value, _) in mapped.items()}
        stretch = sum(log_slope for _, log_slope in mapped.values())
        return self.log_likelihood(values) + self._prior(values) + stretch

    def constrain(self, position: Position) -> dict[str, Array]:
        """The values at one position, or at arrays of them."""
        return {name: _constrain(position[name], *ends)[0] for name, ends in self._ranges.items()}

    def log_likelihood(self, values: Position) -> Float[Array, ""]:
        """The likelihood of values, for a sampler that brings its own priors and constraints."""
        problem, vector = self._problem, self._as_vector(values)
        if problem.process:
            return _filtered(problem, vector)
        modelled, solved = jnp.zeros(len(problem.noise.targets)), jnp.asarray(True)
        for each, own, status in _solve_experiments(problem, vector):
            modelled = modelled.at[each.observations].set(own)
            solved &= is_usable(status)
        scales = vector[problem.named :]
        total = problem.noise.log_probability(jnp.where(solved, modelled, 1), scales).sum()
        return jnp.where(solved, total, -jnp.inf)

    def status(self, values: Position) -> Int[Array, ""]:
        """The highest `Status` of the runs at these values. Map it over a sampler's draws."""
        if self._problem.process:
            return jnp.zeros((), int)
        runs = _solve_experiments(self._problem, self._as_vector(values))
        return jnp.array([status for _, _, status in runs]).max()

    def _as_vector(self, values: Position) -> Float[Array, " free"]:
        return jnp.stack([jnp.asarray(values[name], float) for name in self._ranges])


def _filter_likelihood(problem: InverseProblem, values: Array) -> Float[Array, ""]:
    total = problem.noise.log_likelihood(likelihood.traced_cost(problem, values))
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


_filtered = jax.custom_jvp(_filter_likelihood, nondiff_argnums=(0,))


@_filtered.defjvp
def _filtered_jvp(
    problem: InverseProblem, values: tuple[Array], changes: tuple[Array]
) -> tuple[Array, Array]:
    """The filter's loops have no fixed length, so its gradient is taken in forward mode."""
    twice = jax.jacfwd(lambda x: (_filter_likelihood(problem, x),) * 2, has_aux=True)
    gradient, value = twice(values[0])
    return value, (jnp.where(jnp.isfinite(value), gradient, 0) * changes[0]).sum()


def _solve_experiments(problem: InverseProblem, values: Array) -> Iterator[_Solved]:
    """Each experiment with its modelled observations and status. At a fixed step, in batches."""
    experiments = problem.experiments
    if len(experiments) == 1 or problem.plan.tolerance is not None:
        for each in experiments:
            yield each, *problem.solve(each, problem.model_of(each, values))
        return
    plans = [dataclasses.replace(problem.plan_of(e), dtype=str(values.dtype)) for e in experiments]
    length = max(len(each.sampling.times) for each in experiments)
    for cohort in form_cohorts(problem, length, plans=plans):
        slots = np.array([experiments[index].slots for index in cohort.experiments])
        found = solve_members(cohort.members(values[slots], np.arange(len(slots))), cohort.setup)
        for index, flat, status in zip(cohort.experiments, *found, strict=True):
            yield experiments[index], experiments[index].sampling(flat), status


@takes_settings
def log_density(
    model: Model,
    data: object,
    free: Names,
    prior: Prior,
    *,
    separate: Names | None = None,
    noise: str = "normal",
    separate_noise: bool = False,
    detection_limit: DetectionLimit | None = None,
    process_noise: bool = False,
    bounds: Bounds | None = None,
    start: float | None = None,
    **settings: Unpack[ToleranceSettings],
) -> LogDensity:
    """The log posterior of the names in `free` and of the noise's scale. See `fit`.

    `prior` takes the values by name and returns their log prior density. The scale is called
    `noise`, or `noise_STATE` with `separate_noise`; Poisson noise has none. That of
    `process_noise` is called so, unless the model's own has names for its size. Like `solve`, the
    result follows JAX's 64-bit setting.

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
    model, data, rest = align_with_data(model, data, start, settings)
    names, apart = choose_names(model, free, separate)
    if noisy := allows_for_noise(model, bool(process_noise)):
        names = tuple(dict.fromkeys((*names, *names_of_noise(model))))
    problem = pose(
        without_noise(model, None if noisy else "log_density without process_noise"),
        data,
        names,
        noise=noise,
        separate_noise=separate_noise,
        bounds=bounds,
        separate=apart,
        detection_limit=detection_limit,
        common_start=start is not None,
        **rest,
    )
    if noisy:
        problem = posing.with_process_noise(problem, model, separate_noise)
        first = problem.unknowns.coordinates(problem.unknowns.initial)
        problem = stepping.shorten_step(problem, first[None], _STEP_ERROR)
    unknowns, noises = problem.unknowns, problem.noise
    ranges = unknowns.named(np.transpose([unknowns.lower, unknowns.upper]))
    values = unknowns.named(unknowns.initial)
    scales = {} if noisy else dict(zip(noises.groups, noises.first_scales().tolist(), strict=True))
    for group, scale in scales.items():
        name = posing.scale_name("noise", group)
        if name in ranges:
            raise InputError(f"{name} is the name of the noise's scale. Rename the parameter.")
        ranges[name] = (0.0, math.inf)
        values[name] = scale
    initial = {name: _unconstrain(values[name], *ends) for name, ends in ranges.items()}
    density = LogDensity(initial, ranges, problem, prior)
    # A sampler's compiled loop cannot warn, so the start at least is looked at here.
    if not noisy and _can_be_in_doubt(problem):
        warn_of_doubt(int(jax.jit(density.status)(values)), "at the model's own values, ")
    return density


def _can_be_in_doubt(problem: InverseProblem) -> bool:
    """Other models are spared the compiling of a run that only looks."""
    model, plan = problem.model, problem.plan
    return plan.tolerance is None and bool(
        plan.method.is_implicit or internals(model).definition.pulses or has_switches(model)
    )


def _constrain(position: ArrayLike, low: float, high: float) -> tuple[Array, Array]:
    """A value inside the bounds, and the logarithm of its derivative by the position."""
    x = jnp.asarray(position, float)
    if math.isfinite(high - low):
        slope = math.log(high - low) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return low + (high - low) * jax.nn.sigmoid(x), slope
    if math.isfinite(low) or math.isfinite(high):
        return (low + jnp.exp(x) if math.isfinite(low) else high - jnp.exp(x)), x
    return x, jnp.zeros_like(x)


def _unconstrain(value: float, low: float, high: float) -> float:
    # A value on its bound has no position, so it starts just inside.
    nudge = 1e-3 * min(high - low, abs(value) or 1.0)
    gaps = [math.log(gap or nudge) for gap in (value - low, high - value) if math.isfinite(gap)]
    return gaps[0] - sum(gaps[1:]) if gaps else value
