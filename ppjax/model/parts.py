"""What a model is built from besides its equations: an operator, a space, measured inputs."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ppjax.errors import InputError, located, shorten, unknown
from ppjax.model.formula import Quantity
from ppjax.model.vocabulary import finite_number

KINDS = ("ordinary", "caputo", "caputo-fabrizio", "atangana-baleanu")
FORMS = ("derivative", "integral")
BOUNDARIES = ("neumann", "dirichlet", "periodic")
MAX_CELLS = 2**22


def choice(what: str, value: object, choices: Iterable[str]) -> str:
    """One of `choices`, whatever the letter case and the joining character of `value`."""
    spelt = str(value).strip().casefold().replace("_", "-").replace(" ", "-")
    if spelt not in choices:
        raise unknown(what, value, choices)
    return spelt


@dataclass(frozen=True)
class Operator:
    """The derivative on the left of the equations, as in a model file's `[operator]`.

    `order` is a number, an expression, or a mapping of them by state. An expression that uses
    `t` or an input, or a function `order(t, p)`, is a variable order.

    Two settings change a Caputo derivative. `tempering` is a rate λ, or a mapping of them by state:
    the derivative's kernel is multiplied by exp(-λ s), so that memory fades after about 1 / λ.
    `terms` replaces `order` with a weighted sum of derivatives, such as
    `[{"order": 2}, {"order": 1.5, "weight": "c"}]`. A weight is 1 unless it is given.

    It is checked when a `Model` is built from it, which raises `InputError` for a bad one.

    Example:
        >>> import ppjax as pp
        >>> memory = pp.Operator("caputo", "eta")
        >>> pp.Model({"n": "-n"}, {"n": 1}, {"eta": 0.9}, operator=memory).parameters
        ('eta',)
    """

    kind: str = "ordinary"
    order: Quantity | Mapping[str, Quantity] | None = None
    form: str = "derivative"
    fractal: Quantity = 1.0
    normalization: Quantity = 1.0
    tempering: Quantity | Mapping[str, Quantity] = 0.0
    terms: Sequence[Mapping[str, Quantity]] = ()


@dataclass(frozen=True)
class Pulse:
    """An instant change of states, as in a model file's `[[pulses]]`. The memory is not reset.

    Attributes:
        at: when it happens: a number, or an expression of parameters.
        change: what is added to each state: a number, an expression, or a function `change(t, p)`
            whose `p` also holds the states just before the pulse.
        every: the time until it happens again, if it does.

    Example:
        >>> import ppjax as pp
        >>> cull = pp.Pulse(at=0.5, change={"n": "-0.4 * n"}, every=1)
        >>> herd = pp.Model({"n": "0"}, {"n": 100.0}, pulses=[cull], end=2, step=0.1)
        >>> round(pp.solve(herd).ys[-1, 0].item())
        36
    """

    at: float | str
    change: Mapping[str, Quantity]
    every: float | str | None = None


@dataclass(frozen=True)
class Axis:
    """An interval from 0 to `length` in equal cells. Values live at the cells' centres."""

    name: str
    length: float
    cells: int

    @property
    def spacing(self) -> float:
        return self.length / self.cells

    @property
    def centres(self) -> Float[np.ndarray, " cells"]:
        return (np.arange(self.cells) + 0.5) * self.spacing


@dataclass(frozen=True, init=False)
class Space:
    """A line or a rectangle: `Space("neumann", x=(1.0, 64))` has length 1 in 64 cells.

    Raises:
        InputError: for an unknown boundary, no axis or over two, or too few or too many cells.

    Example:
        >>> import ppjax as pp
        >>> pp.Space("periodic", x=(10.0, 32), y=(5.0, 16)).shape
        (32, 16)
    """

    boundary: str
    axes: tuple[Axis, ...]

    def __init__(self, boundary: str, /, **axes: tuple[float, int]) -> None:
        with located("space.boundary"):
            object.__setattr__(self, "boundary", choice("boundary", boundary, BOUNDARIES))
        if len(axes) not in (1, 2):
            raise InputError(f"space.axes: give one or two axes, not {len(axes)}.")
        object.__setattr__(self, "axes", tuple(_axis(name, *size) for name, size in axes.items()))
        if math.prod(self.shape) > MAX_CELLS:
            raise InputError(
                f"space.axes: {math.prod(self.shape):,} cells pass the limit of {MAX_CELLS:,}. "
                "Use fewer cells."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells for axis in self.axes)

    @property
    def mesh(self) -> dict[str, Float[np.ndarray, "*space"]]:
        """Each axis's coordinate in every cell."""
        grids = np.meshgrid(*(axis.centres for axis in self.axes), indexing="ij")
        return {axis.name: grid for axis, grid in zip(self.axes, grids, strict=True)}


def cell_centres(space: Space | None) -> dict[str, Float[np.ndarray, " cell"]]:
    return {axis.name: axis.centres for axis in space.axes} if space else {}


def _axis(name: str, length: float, cells: int) -> Axis:
    with located(f"space.axes.{name}.length"):
        length = finite_number(length)
        if length <= 0:
            raise InputError(f"must be positive, not {length:g}.")
    if not isinstance(cells, numbers.Integral) or cells < 2:
        raise InputError(
            f"space.axes.{name}.cells: must be a whole number of 2 or more, not {shorten(cells)}."
        )
    return Axis(name, length, int(cells))


@dataclass(frozen=True, init=False)
class Input:
    """A measured driver, interpolated linearly between its times and never beyond them.

    Raises:
        InputError: unless there are two or more rising times, with a finite value for each.

    Example:
        >>> import ppjax as pp
        >>> rain = pp.Input(times=[2000, 2002], values=[1.0, 0.4])
        >>> pp.Model({"n": "n * (rain - n)"}, {"n": 1}, inputs={"rain": rain}, start=2000).states
        ('n',)
    """

    times: tuple[float, ...] = field(repr=False)
    values: tuple[float, ...] = field(repr=False)

    def __init__(self, times: Iterable[float], values: Iterable[float]) -> None:
        object.__setattr__(self, "times", tuple(map(finite_number, times)))
        object.__setattr__(self, "values", tuple(map(finite_number, values)))
        if len(self.times) != len(self.values) or len(self.times) < 2:
            raise InputError("an input needs two or more times, and one value for each.")
        if np.any(np.diff(self.times) <= 0):
            raise InputError("an input's times must increase. Sort them and remove repeats.")

    def __call__(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times"]:
        dtype = jnp.result_type(t, float)
        times, values = (jnp.asarray(np.array(x), dtype) for x in (self.times, self.values))
        # jnp.interp would search with a loop inside every step.
        after = jnp.searchsorted(times, t, method="scan_unrolled").clip(1, len(times) - 1)
        fraction = (t - times[after - 1]) / (times[after] - times[after - 1])
        return values[after - 1] + fraction * (values[after] - values[after - 1])
