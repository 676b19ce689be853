"""An experiment as the filter meets it: a stage for each observation, in the order of time."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.filtering.kalman import LOOK, OBSERVE, FilterSetup, Stages
from ppjax.calibration.filtering.modes import KernelModes
from ppjax.calibration.likelihood.noise import COUNTS
from ppjax.calibration.solving.experiments import Experiment
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.engine.execute import untimed

_LEAST_SPARE = 64


class Looks(NamedTuple):
    """Quantities to report without observing them."""

    times: Float[np.ndarray, " look"]
    quantities: Int[np.ndarray, " look"]
    # Whether observations at the same time are yet to come.
    ahead: bool = False


class Itinerary(NamedTuple):
    setup: FilterSetup
    conditions: Float[np.ndarray, " condition"]
    # The experiment's places among the unknowns, the noises' scales included, and in the data.
    slots: Int[np.ndarray, " slot"]
    observations: Int[np.ndarray, " own"]
    # The stage of each of those observations, and of each look.
    observed: Int[np.ndarray, " own"]
    looked: Int[np.ndarray, " look"]
    # Among its observations: those alone at the start with an unknown error, and the next of each.
    openings: Int[np.ndarray, "2 series"]


def count_stages(problem: InverseProblem) -> int:
    """Enough for every experiment and some looks, so that they all share one program."""
    most = max(len(each.observations) for each in problem.experiments)
    return 2 ** (most + max(_LEAST_SPARE, most // 4) - 1).bit_length()


def quantity_indices(problem: InverseProblem) -> Int[np.ndarray, " observation"]:
    names = (*problem.model.states, *problem.terms)
    return np.array([names.index(name) for name in problem.data.states.tolist()])


@functools.lru_cache(maxsize=4)
def plan_itineraries(problem: InverseProblem) -> list[Itinerary]:
    return [plan_itinerary(problem, each) for each in problem.experiments]


def plan_itinerary(
    problem: InverseProblem,
    experiment: Experiment,
    looks: Looks | None = None,
    action: int = OBSERVE,
) -> Itinerary:
    """Lay out the experiment's observations and any `looks`. It ends at the last look, if any."""
    noise, own, process = problem.noise, experiment.observations, problem.process_noise
    looks = looks or Looks(np.empty(0), np.empty(0, int))
    times = np.append(problem.data.times[own], looks.times)
    is_look = np.arange(len(times)) >= len(own)
    order = np.lexsort((is_look != looks.ahead, times))
    places, spare = order.argsort(), count_stages(problem) - len(times)

    def staged(of_observations: np.ndarray, of_looks: np.ndarray | float) -> np.ndarray:
        both = np.append(of_observations[own], np.broadcast_to(of_looks, looks.times.shape))
        return np.pad(both[order], (0, spare), "edge")

    ends = staged(problem.data.times, looks.times)
    gaps = np.diff(ends, prepend=experiment.start)
    # Times that are nearly even should not double the steps of every other gap.
    steps = np.ceil(gaps / process.step * 0.9).astype(np.int32)
    lengths = np.where(steps > 0, gaps / np.maximum(steps, 1), process.step)
    modes = KernelModes.covering(problem.plan.grid.span, process.step, process.has_memory)
    stages = Stages(
        used=np.int32(places[len(own) :].max() + 1 if is_look.any() else len(own)),
        start=ends - gaps,
        steps=steps,
        length=lengths,
        absorption=modes.absorption(lengths),
        quantity=staged(quantity_indices(problem), looks.quantities).astype(np.int32),
        action=staged(np.full(len(noise.targets), action), LOOK).astype(np.int32),
        size=staged(noise.sizes, 1.0),
        scale=staged(noise.membership, 0).astype(np.int32),
        limit=staged(noise.limits, -np.inf),
    )
    setup = FilterSetup(
        untimed(process.model),
        stages,
        modes,
        process.positive,
        names=(*problem.names, *experiment.conditions),
        terms=problem.terms,
        logarithmic=noise.kind != "normal",
        counts=noise.kind in COUNTS,
        censored=bool(np.isfinite(noise.limits).any()),
    )
    return Itinerary(
        setup,
        conditions=np.array(list(experiment.conditions.values())),
        slots=np.append(experiment.slots, np.arange(problem.named, len(problem.unknowns.names))),
        observations=own,
        observed=places[: len(own)],
        looked=places[len(own) :],
        openings=_openings(problem, experiment),
    )


def _openings(problem: InverseProblem, experiment: Experiment) -> Int[np.ndarray, "2 series"]:
    noise, own, found = problem.noise, experiment.observations, []
    times, states = problem.data.times[own], problem.data.states[own]
    is_scaled = ((noise.membership < len(noise.groups)) & ~noise.censored)[own]
    for state in () if noise.kind in COUNTS else np.unique(states):
        first, *later = np.flatnonzero(states == state)
        if later and is_scaled[first] and times[first] == experiment.start < times[later[0]]:
            found.append((first, later[0]))
    return np.array(found, int).reshape(-1, 2).T
