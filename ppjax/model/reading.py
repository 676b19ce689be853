"""Model files: TOML in, a checked model out."""

import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ppjax.errors import InputError, located, shorten, unknown
from ppjax.files import PathLike, read_text
from ppjax.model.arrays import MAX_ELEMENTS, in_words
from ppjax.model.catalogue import catalogue_names, catalogue_text
from ppjax.model.model import Model, internals
from ppjax.model.parts import Input, Operator, Pulse, Space
from ppjax.paths import user_path
from ppjax.tables.beside import table_path
from ppjax.tables.dates import checked_unit, one_date
from ppjax.tables.margins import check_aligned
from ppjax.tables.matrices import MAX_BYTES, read_array
from ppjax.tables.series import read_series

# Each format adds keys, and changes the meaning of none.
FORMAT_VERSION = 4
TIME_KEYS = ("start", "end", "step", "method", "rtol", "atol")
MAX_FILE_BYTES = 1_000_000
MAX_INPUTS = 50
# As many as `save_model` can write into a file that is still small enough to be read.
MAX_INPUT_POINTS = 18_000

_INLINE_KEYS = ("times", "values")
_FILE_KEYS = ("file", "time", "column", "sheet", "decimal", "unit", "origin")
_AXIS_KEYS = ("length", "cells")
_ARRAY_KEYS = ("file", "column", "sheet", "decimal")
_NAMED_SECTIONS = (
    "states",
    "parameters",
    "terms",
    "equations",
    "slopes",
    "history",
    "diffusion",
    "process_noise",
)
# Of a list in each section, where that is not 1.
_MOST_AXES = {"parameters": 2, "terms": 0}
_TOP_LEVEL = (
    *_NAMED_SECTIONS,
    "operator",
    "time",
    "space",
    "inputs",
    "pulses",
    "description",
    "format",
)


def load_model(name_or_path: PathLike) -> Model:
    """A model from the catalogue by its name, or from a model file.

    Returns:
        A `Model`. Nothing in the file is ever executed.

    Raises:
        InputError: if there is no such model, or its file is at fault. The message names the key.

    Example:
        >>> import ppjax as pp
        >>> pp.load_model("lotka-volterra").states
        ('hare', 'lynx')
    """
    if isinstance(name_or_path, str) and name_or_path in catalogue_names():
        return parse_model(catalogue_text(name_or_path), name_or_path)
    path = user_path(name_or_path)
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise InputError(f"{unknown('model', path.name, catalogue_names())} Or give a file's path.")
    return parse_model(read_text(path, MAX_FILE_BYTES), str(path), path.parent)


def parse_model(
    text: str,
    source: str,
    folder: Path | None = None,
    held: Mapping[str, Float[np.ndarray, "..."]] | None = None,
) -> Model:
    """A model from a file's text. `source` names it in errors.

    The tables that it names lie in `folder`, unless their numbers are `held` by file name.
    """
    with located(source):
        document = _keyed(None, _toml(text), _TOP_LEVEL)
        version = document.get("format", FORMAT_VERSION)
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"format: this ppjax reads formats up to {FORMAT_VERSION}, not {shorten(version)}. "
                "Upgrade ppjax."
            )
        for section in ("states", "equations"):
            if section not in document:
                raise InputError(f"{section}: the section [{section}] is missing. Add it.")
        description = document.get("description", "")
        if not isinstance(description, str):
            raise InputError("description: must be text in quotes.")
        operator = _keyed("operator", document.get("operator", {}), vars(Operator()))
        time = _keyed("time", document.get("time", {}), TIME_KEYS)
        _quantities("time", time)
        arrays = _arrays(document, folder, held or {})
        named: dict[str, Any] = {
            key: {
                name: arrays.get(own) or _quantity(own, value, _MOST_AXES.get(key, 1))
                for name, value in _table(key, document.get(key, {})).items()
                for own in [f"{key}.{name}"]
            }
            for key in _NAMED_SECTIONS
        }
        model = Model(
            **named,
            **time,
            operator=_operator(operator),
            space=_space(document["space"]) if "space" in document else None,
            inputs=_inputs(document.get("inputs", {}), folder),
            pulses=_pulses(document.get("pulses", [])),
            description=description,
        )
    return internals(model).replaced(source=source)


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except RecursionError:
        raise InputError("the file is nested too deeply to be a model file.") from None
    except ValueError as error:
        raise InputError(
            f"not valid TOML: {error}. Expressions, and names with letters beyond a to z, go in "
            'straight "quotes"; decimals take a point and a digit on each side (0.5).'
        ) from None


def _table(key: str | None, table: object) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{key}: must be a table of names and values, such as [{key}].")
    return table


def _keyed(
    key: str | None, table: object, known: Collection[str], needed: Collection[str] = ()
) -> dict:
    """A table whose keys belong to the format, and so may be in any letter case."""
    folded: dict[str, Any] = {}
    entries = _table(key, table)
    with located(key):
        for name, value in entries.items():
            if name.casefold() not in known:
                raise unknown("key", name, known)
            if name.casefold() in folded:
                raise InputError(f"{name} is given twice. Remove one.")
            folded[name.casefold()] = value
        for name in needed:
            if name not in folded:
                raise InputError(f"the key {name!r} is missing. Add it.")
    return folded


def _quantities(key: str, table: object, axes: int = 0) -> dict[str, Any]:
    return {k: _quantity(f"{key}.{k}", value, axes) for k, value in _table(key, table).items()}


def _quantity(key: str, value: object, axes: int) -> Any:
    """A list of states becomes a tuple, which is a vector even in space."""
    if isinstance(value, list) and axes:
        entries = [_quantity(key, entry, axes - 1) for entry in value]
        return tuple(entries) if key.startswith("states.") else entries
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(
            f"{key}: must be a number or an expression in quotes, not a {type(value).__name__}."
        )
    return value


def _arrays(
    document: dict[str, Any], folder: Path | None, held: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """The vectors and matrices that are in files, by key, as `_quantity` would give them."""
    found, labels, elements, size = {}, {}, 0, 0
    for section in ("states", "parameters"):
        for name, entry in _table(section, document.get(section, {})).items():
            if not isinstance(entry, dict):
                continue
            key = f"{section}.{name}"
            given = _keyed(key, entry, _ARRAY_KEYS)
            with located(key):
                _check_texts(given)
                if given.get("file") in held:
                    array = held[given["file"]]
                elif "file" not in given or folder is None:
                    raise InputError('write { file = "a.csv" } in a model file, or give a list.')
                elif (size := size + table_path(folder, given["file"]).stat().st_size) > MAX_BYTES:
                    raise InputError(
                        f"the files of vectors and matrices pass the limit of {MAX_BYTES:,} bytes "
                        "in all. Use smaller ones."
                    )
                else:
                    array, labels[key] = read_array(folder, most=MAX_ELEMENTS, **given)
                if (elements := elements + array.size) > MAX_ELEMENTS:
                    raise InputError(f"more than the limit of {MAX_ELEMENTS:,} elements in all.")
                if section == "states" and array.ndim > 1:
                    raise InputError(
                        f"the file holds {in_words(array.shape)}, but a state is a vector. Choose "
                        'one of its columns, with column = "NAME".'
                    )
            found[key] = list(array) if array.ndim > 1 else tuple(array.tolist())
    check_aligned(labels)
    return found


def _check_texts(given: Mapping[str, object]) -> None:
    for key, value in given.items():
        if key != "origin" and not isinstance(value, str):
            raise InputError(f"{key}: must be text in quotes.")


def _operator(table: dict[str, Any]) -> Operator:
    given: dict[str, Any] = {}
    for name, value in table.items():
        key, is_by_state = f"operator.{name}", name in ("order", "tempering")
        if name == "terms" and isinstance(value, list):
            given[name] = [
                _quantities(own, _keyed(own, term, ("order", "weight")))
                for number, term in enumerate(value, start=1)
                for own in [f"{key}[{number}]"]
            ]
        elif is_by_state and isinstance(value, dict):
            given[name] = _quantities(key, value, 1)
        else:
            given[name] = value if name == "terms" else _quantity(key, value, int(is_by_state))
    return Operator(**given)


def _space(table: object) -> Space:
    space = _keyed("space", table, ("boundary", "axes"), needed=("boundary", "axes"))
    axes = {}
    for name, entry in _table("space.axes", space["axes"]).items():
        axis = _keyed(f"space.axes.{name}", entry, _AXIS_KEYS, needed=_AXIS_KEYS)
        axes[name] = (axis["length"], axis["cells"])
    return Space(space["boundary"], **axes)


def _pulses(tables: object) -> list[Pulse]:
    pulses = []
    for number, table in enumerate(tables if isinstance(tables, list) else [tables], start=1):
        key = f"pulses[{number}]"
        given = _keyed(key, table, ("at", "every", "change"), needed=("at", "change"))
        change = _quantities(f"{key}.change", given.pop("change"), 1)
        pulses.append(Pulse(change=change, **_quantities(key, given)))
    return pulses


def _inputs(table: object, folder: Path | None) -> dict[str, Input]:
    entries = _table("inputs", table)
    if len(entries) > MAX_INPUTS:
        raise InputError(f"inputs: more than the limit of {MAX_INPUTS}. Remove some.")
    inputs, points = {}, 0
    for name, entry in entries.items():
        key = f"inputs.{name}"
        given = _keyed(key, entry, (*_INLINE_KEYS, *_FILE_KEYS))
        inline = any(word in given for word in _INLINE_KEYS)
        given = _keyed(key, given, _INLINE_KEYS if inline else _FILE_KEYS, _INLINE_KEYS * inline)
        with located(key):
            times, values = _inline(given) if inline else _from_file(name, given, folder)
            points += len(times)
            if points > MAX_INPUT_POINTS:
                raise InputError(
                    f"the inputs pass the limit of {MAX_INPUT_POINTS:,} measurements in all. "
                    "Average them over longer intervals."
                )
            inputs[name] = Input(times, values)
    return inputs


def _inline(given: dict[str, Any]) -> tuple[Collection[float], Collection[float]]:
    if not all(isinstance(column, list) for column in given.values()):
        raise InputError("times and values must be lists of numbers.")
    return given["times"], given["values"]


def _from_file(
    name: str, given: dict[str, Any], folder: Path | None
) -> tuple[Collection[float], Collection[float]]:
    if "file" not in given or folder is None:
        raise InputError(
            'write { file = "rain.csv", time = "year", column = "rain" } in a model file, '
            "or give lists of times and values."
        )
    _check_texts(given)
    with located("unit"):
        given["unit"] = checked_unit(given.get("unit", "years"))
    if ("origin" in given) == (given["unit"] == "years"):
        raise InputError(
            "dates become calendar years, or else are counted from an origin. "
            'Give neither, or both: unit = "days", origin = 2024-03-31.'
        )
    if "origin" in given:
        with located("origin"):
            given["origin"] = one_date(given["origin"])
    given.setdefault("column", name)
    return read_series(folder, **given)
