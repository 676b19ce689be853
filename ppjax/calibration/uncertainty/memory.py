"""Does memory help? The fit at order 1 beside the fit with a free order."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ppjax.calibration.filtering.process import LEAST_ORDER, find_obstacle
from ppjax.calibration.search.starts import Minimum, search
from ppjax.calibration.solving.prediction import predict_one
from ppjax.calibration.solving.problem import InverseProblem
from ppjax.calibration.uncertainty.covariance import Optimum
from ppjax.calibration.uncertainty.refits import critical_deviance, profiles
from ppjax.calibration.unknowns.coordinates import Points
from ppjax.engine.status import Status
from ppjax.errors import InputError
from ppjax.model.model import Model, internals

# In short series the size of the process noise is so uncertain that a test at 95% errs in up to
# one case in ten.
_LEVEL_WITH_NOISE = 0.99


@dataclass(frozen=True)
class MemoryComparison:
    """Memory `helps` if it lowers the AIC and the order's 95% profile interval leaves out 1.

    `process_noise` says whether the verdict allowed for it, and then the 99% interval must leave
    out 1 too. Otherwise, noise can pass for memory.
    """

    order_name: str
    order: float
    interval: tuple[float, float]
    aic: float
    aic_at_order_one: float
    estimates_at_order_one: dict[str, float]
    helps: bool
    converged: bool
    process_noise: bool = False


def with_named_order(model: Model, free: Sequence[str]) -> tuple[Model, str]:
    """The model with one parameter for its order. An ordinary model becomes a Caputo one."""
    definition, given = internals(model).definition, internals(model).arguments()
    if definition.operator_terms:
        raise InputError(
            "memory: operator.terms has no one order to compare with 1. Fit with and without the "
            "terms, and compare the AIC."
        )
    for name in free:
        if any(rate.uses(name) for rate in definition.tempering or ()):
            raise InputError(
                f"memory: at order 1 the tempering {name} has no effect, so the two fits cannot "
                f"be compared by the order alone. Hold {name}, or free the order without --memory."
            )
    source = definition.orders[0].source
    source = source.strip() if isinstance(source, str) else source
    is_single = len(definition.orders) == 1
    if is_single and source in model.parameters and not definition.orders[0].shape:
        return model, str(source)
    if not is_single or not isinstance(source, float):
        raise InputError(
            "memory: the order must be one number or one parameter, to be compared with 1. "
            'Write the model with order = "eta".'
        )
    name = "order"
    while name in (*given["states"], *model.parameters, *given["terms"], *given["inputs"]):
        name += "_"
    kind = "caputo" if definition.kind == "ordinary" else definition.kind
    operator = dataclasses.replace(given["operator"], kind=kind, order=name)
    parameters = given["parameters"] | {name: source}
    return model.with_settings(operator=operator, parameters=parameters), name


def search_at_order_one(
    problem: InverseProblem, name: str, points: Points, iterations: int, windows: bool = False
) -> Minimum:
    """Search from these points with the order `name` held at 1."""
    unknowns = problem.unknowns
    held = np.array(unknowns.names) == name
    if not unknowns.lower[held] <= 1 <= unknowns.upper[held]:
        raise InputError(f"memory: the bounds of {name} leave out 1. Widen them.")
    return search(problem, at_order(problem, name, points, 1.0), iterations, windows, held[None])


def at_order(problem: InverseProblem, name: str, points: Points, order: float) -> Points:
    """The same points with another order, or the nearest that its bounds allow."""
    unknowns = problem.unknowns
    wanted = unknowns.coordinates(np.clip(order, unknowns.lower, unknowns.upper))
    return np.where(np.array(unknowns.names) == name, wanted, points)


def akaike(problem: InverseProblem, cost: float, held: int = 0) -> float:
    """The AIC of a fit with this cost, in which `held` of the unknowns were not estimated."""
    return 2 * (problem.estimated - held - float(problem.noise.log_likelihood(cost)))


def compare(
    optimum: Optimum, name: str, at_one: Minimum, cost: float, cost_at_one: float
) -> MemoryComparison:
    """Judge the optimum, whose order `name` is free, against the best fit at order 1.

    The two costs are the least by plain likelihood, which the AIC needs.
    """
    problem = optimum.problem
    unknowns, index = problem.unknowns, problem.unknowns.names.index(name)
    (profile,) = profiles(optimum, [index])
    order, (low, high) = float(unknowns.values(optimum.point)[index]), profile.interval
    # The fit at order 1 is a point of the profile too, and the best searched one.
    deviance = 2 * (at_one.cost - optimum.cost)
    is_clear = not problem.process or deviance > critical_deviance(optimum, _LEVEL_WITH_NOISE)
    if deviance <= profile.threshold:
        low, high = min(low, 1.0), max(high, 1.0)
    aic, aic_at_one = akaike(problem, cost), akaike(problem, cost_at_one, held=1)
    return MemoryComparison(
        order_name=name,
        order=order,
        interval=(low, high),
        aic=aic,
        aic_at_order_one=aic_at_one,
        estimates_at_order_one=problem.by_name(unknowns.values(at_one.point)) | {name: 1.0},
        helps=bool(is_clear and aic < aic_at_one and not low <= 1 <= high),
        converged=at_one.converged,
        process_noise=problem.process is not None,
    )


def needs_lower_order(compared: MemoryComparison) -> bool:
    """Whether memory beat process noise at the lowest order that such noise allows."""
    return compared.helps and compared.process_noise and compared.order <= LEAST_ORDER


def memory_cautions(compared: MemoryComparison, problem: InverseProblem) -> Iterator[str]:
    if not problem.process:
        at_one = problem.unknowns.coordinates(np.array([*compared.estimates_at_order_one.values()]))
        if status := int(predict_one(problem, at_one, sides=0).status):
            yield f"in the fit at order 1, {Status(status).message}."
    if compared.order > 1:
        yield (
            f"the order, {compared.order:.4g}, is above 1. That is no fading memory: it acts as "
            "inertia, and makes cycles grow. It usually stands in for a delay or another "
            "mechanism that the model lacks."
        )
    if needs_lower_order(compared):
        yield (
            f"process noise needs an order of {LEAST_ORDER} or more, and memory beat it there. "
            "Any lower order, and its interval, come from a fit without that noise."
        )
    if compared.helps and not compared.process_noise:
        remedy = "Allow for it (--process-noise)"
        if feature := find_obstacle(problem.model):
            remedy = f"It cannot be allowed for with {feature}"
        yield (
            "a free order fits better, but a little noise in the process does that to most "
            f"series that have no memory. {remedy}."
        )
