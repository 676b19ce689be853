"""Judging a fixed step, by comparing a run with the same run at a shorter step."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ppjax.engine.schemes.grid import make_grid
from ppjax.engine.setup.plan import Plan
from ppjax.engine.setup.planning import check_affordable
from ppjax.model.model import Model


def divide_step(model: Model, plan: Plan, parts: int = 2) -> Plan:
    """Return the plan with each of its steps cut into `parts`, or refuse so long a run."""
    grid = make_grid(plan.grid.start, plan.grid.end, plan.step / parts)
    finer = dataclasses.replace(plan, grid=grid, substeps=1)
    check_affordable(model, finer)
    return finer


def error_by_halving(
    coarse: Float[np.ndarray, "*shape"], halved: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """Return the signed error of any result at a step, given that result at half the step.

    At order p it is their difference times 2^p / (2^p - 1), which 2 bounds for every p from 1 up.
    """
    return 2 * (coarse - halved)


def largest_over_space(
    values: Float[np.ndarray, "row state *space"],
) -> Float[np.ndarray, "row state"]:
    """Return each state's largest magnitude in any cell. A row is a time, or a member."""
    return np.abs(values).reshape(*values.shape[:2], -1).max(axis=2)


def share_of_size(
    errors: Float[np.ndarray, "row state *space"], sizes: Float[np.ndarray, "#row state"]
) -> Float[np.ndarray, "row state"]:
    """Return each state's largest error beside its size. The NaN of a failed run is infinite."""
    shares = largest_over_space(errors) / np.maximum(sizes, np.finfo(sizes.dtype).tiny)
    return np.where(np.isnan(shares), np.inf, shares)
