"""A sweep's dataset as a table with a row per member."""

import numpy as np
import xarray

from ppjax.errors import InputError

# How a field in space becomes one number. Anything else is averaged.
_OVER_SPACE = {"min": np.min, "max": np.max, "error": np.max}


def member_table(result: xarray.Dataset) -> dict[str, np.ndarray]:
    """Columns: the varied names, `status`, `negative`, then `STATE_SUMMARY` for each of both."""
    status = result["status"]
    columns = [
        (str(name), coordinate.broadcast_like(status).transpose(*status.dims).values.ravel())
        for name, coordinate in status.coords.items()
    ]
    columns += [(name, result[name].values.ravel().astype(int)) for name in ("status", "negative")]
    for name, variable in result.data_vars.items():
        if name in ("status", "negative", "trajectory"):
            continue
        values = variable.values.reshape(status.size, -1)
        if "state" in variable.dims:
            by_state = values.reshape(status.size, result.sizes["state"], -1)
            values = _OVER_SPACE.get(str(name), np.mean)(by_state, axis=-1)
            labels = [f"{state}_{name}" for state in result["state"].values]
        else:
            labels = (
                [f"{name}_{k}" for k in range(values.shape[1])]
                if values.shape[1] > 1
                else [str(name)]
            )
        columns += zip(labels, values.T, strict=True)
    names = [name for name, _ in columns]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two columns of the table would be called {name}. Rename one.")
    return dict(columns)
