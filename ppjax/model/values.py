"""A model's named numbers as it stores them, and which of them are vectors or matrices."""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ppjax.errors import InputError, located
from ppjax.model.arrays import Named, Shape, in_words, whole_name
from ppjax.model.checking import define
from ppjax.model.definition import Arguments, Definition
from ppjax.model.vocabulary import finite_number

_ON_ARRAYS = re.compile(r"@|\w\s*\[|\bsum\s*\(")


def stored_values(
    given: Arguments, values: Named, shapes: Mapping[str, Shape]
) -> dict[str, PyTree]:
    """In NumPy's float64, which keeps full precision until a solve chooses its own.

    `shapes` are those of the vectors and matrices. Any axes before them are members'.
    """
    stored = {}
    for name, value in values.items():
        is_state = whole_name(name) in given.states
        with located(f"{'states' if is_state else 'parameters'}.{name}"):
            if is_state or not callable(given.equations):
                stored[name] = _with_shape(_as_array(value), shapes.get(name, ()))
            else:
                is_tree = isinstance(value, eqx.Module | dict | tuple)
                stored[name] = value if is_tree else _as_array(value)
    return stored


def _with_shape(array: Array, shape: Shape) -> Array:
    """One number fills it."""
    if not shape:
        return array
    library: ModuleType = jnp if isinstance(array, jax.core.Tracer) else np
    if not array.ndim:
        return library.full(shape, array)
    if array.shape[-len(shape) :] != shape:
        raise InputError(f"it is {in_words(shape)}, but was given {in_words(array.shape)}.")
    return array


def defined(given: Arguments, written: Named, values: Named) -> Definition:
    """The definition, with the vectors and matrices that the values were `written` as."""
    shapes = {name: x.shape for name, x in values.items() if getattr(x, "ndim", 0) in (1, 2)}
    if given.space:
        fields = [name for name in given.states if not isinstance(written.get(name), tuple)]
        shapes = {name: shape for name, shape in shapes.items() if name not in fields}
    try:
        return define(given, shapes)
    except InputError:
        has_lists = any(isinstance(written[name], list | tuple) for name in shapes)
        if has_lists or not shapes or _ON_ARRAYS.search(repr((given.equations, given.terms))):
            raise
    # Arrays of NumPy or JAX that fit no expression may be members, for `vmap`.
    return define(given, {})


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return np.float64(finite_number(value))
    if isinstance(value, list | tuple) and not isinstance(value[:1] and value[0], float):
        leaves = jax.tree.leaves(value)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jnp.asarray(value, float)
        if any(isinstance(leaf, str) for leaf in leaves):
            value = jax.tree.map(finite_number, value)
    try:
        array = np.array(value, float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            "must be a number, a list of numbers, or a list of rows of one length."
        ) from None
    if not array.size or not np.isfinite(array).all():
        raise InputError("must hold one or more numbers, all of them finite.")
    return array
