"""A sweep's dataset as a table with a row per member."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

from ppjax.ensemble import labels
from ppjax.ensemble.design import Paired, make_runs
from ppjax.ensemble.task import make_task
from ppjax.files import check_headings
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model

# How a field in space becomes one number. Anything else is averaged.
_OVER_SPACE = {"min": np.min, "max": np.max, "error": np.max}


def coordinate_columns(array: xarray.DataArray) -> dict[str, np.ndarray]:
    """Each coordinate of an array, as a column with a row for each of its entries in turn."""
    return {
        str(name): coordinate.broadcast_like(array).transpose(*array.dims).values.ravel()
        for name, coordinate in array.coords.items()
    }


def member_table(result: xarray.Dataset) -> dict[str, np.ndarray]:
    """Columns: the varied names, `status`, `negative`, then `STATE_SUMMARY` for each of both."""
    status = result["status"]
    columns = list(coordinate_columns(status).items())
    flags = [name for name, variable in result.data_vars.items() if variable.dtype.kind in "bi"]
    flags.sort(key=lambda name: (name != "status", name))
    columns += [(str(name), result[name].values.ravel().astype(int)) for name in flags]
    for name, variable in result.data_vars.items():
        if name in flags or "t" in variable.dims:
            continue
        values = variable.values.reshape(status.size, -1)
        if "state" in variable.dims:
            by_state = values.reshape(status.size, result.sizes["state"], -1)
            values = _OVER_SPACE.get(str(name), np.mean)(by_state, axis=-1)
            headings = [f"{state}_{name}" for state in result["state"].values]
        elif values.shape[1] > 1:
            headings = [f"{name}_{k}" for k in range(values.shape[1])]
        else:
            headings = [str(name)]
        columns += zip(headings, values.T, strict=True)
    check_headings(name for name, _ in columns)
    return dict(columns)


def blank_result(
    model: Model,
    vary: Mapping[str, Numbers],
    samples: int | None,
    replicates: int | None = None,
    **settings: Any,
) -> xarray.Dataset:
    """A sweep's result for one blank member, to check what is asked of it before computing."""
    runs = make_runs(vary, samples=samples, replicates=replicates)
    task = make_task(model, runs, **settings)
    design = labels.result_design(task, runs)
    one = Paired({name: axis[:1] for name, axis in design.axes.items()})
    variables = labels.variables(task, one)
    blank = {name: np.zeros((1, *own.shape), own.dtype) for name, own in variables.items()}
    return labels.dataset(task, one, blank)
