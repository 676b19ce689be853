"""The filter's likelihood of a fit's data, with its gradient and Fisher's information.

Each observation has a mean m and a variance S, given those before it. The information is the sum of
dm dm' / S + dS dS' / (2 S^2),  which takes the place of Gauss-Newton's J'WJ.

One correction is made. An initial value can equal the first observation, which is then infinitely
likely as the observations' error s goes to 0, however badly that suits the rest. So for that
observation s^2 counts as no less than about a quarter of the variance v that the process adds
until the next one: the cost gains  log(1 + (v / 4 s^2)^4) / 8,  which is under 0.001 up to v = s^2.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ppjax.calibration.batches import BatchProgram, full_width
from ppjax.calibration.filtering.kalman import FilterMembers, FilterProgram, run_filter
from ppjax.calibration.filtering.schedule import Itinerary, itinerary
from ppjax.calibration.likelihood.noise import COUNTS, Values
from ppjax.calibration.solving.experiments import Experiment
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points
from ppjax.calibration.unknowns.differences import Neighbours
from ppjax.engine.execute import untimed
from ppjax.model.model import internals

# Optimising it takes two seconds, and makes it fifteen times as fast.
_program = BatchProgram(lambda *given: [x.T for x in run_filter(*given)], always_optimised=True)


class Innovations(NamedTuple):
    """Each observation's mean and variance given those before it, on the filter's scale."""

    cost: Float[np.ndarray, " point"]
    gradient: Float[np.ndarray, "point free"]
    means: Float[np.ndarray, "point observation"]
    variances: Float[np.ndarray, "point observation"]
    # R R' is the information. The first half of its columns are dm / sqrt(S).
    root: Float[np.ndarray, "point free column"]


def innovations(
    problem: InverseProblem, points: Points, targets: Values | None = None, sides: int = 1
) -> Innovations:
    """Of the data, or of each point's own `targets`. See `Neighbours` for `sides`."""
    noise, (count, free) = problem.noise, points.shape
    targets = np.broadcast_to(
        noise.targets if targets is None else targets, (count, len(noise.targets))
    )
    cost, gradient = np.zeros(count), np.zeros((count, free))
    if restriction := problem.process_noise.restriction:
        cost, gradient = restriction.cost(problem.unknowns, points)
    means, variances = np.zeros((2, *targets.shape))
    root = np.zeros((count, free, 2, targets.shape[1]))
    for experiment, route in zip(problem.experiments, itineraries(problem), strict=True):
        own, slots = experiment.observations, slots_of(problem, experiment)
        around = Neighbours.of(problem.unknowns, points, slots, sides)
        found = forecasts(problem, experiment, route, around.values, targets[:, own])
        mean, variance, terms = (x[..., route.observed] for x in found)
        errors = _noise_variances(problem, around.values, np)[..., noise.membership[own]]
        with np.errstate(all="ignore"):
            first, second = route.openings
            excess = np.log1p((variance[..., second] / (4 * errors[..., first])) ** 4)
            variance = variance + errors * np.asarray(route.stages.size)[route.observed] ** 2
            # A count's own variance, on the scale of logarithms, tells nothing more of its mean.
            total = variance[:, 0] + (np.exp(-mean[:, 0]) if noise.kind in COUNTS else 0)
            losses = (excess.sum(axis=-1) / 8 - terms.sum(axis=-1))[..., None]
            rows = np.stack(
                [
                    around.slopes(mean) / np.sqrt(total[:, None]),
                    around.slopes(variance) / (np.sqrt(2) * total[:, None]),
                ],
                axis=2,
            )
            rows[:, :, 1, first] *= np.exp(-excess[:, :1] / 2)
            slopes = around.slopes(losses)[..., 0]
            if sides == 1:
                # The leading error of a one-sided difference is known from the curvature.
                slopes -= around.offsets[:, 0] / 2 * (rows**2).sum(axis=(2, 3))
            cost += losses[:, 0, 0]
            gradient[:, slots] += slopes
        means[:, own], variances[:, own] = mean[:, 0], total
        root[np.ix_(np.arange(count), slots, np.arange(2), own)] = rows
    return Innovations(cost, gradient, means, variances, root.reshape(count, free, -1))


def traced_cost(problem: InverseProblem, values: Float[Array, " free"]) -> Float[Array, ""]:
    """The cost of one set of values, in JAX."""
    cost: Any = 0.0
    for experiment, route in zip(problem.experiments, itineraries(problem), strict=True):
        own = values[slots_of(problem, experiment)][None]
        targets = _staged(route, problem.noise.targets[experiment.observations][None])
        members = _members(problem, experiment, own, targets, jnp)
        cost -= run_filter(members, *_shared(problem, experiment, route)).log_likelihood.sum()
    return cost


@functools.lru_cache(maxsize=4)
def itineraries(problem: InverseProblem) -> Sequence[Itinerary]:
    return [itinerary(problem, each) for each in problem.experiments]


def slots_of(problem: InverseProblem, experiment: Experiment) -> Int[np.ndarray, " slot"]:
    """Its model's unknowns, and the scales of noise."""
    return np.append(experiment.slots, range(problem.named, len(problem.unknowns.names))).astype(
        int
    )


def forecasts(
    problem: InverseProblem,
    experiment: Experiment,
    route: Itinerary,
    values: Float[np.ndarray, "point neighbour slot"],
    targets: Float[np.ndarray, "point own"],
) -> list[Float[np.ndarray, "point neighbour stage"]]:
    """The fields of `Forecasts`."""
    points, neighbours, _ = values.shape
    flat, shared = values.reshape(points * neighbours, -1), _shared(problem, experiment, route)
    staged = _staged(route, targets)

    def arguments(members: np.ndarray) -> tuple[Any, ...]:
        own = staged[members // neighbours]
        return _members(problem, experiment, flat[members], own, np), *shared

    found = _program(arguments, len(flat), full_width(len(flat)))
    return [x.reshape(points, neighbours, -1) for x in found]


def _staged(route: Itinerary, targets: np.ndarray) -> Float[np.ndarray, "point stage"]:
    staged = np.ones((len(targets), np.size(route.stages.start)))
    staged[:, route.observed] = targets
    return staged


def _members(
    problem: InverseProblem, experiment: Experiment, values: Any, targets: Any, library: Any
) -> FilterMembers:
    process, named, ones = problem.process_noise, len(problem.names), np.ones((len(values), 1))
    conditions = ones * list(experiment.conditions.values())
    scales = library.hstack([values[:, named : named + len(process.groups)], ones])
    return FilterMembers(
        values=library.hstack([values[:, :named], conditions]).T,
        process_scales=scales[:, process.membership].T,
        noise_variances=_noise_variances(problem, values, library).T,
        targets=targets.T,
    )


def _noise_variances(problem: InverseProblem, values: Any, library: Any) -> Any:
    """By group. Those without a scale have their stated errors, or are Poisson."""
    scales = values[..., len(problem.names) + len(problem.process_noise.groups) :]
    stated = np.full((*values.shape[:-1], 1), float(problem.noise.kind not in COUNTS))
    return library.concatenate([scales**2, stated], axis=-1)


def _shared(problem: InverseProblem, experiment: Experiment, route: Itinerary) -> tuple[Any, ...]:
    """The arguments of `run_filter` after the members."""
    process, kind = problem.process_noise, problem.noise.kind
    program = FilterProgram(
        names=(*problem.names, *experiment.conditions),
        terms=problem.terms,
        logarithmic=kind != "normal",
        counts=kind in COUNTS,
        censored=bool(np.isfinite(problem.noise.limits).any()),
        own_noise=bool(internals(process.model).definition.noise),
    )
    return route.stages, route.modes, process.positive, untimed(process.model), program
