"""A model's structure, checked and hashable: everything about it but the named numbers."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ppjax.errors import InputError, located, shorten, unknown
from ppjax.model.evaluation import DRAW
from ppjax.model.formula import CheckedPulse, Delay, Formula, Quantity, Vocabulary, finite_number
from ppjax.model.parts import FORMS, KINDS, Input, Operator, Pulse, Space, choice
from ppjax.model.syntax import NAME

MAX_STATES = 200
MAX_NAMES = 2_000
MAX_DELAYS = 50
MAX_PULSES = 50

Equations = Mapping[str, float | str] | Callable[..., Any]


@dataclass(frozen=True)
class Arguments:
    """What a model was built from, kept so that it can be rebuilt or written to a file."""

    equations: Equations
    states: Mapping[str, Any]
    parameters: Mapping[str, Any]
    terms: Mapping[str, float | str]
    operator: Operator
    start: float
    end: float | None
    step: float | None
    method: str | None
    rtol: float | None
    atol: float | None
    slopes: Mapping[str, Quantity]
    delays: Mapping[str, tuple[str, float | str]]
    history: Mapping[str, Quantity]
    space: Space | None
    diffusion: Mapping[str, Quantity]
    inputs: Mapping[str, Input]
    pulses: tuple[Pulse, ...]
    process_noise: Mapping[str, Quantity]
    description: str


@dataclass(frozen=True)
class Definition:
    """Tuples of formulas follow the order of `states`; `orders` has one if they share it."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    # None where the initial value is itself a named number.
    initial: tuple[Formula | None, ...]
    equations: tuple[Formula, ...] | Callable[..., Any]
    kind: str
    orders: tuple[Formula, ...]
    form: str
    fractal: Formula | None
    normalization: Formula
    slopes: tuple[Formula, ...] | None
    delays: tuple[Delay, ...]
    history: tuple[Formula, ...]
    space: Space | None
    diffusion: tuple[Formula, ...]
    inputs: tuple[tuple[str, Input], ...]
    pulses: tuple[CheckedPulse, ...]
    # The states that have process noise, each with its factor.
    noise: tuple[tuple[str, Formula], ...]
    start: float
    end: float | None
    step: float | None
    method: str | None
    rtol: float | None
    atol: float | None
    terms: tuple[tuple[str, float | str], ...]
    description: str
    arguments: Arguments = field(compare=False, repr=False)

    @property
    def variable_order(self) -> bool:
        return any("t" in order.names for order in self.orders)

    @property
    def has_random_start(self) -> bool:
        return any(formula and DRAW in formula.names for formula in self.initial)

    @property
    def is_random(self) -> bool:
        return bool(self.noise) or self.has_random_start

    @property
    def space_shape(self) -> tuple[int, ...]:
        return self.space.shape if self.space else ()


def define(given: Arguments) -> Definition:
    """Check a model's structure. An error names the key that a model file would have."""
    states, parameters, inputs = tuple(given.states), tuple(given.parameters), tuple(given.inputs)
    axes = tuple(axis.name for axis in given.space.axes) if given.space else ()
    _check_names(given, axes)
    words = Vocabulary(states, parameters)
    for name, (state, lag) in given.delays.items():
        with located(f"delays.{name}"):
            if state not in states:
                raise unknown("state", state, states)
            words.delays[name] = Delay(name, state, words.formula(lag, parameters))
    everything = (*states, *parameters, *inputs, *axes, "t")
    for name, term in given.terms.items():
        with located(f"terms.{name}"):
            words.define(name, term, everything)

    def by_state(
        section: str, table: Mapping[str, Any], allowed: Collection[str], default: Any = None
    ) -> tuple[Formula, ...]:
        formulas = []
        for state, quantity in _by_state(section, table, states, default).items():
            with located(f"{section}.{state}"):
                with_past = section in ("equations", "process_noise")
                formulas.append(words.formula(quantity, allowed, with_past))
        return tuple(formulas)

    initial = []
    for position, (state, quantity) in enumerate(given.states.items()):
        with located(f"states.{state}"):
            allowed = (*parameters, *axes, *states[:position], DRAW)
            initial.append(words.formula(quantity, allowed) if is_formula(quantity) else None)
    equations = (
        given.equations
        if callable(given.equations)
        else by_state("equations", given.equations, everything)
    )
    if not callable(equations) and any(rate.tree is None for rate in equations):
        raise InputError("equations: give expressions by state, or one function for all states.")
    factors = by_state("process_noise", given.process_noise, everything, 0.0)
    if len(words.delays) > MAX_DELAYS:
        raise InputError(f"equations: more than the limit of {MAX_DELAYS} different delays.")

    operator = given.operator
    with located("operator.kind"):
        kind = choice("kind", operator.kind, KINDS)
    with located("operator.form"):
        form = choice("form", operator.form, FORMS)
    _check_sections(given, kind, bool(words.delays))
    in_time = (*parameters, *inputs, "t")
    if isinstance(operator.order, Mapping):
        orders = by_state("operator.order", operator.order, in_time)
    else:
        with located("operator.order"):
            orders = (words.formula(1.0 if operator.order is None else operator.order, in_time),)
    with located("operator.fractal"):
        fractal = words.formula(operator.fractal, parameters)
    with located("operator.normalization"):
        normalization = words.formula(operator.normalization, (*parameters, "order"))
    at_start = (*parameters, *states, *axes)
    history = {state: state for state in states} | dict(given.history)
    return Definition(
        states=states,
        parameters=parameters,
        initial=tuple(initial),
        equations=equations,
        kind=kind,
        orders=orders,
        form=form,
        fractal=None if fractal.source == 1 else fractal,
        normalization=normalization,
        slopes=by_state("slopes", given.slopes, at_start, 0.0) if given.slopes else None,
        delays=tuple(words.delays.values()),
        history=by_state("history", history, (*at_start, "t")),
        space=given.space,
        diffusion=by_state("diffusion", given.diffusion, parameters, 0.0),
        inputs=tuple(given.inputs.items()),
        pulses=_pulses(given.pulses, words, everything),
        noise=tuple(pair for pair in zip(states, factors, strict=True) if pair[1].source != 0),
        start=_time("start", given.start) or 0.0,
        end=_time("end", given.end),
        step=_time("step", given.step),
        method=given.method,
        rtol=_time("rtol", given.rtol),
        atol=_time("atol", given.atol),
        terms=tuple(given.terms.items()),
        description=given.description,
        arguments=given,
    )


def is_formula(quantity: Any) -> bool:
    return isinstance(quantity, str) or callable(quantity)


def _pulses(
    pulses: Sequence[Pulse], words: Vocabulary, allowed: Collection[str]
) -> tuple[CheckedPulse, ...]:
    if len(pulses) > MAX_PULSES:
        raise InputError(f"pulses: more than the limit of {MAX_PULSES}. Repeat one with every.")
    checked = []
    for number, pulse in enumerate(pulses, start=1):
        key = f"pulses[{number}]"
        if (
            not isinstance(pulse, Pulse)
            or not isinstance(pulse.change, Mapping)
            or not pulse.change
        ):
            raise InputError(
                f'{key}: give a time and a change by state, such as {{ n = "-0.4 * n" }}.'
            )
        with located(f"{key}.at"):
            at = words.formula(pulse.at, words.parameters)
        with located(f"{key}.every"):
            every = None if pulse.every is None else words.formula(pulse.every, words.parameters)
        changes = []
        for state, change in pulse.change.items():
            with located(f"{key}.change.{state}"):
                if state not in words.states:
                    raise unknown("state", state, words.states)
                changes.append((state, words.formula(change, allowed)))
        checked.append(CheckedPulse(at, every, tuple(changes)))
    return tuple(checked)


def _time(key: str, value: float | None) -> float | None:
    with located(f"time.{key}"):
        return None if value is None else finite_number(value)


def _by_state(
    section: str, table: Mapping[str, Any], states: Sequence[str], default: Any
) -> dict[str, Any]:
    for name in table:
        if name not in states:
            raise InputError(f"{section}: {unknown('state', name, states)}")
    for state in states:
        if state not in table and default is None:
            what = "equation" if section == "equations" else "order"
            raise InputError(f"{section}.{state}: the state {state!r} has no {what}. Add one.")
    return {state: table.get(state, default) for state in states}


def _check_names(given: Arguments, axes: Sequence[str]) -> None:
    if not 1 <= len(given.states) <= MAX_STATES:
        raise InputError(
            f"states: a model has from 1 to {MAX_STATES} states, not {len(given.states)}."
        )
    sections: dict[str, Collection[str]] = {
        "states": given.states,
        "parameters": given.parameters,
        "terms": given.terms,
        "inputs": given.inputs,
        "delays": given.delays,
        "space.axes": axes,
    }
    if sum(map(len, sections.values())) > MAX_NAMES:
        raise InputError(f"the model has more than the limit of {MAX_NAMES:,} names.")
    owners: dict[str, str] = {}
    for section, names in sections.items():
        for name in names:
            if not isinstance(name, str) or not NAME.fullmatch(name):
                raise InputError(
                    f"{section}: {shorten(name)} is not a name. "
                    "Use letters, digits and _, and no digit first."
                )
            if name in ("t", "pi", "where"):
                raise InputError(f"{section}.{name}: the name {name} is reserved. Rename it.")
            if name in owners:
                raise InputError(f"{section}.{name}: also named in {owners[name]}. Rename one.")
            owners[name] = section


def _check_sections(given: Arguments, kind: str, has_delays: bool) -> None:
    """Refuse what would otherwise be ignored in silence."""
    operator = given.operator
    if kind == "ordinary" and operator.order not in (None, 1):
        raise InputError('operator.order: the ordinary derivative has none. Set kind = "caputo".')
    if kind != "ordinary" and operator.order is None:
        raise InputError(f"operator.order: a {kind} operator needs an order. Add one.")
    if kind in ("ordinary", "caputo") and operator.normalization != 1:
        raise InputError(
            "operator.normalization: only caputo-fabrizio and atangana-baleanu have one. Remove it."
        )
    if given.slopes and kind != "caputo":
        raise InputError("slopes: only Caputo orders above 1 have initial slopes. Remove them.")
    if given.history and not has_delays:
        raise InputError(
            "history: no equation uses a past value such as prey(t - tau). Add one, or remove it."
        )
    if given.diffusion and given.space is None:
        raise InputError("diffusion: there is no [space] to diffuse in. Add one.")
