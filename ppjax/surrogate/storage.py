"""What a surrogate consists of, and the one file that holds its weights, box, model and error."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from ppjax import __version__
from ppjax.errors import InputError, located, shorten
from ppjax.files import PathLike, read_bytes
from ppjax.model.arrays import whole_name
from ppjax.model.model import Model
from ppjax.model.parts import Space
from ppjax.model.reading import parse_model
from ppjax.model.syntax import NAME
from ppjax.model.writing import is_writable, model_files, oldest_format
from ppjax.surrogate import archive
from ppjax.surrogate.assessment import LEVELS, Accuracy, ConformalIntervals
from ppjax.surrogate.box import Box, make_box
from ppjax.surrogate.codec import Codec
from ppjax.surrogate.examples import MAX_OUTPUTS
from ppjax.surrogate.networks import Emulator

# Format 2 has a model of format 4, or the names of elements. Others are written as format 1.
FORMAT_VERSION = 2
_KIND = "ppjax surrogate"
_MOST_LAYERS = 16


@dataclass(frozen=True)
class Training:
    """How training went. `history` has the step, the loss and the validation error."""

    seed: int
    steps: int
    stopped: str
    solved: int
    failed: int
    history: tuple[tuple[int, float, float], ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Contents:
    """The fields of a `Surrogate`."""

    ts: Float[np.ndarray, " time"] = field(repr=False)
    states: tuple[str, ...]
    space: Space | None = field(repr=False)
    model: Model | None = field(repr=False)
    values: dict[str, float] = field(repr=False)
    accuracy: Accuracy
    training: Training
    _box: Box = field(repr=False)
    _emulator: Emulator = field(repr=False)
    _calibration: ConformalIntervals = field(repr=False)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The range of each varied name."""
        return self._box.ranges

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.ts), len(self.states), *(self.space.shape if self.space else ()))


def write_contents(surrogate: Contents, path: PathLike) -> None:
    model, space, box = surrogate.model, surrogate.space, surrogate._box
    codec, layers = surrogate._emulator.codec, surrogate._emulator.layers
    text, tables = None, dict[str, np.ndarray]()
    is_new = any(name != whole_name(name) for name in (*surrogate.states, *surrogate.values))
    if model is not None and is_writable(model):
        (text, tables), is_new = model_files(model), is_new or oldest_format(model) >= 4
    header = {
        "kind": _KIND,
        "format": 2 if is_new else 1,
        "written_by": f"ppjax {__version__}",
        "box": box.ranges,
        "logarithmic": box.logarithmic,
        "states": surrogate.states,
        "space": space and dataclasses.asdict(space),
        "values": surrogate.values,
        "model": text,
        "layers": len(layers),
        "accuracy": dataclasses.asdict(surrogate.accuracy),
        "training": dataclasses.asdict(surrogate.training),
    }
    arrays = {
        "ts": surrogate.ts,
        **{name: getattr(codec, name) for name in ("scale", "offset", "gain", "basis")},
        "warped": np.zeros(len(codec.scale), bool) if codec.warped is None else codec.warped,
        **{f"layer{index}": layer for index, layer in enumerate(layers)},
        **vars(surrogate._calibration),
        **tables,
    }
    archive.write_archive(path, header, arrays)


def read_contents(path: PathLike) -> Contents:
    content = read_bytes(path, archive.MAX_FILE_BYTES)
    with located(str(path)):
        header, arrays = archive.read_archive(content)
        if not isinstance(header, dict) or header.get("kind") != _KIND:
            raise InputError(archive.FOREIGN)
        if header.get("format") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"this ppjax reads surrogates of formats up to {FORMAT_VERSION}, not "
                f"{shorten(header.get('format'))}. Upgrade ppjax."
            )
        try:
            return _parse(header, arrays)
        except KeyError as error:
            raise archive.damaged(f"{error} is missing") from None
        except (TypeError, ValueError, AttributeError, OverflowError) as error:
            raise archive.damaged(error) from None


def _parse(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Contents:
    def array(name: str, dtype: type, *shape: int | None) -> np.ndarray:
        found = arrays[name]
        sizes = zip(shape, found.shape, strict=False)
        if found.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in sizes):
            raise ValueError(f"{name} has the shape {found.shape}")
        _require(np.isfinite(found).all(), f"{name} is not finite")
        return found.astype(dtype)

    box = make_box(header["box"])
    logarithmic = tuple(map(bool, header["logarithmic"]))
    box = dataclasses.replace(box, logarithmic=logarithmic)
    pairs = zip(box.lows, logarithmic, strict=True)
    _require(all(low > 0 for low, log in pairs if log), "a logarithmic range is not positive")
    states, space = tuple(header["states"]), header["space"]
    values = {name: float(value) for name, value in header["values"].items()}
    names = map(whole_name, (*states, *box.names, *values))
    _require(all(map(NAME.fullmatch, names)), "a name is not valid")
    tables = {name: table for name, table in arrays.items() if name.endswith(".csv")}
    text = header["model"]
    if space is not None:
        axes = {axis["name"]: (axis["length"], axis["cells"]) for axis in space["axes"]}
        space = Space(space["boundary"], **axes)
    ts = array("ts", float, None)
    outputs = len(ts) * len(states) * math.prod(space.shape if space else ())
    _require(0 < outputs <= MAX_OUTPUTS and (np.diff(ts) > 0).all(), "the times are not valid")

    scale, offset, gain = (array(name, float, outputs) for name in ("scale", "offset", "gain"))
    _require((scale > 0).all(), "a scale is not positive")
    warped, basis = array("warped", bool, outputs), array("basis", np.float32, None, outputs)
    codec = Codec(scale, warped if warped.any() else None, offset, gain, basis)
    _require(2 <= header["layers"] <= _MOST_LAYERS, "the count of layers is not valid")
    networks, width, _ = array("layer0", np.float32, None, None, None).shape
    _require(networks * width * len(basis) > 0, "a layer is empty")
    sizes = (len(box.names), *[width] * (header["layers"] - 1), len(basis))
    layers = [
        array(f"layer{index}", np.float32, networks, sizes[index + 1], sizes[index] + 1)
        for index in range(header["layers"])
    ]
    landmarks = array("landmarks", float, None, len(box.names))
    return Contents(
        ts=ts,
        states=states,
        space=space,
        model=None if text is None else parse_model(text, "its model", held=tables),
        values=values,
        accuracy=_accuracy(header["accuracy"]),
        training=_training(header["training"]),
        _box=box,
        _emulator=Emulator(layers, codec),
        _calibration=ConformalIntervals(
            array("multipliers", float, len(LEVELS), outputs),
            landmarks,
            array("landmark_failed", bool, len(landmarks)),
        ),
    )


def _accuracy(entry: Mapping[str, Any]) -> Accuracy:
    by_state = {state: (float(a), float(b)) for state, (a, b) in entry["by_state"].items()}
    errors = {key: float(entry[key]) for key in ("median", "p99", "worst", "coverage")}
    return Accuracy(members=int(entry["members"]), by_state=by_state, **errors)


def _training(entry: Mapping[str, Any]) -> Training:
    history = tuple((int(step), float(a), float(b)) for step, a, b in entry["history"])
    counts = {key: int(entry[key]) for key in ("seed", "steps", "solved", "failed")}
    return Training(stopped=str(entry["stopped"]), history=history, **counts)


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)
