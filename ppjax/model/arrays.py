"""Vectors and matrices: the names of their elements, and the rules of their shapes."""

import re
from collections.abc import Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ppjax.errors import InputError
from ppjax.model.syntax import NAME

Shape = tuple[int, ...]
Place = tuple[int, ...]
# By name: numbers and arrays, of NumPy or of JAX. A Python function's may be Equinox modules too.
Named = Mapping[str, PyTree]

MAX_ELEMENTS = 4_000_000
_ELEMENT = re.compile(rf"({NAME.pattern}) *\[ *(-?[0-9]{{1,9}}) *(?:, *(-?[0-9]{{1,9}}) *)?\]")


def split_name(name: str) -> tuple[str, Place]:
    """("A", (0, 1)) for `A[0,1]`. Any other name is its own whole, with no place."""
    match = _ELEMENT.fullmatch(name) if isinstance(name, str) else None
    if match is None:
        return name, ()
    return match[1], tuple(int(index) for index in match.groups()[1:] if index)


def whole_name(name: str) -> str:
    return split_name(name)[0]


def element_name(name: str, place: Place) -> str:
    return f"{name}[{','.join(map(str, place))}]" if place else name


def element_names(name: str, shape: Shape) -> list[str]:
    """Row by row. A single number keeps its name."""
    return [element_name(name, place) for place in np.ndindex(shape)]


def in_words(shape: Shape) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} x {shape[1]} matrix"
    if len(shape) > 2:
        return f"an array of shape {shape}"
    return f"a vector of {shape[0]}" if shape else "one number"


def check_place(name: str, shape: Shape, place: Place, row_too: bool = False) -> None:
    """That it is an element's, or if `row_too` that of a matrix's row."""
    asked = element_name(name, place)
    if not shape:
        raise InputError(f"{name} is one number, so there is no {asked}. Write {name}.")
    fits = len(place) == len(shape) or (row_too and len(place) < len(shape))
    if not fits or not all(0 <= index < size for index, size in zip(place, shape, strict=False)):
        first = element_name(name, (0,) * len(shape))
        last = element_name(name, tuple(size - 1 for size in shape))
        raise InputError(
            f"there is no {asked}: {name} is {in_words(shape)}, with elements from {first} to "
            f"{last}."
        )


def common_shape(shapes: Sequence[Shape], texts: Sequence[str]) -> Shape:
    """Of operands that combine by element: arrays of one shape, and single numbers."""
    arrays = {shape: text for shape, text in zip(shapes, texts, strict=True) if shape}
    if len(arrays) > 1:
        (first, one), (second, other) = list(arrays.items())[:2]
        is_product = len(first) != len(second)
        raise InputError(
            f"{one} is {in_words(first)} and {other} is {in_words(second)}, so they do not combine "
            f"by element. {'For a matrix product, use @' if is_product else 'Give them one shape'}."
        )
    return next(iter(arrays), ())


def product_shape(left: Shape, right: Shape, texts: Sequence[str]) -> Shape:
    if not left or not right or left[-1] != right[0] or max(len(left), len(right)) > 2:
        remedy = "The first's last size must be the second's first" if left and right else "Use *"
        raise InputError(
            f"{texts[0]} is {in_words(left)} and {texts[1]} is {in_words(right)}, so @ cannot "
            f"multiply them. {remedy}."
        )
    return left[:-1] + right[1:]


def with_elements(array: ArrayLike, rank: int, changes: Mapping[Place, ArrayLike]) -> Array:
    """A copy with some elements changed. Its own `rank` axes come after any that values have."""
    is_traced = any(isinstance(x, jax.core.Tracer) for x in (array, *changes.values()))
    library: ModuleType = jnp if is_traced else np
    values = library.stack(library.broadcast_arrays(*changes.values()), axis=-1)
    own = np.shape(array)[np.ndim(array) - rank :]
    leading = np.broadcast_shapes(np.shape(array)[: np.ndim(array) - rank], values.shape[:-1])
    copy = library.array(library.broadcast_to(array, leading + own), float)
    places = (..., *np.array(list(changes)).T)
    if is_traced:
        return copy.at[places].set(values.astype(copy.dtype), unique_indices=True)
    copy[places] = values
    return copy


def assigned(values: Named, changes: Named) -> dict[str, PyTree]:
    """`values` with the changes made, and each element put into its array if that is there."""
    result, elements = dict(values), dict[str, dict[Place, ArrayLike]]()
    for name, value in changes.items():
        whole, place = split_name(name)
        if place:
            elements.setdefault(whole, {})[place] = value
        else:
            result[name] = value
    for whole, own in elements.items():
        if whole in result:
            result[whole] = with_elements(result[whole], len(next(iter(own))), own)
        else:
            result |= {element_name(whole, place): value for place, value in own.items()}
    return result
