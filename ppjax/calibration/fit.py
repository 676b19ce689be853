"""`fit`: maximum likelihood for any of a model's named numbers."""

import dataclasses
from typing import Protocol, Unpack, runtime_checkable

import jax
import numpy as np

from ppjax.calibration import estimation
from ppjax.calibration.filtering import posing
from ppjax.calibration.filtering.process import allows_for_noise, names_of_noise
from ppjax.calibration.likelihood.gaussian import DetectionLimit
from ppjax.calibration.result import Fit, ProcessNoiseFit
from ppjax.calibration.search.descent import MOST_ITERATIONS
from ppjax.calibration.search.starts import spread_starts
from ppjax.calibration.solving.problem import InverseProblem, align_with_data, pose
from ppjax.calibration.uncertainty import memory as comparison
from ppjax.calibration.uncertainty.cautions import cautions
from ppjax.calibration.unknowns.bounds import Bounds
from ppjax.calibration.unknowns.coordinates import Points
from ppjax.calibration.unknowns.names import Names, choose_names
from ppjax.engine.setup.settings import ToleranceSettings, takes_settings
from ppjax.engine.status import Status
from ppjax.errors import InputError, warn
from ppjax.model.arguments import MAX_SEED, whole_number
from ppjax.model.chance import without_noise
from ppjax.model.model import Model

MAX_STARTS = 4096
_NOT_CONVERGED = (
    "the fit did not converge, and these values are only the best that it reached. Free fewer "
    "names, set bounds or better starting values, or allow more iterations."
)


@runtime_checkable
class Proposer(Protocol):
    """What a fit asks of a `Surrogate`, whose own module builds on this one."""

    def _propose_for(self, problem: InverseProblem, seed: int) -> list[dict[str, float]]: ...


@takes_settings
def fit(
    model: Model,
    data: object,
    free: Names,
    *,
    separate: Names | None = None,
    noise: str = "normal",
    separate_noise: bool = False,
    detection_limit: DetectionLimit | None = None,
    process_noise: bool | None = None,
    bounds: Bounds | None = None,
    start: float | None = None,
    starts: int = 16,
    surrogate: Proposer | None = None,
    memory: bool = False,
    check: bool = True,
    max_iterations: int = MOST_ITERATIONS,
    seed: int = 0,
    **settings: Unpack[ToleranceSettings],
) -> Fit:
    """Estimate the names in `free` from data, by maximum likelihood.

    Args:
        data: what `read_data` returns, or anything that it reads.
        free: parameters, orders, delays or states (their initial values). A vector or matrix
            stands for all its elements, such as `A[0,1]`.
        separate: names to estimate for each group of the data, as `K[warm]`. The others are shared.
        noise: "normal", "lognormal" or, for counts, "poisson" or "negative-binomial".
        separate_noise: estimate a scale of noise for each state, not one for all.
        detection_limit: one number, or one by state. A value below it counts only as being below.
        process_noise: estimate noise in the process too: the model's own, or else one in
            proportion to each state. By default only with `memory`, where the model allows it.
        bounds: (low, high) by name. By default a number that starts at 0 or above stays there,
            unless it is in a vector or matrix of parameters with a zero or with both signs.
        start, end: by default each experiment's first and last observation. Later ones are
            left out.
        rtol, atol: solve to this accuracy at the estimates, as `solve` does.
        max_delay: the longest that a varying delay gets. By default the whole run is stored.
        starts: how many starting points to search from; 1 descends from the model's values alone.
        surrogate: take the starts from this surrogate's proposals instead.
        memory: free the order too, and compare with the fit at order 1.
        check: solve at half the step, to see whether its error moves the estimates.

    Returns:
        A `Fit`. Look at its `converged` and `cautions` before using its `estimates`.

    Raises:
        InputError: for data that cannot be read or matched to the model, an unknown name, or
            process noise in a model that the filter cannot follow.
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
    model, data, rest = align_with_data(model, data, start, settings)
    (names, apart), order = choose_names(model, free, separate), None
    if memory:
        model, order = comparison.with_named_order(model, names)
        if order in apart:
            raise InputError(
                f"memory: one order is compared with 1, so {order} cannot be separate."
            )
        names = (*names, order)
    if noisy := allows_for_noise(model, process_noise, order):
        names = (*names, *names_of_noise(model))
    plain = pose(
        without_noise(model, None if noisy else "A fit without --process-noise"),
        data,
        tuple(dict.fromkeys(names)),
        noise=noise,
        separate_noise=separate_noise,
        bounds=bounds,
        starts=count,
        separate=apart,
        detection_limit=detection_limit,
        common_start=start is not None,
        **rest,
    )
    # Under a tolerance the step needs no check, unless it is the filter's own.
    problem = plain = dataclasses.replace(plain, checked=check and plain.plan.tolerance is None)
    if noisy:
        problem = posing.with_process_noise(plain, model, separate_noise)
        problem = dataclasses.replace(problem, checked=check)
    _check_enough(problem)
    effort = estimation.Effort(iterations, explores=count > 1 and surrogate is None, order=order)
    with jax.enable_x64(True):
        points = spread_starts(plain, count, whole_number("seed", seed, 0, MAX_SEED))
        if surrogate is not None:
            points = np.vstack([points[0], _propose_starts(plain, surrogate, seed)])
        if noisy:
            points = posing.with_first_scales(plain, problem, points)
            estimate = estimation.estimate_by_filtering(problem, points, effort)
        else:
            estimate = estimation.estimate_by_solving(plain, points, effort)
        compared = estimate.memory
        if process_noise is None and compared and comparison.needs_lower_order(compared):
            estimate = _estimate_lower_order(plain, spread_starts(plain, count, seed), effort)
        result = _report(estimate, plain, keeps_noise=bool(process_noise))
    for note in result.cautions[len(data.cautions) :]:
        warn(note)
    return result


def _estimate_lower_order(
    plain: InverseProblem, points: Points, effort: estimation.Effort
) -> estimation.Estimation:
    """Memory has beaten process noise, and only a fit without that can take the order lower."""
    estimate = estimation.estimate_by_solving(plain, points, effort)
    assert estimate.memory is not None
    return estimate._replace(memory=dataclasses.replace(estimate.memory, process_noise=True))


def _report(estimate: estimation.Estimation, asked: InverseProblem, keeps_noise: bool) -> Fit:
    """Write up an estimate, with models that have the settings which were `asked` for."""
    optimum, found, compared = estimate.optimum, estimate.best, estimate.memory
    problem, bias, accuracy = optimum.problem, estimate.bias, estimate.accuracy
    converged = found.converged and (compared is None or compared.converged)
    notes = [*([] if converged else [_NOT_CONVERGED]), *cautions(optimum, bias)]
    if compared:
        notes += comparison.memory_cautions(compared, problem)
    if status := (accuracy and accuracy.status) or int(optimum.prediction.status):
        notes.append(f"at the estimates, {Status(status).message}.")
    noise, data, values = problem.noise, problem.data, problem.unknowns.values(found.point)
    if problem.process:
        asked = dataclasses.replace(asked, model=posing.write_noise(problem, values, keeps_noise))
    models = {each.label: asked.model_of(each, values) for each in asked.experiments}
    misses = (optimum.prediction.values - noise.targets)[~noise.censored]
    return Fit(
        estimates=problem.by_name(values),
        standard_errors=problem.by_name(optimum.standard_errors),
        intervals={k: tuple(ends) for k, ends in problem.by_name(optimum.intervals()).items()},
        correlations=optimum.correlations[: problem.named, : problem.named],
        converged=converged,
        cautions=(*data.cautions, *notes),
        noise=noise.kind,
        noise_scales=dict(zip(noise.groups, optimum.scatter.scales.tolist(), strict=True)),
        process_noise=ProcessNoiseFit.of(optimum) if problem.process else None,
        log_likelihood=float(noise.log_likelihood(estimate.cost)),
        aic=comparison.akaike(problem, estimate.cost),
        residual_sum_of_squares=float(misses @ misses),
        censored=int(noise.censored.sum()),
        starts=found.starts,
        failed_starts=found.failed,
        step_bias=None if bias is None else problem.by_name(bias),
        step=problem.step,
        solver_error=None if accuracy is None else accuracy.error,
        memory=compared,
        model=next(iter(models.values())),
        models=models if data.labels else {},
        data=data,
        _optimum=optimum,
    )


def _check_enough(problem: InverseProblem) -> None:
    count, free = np.sum(~problem.noise.censored), problem.named
    above = " above the detection limit" * bool(problem.noise.censored.any())
    if count < problem.estimated:
        raise InputError(
            f"{problem.data.source}: {count} observations{above} cannot determine {free} names "
            "and the noise. Free fewer names, or add data."
        )


def _propose_starts(problem: InverseProblem, surrogate: Proposer, seed: int) -> Points:
    """The model's own start, with each of a surrogate's proposals written into it."""
    if not isinstance(surrogate, Proposer):
        raise InputError("surrogate: give one from train_surrogate or load_surrogate.")
    unknowns, proposals = problem.unknowns, surrogate._propose_for(problem, seed)
    values = [list((unknowns.named(unknowns.initial) | own).values()) for own in proposals]
    return np.clip(unknowns.coordinates(np.array(values)), *unknowns.box)
