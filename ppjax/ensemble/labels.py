"""The names and shapes of a sweep's result, in memory or in a store."""

import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray

from ppjax import __version__
from ppjax.ensemble.design import Design, FullGrid, Replicated, Values, unreplicated
from ppjax.ensemble.pooling import STATISTICS, pooled_shapes
from ppjax.ensemble.task import Shapes, Task
from ppjax.errors import InputError
from ppjax.model.model import internals
from ppjax.model.parts import cell_centres
from ppjax.model.writing import is_writable, model_text

_RESERVED = ("final", "status", "negative", "error", "trajectory", "state", "member", "t")


class Variable(NamedTuple):
    """One member's part of an array in a result."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


def result_design(task: Task, runs: Design) -> Design:
    """The design by which a sweep's result is laid out, once no two of its names clash."""
    design = unreplicated(runs) if task.pooled else runs
    names = [*_RESERVED, *task.names, *_space(task), *design.axes]
    results = variables(task, design)
    dimensions = {name for own in results.values() for name in own.dimensions}
    names += dimensions - {"t", "state", *_space(task)}
    names += _shapes(task).keys() - {*_RESERVED, *task.names}
    names += ["replicate"] * isinstance(design, Replicated)
    if task.pooled:
        statistics = {f"{name}_{kind}" for name in task.shapes() for kind in STATISTICS}
        names += {*statistics, "failed"}.intersection(task.names)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"a sweep's result already has something called {name}. Rename it.")
    return design


def portable_names(task: Task, design: Design) -> dict[str, str]:
    """Other names for the arrays whose folders a disk that ignores case would merge with another.

    The fixed names of a result come first, and so are kept.
    """

    def folded(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold()

    arrays = [*variables(task, design), *coordinates(task, design)]
    taken, seen, new_names = set(map(folded, arrays)), set(), {}
    for name in sorted(arrays, key=lambda name: (name in design.axes, name not in _RESERVED)):
        if folded(name) in seen:
            other = name
            while folded(other) in taken:
                other += "_"
            taken.add(folded(other))
            new_names[name] = other
        seen.add(folded(name))
    return new_names


def dataset(task: Task, design: Design, flat: Mapping[str, np.ndarray]) -> xarray.Dataset:
    """The result, from each variable with its members in a row."""
    sizes = design.sizes
    arrays = {
        name: ((*sizes, *own.dimensions), flat[name].reshape(*sizes.values(), *own.shape))
        for name, own in variables(task, design).items()
    }
    result = xarray.Dataset(arrays, coordinates(task, design), attributes(task))
    return result.set_coords(member_coordinates(design))


def variables(task: Task, design: Design) -> dict[str, Variable]:
    """What is known of each member: its results and, outside a grid, its varied values."""
    axes = ("state", *_space(task))
    state_shape = (len(task.model.states), *internals(task.model).definition.space_shape)
    found = {name: Variable((), (), np.dtype(float)) for name in member_coordinates(design)}
    for name, own in _shapes(task).items():
        shape = own.shape
        if name == "trajectory" or (task.pooled and name == "trajectory_variance"):
            dimensions = ("t", *axes)
        elif shape == state_shape[: len(shape)]:
            dimensions = axes[: len(shape)]
        else:
            dimensions = tuple(f"{name}_{position}" for position in range(len(shape)))
        found[name] = Variable(dimensions, shape, own.dtype)
    return found


def member_coordinates(design: Design) -> list[str]:
    return [] if isinstance(unreplicated(design), FullGrid) else list(design.axes)


def member_values(design: Design, first: int, stop: int) -> Values:
    """The varied values of some members, where these are not a grid's own axes."""
    names = member_coordinates(design)
    values = design.members(first, stop) if names else {}
    return {name: values[name] for name in names}


def coordinates(task: Task, design: Design) -> dict[str, np.ndarray]:
    """The coordinates that are each a dimension of the result."""
    grid = dict(design.axes) if isinstance(unreplicated(design), FullGrid) else {}
    if isinstance(design, Replicated):
        grid["replicate"] = np.arange(design.count)
    times = {"t": np.asarray(task.output.ts)[:-1]} if task.keeps_trajectories else {}
    return {**grid, "state": np.array(task.model.states), **_space(task), **times}


def attributes(task: Task) -> dict[str, Any]:
    plan, accuracy = task.plan, {"step": task.plan.step}
    if plan.tolerance is not None:
        accuracy = {name: getattr(plan.tolerance, name) for name in ("rtol", "atol", "max_steps")}
    origin, chance = internals(task.model).origin, {}
    if origin is not None:
        high, low, _ = np.asarray(origin).tolist()
        chance = {"seed": high << 32 | low} | ({"replicates": task.pooled} if task.pooled else {})
    return {
        **chance,
        "start": plan.grid.start,
        "end": plan.grid.end,
        **accuracy,
        "method": plan.method.name,
        "transient": plan.transient,
        "precision": plan.dtype,
        "memory_tolerance": plan.memory_tolerance,
        "model": model_text(task.model) if is_writable(task.model) else "",
        "ppjax_version": __version__,
        "jax_version": jax.__version__,
    }


def _shapes(task: Task) -> Shapes:
    return pooled_shapes(task) if task.pooled else task.shapes()


def _space(task: Task) -> dict[str, np.ndarray]:
    return cell_centres(internals(task.model).definition.space)
