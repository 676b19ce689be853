"""Reasons not to take a fit at its word, each as a sentence with its remedy."""

from collections.abc import Iterator

import numpy as np

from ppjax.calibration.filtering.likelihood import innovations
from ppjax.calibration.filtering.process import find_obstacle
from ppjax.calibration.filtering.stepping import halve_step
from ppjax.calibration.solving.prediction import predict_one
from ppjax.calibration.uncertainty.covariance import Optimum
from ppjax.calibration.unknowns.coordinates import Vector
from ppjax.engine.control.halving import error_by_halving
from ppjax.engine.status import is_usable
from ppjax.errors import listed
from ppjax.model.arrays import whole_name
from ppjax.model.evaluation import DRAW
from ppjax.model.model import internals

_TIED = 0.995
# A step that moves an estimate by this many standard errors, and this share of itself, matters.
_BIASED, _VISIBLE = 0.25, 1e-4
_SERIAL = 0.5
_OVERDISPERSED = 2.0


def step_bias(optimum: Optimum) -> Vector:
    """How far each estimate would move if the step were exact. Infinite if half of it fails."""
    problem, point, unknowns = optimum.problem, optimum.point, optimum.problem.unknowns
    if problem.process:
        coarse, fine = (
            innovations(x, point[None]).gradient for x in (problem, halve_step(problem))
        )
        pull = error_by_halving(coarse, fine)[0]
    else:
        finer = predict_one(problem, point, sides=0, half_step=True)
        errors = error_by_halving(optimum.prediction.values, finer.values)
        errors = np.where(is_usable(finer.status), errors, np.nan)
        pull = optimum.prediction.jacobian @ (errors * optimum.scatter.weights)
    # One Newton step answers the error that the step leaves in the cost's gradient.
    move = optimum.covariance @ pull
    if not np.isfinite(move).all():
        return np.full(problem.named, np.inf)
    slopes = unknowns.slopes(point)
    # The size of a noise has no slope at 0.
    with np.errstate(all="ignore"):
        moved = np.where(np.isfinite(slopes), move * slopes, unknowns.values(point + move))
    return moved[: problem.named]


def relative_bias(optimum: Optimum, bias: Vector) -> Vector:
    """The step's bias of each estimate, in units of the least that matters."""
    values = optimum.problem.unknowns.values(optimum.point)
    matters = np.maximum(_BIASED * optimum.standard_errors, _VISIBLE * np.abs(values))
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(bias) / matters[: len(bias)], posinf=np.inf)


def cautions(optimum: Optimum, bias: Vector | None) -> Iterator[str]:
    problem, unknowns = optimum.problem, optimum.problem.unknowns
    names, values = np.array(unknowns.names), unknowns.values(optimum.point)
    errors, named = optimum.standard_errors, np.arange(len(values)) < problem.named
    if not optimum.identifiable.all():
        yield (
            f"not identifiable: {listed(names[~optimum.identifiable].tolist())}. Other values "
            "fit the data equally well, so these estimates mean nothing. Fix one, or observe more "
            "states."
        )
    bounded = (values == unknowns.lower) | (values == unknowns.upper)
    for name, value in zip(names[bounded & named], values[bounded & named], strict=True):
        yield (
            f"{name} sits on its bound, {value:g}, where a standard error does not apply. "
            "Widen the bound if it can be widened, or use the profile likelihood (--profile)."
        )
    weak = (errors > np.abs(values)) & (unknowns.lower >= 0)
    weak |= (np.abs(optimum.correlations - np.eye(len(names))) > _TIED).any(axis=1)
    if (weak := weak & optimum.identifiable & ~bounded & named).any():
        yield (
            f"barely identifiable: {listed(names[weak].tolist())}, by a standard error above the "
            f"estimate or a correlation above {_TIED}. Check with the profile (--profile)."
        )
    if bias is not None and (biased := np.flatnonzero(relative_bias(optimum, bias) > 1)).size:
        stiff = "The model is too fast or too stiff for the filter"
        remedy = stiff if problem.process else "Take a smaller --step"
        yield (
            f"the step, {problem.step:g}, is too long for these data: its error moves "
            f"{listed(names[biased].tolist())} by up to "
            f"{np.abs(bias[biased] / errors[biased]).max():.2g} standard errors. {remedy}."
        )
    if (bounded & ~named & (values > 0)).any():
        yield (
            "the observations' noise came out as next to nothing. If they do have errors, these "
            "data cannot tell them from noise in the process: state them (--error), or add "
            "replicates."
        )
    yield from _check_starts(optimum)
    yield from _check_residuals(optimum)


def _check_starts(optimum: Optimum) -> Iterator[str]:
    problem = optimum.problem
    drawn = zip(problem.model.states, internals(problem.model).definition.initial, strict=True)
    given = {*problem.names, *problem.model.values}
    if any(
        start and DRAW in start.names and given.isdisjoint((state, whole_name(state)))
        for state, start in drawn
    ):
        yield (
            "the initial values are random, and the fit takes the one draw of seed 0 as known. "
            "Give them as numbers, or free them."
        )
    starts = sorted({each.start for each in problem.experiments})
    own = {*problem.data.conditions, *problem.names}.difference(problem.unknowns.names)
    states = [name for name, _ in internals(problem.model).definition.whole_states]
    if len(starts) > 1 and set(map(whole_name, own)).isdisjoint(states):
        yield (
            f"the experiments start at their first observations, from {starts[0]:g} to "
            f"{starts[-1]:g}, but with the same initial values. Estimate those for each "
            f"(--separate {','.join(states[:8])}), or give one start (--start)."
        )


def _check_residuals(optimum: Optimum) -> Iterator[str]:
    problem, noise, residuals = optimum.problem, optimum.problem.noise, optimum.scatter.residuals
    known = residuals[noise.membership == len(noise.groups)]
    spare = len(known) * (1 - len(optimum.point) / len(residuals))
    if spare > 0 and (excess := (known**2).sum() / spare) > max(_OVERDISPERSED, 1 + 4 / spare**0.5):
        stated, remedy = "the stated standard errors", "The model misses something."
        if noise.kind == "poisson":
            stated, remedy = "those of Poisson counts", "Use --noise negative-binomial."
        yield (
            f"the residuals are {excess**0.5:.2g} times {stated}, so the estimates' errors are "
            f"too small by about as much. {remedy}"
        )
    serial = []
    for state in problem.data.state_columns:
        series = [residuals[each.places] for each in problem.series if each.name == state]
        own, lagged = np.concatenate(series), sum(each[1:] @ each[:-1] for each in series)
        if (own**2).mean() > 0.01 and lagged > max(_SERIAL, 3 / len(own) ** 0.5) * (own @ own):
            serial.append(state)
    if serial:
        could_filter = not (problem.process or find_obstacle(problem.model))
        remedy = " Allow for noise in the process (--process-noise)." if could_filter else ""
        yield (
            f"the residuals of {listed(serial)} run in streaks, which independent noise does "
            f"not. The model misses something, and the intervals are too narrow.{remedy}"
        )
