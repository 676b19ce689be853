"""Model files: a model in, TOML out."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w
from jaxtyping import Float

from ppjax.errors import InputError
from ppjax.files import PathLike, atomic_path, write_text
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.parts import Operator
from ppjax.model.reading import MAX_FILE_BYTES, MAX_INPUT_POINTS, TIME_KEYS
from ppjax.model.sections import is_list
from ppjax.paths import user_path

_STAND_IN = re.compile(r'(?<= = )"\\u0000(.+)"$', re.MULTILINE)
_LONGEST_REFERENCE = 130
_NOT_WRITABLE = (
    "a model with a Python function, or with an array for a field or for many members, cannot be "
    "written as a model file. Build it from expressions."
)


def save_model(model: Model, path: PathLike) -> None:
    """Write a model made of expressions, with its present values, as a model file.

    A matrix or vector that is too large for it goes to a file beside it, such as `A-3fa9c1d2.csv`.

    Raises:
        InputError: if the model holds Python functions or a field, or the path is read-only.

    Example:
        >>> import ppjax as pp
        >>> pp.save_model(pp.load_model("lotka-volterra").with_values(a=0.6), "slower.toml")
        >>> float(pp.load_model("slower.toml").values["a"])
        0.6
    """
    text, tables = model_files(model)
    points = sum(len(series.times) for _, series in internals(model).definition.inputs)
    if len(text.encode()) > MAX_FILE_BYTES or points > MAX_INPUT_POINTS:
        raise InputError(
            f"{path}: a model file holds up to {MAX_FILE_BYTES:,} bytes and {MAX_INPUT_POINTS:,} "
            "measurements, so this one could not be read again. Shorten its inputs or equations."
        )
    # The tables come first, and are named by their content, so an older file keeps its own.
    with atomic_path(path) as scratch:
        for name, array in tables.items():
            rows = (",".join(map(repr, row.tolist())) for row in array.reshape(len(array), -1))
            write_text(user_path(path).with_name(name), "\n".join(rows) + "\n")
        scratch.write_bytes(text.encode())


def is_writable(model: Model) -> bool:
    """Whether a file can hold the model: one with Python functions or a field cannot."""
    try:
        model_document(model)
    except InputError:
        return False
    return True


def model_text(model: Model) -> str:
    """The model's file, with its inputs. It stands alone, unless it has very large arrays."""
    return model_files(model)[0]


def model_files(model: Model) -> tuple[str, dict[str, Float[np.ndarray, "..."]]]:
    """The model file, and by file name the arrays that it has no room for."""
    document, arrays = model_document(model), {}
    for section in (document["states"], document.get("parameters", {})):
        for name, value in section.items():
            if isinstance(value, np.ndarray):
                # The library would give each element a line of its own.
                arrays[name], section[name] = value, f"\0{name}"
    outline, tables, entries = tomli_w.dumps(document), {}, {}
    room = MAX_FILE_BYTES - len(outline.encode()) - _LONGEST_REFERENCE * len(arrays)
    for name, array in sorted(arrays.items(), key=lambda entry: entry[1].size):
        # A matrix of one row or column would come back from a table as a vector.
        must_stay = array.ndim == 2 and 1 in array.shape
        entry = _inline(array) if must_stay or array.size < room / 4 else None
        if entry is not None and (must_stay or len(entry) < room):
            room -= len(entry)
        else:
            file = f"{name[:20]}-{array_digest(array)[:8]}.csv"
            entry, tables[file] = f'{{ file = "{file}" }}', array
        entries[name] = entry
    return _STAND_IN.sub(lambda found: entries.get(found[1], found[0]), outline), tables


def array_digest(array: Float[np.ndarray, "..."]) -> str:
    return hashlib.sha256(repr(array.shape).encode() + array.astype("<f8").tobytes()).hexdigest()


def _inline(array: Float[np.ndarray, "..."]) -> str:
    if array.ndim == 1:
        return repr(array.tolist())
    return "[\n" + "".join(f"    {row!r},\n" for row in array.tolist()) + "]"


def model_document(model: Model) -> dict[str, Any]:
    """Plain numbers, texts, lists and tables, except that named vectors and matrices are arrays."""
    check_is_model(model)
    given = internals(model).arguments()
    if callable(given["equations"]):
        raise InputError(_NOT_WRITABLE)
    if given["delays"]:
        raise InputError("a model file has no named delays. Write prey(t - tau) in the equations.")
    shapes = internals(model).definition.shapes
    if any(np.shape(value) != shapes.get(name, ()) for name, value in model.values.items()):
        raise InputError(_NOT_WRITABLE)
    for key in ("states", "parameters"):
        arrays = shapes.keys() & model.values.keys() & given[key].keys()
        given[key] = {
            name: np.asarray(value, float) if name in arrays else _plain(value)
            for name, value in given[key].items()
        }
    defaults = vars(Operator())
    space = given["space"]
    document = {
        "format": oldest_format(model),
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
    is_done = ("states", "parameters")
    return {k: value if k in is_done else _plain(value) for k, value in document.items() if value}


def oldest_format(model: Model) -> int:
    """The first format that can hold the model, so that older releases can read its file too."""
    definition = internals(model).definition
    given = definition.arguments
    since_4 = (
        definition.shapes,
        definition.has_other_kernel,
        any(delay.varies or delay.gamma_shape for delay in definition.whole_delays),
        # A state of that name is called for its past, as it could be before.
        "sum" not in definition.states and re.search(r"\bsum\s*\(", repr(given)),
    )
    if any(since_4):
        return 4
    if given.process_noise or definition.is_random:
        return 3
    return 2 if given.pulses or (given.rtol, given.atol) != (None, None) else 1


def _differs(value: Any, default: object) -> bool:
    return bool(len(value)) if is_list(value) else value != default


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, str | int):
        return value
    if callable(value):
        raise InputError(_NOT_WRITABLE)
    return list(map(_plain, value)) if is_list(value) else float(value)
