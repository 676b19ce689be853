"""All of a store but its members' results: Zarr's metadata, and the coordinates.

These follow from the sweep, so one routine writes them in a new store and mends them in an old
one. Only the attributes do not, and a store keeps a spare copy of them.
"""

import collections
import gzip
import json
import shutil
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppjax.engine.status import Status
from ppjax.ensemble import labels
from ppjax.ensemble.chunks import ChunkedArray
from ppjax.ensemble.design import Design
from ppjax.ensemble.task import Task
from ppjax.errors import require
from ppjax.files import write_bytes

# The attribute that gives, as JSON, the name in the store of each array that needs another.
RENAMED = "ppjax_renamed"
DOCUMENT = "zarr.json"
_SPARE = ".attributes.gz"

Document = dict[str, Any]


class Mended(NamedTuple):
    # The per-member arrays, by their names in a result.
    arrays: dict[str, ChunkedArray]
    # Whether anything had to be written.
    changed: bool


def root_attributes(path: Path) -> Document:
    return _part(_read(path / DOCUMENT), "attributes")


def spare_attributes(path: Path) -> Document:
    """The spare copy of the attributes, which is empty unless it passes gzip's checksum."""
    try:
        return _part(json.loads(gzip.decompress((path / _SPARE).read_bytes())))
    except (OSError, EOFError, ValueError, zlib.error):
        return {}


def renamed(attributes: Mapping[str, str]) -> dict[str, str]:
    """The name in the store of each array that has another in the result."""
    return json.loads(attributes.get(RENAMED, "{}"))


def mend(
    path: Path, task: Task, design: Design, attributes: Document, block: tuple[int, ...]
) -> Mended:
    """Write whatever is missing or wrong. `block` serves where the store has no chunks' shape."""
    root, new_names = _read(path / DOCUMENT), renamed(attributes)
    listed = _part(root, "consolidated_metadata", "metadata")
    coordinates, variables = labels.coordinates(task, design), labels.variables(task, design)
    stored = {name: new_names.get(name, name) for name in (*coordinates, *variables)}
    if listed:
        # An earlier release's store is finished with the variables that it began with.
        present = {name for name, key in stored.items() if key in listed or (path / key).exists()}
        variables = {name: own for name, own in variables.items() if name in present}
    own = {name: _read(path / key / DOCUMENT) for name, key in stored.items()}
    copies = [d for name in variables for d in (own[name], _part(listed, stored[name]))]
    block = _usual_block(copies, len(block)) or block
    arrays = {
        name: ChunkedArray(path / stored[name], block, v.shape, v.dtype, _fill(name, v.dtype))
        for name, v in variables.items()
    }
    fresh = _fresh_files(task, design, arrays, new_names)
    # Arrays that the user added stay listed.
    documents = {k: d for k, d in listed.items() if k in stored.values() or (path / k).is_dir()}
    changed = False
    for name in (*coordinates, *variables):
        key = stored[name]
        wanted = json.loads(fresh[f"{key}/{DOCUMENT}"])
        exact = () if name in coordinates else ("data_type", "chunk_grid", "fill_value")
        if _is_sound(own[name], _part(listed, key), wanted, exact) and (
            name in variables or _holds(path / key, coordinates[name])
        ):
            continue
        if name in coordinates:
            shutil.rmtree(path / key / "c", ignore_errors=True)
        for file, content in fresh.items():
            if file.startswith(f"{key}/"):
                write_bytes(path / file, content)
        documents[key], changed = wanted, True
    consolidated = {"kind": "inline", "must_understand": False, "metadata": documents}
    whole = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    whole["consolidated_metadata"] = consolidated
    if root != whole:
        write_bytes(path / DOCUMENT, json.dumps(whole, indent=2).encode())
        changed = True
    # A sound store from 0.1.0, which has neither checksums nor a spare, is left as it is.
    if not spare_attributes(path) and '"checksum": true' in json.dumps(documents):
        write_bytes(path / _SPARE, gzip.compress(json.dumps(attributes).encode(), mtime=0))
    return Mended(arrays, changed)


def _fresh_files(
    task: Task, design: Design, arrays: Mapping[str, ChunkedArray], new_names: Mapping[str, str]
) -> dict[str, bytes]:
    """The arrays' files in a store where no member is computed yet."""
    zarr, files = require("zarr", "zarr"), dict[str, Any]()
    group = zarr.create_group(zarr.storage.MemoryStore(files), zarr_format=3)

    def stored(*names: str) -> list[str]:
        return [new_names.get(name, name) for name in names]

    def create(name: str, dimensions: tuple[str, ...], **settings: Any) -> Any:
        codec = zarr.codecs.ZstdCodec(checksum=True)
        return group.create_array(
            *stored(name), dimension_names=stored(*dimensions), compressors=codec, **settings
        )

    for name, values in labels.coordinates(task, design).items():
        dtype = str if values.dtype.kind == "U" else values.dtype
        create(name, (name,), shape=values.shape, dtype=dtype)[:] = values
    beside = " ".join(stored(*labels.member_coordinates(design)))
    variables = labels.variables(task, design)
    for name, array in arrays.items():
        create(
            name,
            (*design.sizes, *variables[name].dimensions),
            shape=(*design.sizes.values(), *array.shape),
            chunks=array.block + array.shape,
            dtype=array.dtype,
            fill_value=array.fill,
            attributes={"coordinates": beside} if beside and name not in design.axes else {},
        )
    return {name: content.to_bytes() for name, content in files.items()}


def _fill(name: str, dtype: np.dtype) -> float:
    if name == "status":
        return int(Status.NOT_COMPUTED)
    return np.nan if dtype.kind == "f" else dtype.type(0).item()


def _usual_block(documents: list[Document], rank: int) -> tuple[int, ...] | None:
    """The chunks' shape, by the arrays' vote. It depended on the machine that began the store."""
    shapes = [_part(d, "chunk_grid", "configuration").get("chunk_shape") for d in documents]
    votes = collections.Counter(
        tuple(shape[:rank])
        for shape in shapes
        if isinstance(shape, list) and all(isinstance(size, int) and size > 0 for size in shape)
    )
    return next((block for block, _ in votes.most_common() if len(block) == rank), None)


def _is_sound(own: Document, listed: Document, wanted: Document, exact: tuple[str, ...]) -> bool:
    """Zarr's versions word some things differently, so the two stored copies vouch for those."""

    def meaning(document: Document) -> object:
        beside = _part(document, "attributes").get("coordinates")
        return beside, [document.get(key) for key in ("shape", "dimension_names", *exact)]

    def wording(document: Document) -> object:
        return {key: value for key, value in document.items() if key != "attributes"}

    def codecs(document: Document) -> object:
        return [_part(codec).get("name") for codec in document.get("codecs", ())]

    return (
        meaning(own) == meaning(listed) == meaning(wanted)
        and wording(own) == wording(listed)
        and codecs(own) == codecs(wanted)
    )


def _holds(folder: Path, values: np.ndarray) -> bool:
    zarr = require("zarr", "zarr")
    try:
        stored = zarr.open_array(zarr.storage.LocalStore(folder), mode="r", zarr_format=3)[:]
    # Zarr and its codecs raise errors of many kinds for a damaged file.
    except Exception:
        return False
    return np.array_equal(stored.tolist() if values.dtype.kind == "U" else stored, values)


def _read(file: Path) -> Document:
    try:
        return _part(json.loads(file.read_bytes()))
    except (FileNotFoundError, NotADirectoryError, ValueError, RecursionError):
        return {}


def _part(document: object, *keys: str) -> Document:
    """The object under these keys; empty where damage left anything else."""
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}
