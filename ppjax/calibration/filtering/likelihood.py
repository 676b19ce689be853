"""The filter's likelihood of a fit's data, with its gradient and Fisher's information.

Each observation has a mean m and a variance S, given those before it. The information is the sum of
dm dm' / S + dS dS' / (2 S^2),  which takes the place of Gauss-Newton's J'WJ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ppjax.calibration.filtering.kalman import run_filter
from ppjax.calibration.filtering.running import noise_variances, pack_members, run_forecasts
from ppjax.calibration.filtering.schedule import Itinerary, plan_itineraries
from ppjax.calibration.likelihood.noise import COUNTS, Values
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.unknowns.coordinates import Points
from ppjax.calibration.unknowns.differences import Neighbours


class Innovations(NamedTuple):
    """The cost, and each observation's forecast from those before it, on the filter's scale."""

    cost: Float[np.ndarray, " point"]
    gradient: Float[np.ndarray, "point free"]
    means: Float[np.ndarray, "point observation"]
    variances: Float[np.ndarray, "point observation"]
    # The two parts of the information's root: dm / sqrt(S), and dS / (sqrt(2) S).
    of_means: Float[np.ndarray, "point free observation"]
    of_variances: Float[np.ndarray, "point free observation"]

    @property
    def root(self) -> Float[np.ndarray, "point free column"]:
        """R R' is the information."""
        return np.concatenate([self.of_means, self.of_variances], axis=-1)


def innovations(
    problem: InverseProblem, points: Points, targets: Values | None = None, sides: int = 1
) -> Innovations:
    """Filter the data, or each point's own `targets`. See `Neighbours` for `sides`."""
    (count, free), observations = points.shape, len(problem.noise.targets)
    targets = problem.noise.targets if targets is None else targets
    targets = np.broadcast_to(targets, (count, observations))
    cost, gradient = np.zeros(count), np.zeros((count, free))
    if restriction := problem.process_noise.restriction:
        cost, gradient = restriction.cost(problem.unknowns, points)
    means, variances = np.zeros((2, count, observations))
    of_means, of_variances = np.zeros((2, count, free, observations))
    for route in plan_itineraries(problem):
        own, slots = route.observations, route.slots
        around = Neighbours.of(problem.unknowns, points, slots, sides)
        with np.errstate(all="ignore"):
            part = _filter_experiment(problem, route, around, targets[:, own])
            cost += part.cost
            gradient[:, slots] += part.gradient
        means[:, own], variances[:, own] = part.means, part.variances
        of_means[:, slots[:, None], own] = part.of_means
        of_variances[:, slots[:, None], own] = part.of_variances
    return Innovations(cost, gradient, means, variances, of_means, of_variances)


def _filter_experiment(
    problem: InverseProblem, route: Itinerary, around: Neighbours, targets: Values
) -> Innovations:
    """One experiment's share, over its own observations and unknowns."""
    noise, own = problem.noise, route.observations
    forecast = run_forecasts(problem, route, around.values, targets, route.observed)
    errors = noise_variances(problem, around.values)[..., noise.membership[own]]
    variances = forecast.variance + errors * noise.sizes[own] ** 2

    # An initial value can equal the first observation, which is then infinitely likely as the error
    # s goes to 0, however badly that suits the rest. So for that observation s^2 counts as no less
    # than about a quarter of the variance v that the process adds until the next one: the cost
    # gains log(1 + (v / 4 s^2)^4) / 8, which is under 0.001 up to v = s^2.
    first, second = route.openings
    excess = np.log1p((forecast.variance[..., second] / (4 * errors[..., first])) ** 4)
    costs = excess.sum(axis=-1) / 8 - forecast.log_likelihood.sum(axis=-1)

    # The first neighbour is the point itself.
    mean, total = forecast.mean[:, 0], variances[:, 0]
    if noise.kind in COUNTS:
        # A count's own variance, on the scale of logarithms, tells nothing more of its mean.
        total = total + np.exp(-mean)
    of_means = around.slopes(forecast.mean) / np.sqrt(total[:, None])
    of_variances = around.slopes(variances) / (np.sqrt(2) * total[:, None])
    of_variances[..., first] *= np.exp(-excess[:, :1] / 2)
    gradient = around.slopes(costs[..., None])[..., 0]
    if around.offsets.shape[1] == 1:
        # The leading error of a one-sided difference is known from the curvature.
        gradient -= around.offsets[:, 0] / 2 * (of_means**2 + of_variances**2).sum(axis=-1)
    return Innovations(costs[:, 0], gradient, mean, total, of_means, of_variances)


def traced_cost(problem: InverseProblem, values: Float[Array, " free"]) -> Float[Array, ""]:
    """The plain negative log likelihood of one set of values, in JAX, with no correction."""
    cost = jnp.zeros(())
    for route in plan_itineraries(problem):
        targets = problem.noise.targets[None, route.observations]
        members = pack_members(problem, route, values[None, route.slots], targets)
        cost -= run_filter(members, route.setup).log_likelihood.sum()
    return cost
