"""`fit`: maximum likelihood for any of a model's named numbers."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

from ppjax.calibration import estimation
from ppjax.calibration.filtering import posing
from ppjax.calibration.filtering.process import allows_for_noise, names_of_noise
from ppjax.calibration.likelihood.gaussian import DetectionLimit
from ppjax.calibration.result import Fit, ProcessNoiseFit
from ppjax.calibration.search.descent import MOST_ITERATIONS
from ppjax.calibration.search.starts import spread_starts
from ppjax.calibration.solving.problem import InverseProblem, chosen_names, pose, timed_for
from ppjax.calibration.uncertainty import memory as comparison
from ppjax.calibration.uncertainty.cautions import cautions
from ppjax.calibration.unknowns.coordinates import Bounds, Points
from ppjax.engine.status import Status
from ppjax.errors import InputError, PpjaxWarning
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


def fit(
    model: Model,
    data: Any,
    free: str | Sequence[str],
    *,
    separate: str | Sequence[str] | None = None,
    noise: str = "normal",
    separate_noise: bool = False,
    detection_limit: DetectionLimit | None = None,
    process_noise: bool | None = None,
    bounds: Bounds | None = None,
    start: float | None = None,
    end: float | None = None,
    step: float | None = None,
    method: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_delay: float | None = None,
    starts: int = 16,
    surrogate: Proposer | None = None,
    memory: bool = False,
    check: bool = True,
    max_iterations: int = MOST_ITERATIONS,
    seed: int = 0,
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
    model, data = timed_for(model, data, start, end, step=step, method=method, rtol=rtol, atol=atol)
    (names, apart), order = chosen_names(model, free, separate), None
    if memory:
        model, order = comparison.with_named_order(model, names)
        if order in apart:
            raise InputError(
                f"memory: one order is compared with 1, so {order} cannot be separate."
            )
        names = (*names, order)
    if noisy := allows_for_noise(model, process_noise, order):
        names = (*names, *names_of_noise(model))
    problem = plain = pose(
        without_noise(model, None if noisy else "A fit without --process-noise"),
        data,
        tuple(dict.fromkeys(names)),
        noise,
        separate_noise,
        bounds,
        count,
        separate=apart,
        detection_limit=detection_limit,
        common_start=start is not None,
        max_delay=max_delay,
    )
    checked = check and (noisy or plain.plan.tolerance is None)
    problem = plain = dataclasses.replace(plain, checked=checked)
    if noisy:
        problem = posing.with_process_noise(plain, model, separate_noise)
    _check_enough(problem)
    effort = estimation.Effort(iterations, count > 1 and surrogate is None, order)
    with jax.enable_x64(True):
        points = spread_starts(plain, count, whole_number("seed", seed, 0, MAX_SEED))
        if surrogate is not None:
            points = np.vstack([points[0], _propose_starts(plain, surrogate, seed)])
        if noisy:
            points = posing.with_first_scales(plain, problem, points)
            estimate = estimation.with_process_noise(problem, points, effort)
        else:
            estimate = estimation.without_process_noise(problem, points, effort)
        result = _result(estimate, plain, order, keeps_noise=bool(process_noise))
        if process_noise is None and comparison.needs_lower_order(result.memory):
            own = spread_starts(plain, count, seed)
            plain = dataclasses.replace(plain, checked=check and plain.plan.tolerance is None)
            estimate = estimation.without_process_noise(plain, own, effort)
            result = _result(estimate, plain, order, keeps_noise=False, beat_noise=True)
    for note in result.cautions[len(data.cautions) :]:
        warnings.warn(note, PpjaxWarning, stacklevel=2)
    return result


def _result(
    estimate: estimation.Estimation,
    asked: InverseProblem,
    order: str | None,
    keeps_noise: bool,
    beat_noise: bool = False,
) -> Fit:
    optimum, found, at_one, costs, bias, accuracy = estimate
    problem, named = optimum.problem, optimum.problem.named
    compared = comparison.compare(optimum, order, at_one, costs) if order and at_one else None
    if compared and beat_noise:
        compared = dataclasses.replace(compared, process_noise=True)
    converged = found.converged and (compared is None or compared.converged)
    notes = [*([] if converged else [_NOT_CONVERGED]), *cautions(optimum, bias)]
    if compared:
        notes += comparison.memory_cautions(compared, problem.model)
    if accuracy is not None and accuracy.status:
        notes.append(f"at the estimates, {Status(accuracy.status).message}.")
    noise, data, values = problem.noise, problem.data, problem.unknowns.values(found.point)
    if problem.process:
        asked = dataclasses.replace(asked, model=posing.noisy_model(problem, values, keeps_noise))
    models = {each.label: asked.model_of(each, values) for each in asked.experiments}
    misses = (optimum.prediction.values - noise.targets)[~noise.censored]
    return Fit(
        estimates=problem.by_name(values),
        standard_errors=problem.by_name(optimum.standard_errors),
        intervals={
            name: tuple(ends) for name, ends in problem.by_name(optimum.intervals()).items()
        },
        correlations=optimum.correlations[:named, :named],
        converged=converged,
        cautions=(*data.cautions, *notes),
        noise=noise.kind,
        noise_scales=dict(zip(noise.groups, optimum.scatter.scales.tolist(), strict=True)),
        process_noise=ProcessNoiseFit.of(optimum) if problem.process else None,
        log_likelihood=float(noise.log_likelihood(costs[0])),
        aic=comparison.akaike(problem, costs[0]),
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
    if count < free + len(problem.noise.groups) + (
        len(problem.process.groups) if problem.process else 0
    ):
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
