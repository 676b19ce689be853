"""Designs: which values each member of a sweep gets. Members are numbered from 0.

No design is ever built whole: `members` gives any stretch of it on demand.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from ppjax.errors import InputError, located, shorten
from ppjax.model.arguments import MAX_SEED, Numbers, checked_range, whole_number
from ppjax.model.arrays import element_name, split_name
from ppjax.model.chance import MAX_REPLICATES
from ppjax.model.model import Model

Values = dict[str, Float[np.ndarray, " member"]]

# No name in a model can be this.
REPLICATE = "#replicate"
_SOBOL_BITS = 30
MAX_MEMBERS = 2**_SOBOL_BITS


@dataclass(frozen=True)
class FullGrid:
    """Every combination of the axes' values, the last axis changing fastest."""

    axes: Values

    @property
    def sizes(self) -> dict[str, int]:
        return {name: len(values) for name, values in self.axes.items()}

    def members(self, first: int, stop: int) -> Values:
        places = np.unravel_index(np.arange(first, stop), tuple(self.sizes.values()))
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), places, strict=True)}


@dataclass(frozen=True)
class Paired:
    """Member k takes the k-th value of every list. With no lists, there is one member."""

    axes: Values

    @property
    def sizes(self) -> dict[str, int]:
        return {"member": len(next(iter(self.axes.values()), [0]))}

    def members(self, first: int, stop: int) -> Values:
        return {name: values[first:stop] for name, values in self.axes.items()}


@dataclass(frozen=True)
class Sobol:
    """SciPy's scrambled Sobol sequence, between the two values of each axis.

    The sequence is linear under exclusive or, so point 0 and the points at the powers of two give
    any other directly, where SciPy would step through all those before it.
    """

    axes: Values
    count: int
    origin: Int[np.ndarray, " name"]
    generators: Int[np.ndarray, "bit name"]

    @classmethod
    def of(cls, axes: Values, count: int, seed: int) -> "Sobol":
        from scipy.stats import qmc

        engine = qmc.Sobol(len(axes), bits=_SOBOL_BITS, rng=seed)
        points = [engine.random(1)]
        for bit in range((count - 1).bit_length()):
            points.append(engine.fast_forward(2**bit - engine.num_generated).random(1))
        origin, *rest = np.ldexp(np.concatenate(points), _SOBOL_BITS).astype(np.int64)
        return cls(axes, count, origin, np.array(rest, np.int64).reshape(-1, len(axes)) ^ origin)

    @property
    def sizes(self) -> dict[str, int]:
        return {"member": self.count}

    def members(self, first: int, stop: int) -> Values:
        numbers, points = np.arange(first, stop)[:, None], np.tile(self.origin, (stop - first, 1))
        for bit, generator in enumerate(self.generators):
            points ^= (numbers >> bit & 1) * generator
        units = zip(self.axes.items(), np.ldexp(points.T, -_SOBOL_BITS), strict=True)
        return {name: low + (high - low) * unit for (name, (low, high)), unit in units}


@dataclass(frozen=True)
class Replicated:
    """Each member of a design `count` times, with the number of its replicate under REPLICATE."""

    design: FullGrid | Paired | Sobol
    count: int

    @property
    def axes(self) -> Values:
        return self.design.axes

    @property
    def sizes(self) -> dict[str, int]:
        return (self.design.sizes if self.axes else {}) | {"replicate": self.count}

    def members(self, first: int, stop: int) -> Values:
        places, replicates = np.divmod(np.arange(first, stop), self.count)
        values = self.design.members(int(places[0]), int(places[-1]) + 1)
        repeated = {name: column[places - places[0]] for name, column in values.items()}
        return repeated | {REPLICATE: replicates.astype(np.uint32)}


Design = FullGrid | Paired | Sobol | Replicated


def unreplicated(design: Design) -> FullGrid | Paired | Sobol:
    return design.design if isinstance(design, Replicated) else design


def member_count(design: Design) -> int:
    return math.prod(design.sizes.values())


def spelt_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """Write each key as `A[0,1]` for `A[0, 1]`, since a store cannot keep a name with a space."""
    spelt: dict[str, Any] = {}
    for name, value in values.items():
        if (own := element_name(*split_name(name))) in spelt:
            raise InputError(f"{own} is given twice. Keep one.")
        spelt[own] = value
    return spelt


def make_design(
    vary: Mapping[str, Numbers], paired: bool = False, samples: int | None = None, seed: int = 0
) -> FullGrid | Paired | Sobol:
    """Check what is varied, and lay it out as a grid, as pairs, or as `samples` drawn in ranges."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError('give one or more names to vary, such as {"eta": [0.8, 0.9]}.')
    if samples is not None and paired:
        raise InputError("give samples or paired, not both.")
    axes = {}
    for name, values in spelt_keys(vary).items():
        with located(f"the values of {name}"):
            axes[name] = _axis(values) if samples is None else np.array(checked_range(values))
    if samples is not None:
        count = whole_number("samples", samples, 1, MAX_MEMBERS)
        return Sobol.of(axes, count, whole_number("seed", seed, 0, MAX_SEED))
    lengths = {name: len(values) for name, values in axes.items()}
    if paired and len(set(lengths.values())) > 1:
        raise InputError(f"paired lists must be equally long, not {lengths}.")
    design = Paired(axes) if paired else FullGrid(axes)
    if member_count(design) > MAX_MEMBERS:
        raise InputError(
            f"the grid's {member_count(design):,} members pass the limit of {MAX_MEMBERS:,}. "
            "Use fewer values, or draw a sweep's design, with samples (sweep --samples N)."
        )
    return design


def make_runs(
    vary: Mapping[str, Numbers] | None,
    paired: bool = False,
    samples: int | None = None,
    seed: int = 0,
    replicates: int | None = None,
) -> Design:
    """The design of all a sweep's runs, replicates included. With those, nothing need be varied."""
    if replicates is None:
        return make_design(vary or {}, paired, samples, seed)
    design = make_design(vary or {}, paired, samples, seed) if vary or samples else Paired({})
    return Replicated(design, whole_number("replicates", replicates, 1, MAX_REPLICATES))


def as_one_member(model: Model) -> dict[str, list[float]]:
    """What to vary for a sweep whose one member is the model as it is."""
    for name in (*model.states, *model.parameters):
        if getattr(model.values.get(name), "shape", None) == ():
            return {name: [float(model.values[name])]}
    with jax.enable_x64(True):
        return {model.states[0]: [float(model.initial_state()[0].mean())]}


def _axis(values: Numbers) -> Float[np.ndarray, " value"]:
    try:
        axis = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        raise InputError(f"must be numbers, not {shorten(values)}.") from None
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise InputError("must be a flat list of one or more finite numbers.")
    return axis
