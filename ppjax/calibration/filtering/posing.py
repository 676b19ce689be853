"""From a plain fit's problem to the one with process noise, and the filter's step for it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ppjax.calibration.filtering.likelihood import innovations
from ppjax.calibration.filtering.process import LEAST_ORDER, ProcessNoise, names_of_noise
from ppjax.calibration.filtering.restriction import Restriction
from ppjax.calibration.noise import COUNTS, SHARED
from ppjax.calibration.problem import InverseProblem
from ppjax.calibration.unknowns import Points, Unknowns, Vector
from ppjax.engine.setup.inputs import steps_for_inputs
from ppjax.errors import InputError
from ppjax.model.model import Model, internals

_FIRST_STEPS_PER_GAP, _MOST_HALVINGS = 4, 8
_MOST_STEPS = 2**17
# Noise starts generous, so that the filter follows the data whatever the model does. This is the
# process's share of a state over one gap, and the observations' share of their changes.
_FIRST_PROCESS_NOISE, _FIRST_OBSERVATION_NOISE = 0.2, 0.3
# The filter divides by a forecast's variance, which at the start is this alone.
_LEAST_OBSERVATION_NOISE = 1e-3
# A variance moves by factors down to this share of its start, and by steps below that.
_LINEAR_BELOW = 0.01
# In coordinates, for the derivative of the estimates' covariance by a variance.
_NUDGE = 1e-3
# Directions with less of the information than this are not identifiable.
_FLAT = 1e-10


def with_process_noise(
    problem: InverseProblem, source: Model, separate: bool = False
) -> InverseProblem:
    """With the noise of `source`, or else one in proportion to each state.

    Noise of its own whose size has no free name is estimated as a factor on it.
    """
    definition, states = internals(source).definition, source.states
    factors = dict(definition.noise)
    sized = _sized_by_names(source, problem.names)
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
        membership=np.array(membership),
        positive=_positive(problem, source),
        has_memory=_has_memory(problem),
        step=max(step, problem.plan.grid.span / _MOST_STEPS),
    )
    first = 1.0 if factors else _FIRST_PROCESS_NOISE / np.sqrt(gap)
    scales = {scale_name("process_noise", group): (first, 0.0) for group in groups}
    for group, change in zip(problem.noise.groups, _typical_changes(problem), strict=True):
        least = 0.0 if problem.noise.kind in COUNTS else _LEAST_OBSERVATION_NOISE * change
        scales[scale_name("noise", group)] = (_FIRST_OBSERVATION_NOISE * change, least)
    unknowns = _extended(_for_filter(problem, source), scales)
    return dataclasses.replace(problem, unknowns=unknowns, process=process)


def noisy_model(problem: InverseProblem, values: Vector, adds_noise: bool) -> Model:
    """With the estimated scales written into its own noise or, if it `adds_noise`, a new one."""
    process, model = problem.process_noise, problem.process_noise.model
    own = internals(model).definition.noise
    if not process.groups or not (own or adds_noise):
        return model
    scales = values[problem.named :][process.membership.clip(max=len(process.groups) - 1)].tolist()
    by_state = dict(zip(model.states, scales, strict=True))
    factors = {state: f"({factor.source})" for state, factor in own} or {s: s for s in model.states}
    noise = {state: f"{by_state[state]!r} * {factor}" for state, factor in factors.items()}
    return model.with_settings(process_noise=noise)


def scale_name(kind: str, group: str) -> str:
    return kind if group == SHARED else f"{kind}_{group}"


def with_first_scales(plain: InverseProblem, noisy: InverseProblem, points: Points) -> Points:
    """The plain problem's points, as the other's."""
    values = np.tile(noisy.unknowns.initial, (len(points), 1))
    values[:, : noisy.named] = plain.unknowns.values(points)
    return noisy.unknowns.coordinates(values.clip(noisy.unknowns.lower, noisy.unknowns.upper))


def with_filter(problem: InverseProblem, **changes: Any) -> InverseProblem:
    """With another `step`, another `restriction`, or without memory."""
    process = dataclasses.replace(problem.process_noise, **changes)
    return dataclasses.replace(problem, process=process)


def at_half_step(problem: InverseProblem) -> InverseProblem:
    return with_filter(problem, step=problem.process_noise.step / 2)


def can_halve(problem: InverseProblem) -> bool:
    return problem.plan.grid.span / problem.process_noise.step < _MOST_STEPS


def at_sufficient_step(
    problem: InverseProblem, points: Points, error: float, least: float = 0.0
) -> InverseProblem:
    """The longest at which halving moves the forecasts by under `error` standard deviations, at
    half of those points that can be filtered at all. Halving stops at `least`."""
    now = innovations(problem, points, sides=0)
    for _ in range(_MOST_HALVINGS):
        if not can_halve(problem) or problem.step <= least:
            break
        finer = at_half_step(problem)
        then = innovations(finer, points, sides=0)
        usable = np.isfinite(then.cost)
        with np.errstate(all="ignore"):
            moves = ((now.means - then.means) ** 2 / then.variances).mean(axis=1)[usable]
        if usable.any() and np.mean(moves < error**2) >= 0.5:
            break
        problem, now = finer, then
    return problem


def restricted_at(problem: InverseProblem, anchor: Vector) -> InverseProblem:
    """With the restricted likelihood that is exact at `anchor`, if it has names to integrate."""
    unknowns = problem.unknowns
    sizes = np.flatnonzero(unknowns.squared)
    points = anchor + _NUDGE * np.vstack([0 * anchor, np.eye(len(anchor))[sizes]])
    # Unbounded, so that a size on its upper bound can be nudged too.
    loose = dataclasses.replace(unknowns, upper=np.where(unknowns.squared, np.inf, unknowns.upper))
    roots = innovations(dataclasses.replace(problem, unknowns=loose), points, sides=2).root
    roots = roots[..., : len(problem.noise.targets)] * ~unknowns.squared[:, None]
    lengths = np.linalg.norm(roots[0], axis=1)
    if not (sizes.size and np.isfinite(roots).all() and lengths.any()):
        return problem
    lengths = np.where(lengths > _FLAT * lengths.max(), lengths, np.inf)[:, None]
    directions, strengths, _ = np.linalg.svd(roots[0] / lengths, full_matrices=False)
    firm = strengths**2 > _FLAT
    basis = directions[:, firm] / strengths[firm] / lengths
    whitened = basis.T @ roots
    covariances = np.linalg.inv(whitened @ whitened.swapaxes(1, 2))
    variances = (unknowns.scale * np.sinh(points))[:, sizes]
    changes = np.diag(variances[1:] - variances[0])[:, None, None]
    parts = _positive_part((covariances[1:] - covariances[0]) / changes, 0.0)
    constant = _positive_part(covariances[0] - np.tensordot(variances[0], parts, 1), _FLAT)
    return with_filter(problem, restriction=Restriction(basis, constant, parts))


def _positive_part(matrices: np.ndarray, least: float) -> np.ndarray:
    sizes, directions = np.linalg.eigh(matrices)
    return (directions * sizes.clip(least)[..., None, :]) @ directions.swapaxes(-1, -2)


def _for_filter(problem: InverseProblem, source: Model) -> Unknowns:
    """Orders stay above 1/2, and the sizes of the model's own noise move as variances."""
    unknowns, definition = problem.unknowns, internals(source).definition
    lower, scale, squared = (x.copy() for x in (unknowns.lower, unknowns.scale, unknowns.squared))
    orders = {str(order.source).strip() for order in definition.orders}
    for experiment in problem.experiments:
        for name, slot in zip(problem.names, experiment.slots, strict=True):
            if name in orders:
                lower[slot] = max(lower[slot], LEAST_ORDER)
            elif lower[slot] >= 0 and _is_a_size(source, name):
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


def _sized_by_names(model: Model, free: tuple[str, ...]) -> bool:
    """What a Python function reads is not known, so its noise is taken to be the user's affair."""
    definition = internals(model).definition
    sizes = set(free if callable(definition.equations) else names_of_noise(model))
    return any(factor.tree is None or sizes & factor.names for _, factor in definition.noise)


def _factor(model: Model, state: str, changes: dict[str, float]) -> float:
    """g where every state is 1, or NaN if that is not known before it is computed."""
    definition = internals(model).definition
    scope = model.values | dict.fromkeys(model.states, 1.0) | {"t": definition.start}
    scope |= {name: series.values[0] for name, series in definition.inputs}
    value = dict(definition.noise)[state].concrete(scope | changes)
    return np.nan if value is None else float(value)


def _is_a_size(model: Model, name: str) -> bool:
    """Whether some state's noise is in proportion to it, and nothing else depends on it."""
    return name in names_of_noise(model) and any(
        0 != _factor(model, state, {name: 2.0}) == 2 * _factor(model, state, {name: 1.0})
        for state, _ in internals(model).definition.noise
    )


def _positive(problem: InverseProblem, source: Model) -> Bool[np.ndarray, " state"]:
    """Those observed by factors; or, if never seen below zero, whose noise vanishes at zero."""
    data, noisy = problem.data, dict(internals(source).definition.noise)
    marks = []
    for state in source.states:
        seen = data.values[data.states == state]
        vanishes = not noisy or (state in noisy and _factor(source, state, {state: 0.0}) == 0)
        by_factors = seen.size > 0 and problem.noise.kind != "normal"
        marks.append(by_factors or (vanishes and (seen >= 0).all()))
    return np.array(marks)


def _has_memory(problem: InverseProblem) -> bool:
    changing = {*problem.names, *problem.data.conditions}
    return not all(
        order.names.isdisjoint(changing) and order.concrete(problem.model.values) == 1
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
    changes = np.sqrt(noise.sums(squares)[:-1] / noise.counts)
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
