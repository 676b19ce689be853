"""Does memory help? The fit at order 1 beside the fit with a free order."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ppjax.calibration.covariance import Optimum
from ppjax.calibration.problem import InverseProblem
from ppjax.calibration.refits import profiles
from ppjax.calibration.search import Minima, search
from ppjax.calibration.unknowns import Points
from ppjax.errors import InputError
from ppjax.model.model import Model, internals


@dataclass(frozen=True)
class MemoryComparison:
    """Memory `helps` if it lowers the AIC and the order's 95% profile interval leaves out 1."""

    order_name: str
    order: float
    interval: tuple[float, float]
    aic: float
    aic_at_order_one: float
    estimates_at_order_one: dict[str, float]
    helps: bool
    converged: bool


def with_named_order(model: Model) -> tuple[Model, str]:
    """The model with one parameter for its order. An ordinary model becomes a Caputo one."""
    definition, given = internals(model).definition, internals(model).arguments()
    source = definition.orders[0].source
    source = source.strip() if isinstance(source, str) else source
    if len(definition.orders) == 1 and source in model.parameters:
        return model, str(source)
    if len(definition.orders) > 1 or not isinstance(source, float):
        raise InputError(
            "memory: the order must be one number or one parameter, to be compared with 1. "
            'Write the model with order = "eta".'
        )
    name = "order"
    while name in (*model.states, *model.parameters, *given["terms"], *given["inputs"]):
        name += "_"
    kind = "caputo" if definition.kind == "ordinary" else definition.kind
    operator = dataclasses.replace(given["operator"], kind=kind, order=name)
    return model.with_settings(
        operator=operator, parameters=given["parameters"] | {name: source}
    ), name


def search_at_order_one(
    problem: InverseProblem, name: str, points: Points, iterations: int
) -> Minima:
    """In the same compiled program, with the order held."""
    unknowns = problem.unknowns
    held = np.array(unknowns.names) == name
    if not unknowns.lower[held] <= 1 <= unknowns.upper[held]:
        raise InputError(f"memory: the bounds of {name} leave out 1. Widen them.")
    one = unknowns.coordinates(np.ones(len(held)))
    return search(problem, np.where(held, one, points), iterations, len(points) > 1, held[None])


def akaike(problem: InverseProblem, cost: float, free: int) -> float:
    return 2 * (free + len(problem.noise.groups) - problem.noise.log_likelihood(cost))


def compare(optimum: Optimum, name: str, at_one: Minima) -> MemoryComparison:
    problem, free = optimum.problem, len(optimum.point)
    unknowns, index = problem.unknowns, problem.unknowns.names.index(name)
    low, high = profiles(optimum, [index])[0].interval
    with_memory, without = (
        akaike(problem, optimum.cost, free),
        akaike(problem, at_one.cost, free - 1),
    )
    return MemoryComparison(
        order_name=name,
        order=float(unknowns.values(optimum.point)[index]),
        interval=(low, high),
        aic=with_memory,
        aic_at_order_one=without,
        estimates_at_order_one=unknowns.named(unknowns.values(at_one.point)) | {name: 1.0},
        helps=bool(with_memory < without and not low <= 1 <= high),
        converged=at_one.converged,
    )
