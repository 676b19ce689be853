"""From a plain fit's problem to the one with process noise."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ppjax.calibration.filtering.process import LEAST_ORDER, names_of_noise
from ppjax.calibration.filtering.stepping import MOST_STEPS
from ppjax.calibration.likelihood.laws import Reals
from ppjax.calibration.likelihood.noise import COUNTS, SHARED
from ppjax.calibration.solving.problem import InverseProblem, ProcessNoise
from ppjax.calibration.unknowns.coordinates import Points, Unknown, Unknowns, Vector
from ppjax.engine.setup.inputs import steps_for_inputs
from ppjax.errors import InputError
from ppjax.model.arrays import whole_name
from ppjax.model.model import Model, internals

_FIRST_STEPS_PER_GAP = 4
# Noise starts generous, so that the filter follows the data whatever the model does. This is the
# process's share of a state over one gap, and the observations' share of their changes.
_FIRST_PROCESS_NOISE, _FIRST_OBSERVATION_NOISE = 0.2, 0.3
# The filter divides by a forecast's variance, which at the start is this alone.
_LEAST_OBSERVATION_NOISE = 1e-3
# A variance moves by factors down to this share of its start, and by steps below that.
_LINEAR_BELOW = 0.01

Factor = float | str | Callable[..., Reals]


def with_process_noise(
    problem: InverseProblem, source: Model, separate: bool = False
) -> InverseProblem:
    """The problem with the process noise of `source`, or else one in proportion to each state.

    Noise of its own whose size has no name is estimated as a factor on it.
    """
    definition, states = internals(source).definition, source.states
    factors = dict(definition.noise)
    sized = names_of_noise(source)
    sizes = [name for name in sized if _is_a_size(source, name)]
    groups = () if sized else tuple(factors or states) if separate else (SHARED,)
    labels = states if separate else [SHARED] * len(states)
    membership = [groups.index(label) if label in groups else len(groups) for label in labels]
    gap = _typical_gap(problem)
    step = gap / _FIRST_STEPS_PER_GAP
    if definition.inputs:
        step = min(step, problem.plan.grid.span / steps_for_inputs(source, problem.plan.grid))
    process = ProcessNoise(
        model=source,
        groups=groups,
        has_plain_sizes=len(sizes) == len(sized),
        membership=np.array(membership),
        positive=_positive(problem, source),
        has_memory=_has_memory(problem),
        step=max(step, problem.plan.grid.span / MOST_STEPS),
    )
    first = 1.0 if factors else _FIRST_PROCESS_NOISE / np.sqrt(gap)
    scales = {scale_name("process_noise", group): _variance(first) for group in groups}
    for group, change in zip(problem.noise.groups, _typical_changes(problem), strict=True):
        least = 0.0 if problem.noise.kind in COUNTS else _LEAST_OBSERVATION_NOISE * change
        scales[scale_name("noise", group)] = _variance(_FIRST_OBSERVATION_NOISE * change, least)
    if taken := [name for name in scales if name in problem.unknowns.names]:
        raise InputError(f"{taken[0]} is the name of a scale of the noise. Rename the parameter.")
    unknowns = Unknowns.of(_adapt_to_filter(problem, sizes) | scales)
    return dataclasses.replace(problem, unknowns=unknowns, process=process)


def write_noise(problem: InverseProblem, values: Vector, adds_noise: bool) -> Model:
    """The model with the estimated scales in its own noise or, if it `adds_noise`, a new one."""
    process, model = problem.process_noise, problem.process_noise.model
    own = internals(model).definition.noise
    if not process.groups or not (own or adds_noise):
        return model
    scales = values[problem.named :][process.membership.clip(max=len(process.groups) - 1)].tolist()
    by_state = dict(zip(model.states, scales, strict=True))
    noise, parameters = {}, internals(model).arguments()["parameters"]
    for state, factor in own:
        whole, size = whole_name(state), by_state[state]
        if not factor.shape:
            noise[state] = _scale(factor.source, size)
        elif whole not in noise:
            sizes = [by_state[each] for each in internals(model).elements([whole])]
            if len(set(sizes)) > 1:
                # An expression cannot spell out a vector.
                size = f"process_noise_{whole}"
                parameters[size] = sizes
            noise[whole] = _scale(factor.source, size)
    noise = noise or {state: _scale(state, scale) for state, scale in by_state.items()}
    return model.with_settings(process_noise=noise, parameters=parameters)


def _scale(factor: Factor, scale: float | str) -> Factor:
    if callable(factor):
        return lambda t, p: (p[scale] if isinstance(scale, str) else scale) * factor(t, p)
    is_name = whole_name(str(factor)).isidentifier()
    return f"{scale} * {factor}" if is_name else f"{scale} * ({factor})"


def scale_name(kind: str, group: str) -> str:
    return kind if group == SHARED else f"{kind}_{group}"


def with_first_scales(plain: InverseProblem, noisy: InverseProblem, points: Points) -> Points:
    """Carry points of the plain problem over to the noisy one, with the scales at their start."""
    values = np.tile(noisy.unknowns.initial, (len(points), 1))
    values[:, : noisy.named] = plain.unknowns.values(points)
    return noisy.unknowns.coordinates(values.clip(noisy.unknowns.lower, noisy.unknowns.upper))


def _adapt_to_filter(problem: InverseProblem, sizes: list[str]) -> dict[str, Unknown]:
    """The plain unknowns, with orders above 1/2, and the noise's `sizes` moving as variances."""
    orders = {str(order.source).strip() for order in internals(problem.model).definition.orders}
    found = {}
    for slot, name in enumerate(problem.owners):
        label, own = problem.unknowns.names[slot], problem.unknowns[slot]
        if not orders.isdisjoint((name, whole_name(name))):
            if own.upper <= LEAST_ORDER:
                raise InputError(
                    f"bounds.{label}: process noise needs an order above 1/2. Widen them."
                )
            lower = max(own.lower, LEAST_ORDER)
            own = own._replace(lower=lower, initial=max(own.initial, lower))
        elif own.lower >= 0 and name in sizes:
            size = own.initial or _FIRST_PROCESS_NOISE
            own = own._replace(scale=_variance(size).scale, squared=True)
        found[label] = own
    return found


def _variance(first: float, least: float = 0.0) -> Unknown:
    """A scale of noise, whose square is what moves."""
    return Unknown(first, lower=least, upper=np.inf, scale=_LINEAR_BELOW * first**2, squared=True)


def _factors(model: Model, changes: dict[str, float]) -> dict[str, float]:
    """g of each noisy state at the start, if every state were 1 but for the `changes`."""
    definition = internals(model).definition
    own = internals(model.with_values(**dict.fromkeys(model.states, 1.0) | changes))
    factors = own.noise_factors(definition.start, list(own.model.initial_state()), [])
    return {state: float(g) for (state, _), g in zip(definition.noise, factors, strict=True)}


def _is_a_size(model: Model, name: str) -> bool:
    """Whether the noise that depends on it is in proportion to it."""
    once, twice = (np.array(list(_factors(model, {name: x}).values())) for x in (1.0, 2.0))
    return bool(np.isclose(twice, 2 * once)[twice != once].all() and (twice != once).any())


def _positive(problem: InverseProblem, source: Model) -> Bool[np.ndarray, " state"]:
    """The states observed by factors, or never seen below zero and with no noise at zero."""
    data, noisy = problem.data, dict(internals(source).definition.noise)
    marks = []
    for state in source.states:
        seen = data.values[data.states == state]
        vanishes = not noisy or (state in noisy and _factors(source, {state: 0.0})[state] == 0)
        by_factors = seen.size > 0 and problem.noise.kind != "normal"
        marks.append(by_factors or (vanishes and (seen >= 0).all()))
    return np.array(marks)


def _has_memory(problem: InverseProblem) -> bool:
    changing = {*problem.names, *problem.data.conditions}
    return not all(
        not any(map(order.uses, changing)) and order.concrete(problem.model.values) == 1
        for order in internals(problem.model).definition.orders
    )


def _typical_gap(problem: InverseProblem) -> float:
    """The median time between one series' observations."""
    times = [np.unique([each.start, *problem.data.times[each.places]]) for each in problem.series]
    return float(np.median(np.concatenate([np.diff(own) for own in times])))


def _typical_changes(problem: InverseProblem) -> Float[np.ndarray, " group"]:
    """By group, the RMS change from one observation to the next, on the filter's scale."""
    noise, before = problem.noise, problem.previous
    values = np.log(noise.targets + 0.5) if noise.kind in COUNTS else noise.targets
    squares = np.where(before >= 0, values - values[before], 0) ** 2
    totals, counts = noise.sum_by_group(np.array([squares, np.ones(len(squares))]))[:, :-1]
    changes = np.sqrt(totals / counts)
    return np.where(changes > 0, changes, 0.1 * np.abs(values).max() or 1.0)
