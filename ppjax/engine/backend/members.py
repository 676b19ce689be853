"""Members along the last axis, whichever transformations a user applies.

`vmap` would put members on the first axis, where a CPU cannot vectorise across them, and would
run them as one block that outgrows the cache. So the time loop is a JAX primitive whose operands
all end in a member axis, of the full width or, for what members share, of width 1:

- `vmap` widens that axis, unless it is over tangents alone, which then share their member's run;
- forward and reverse derivatives are the same primitive around another kernel;
- on a CPU it runs in tiles that fit the cache; elsewhere in one piece.

The tiles share one core: XLA gives separate loops the same scratch memory, so they run in turn.
"""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree, PyTreeDef

from ppjax.engine.backend.cpu import one_function
from ppjax.engine.backend.cpu.fusion import NARROWEST_JOINED
from ppjax.engine.backend.cpu.layout import CACHE_STRIDE, padded_width, tile_beside

Result = TypeVar("Result")
Parameters = ParamSpec("Parameters")
Arrays = Sequence[Array]
# One member's shape, without the member axis.
Shapes = Sequence[jax.ShapeDtypeStruct]


class Tile(NamedTuple):
    """The members that a kernel runs together."""

    width: int
    on_cpu: bool
    # Whether JAX will itself transpose what the kernel traces.
    transposed: bool = False
    # Whether it may become one compiled function, if it keeps to plain operations.
    whole: bool = False
    # How many tangents of each member forward mode takes along, where it takes several.
    directions: int = 0


def broadcasting(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """The engine broadcasts along trailing axes by design, whatever JAX's setting for that is."""

    @functools.wraps(function)
    def allowed(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return allowed


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Kernel:
    """A function of arrays that end in a member axis, to floating arrays of the full width."""

    outputs: Shapes
    # How many members fit a CPU's cache.
    tile: int

    def __call__(self, operands: Arrays, tile: Tile) -> Arrays:
        raise NotImplementedError

    def recording(self) -> "Kernel":
        """This kernel, with further outputs that `pull_back` wants."""
        return self

    def pull_back(
        self,
        operands: Arrays,
        varied: Sequence[int],
        record: Arrays,
        cotangents: Sequence[Array | None],
        tile: Tile,
    ) -> Arrays:
        """Each member's cotangents of the operands at the positions `varied`."""
        function, primals = restricted(self, operands, varied, tile._replace(transposed=True))
        outputs, transposed = jax.vjp(function, primals)
        pairs = zip(cotangents, outputs, strict=True)
        return transposed([jnp.zeros_like(out) if ct is None else ct for ct, out in pairs])[0]


def run(kernel: Kernel, operands: Arrays) -> Arrays:
    """Apply a kernel to one member's operands, which have no member axis."""
    outputs = _members_p.bind(*(jnp.asarray(x)[..., None] for x in operands), kernel=kernel)
    return [output[..., 0] for output in outputs]


def run_on_tree(
    function: Callable[[PyTree, Tile], Result],
    blank: Callable[[PyTree], Result],
    tree: PyTree,
    tile: int,
) -> Result:
    """Apply a function of many members to one member's `tree`, as a kernel with tiles that wide.

    `blank` gives results of the same shapes for a single member, and is quicker to trace.
    """
    operands, structure = jax.tree.flatten(tree)
    shapes = jax.eval_shape(lambda one: blank(jax.tree.map(lambda x: x[..., None], one)), tree)
    outputs, result = jax.tree.flatten(shapes)
    outputs = [jax.ShapeDtypeStruct(output.shape[:-1], output.dtype) for output in outputs]
    return jax.tree.unflatten(result, run(_OnTree(function, structure, outputs, tile), operands))


@dataclass(eq=False, repr=False)
class _OnTree(Kernel):
    function: Callable[[PyTree, Tile], PyTree]
    structure: PyTreeDef
    outputs: Shapes
    tile: int

    def __call__(self, operands: Arrays, tile: Tile) -> Arrays:
        return jax.tree.leaves(self.function(jax.tree.unflatten(self.structure, operands), tile))


def each_member(function: Callable[..., PyTree], width: int, *arguments: PyTree) -> PyTree:
    """Map a function of one member over the last axis. Its results get the full width."""
    leaves, structure = jax.tree.flatten(arguments)
    axes = [None if leaf.shape[-1] == 1 else -1 for leaf in leaves]
    leaves = [leaf[..., 0] if leaf.shape[-1] == 1 else leaf for leaf in leaves]

    def flat(*leaves: Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.vmap(flat, in_axes=axes, out_axes=-1, axis_size=width)(*leaves)


def widened(array: Array, width: int) -> Array:
    return jnp.broadcast_to(array, (*array.shape[:-1], width))


def substituted(operands: Arrays, positions: Sequence[int], values: Arrays) -> list[Array]:
    replacements = dict(zip(positions, values, strict=True))
    return [replacements.get(position, operand) for position, operand in enumerate(operands)]


def restricted(
    kernel: Kernel, operands: Arrays, varied: Sequence[int], tile: Tile
) -> tuple[Callable[[Arrays], Arrays], list[Array]]:
    """The kernel as a function of some operands alone, and those operands at full width."""

    def function(values: Arrays) -> Arrays:
        return list(kernel(substituted(operands, varied, values), tile))

    return function, [widened(operands[position], tile.width) for position in varied]


@dataclass(eq=False, repr=False)
class _Tangent(Kernel):
    """Operands: the kernel's `count`, its record, and the tangents of those that are `varied`."""

    kernel: Kernel
    count: int
    varied: tuple[int, ...]
    # If not 0, the tangents and the outputs have a first axis of this length.
    directions: int = 0

    def __post_init__(self) -> None:
        first = (self.directions,) if self.directions else ()
        self.outputs = [out.update(shape=(*first, *out.shape)) for out in self.kernel.outputs]
        self.tile = tile_beside(self.kernel.tile, self.directions)

    def __call__(self, operands: Arrays, tile: Tile) -> Arrays:
        own = operands[: self.count]
        tile = tile._replace(directions=self.directions)
        function, primals = restricted(self.kernel, own, self.varied, tile)

        def along(tangents: Arrays) -> Arrays:
            return jax.jvp(function, (primals,), (tangents,))[1]

        tangents = [widened(tangent, tile.width) for tangent in operands[-len(self.varied) :]]
        return jax.vmap(along)(tangents) if self.directions else along(tangents)


@dataclass(eq=False, repr=False)
class _Cotangent(Kernel):
    """Operands: the kernel's, its record, and the cotangents of its outputs that are `seeded`."""

    tangent: _Tangent
    seeded: tuple[int, ...]
    outputs: Shapes

    def __post_init__(self) -> None:
        self.tile = self.tangent.tile

    def __call__(self, operands: Arrays, tile: Tile) -> Arrays:
        kernel, count, split = self.tangent.kernel, self.tangent.count, -len(self.seeded)
        width = tile.width
        seeds = [widened(seed, width) for seed in operands[split:]]
        nothing: list[PyTree] = [None] * len(kernel.outputs)
        record = [widened(part, width) for part in operands[count:split]]
        cotangents = substituted(nothing, self.seeded, seeds)
        results = kernel.pull_back(operands[:count], self.tangent.varied, record, cotangents, tile)
        # A failed member that the loss has masked must not put NaN into shared gradients.
        idle = [(seed == 0).reshape(-1, width).all(axis=0) for seed in seeds]
        masked = functools.reduce(jnp.logical_and, idle)
        return [jnp.where(masked & ~jnp.isfinite(result), 0, result) for result in results]


def _width(operands: Sequence[Array | jax.core.ShapedArray]) -> int:
    widths = {operand.shape[-1] for operand in operands} - {1}
    return widths.pop() if widths else 1


@broadcasting
def _in_one_piece(*operands: Array, kernel: Kernel, on_cpu: bool = False) -> Arrays:
    width = _width(operands)
    if width == 0:
        return [jnp.zeros((*output.shape, 0), output.dtype) for output in kernel.outputs]
    return list(kernel(operands, Tile(width, on_cpu)))


@broadcasting
def _in_tiles(*operands: Array, kernel: Kernel) -> Arrays:
    width = _width(operands)
    if one_function.NEEDED and 0 < width < min(NARROWEST_JOINED, kernel.tile + 1):
        return one_function.as_one_function(
            lambda all: kernel(all, Tile(width, True, whole=True)), operands
        )
    if width in (0, kernel.tile) or (width < kernel.tile and width % CACHE_STRIDE):
        return _in_one_piece(*operands, kernel=kernel, on_cpu=True)
    count = math.ceil(width / kernel.tile)
    tile = min(padded_width(math.ceil(width / count)), kernel.tile)
    own = [position for position, operand in enumerate(operands) if operand.shape[-1] > 1]

    def tiled(array: Array) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, count * tile - width)]
        array = jnp.pad(array, padding, mode="edge").reshape(*array.shape[:-1], count, tile)
        return jnp.moveaxis(array, -2, 0)

    def joined(tiles: Array) -> Array:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], count * tile)[..., :width]

    def one_tile(values: Arrays) -> Arrays:
        return list(kernel(substituted(operands, own, values), Tile(tile, True)))

    return list(map(joined, lax.map(one_tile, [tiled(operands[position]) for position in own])))


def _abstract(*operands: jax.core.ShapedArray, kernel: Kernel) -> list[jax.core.ShapedArray]:
    width = _width(operands)
    return [jax.core.ShapedArray((*out.shape, width), out.dtype) for out in kernel.outputs]


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, kernel: Kernel
) -> tuple[Arrays, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    if isinstance(kernel, _Tangent) and not kernel.directions and size > 1:
        known = len(operands) - len(kernel.varied)
        if all(axis is None for axis in axes[:known]):
            tangents = [batching.bdim_at_front(x, axis, size) for x, axis in pairs[known:]]
            kernel = dataclasses.replace(kernel, directions=size)
            outputs = _members_p.bind(*operands[:known], *tangents, kernel=kernel)
            return outputs, [0] * len(outputs)
    arrays = [x[..., None, :] if axis is None else jnp.moveaxis(x, axis, -2) for x, axis in pairs]
    width = _width(arrays)

    def merged(array: Array) -> Array:
        leading = array.shape[:-2]
        if array.shape[-2:] == (1, 1):
            return array[..., 0]
        return jnp.broadcast_to(array, (*leading, size, width)).reshape(*leading, size * width)

    outputs = _members_p.bind(*map(merged, arrays), kernel=kernel)
    outputs = [output.reshape(*output.shape[:-1], size, width) for output in outputs]
    return outputs, [output.ndim - 2 for output in outputs]


def _jvp(primals: Arrays, tangents: Sequence[PyTree], *, kernel: Kernel) -> tuple[Arrays, Arrays]:
    varied = tuple(
        position
        for position, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0
    )
    count = len(kernel.outputs)
    results = _members_p.bind(*primals, kernel=kernel.recording())
    outputs, record = results[:count], results[count:]
    if not varied:
        return outputs, [jnp.zeros_like(output) for output in outputs]
    operands = (*primals, *record, *(tangents[position] for position in varied))
    return outputs, _members_p.bind(*operands, kernel=_Tangent(kernel, len(primals), varied))


def _transpose(
    cotangents: Sequence[PyTree], *operands: PyTree, kernel: Kernel
) -> list[Array | None]:
    if not isinstance(kernel, _Tangent):
        raise NotImplementedError("a solve is not linear, and cannot be transposed")
    known, linear = operands[: -len(kernel.varied)], operands[-len(kernel.varied) :]
    seeded = tuple(i for i, seed in enumerate(cotangents) if not isinstance(seed, ad.Zero))
    if not seeded:
        return [None] * len(operands)
    shapes = [jax.ShapeDtypeStruct(known[i].shape[:-1], known[i].dtype) for i in kernel.varied]
    seeds = [cotangents[position] for position in seeded]
    transposed = _Cotangent(dataclasses.replace(kernel, directions=0), seeded, shapes)
    pull = functools.partial(_members_p.bind, *known, kernel=transposed)
    results = (jax.vmap(pull) if kernel.directions else pull)(*seeds)
    gradients: list[Array | None] = [None] * len(known)
    for tangent, result in zip(linear, results, strict=True):
        if not ad.is_undefined_primal(tangent):
            gradients.append(None)
        else:
            shared = tangent.aval.shape[-1] == 1
            gradients.append(result.sum(axis=-1, keepdims=True) if shared else result)
    return gradients


_members_p = Primitive("ppjax_members")
_members_p.multiple_results = True
_members_p.def_impl(_in_one_piece)
_members_p.def_abstract_eval(_abstract)
batching.primitive_batchers[_members_p] = _batch
ad.primitive_jvps[_members_p] = _jvp
ad.primitive_transposes[_members_p] = _transpose
mlir.register_lowering(_members_p, mlir.lower_fun(_in_one_piece, multiple_results=True))
mlir.register_lowering(_members_p, mlir.lower_fun(_in_tiles, multiple_results=True), platform="cpu")
