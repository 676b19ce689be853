"""An experiment as the filter meets it: a stage for each observation, in the order of time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ppjax.calibration.filtering.kalman import LOOK, OBSERVE, Stages
from ppjax.calibration.filtering.modes import KernelModes
from ppjax.calibration.likelihood.gaussian import GaussianNoise
from ppjax.calibration.solving.experiments import Experiment
from ppjax.calibration.solving.problem import InverseProblem

_LEAST_SPARE = 64


class Looks(NamedTuple):
    """Quantities to report without observing them."""

    times: Float[np.ndarray, " look"]
    quantities: Int[np.ndarray, " look"]
    # Whether observations at the same time are yet to come.
    ahead: bool = False


class Itinerary(NamedTuple):
    stages: Stages
    modes: KernelModes
    # The stage of each of the experiment's observations, and of each look.
    observed: Int[np.ndarray, " own"]
    looked: Int[np.ndarray, " look"]
    # Among its observations: those alone at the start with an unknown error, and the next of each.
    openings: Int[np.ndarray, "2 series"]


def room(problem: InverseProblem) -> int:
    """For stages. All experiments, and the looks that draw their curves, share one program."""
    most = max(len(each.observations) for each in problem.experiments)
    return 2 ** (most + max(_LEAST_SPARE, most // 4) - 1).bit_length()


def quantity_indices(problem: InverseProblem) -> Int[np.ndarray, " observation"]:
    names = (*problem.model.states, *problem.terms)
    return np.array([names.index(name) for name in problem.data.states.tolist()])


def itinerary(
    problem: InverseProblem,
    experiment: Experiment,
    looks: Looks | None = None,
    action: int = OBSERVE,
) -> Itinerary:
    """With `looks`, it ends at the last of them."""
    noise, own, process = problem.noise, experiment.observations, problem.process_noise
    looks = looks or Looks(np.empty(0), np.empty(0, int))
    times = np.append(problem.data.times[own], looks.times)
    is_look = np.arange(len(times)) >= len(own)
    order = np.lexsort((is_look != looks.ahead, times))
    places, spare = order.argsort(), room(problem) - len(times)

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
    return Itinerary(
        stages, modes, places[: len(own)], places[len(own) :], _openings(problem, experiment)
    )


def _openings(problem: InverseProblem, experiment: Experiment) -> Int[np.ndarray, "2 series"]:
    noise, own, found = problem.noise, experiment.observations, []
    times, states = problem.data.times[own], problem.data.states[own]
    for state in np.unique(states) if isinstance(noise, GaussianNoise) else ():
        first, *later = np.flatnonzero(states == state)
        is_scaled = (
            noise.membership[own[first]] < len(noise.groups) and not noise.censored[own[first]]
        )
        if later and is_scaled and times[first] == experiment.start < times[later[0]]:
            found.append((first, later[0]))
    return np.array(found, int).reshape(-1, 2).T
