"""A model's structure, checked and hashable: everything about it but the named numbers."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, PyTree

from ppjax.model.arrays import Shape, element_names
from ppjax.model.derivative import OperatorTerm
from ppjax.model.evaluation import DRAW
from ppjax.model.formula import Delay, Formula, Quantity
from ppjax.model.parts import Axis, Input, Operator, Pulse, Space
from ppjax.model.sections import Entry, Section

# Up to this many states, each is best computed on its own. More are held as one array.
FEW_STATES = 6

Equations = Mapping[str, Entry] | Callable[..., PyTree]
# A formula, several, or the function that gives the rates. None stands for a part that is absent.
Part = Formula | Sequence[Formula | None] | Callable[..., PyTree] | None


@dataclass(frozen=True)
class Arguments:
    """What a model was built from, kept so that it can be rebuilt or written to a file."""

    equations: Equations
    # None stands for a named number, which the model holds.
    states: Mapping[str, Entry]
    parameters: Mapping[str, None]
    terms: Mapping[str, float | str]
    operator: Operator
    start: float
    end: float | None
    step: float | None
    method: str | None
    rtol: float | None
    atol: float | None
    slopes: Mapping[str, Quantity]
    delays: Mapping[str, tuple[Quantity, ...]]
    history: Mapping[str, Quantity]
    space: Space | None
    diffusion: Mapping[str, Quantity]
    inputs: Mapping[str, Input]
    pulses: tuple[Pulse, ...]
    process_noise: Mapping[str, Quantity]
    description: str


@dataclass(frozen=True)
class CheckedPulse:
    """A `Pulse` as formulas."""

    at: Formula
    every: Formula | None
    # The states that it names, of those that are not vectors.
    named: tuple[str, ...]
    changes: Section


@dataclass(frozen=True)
class Definition:
    """Sections follow the order of `states`; `orders` and `tempering` have one if they share it.

    Each element of a vector is a state of its own, such as `x[0]`, with formulas and delays of its
    own. Parameters are listed whole.
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    # The states as they were written, each with its shape.
    whole_states: tuple[tuple[str, Shape], ...]
    # The parameters that are vectors or matrices.
    arrays: tuple[tuple[str, Shape], ...]
    # None where the initial value is itself a named number.
    initial: tuple[Formula | None, ...]
    equations: Section | Callable[..., PyTree]
    kind: str
    # With `operator_terms`, their highest.
    orders: Section
    form: str
    fractal: Formula | None
    normalization: Formula
    tempering: Section | None
    operator_terms: tuple[OperatorTerm, ...]
    slopes: Section | None
    # As they were written, so that one may be of a whole vector. Each may use those before it.
    whole_delays: tuple[Delay, ...]
    history: Section
    space: Space | None
    diffusion: Section
    inputs: tuple[tuple[str, Input], ...]
    pulses: tuple[CheckedPulse, ...]
    # The states that have process noise, and their factors.
    noisy: tuple[str, ...]
    noise_factors: Section
    start: float
    end: float | None
    step: float | None
    method: str | None
    rtol: float | None
    atol: float | None
    terms: tuple[tuple[str, Formula], ...]
    description: str
    arguments: Arguments = field(compare=False, repr=False)

    @functools.cached_property
    def shapes(self) -> dict[str, Shape]:
        """Of the states and parameters that are vectors or matrices."""
        return {name: shape for name, shape in (*self.whole_states, *self.arrays) if shape}

    @functools.cached_property
    def places(self) -> dict[str, int | slice]:
        """In the vector of states, of every state and of every whole vector."""
        first = {state: place for place, state in enumerate(self.states)}
        vectors = {name: first[f"{name}[0]"] for name, shape in self.whole_states if shape}
        return first | {name: slice(k, k + self.shapes[name][0]) for name, k in vectors.items()}

    @functools.cached_property
    def delays(self) -> tuple[Delay, ...]:
        """One for each element."""
        each = []
        for delay in self.whole_delays:
            states = element_names(delay.state, self.shapes.get(delay.state, ()))
            lags, gamma = delay.lag.for_each(len(states)), delay.gamma_shape
            shapes = gamma.for_each(len(states)) if gamma else [None] * len(states)
            parts = zip(states, lags, shapes, strict=True)
            each += [Delay(delay.name, *part, delay.varies) for part in parts]
        return tuple(each)

    @property
    def parts(self) -> dict[str, Part]:
        """Everything that is computed from the named values, by its key in a model file."""
        return {
            "states": self.initial,
            "equations": self.equations,
            "operator.order": self.orders,
            "operator.fractal": self.fractal,
            "operator.normalization": self.normalization,
            "operator.tempering": self.tempering,
            "operator.terms": [formula for term in self.operator_terms for formula in term],
            "slopes": self.slopes,
            "delays": [f for delay in self.whole_delays for f in (delay.lag, delay.gamma_shape)],
            "history": self.history,
            "diffusion": self.diffusion,
            "pulses": [f for pulse in self.pulses for f in (pulse.at, pulse.every, *pulse.changes)],
            "process_noise": self.noise_factors,
        }

    def uses_time(self, formulas: Iterable[Formula]) -> bool:
        """Whether any names the time or a measured input, or is a function, which may."""
        timed = {"t", *dict(self.inputs)}
        return any(not timed.isdisjoint(formula.names) for formula in formulas)

    @property
    def noise(self) -> tuple[tuple[str, Formula], ...]:
        return tuple(zip(self.noisy, self.noise_factors, strict=True))

    @property
    def has_other_kernel(self) -> bool:
        """Whether the operator's memory is anything but one power law."""
        return bool(self.tempering or self.operator_terms)

    @property
    def is_community(self) -> bool:
        return len(self.states) > FEW_STATES and self.space is None

    @property
    def variable_order(self) -> bool:
        return self.uses_time(self.orders)

    @property
    def is_random(self) -> bool:
        has_random_start = any(formula and DRAW in formula.names for formula in self.initial)
        return bool(self.noisy) or has_random_start

    @property
    def space_shape(self) -> tuple[int, ...]:
        return self.space.shape if self.space else ()

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Those of space, and none for a model without it."""
        return self.space.axes if self.space else ()

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def mesh(self) -> dict[str, Float[np.ndarray, "*space"]]:
        """Each axis's coordinate in every cell."""
        return self.space.mesh if self.space else {}
