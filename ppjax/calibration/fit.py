"""`fit`: maximum likelihood for any of a model's named numbers."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ppjax.calibration import memory as comparison
from ppjax.calibration.accuracy import accuracy_at, at_fixed_step, suffices
from ppjax.calibration.cautions import cautions, step_bias
from ppjax.calibration.covariance import Optimum
from ppjax.calibration.descent import MOST_ITERATIONS
from ppjax.calibration.gaussian import DetectionLimit
from ppjax.calibration.noise import CONTINUOUS
from ppjax.calibration.prediction import compile_programs
from ppjax.calibration.problem import InverseProblem, chosen_names, pose, timed_for
from ppjax.calibration.result import Fit
from ppjax.calibration.search import search, spread_starts
from ppjax.calibration.unknowns import Bounds, Points
from ppjax.engine.status import Status
from ppjax.errors import InputError, PpjaxWarning
from ppjax.model.arguments import MAX_SEED, whole_number
from ppjax.model.model import Model

MAX_STARTS = 4096
_MOST_REFINEMENTS = 5
_NOT_CONVERGED = (
    "the fit did not converge, and these values are only the best that it reached. Free fewer "
    "names, set bounds or better starting values, or allow more iterations."
)


def fit(
    model: Model,
    data: Any,
    free: str | Sequence[str],
    *,
    separate: str | Sequence[str] | None = None,
    noise: str = "normal",
    separate_noise: bool = False,
    detection_limit: DetectionLimit | None = None,
    bounds: Bounds | None = None,
    start: float | None = None,
    end: float | None = None,
    step: float | None = None,
    method: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    starts: int = 16,
    surrogate: Any = None,
    memory: bool = False,
    check: bool = True,
    max_iterations: int = MOST_ITERATIONS,
    seed: int = 0,
) -> Fit:
    """Estimate the names in `free` from data, by gradients through the solver.

    Args:
        data: what `read_data` returns, or anything that it reads.
        free: parameters, orders, delays or states (their initial values).
        separate: names to estimate for each group of the data, as `K[warm]`. The others are shared.
        noise: "normal", "lognormal" or, for counts, "poisson" or "negative-binomial".
        separate_noise: estimate a scale of noise for each state, not one for all.
        detection_limit: one number, or one by state. A value below it counts only as being below.
        bounds: (low, high) by name. By default a number that starts at 0 or above stays there.
        start, end: by default each experiment's first and last observation. Later ones are
            left out.
        rtol, atol: solve to this accuracy at the estimates, as `solve` does.
        starts: how many starting points to search from; 1 descends from the model's values alone.
        surrogate: take the starts from this surrogate's proposals instead.
        memory: free the order too, and compare with the fit at order 1.
        check: solve at half the step, to see whether its error moves the estimates.

    Returns:
        A `Fit`. Look at its `converged` and `cautions` before using its `estimates`.

    Raises:
        InputError: for data that cannot be read or matched to the model, or an unknown name.
        ComputationError: if the model cannot be solved from any start.

    Example:
        >>> import ppjax as pp
        >>> decay = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, step=0.1)
        >>> counts = {"t": [0, 1, 2, 3], "n": [1.0, 0.61, 0.36, 0.23]}
        >>> round(pp.fit(decay, counts, "k", starts=1, check=False).estimates["k"], 2)
        0.5
    """
    count = whole_number("starts", starts, 1, MAX_STARTS)
    iterations = whole_number("max_iterations", max_iterations, 1, 100 * MOST_ITERATIONS)
    model, data = timed_for(model, data, start, end, step=step, method=method, rtol=rtol, atol=atol)
    (names, apart), order, at_one = chosen_names(model, free, separate), "", None
    if memory:
        model, order = comparison.with_named_order(model)
        if order in apart:
            raise InputError(
                f"memory: one order is compared with 1, so {order} cannot be separate."
            )
        names = tuple(dict.fromkeys((*names, order)))
    problem = asked = pose(
        model,
        data,
        names,
        noise,
        separate_noise,
        bounds,
        count,
        separate=apart,
        detection_limit=detection_limit,
        common_start=start is not None,
    )
    _check_enough(problem)
    controlled, accuracy = asked.plan.tolerance is not None, None
    check = check and not controlled
    if controlled:
        problem = at_fixed_step(asked, accuracy_at(asked, asked.unknowns.initial))
    compile_programs(problem, with_half_step=check)
    with jax.enable_x64(True):
        points = spread_starts(problem, count, whole_number("seed", seed, 0, MAX_SEED))
        if surrogate is not None:
            points = _proposed(problem, surrogate, points[0], seed)
        if memory:
            at_one = comparison.search_at_order_one(problem, order, points, iterations)
            points = np.concatenate([[at_one.point], points])
        found = search(problem, points, iterations, windows=count > 1 and surrogate is None)
        for _ in range(_MOST_REFINEMENTS * controlled):
            accuracy = accuracy_at(asked, problem.unknowns.values(found.point))
            if suffices(problem, accuracy):
                break
            problem = at_fixed_step(asked, accuracy)
            if at_one is not None:
                at_one = comparison.search_at_order_one(
                    problem, order, at_one.point[None], iterations
                )
            polished = search(problem, found.point[None], iterations, windows=False)
            found = polished._replace(starts=found.starts, failed=found.failed)
        optimum = Optimum.at(problem, found.point, found.cost)
        bias = step_bias(optimum) if check else None
        compared = None if at_one is None else comparison.compare(optimum, order, at_one)

    converged = found.converged and (compared is None or compared.converged)
    notes = (*([] if converged else [_NOT_CONVERGED]), *cautions(optimum, bias))
    if accuracy is not None and accuracy.status:
        notes += (f"at the estimates, {Status(accuracy.status).message}.",)
    for note in notes:
        warnings.warn(note, PpjaxWarning, stacklevel=2)
    unknowns, noises = problem.unknowns, problem.noise
    values, measured = unknowns.values(found.point), ~noises.censored
    models = {each.label: asked.model_of(each, values) for each in asked.experiments}
    return Fit(
        estimates=unknowns.named(values),
        standard_errors=unknowns.named(optimum.standard_errors),
        intervals={name: tuple(ends) for name, ends in unknowns.named(optimum.intervals()).items()},
        correlations=optimum.correlations,
        converged=converged,
        cautions=(*data.cautions, *notes),
        noise=noises.kind,
        noise_scales=dict(zip(noises.groups, optimum.scatter.scales.tolist(), strict=True)),
        log_likelihood=noises.log_likelihood(found.cost),
        aic=comparison.akaike(problem, found.cost, len(values)),
        residual_sum_of_squares=float(
            ((optimum.prediction.values - noises.targets)[measured] ** 2).sum()
        ),
        censored=int(noises.censored.sum()),
        starts=found.starts,
        failed_starts=found.failed,
        step_bias=None if bias is None else unknowns.named(bias),
        step=problem.plan.step,
        solver_error=None if accuracy is None else accuracy.error,
        memory=compared,
        model=next(iter(models.values())),
        models=models if data.labels else {},
        data=data,
        _optimum=optimum,
    )


def _check_enough(problem: InverseProblem) -> None:
    count, free = np.sum(~problem.noise.censored), len(problem.unknowns.names)
    above = " above the detection limit" * bool(problem.noise.censored.any())
    if count < free + len(problem.noise.groups):
        raise InputError(
            f"{problem.data.source}: {count} observations{above} cannot determine {free} names "
            "and the noise. Free fewer names, or add data."
        )


def _proposed(problem: InverseProblem, surrogate: Any, given: np.ndarray, seed: int) -> Points:
    """The model's own start, and the same with each of a surrogate's proposals in it."""
    if not hasattr(surrogate, "propose_starts"):
        raise InputError("surrogate: give one from train_surrogate or load_surrogate.")
    model, data, unknowns = problem.model, problem.data, problem.unknowns
    if len(problem.experiments) > 1 or problem.unknowns.names != problem.names or problem.terms:
        raise InputError(
            "surrogate: it proposes starts for one experiment whose states are observed. Leave "
            "it out, or leave out the groups and the terms."
        )
    kind = problem.noise.kind if problem.noise.kind in CONTINUOUS else "normal"
    if kind == "lognormal":
        data = dataclasses.replace(data, values=np.exp(problem.noise.targets))
    surrogate._check_model(model, unknowns.names)
    fixed = {name: model.values[name] for name in surrogate.box if name not in unknowns.names}
    proposals: Sequence[Mapping[str, float]] = surrogate.propose_starts(
        data.times, data._by_state(), noise=kind, fixed=fixed, seed=seed
    )
    values = [list((unknowns.named(unknowns.initial) | dict(own)).values()) for own in proposals]
    return np.vstack([given, np.clip(unknowns.coordinates(np.array(values)), *unknowns.box)])
