"""From a plain fit's problem to the one with process noise."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ppjax.calibration.filtering.process import LEAST_ORDER, ProcessNoise, names_of_noise
from ppjax.calibration.filtering.stepping import MOST_STEPS
from ppjax.calibration.likelihood.noise import COUNTS, SHARED
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points, Unknowns, Vector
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


def with_process_noise(
    problem: InverseProblem, source: Model, separate: bool = False
) -> InverseProblem:
    """With the noise of `source`, or else one in proportion to each state.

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
    scales = {scale_name("process_noise", group): (first, 0.0) for group in groups}
    for group, change in zip(problem.noise.groups, _typical_changes(problem), strict=True):
        least = 0.0 if problem.noise.kind in COUNTS else _LEAST_OBSERVATION_NOISE * change
        scales[scale_name("noise", group)] = (_FIRST_OBSERVATION_NOISE * change, least)
    unknowns = _extended(_for_filter(problem, sizes), scales)
    return dataclasses.replace(problem, unknowns=unknowns, process=process)


def noisy_model(problem: InverseProblem, values: Vector, adds_noise: bool) -> Model:
    """With the estimated scales written into its own noise or, if it `adds_noise`, a new one."""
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
            noise[state] = _scaled(factor.source, size)
        elif whole not in noise:
            sizes = [by_state[each] for each in internals(model).elements([whole])]
            if len(set(sizes)) > 1:
                # An expression cannot spell out a vector.
                size = f"process_noise_{whole}"
                parameters[size] = sizes
            noise[whole] = _scaled(factor.source, size)
    noise = noise or {state: _scaled(state, scale) for state, scale in by_state.items()}
    return model.with_settings(process_noise=noise, parameters=parameters)


def _scaled(factor: Any, scale: float | str) -> Any:
    if callable(factor):
        return lambda t, p: (p[scale] if isinstance(scale, str) else scale) * factor(t, p)
    is_name = whole_name(str(factor)).isidentifier()
    return f"{scale} * {factor}" if is_name else f"{scale} * ({factor})"


def scale_name(kind: str, group: str) -> str:
    return kind if group == SHARED else f"{kind}_{group}"


def with_first_scales(plain: InverseProblem, noisy: InverseProblem, points: Points) -> Points:
    """The plain problem's points, as the other's."""
    values = np.tile(noisy.unknowns.initial, (len(points), 1))
    values[:, : noisy.named] = plain.unknowns.values(points)
    return noisy.unknowns.coordinates(values.clip(noisy.unknowns.lower, noisy.unknowns.upper))


def _for_filter(problem: InverseProblem, sizes: list[str]) -> Unknowns:
    """Orders stay above 1/2, and the sizes of the model's own noise move as variances."""
    unknowns, definition = problem.unknowns, internals(problem.model).definition
    lower, scale, squared = (x.copy() for x in (unknowns.lower, unknowns.scale, unknowns.squared))
    orders = {str(order.source).strip() for order in definition.orders}
    for experiment in problem.experiments:
        for name, slot in zip(problem.names, experiment.slots, strict=True):
            if not orders.isdisjoint((name, whole_name(name))):
                lower[slot] = max(lower[slot], LEAST_ORDER)
            elif lower[slot] >= 0 and name in sizes:
                size = unknowns.initial[slot] or _FIRST_PROCESS_NOISE
                squared[slot], scale[slot] = True, _LINEAR_BELOW * size**2
    if (wrong := np.flatnonzero(lower >= unknowns.upper)).size:
        raise InputError(
            f"bounds.{unknowns.names[wrong[0]]}: process noise needs an order above 1/2. "
            "Widen them."
        )
    initial = np.maximum(unknowns.initial, lower)
    return dataclasses.replace(unknowns, initial=initial, lower=lower, scale=scale, squared=squared)


def _extended(unknowns: Unknowns, scales: dict[str, tuple[float, float]]) -> Unknowns:
    """By scales with their first and their least values."""
    if taken := [name for name in scales if name in unknowns.names]:
        raise InputError(f"{taken[0]} is the name of a scale of the noise. Rename the parameter.")
    first, least = np.reshape(list(scales.values()), (-1, 2)).T
    more = {
        "initial": first,
        "lower": least,
        "upper": np.full(len(first), np.inf),
        "scale": _LINEAR_BELOW * first**2,
        "in_operator": np.zeros(len(first), bool),
        "squared": np.ones(len(first), bool),
    }
    joined = {key: np.append(getattr(unknowns, key), own) for key, own in more.items()}
    return Unknowns((*unknowns.names, *scales), **joined)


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
    """Those observed by factors; or, if never seen below zero, whose noise vanishes at zero."""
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
    """Between one series' observations."""
    data, gaps = problem.data, []
    for experiment in problem.experiments:
        times, states = (x[experiment.observations] for x in (data.times, data.states))
        for state in np.unique(states):
            gaps.append(np.diff(np.unique([experiment.start, *times[states == state]])))
    return float(np.median(np.concatenate(gaps)))


def _typical_changes(problem: InverseProblem) -> Float[np.ndarray, " group"]:
    """From one observation of a series to the next, on the filter's scale."""
    noise, before = problem.noise, previous_observations(problem)
    values = np.log(noise.targets + 0.5) if noise.kind in COUNTS else noise.targets
    squares = np.where(before >= 0, values - values[before], 0) ** 2
    changes = np.sqrt(
        noise.sum_by_group(squares)[:-1] / noise.sum_by_group(np.ones(len(values)))[:-1]
    )
    return np.where(changes > 0, changes, 0.1 * np.abs(values).max() or 1.0)


def previous_observations(problem: InverseProblem) -> np.ndarray:
    """For each, the last of its series at an earlier time, or -1."""
    data, before = problem.data, np.full(len(problem.data.times), -1)
    for experiment in problem.experiments:
        states = data.states[experiment.observations]
        for state in np.unique(states):
            own = experiment.observations[states == state]
            earlier = np.searchsorted(data.times[own], data.times[own]) - 1
            before[own] = np.where(earlier >= 0, own[earlier], -1)
    return before
