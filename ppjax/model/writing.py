"""Model files: a model in, TOML out."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from ppjax.errors import InputError
from ppjax.files import PathLike, write_text
from ppjax.model.definition import Definition
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.parts import Operator
from ppjax.model.reading import TIME_KEYS
from ppjax.model.sections import is_list

_SINCE_FORMAT_2 = ("rtol", "atol", "pulses")
_NOT_WRITABLE = (
    "a model with a Python function, or with an array for a field or for many members, cannot be "
    "written as a model file. Build it from expressions."
)


def save_model(model: Model, path: PathLike) -> None:
    """Write a model made of expressions, with its present values, as a model file.

    Raises:
        InputError: if the model holds Python functions or arrays, or the path is read-only.

    Example:
        >>> import ppjax as pp
        >>> pp.save_model(pp.load_model("lotka-volterra").with_values(a=0.6), "slower.toml")
        >>> float(pp.load_model("slower.toml").values["a"])
        0.6
    """
    write_text(path, model_text(model))


def is_writable(model: Model) -> bool:
    """Whether a file can hold the model: one with Python functions or arrays in it cannot."""
    try:
        model_document(model)
    except InputError:
        return False
    return True


def model_text(model: Model) -> str:
    """A model file that stands alone: measured inputs are written into it."""
    return tomli_w.dumps(model_document(model))


def model_document(model: Model) -> dict[str, Any]:
    check_is_model(model)
    given = internals(model).arguments()
    if callable(given["equations"]):
        raise InputError(_NOT_WRITABLE)
    if given["delays"]:
        raise InputError("a model file has no named delays. Write prey(t - tau) in the equations.")
    shapes = internals(model).definition.shapes
    if any(np.shape(value) != shapes.get(name, ()) for name, value in model.values.items()):
        raise InputError(_NOT_WRITABLE)
    defaults = vars(Operator())
    space = given["space"]
    document = {
        "format": _oldest_format(model, given),
        **{key: given[key] for key in ("description", "states", "parameters", "terms")},
        "equations": given["equations"],
        "operator": {k: v for k, v in vars(given["operator"]).items() if _differs(v, defaults[k])},
        **{key: given[key] for key in ("slopes", "history", "diffusion", "process_noise")},
        "space": space
        and {
            "boundary": space.boundary,
            "axes": {
                axis.name: {"length": axis.length, "cells": axis.cells} for axis in space.axes
            },
        },
        "inputs": {name: vars(series) for name, series in given["inputs"].items()},
        "pulses": [{k: v for k, v in vars(p).items() if v is not None} for p in given["pulses"]],
        "time": {k: given[k] for k in TIME_KEYS if given[k] is not None},
    }
    return {key: _plain(value) for key, value in document.items() if value}


def _oldest_format(model: Model, given: Mapping[str, Any]) -> int:
    """That can hold the model, so that older releases can read the file too."""
    definition = internals(model).definition
    is_new = any(delay.varies or delay.gamma_shape for delay in definition.whole_delays)
    if is_new or definition.shapes or definition.has_other_kernel or _uses_sum(definition):
        return 4
    if given["process_noise"] or internals(model).definition.is_random:
        return 3
    return 2 if any(given[key] not in (None, ()) for key in _SINCE_FORMAT_2) else 1


def _uses_sum(definition: Definition) -> bool:
    is_function = "sum" not in definition.states
    return is_function and re.search(r"\bsum\s*\(", repr(definition.arguments)) is not None


def _differs(value: Any, default: Any) -> bool:
    return bool(len(value)) if is_list(value) else value != default


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, str | int):
        return value
    if callable(value):
        raise InputError(_NOT_WRITABLE)
    return list(map(_plain, value)) if is_list(value) else float(value)
