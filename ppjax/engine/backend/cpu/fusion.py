"""Computing several arrays in one pass on a CPU.

XLA's CPU back end gives every result its own loop, and repeats in each the work that they share.
A reduction is the one operation that it lets have several results. So on a CPU, `together` is a
joint sum of each array and a zero: the same numbers, from one loop. It changes no value, and on
other devices, which fuse several results by themselves, it is nothing at all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ppjax.engine.backend.cpu.switch import HINTS

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])
# How the zero is put beside an array. Padding also draws divisions into the loop, but only a
# short loop then vectorises. "later" leaves the arrays alone, and joins their cotangents.
Way = Literal["pad", "select", "later"]

# Beyond this, the loop's streams outnumber what a cache can follow.
_MOST_RESULTS = 64
# Narrower loops are compiled whole, and JAX 0.10 cannot put a joint sum in those.
NARROWEST_JOINED = 32
_SMALLEST_FIELD = 256


def one_loop(function: Function, way: Way = "select") -> Function:
    """The same function, with its results computed in one loop."""

    @functools.wraps(function)
    def joined(*arguments: PyTree) -> PyTree:
        return together(function(*arguments), way)

    return joined  # type: ignore[return-value]


def one_short_loop(function: Function) -> Function:
    """The same function in one loop with its divisions. Only a short one then vectorises."""
    return one_loop(function, "pad")


def one_loop_before(function: Function) -> Function:
    """The same function, with its arguments computed in one loop."""

    @functools.wraps(function)
    def joined(first: PyTree, *arrays: PyTree, **settings: object) -> PyTree:
        return function(first, *together(arrays), **settings)

    return joined  # type: ignore[return-value]


def one_loop_backward(function: Function) -> Function:
    """The same function, with the cotangents of its arguments computed in one loop."""

    @functools.wraps(function)
    def joined(*arguments: PyTree) -> PyTree:
        return function(*together(arguments, "later"))

    return joined  # type: ignore[return-value]


def together(tree: Tree, way: Way = "select") -> Tree:
    """The same arrays. Those of one shape are computed in one loop, and so are their tangents."""
    if not HINTS:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[tuple, list[int]] = {}
    for position, leaf in enumerate(leaves):
        if leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.floating):
            groups.setdefault((leaf.shape, leaf.dtype), []).append(position)
    for positions in groups.values():
        leaves = _bind_at(leaves, positions, way)
    return jax.tree.unflatten(structure, leaves)


def apart(array: Array) -> Array:
    """The same array, computed in a loop of its own and not again by each user."""
    return _together_p.bind(array, way="select")[0] if HINTS else array


def as_laid_out(array: Array) -> Array:
    """The same array. XLA would fold a transpose into a product, and lose its fast library."""
    return lax.optimization_barrier(array) if HINTS else array


def _bind_at(values: Sequence[Any], positions: Sequence[int], way: Way) -> list[Any]:
    results = list(values)
    if 1 < len(positions) <= _MOST_RESULTS:
        bound = _together_p.bind(*(values[position] for position in positions), way=way)
        for position, value in zip(positions, bound, strict=True):
            results[position] = value
    return results


def _bind_nonzero(values: Sequence[Any], way: Way) -> list[Any]:
    nonzero = [position for position, value in enumerate(values) if not isinstance(value, ad.Zero)]
    return _bind_at(values, nonzero, way)


def _unchanged(*arrays: Array, way: Way) -> list[Array]:
    return list(arrays)


def _joint_sum(*arrays: Array, way: Way) -> list[Array]:
    shape, zero = arrays[0].shape, jnp.zeros((), arrays[0].dtype)
    is_wide = arrays[0].size >= _SMALLEST_FIELD or shape[-1:] >= (NARROWEST_JOINED,)
    if way == "later" or not (is_wide or len(arrays) == 1):
        return list(arrays)
    if way == "pad":
        pairs = [lax.pad(x[None], zero, [(0, 1, 0)] + [(0, 0, 0)] * x.ndim) for x in arrays]
    else:
        first = lax.broadcasted_iota("int32", (2, *shape), 0) == 0
        pairs = [jnp.where(first, x, zero) for x in arrays]
    return lax.reduce(pairs, [zero] * len(arrays), lambda a, b: list(map(lax.add, a, b)), (0,))


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, way: Way) -> tuple[Any, Any]:
    longer: Way = "select" if way == "pad" else way
    return _together_p.bind(*primals, way=way), _bind_nonzero(tangents, longer)


def _transpose(cotangents: Sequence[Any], *operands: Any, way: Way) -> list[Any]:
    seeds = _bind_nonzero(cotangents, "select" if way == "later" else "later")
    pairs = zip(seeds, operands, strict=True)
    return [seed if ad.is_undefined_primal(operand) else None for seed, operand in pairs]


def _batch(
    arrays: Sequence[Array], axes: Sequence[Any], *, way: Way
) -> tuple[list[Array], Sequence[int | None]]:
    results, places = list(arrays), [place for place, axis in enumerate(axes) if axis is not None]
    if len(arrays) == 1:
        return _together_p.bind(*arrays, way=way), axes
    first = axes[places[0]]
    for place in places:
        results[place] = jnp.moveaxis(arrays[place], axes[place], first)
    return _bind_at(results, places, way), [None if axis is None else first for axis in axes]


_together_p = Primitive("ppjax_together")
_together_p.multiple_results = True
_together_p.def_impl(_unchanged)
_together_p.def_abstract_eval(_unchanged)
batching.primitive_batchers[_together_p] = _batch
ad.primitive_jvps[_together_p] = _jvp
ad.primitive_transposes[_together_p] = _transpose
mlir.register_lowering(_together_p, lambda context, *arrays, way: arrays)
mlir.register_lowering(_together_p, mlir.lower_fun(_joint_sum), platform="cpu")
