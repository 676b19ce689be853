"""From what a model was built with to its definition, or to an error that names the key."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from ppjax.errors import InputError, located, shorten
from ppjax.model.arrays import MAX_ELEMENTS, Shape, element_names, in_words
from ppjax.model.bulk import IN_TIME, ON_STATE
from ppjax.model.definition import Arguments, CheckedPulse, Definition
from ppjax.model.derivative import operator_terms, top_order
from ppjax.model.evaluation import DRAW, operations
from ppjax.model.formula import Formula, Quantity
from ppjax.model.parts import FORMS, KINDS, Pulse, choice
from ppjax.model.sections import Entry, Section, by_state, is_list
from ppjax.model.syntax import NAME
from ppjax.model.vocabulary import Vocabulary, finite_number

# Of states with names of their own, and with the elements of vectors counted one by one.
MAX_NAMED_STATES, MAX_STATES = 200, 2_000
MAX_NAMES = 2_000
MAX_DELAYS = 50
MAX_PULSES = 50
MAX_OTHER_OPERATIONS = 25_000

# What stands for a state that a section leaves out. None if none may be left out.
_Default = Callable[[str], Quantity] | None


def define(given: Arguments, shapes: Mapping[str, Shape]) -> Definition:
    """Check a model's structure. An error names the key that a model file would have.

    `shapes` are those of the named numbers that are vectors or matrices.
    """
    parameters, inputs = tuple(given.parameters), tuple(given.inputs)
    axes = tuple(axis.name for axis in given.space.axes) if given.space else ()
    _check_names(given, axes, shapes)
    words = Vocabulary(tuple(given.states), parameters, shapes)
    everything = (*given.states, *parameters, *inputs, *axes, "t")
    initial = _initial(given, words, axes, everything)
    whole = {state: words.shapes.get(state, ()) for state in given.states}
    places = {state: place for place, state in enumerate(initial)}
    for name, declared in given.delays.items():
        with located(f"delays.{name}"):
            words.declare_delay(name, declared, everything)
    terms = {}
    for name, written in given.terms.items():
        with located(f"terms.{name}"):
            terms[name] = words.define(name, written, everything)

    def formulas(
        key: str, table: Mapping[str, Entry], allowed: Collection[str], default: _Default = None
    ) -> dict[str, Formula]:
        def formula(quantity: Quantity, shape: Shape) -> Formula:
            return words.formula(quantity, allowed, key in ("equations", "process_noise"), shape)

        return by_state(key, table, whole, formula, default)

    def section(key: str, each: Mapping[str, Formula]) -> Section:
        depends = dict.fromkeys((*inputs, "t"), IN_TIME) | dict.fromkeys(words.delays, ON_STATE)
        on_states = key in ("equations", "process_noise")
        with located(key):
            return Section.of(each.values(), depends=depends, places=places if on_states else {})

    def of_states(
        key: str, table: Mapping[str, Entry], allowed: Collection[str], default: _Default = None
    ) -> Section:
        return section(key, formulas(key, table, allowed, default))

    def one_or_by_state(
        key: str, entry: Entry, allowed: Collection[str], default: _Default
    ) -> Section:
        if not isinstance(entry, Mapping) and not is_list(entry):
            with located(key):
                shared = words.formula(entry, allowed, shape=() if callable(entry) else None)
            if not shared.shape:
                return Section.of([shared])
        table = entry if isinstance(entry, Mapping) else dict.fromkeys(whole, entry)
        return of_states(key, table, allowed, default)

    equations: Entry = given.equations
    if not callable(equations):
        equations = of_states("equations", equations, everything)
        if any(rate.tree is None for rate in equations):
            raise InputError(
                "equations: give expressions by state, or one function for all states."
            )
    factors = formulas("process_noise", given.process_noise, everything, _zero)
    factors = {state: factor for state, factor in factors.items() if factor.source != 0}
    if len(words.delays) > MAX_DELAYS:
        raise InputError(
            f"equations: more than the limit of {MAX_DELAYS} different delays. The past of a whole "
            "vector counts as one."
        )

    operator = given.operator
    with located("operator.kind"):
        kind = choice("kind", operator.kind, KINDS)
    with located("operator.form"):
        form = choice("form", operator.form, FORMS)
    derivatives = operator_terms(operator.terms, words)
    kind = "caputo" if derivatives and kind == "ordinary" else kind
    tempering = one_or_by_state("operator.tempering", operator.tempering, parameters, _zero)
    is_tempered = any(rate.source != 0 for rate in tempering)
    _check_sections(given, kind, bool(words.delays), is_tempered)
    order = 1.0 if operator.order is None else operator.order
    orders = one_or_by_state("operator.order", order, (*parameters, *inputs, "t"), None)
    with located("operator.fractal"):
        fractal = words.formula(operator.fractal, parameters)
    with located("operator.normalization"):
        normalization = words.formula(operator.normalization, (*parameters, "order"))
    at_start = (*parameters, *whole, *axes)
    history = of_states("history", given.history, (*at_start, "t"), lambda state: state)
    slopes = of_states("slopes", given.slopes, at_start, _zero) if given.slopes else None
    diffusion = of_states("diffusion", given.diffusion, parameters, _zero)
    lags = [f for delay in words.delays.values() for f in (delay.lag, delay.gamma_shape)]
    others = [*initial.values(), *history, *(slopes or ()), *diffusion, *orders, *tempering, *lags]
    _check_size([*others, *(formula for term in derivatives for formula in term)], words)
    return Definition(
        states=tuple(initial),
        parameters=parameters,
        whole_states=tuple(whole.items()),
        arrays=tuple((name, shapes[name]) for name in parameters if name in shapes),
        initial=tuple(initial.values()),
        equations=equations,
        kind=kind,
        orders=Section.of([top_order(derivatives)]) if derivatives else orders,
        form=form,
        fractal=None if fractal.source == 1 else fractal,
        normalization=normalization,
        tempering=tempering if is_tempered else None,
        operator_terms=derivatives,
        slopes=slopes,
        whole_delays=tuple(words.delays.values()),
        history=history,
        space=given.space,
        diffusion=diffusion,
        inputs=tuple(given.inputs.items()),
        pulses=_pulses(given.pulses, words, whole, everything),
        noisy=tuple(factors),
        noise_factors=section("process_noise", factors),
        start=_time("start", given.start) or 0.0,
        end=_time("end", given.end),
        step=_time("step", given.step),
        method=given.method,
        rtol=_time("rtol", given.rtol),
        atol=_time("atol", given.atol),
        terms=tuple(terms.items()),
        description=given.description,
        arguments=given,
    )


def is_formula(quantity: object) -> bool:
    """Also true of a list with a formula in it."""
    each = quantity if isinstance(quantity, list | tuple) else [quantity]
    return any(isinstance(entry, str) or callable(entry) for entry in each)


def _zero(state: str) -> float:
    return 0.0


def _initial(
    given: Arguments, words: Vocabulary, axes: Sequence[str], everything: Collection[str]
) -> dict[str, Formula | None]:
    """By element. A state takes its shape from its initial value, and `words` learns it."""
    # Terms may depend on the shapes of states, so each is read here when it is first needed.
    early = Vocabulary(words.states, words.parameters, words.shapes)
    mentioned = {name: set(NAME.findall(str(term))) for name, term in given.terms.items()}
    allowed, initial = [*words.parameters, *axes, DRAW], dict[str, Formula | None]()
    for state, quantity in given.states.items():
        each = quantity if is_list(quantity) else [quantity]
        needed = {name for entry in each if isinstance(entry, str) for name in NAME.findall(entry)}
        for name in reversed(mentioned):
            needed |= mentioned[name] if name in needed else set()
        for name in (name for name in mentioned if name in needed and name not in early.terms):
            with located(f"terms.{name}"):
                early.define(name, given.terms[name], everything)
        formulas: Sequence[Formula | None] = [None]
        shape = (len(each),) if is_list(quantity) else words.shapes.get(state, ())
        with located(f"states.{state}"):
            if is_list(quantity):
                formulas = [early.formula(entry, allowed) for entry in each]
            elif quantity is not None:
                whole = early.formula(quantity, allowed, shape=None)
                shape, formulas = whole.shape, whole.for_each(sum(whole.shape[:1]) or 1)
            if len(shape) > 1:
                raise InputError(f"a state is one number or a vector, not {in_words(shape)}.")
        if len(initial) + sum(shape) > MAX_STATES:
            raise InputError(f"states: more than the limit of {MAX_STATES:,}, counting elements.")
        names = element_names(state, shape)
        initial |= zip(
            names, formulas if quantity is not None else [None] * len(names), strict=True
        )
        words.shapes[state] = early.shapes[state] = shape
        allowed.append(state)
    return initial


def _pulses(
    pulses: Sequence[Pulse],
    words: Vocabulary,
    states: Mapping[str, Shape],
    allowed: Collection[str],
) -> tuple[CheckedPulse, ...]:
    if len(pulses) > MAX_PULSES:
        raise InputError(f"pulses: more than the limit of {MAX_PULSES}. Repeat one with every.")

    def formula(change: Quantity, shape: Shape) -> Formula:
        return words.formula(change, allowed, shape=shape)

    checked = []
    for number, pulse in enumerate(pulses, start=1):
        key = f"pulses[{number}]"
        if not (isinstance(pulse, Pulse) and isinstance(pulse.change, Mapping) and pulse.change):
            raise InputError(
                f'{key}: give a time and a change by state, such as {{ n = "-0.4 * n" }}.'
            )
        with located(f"{key}.at"):
            at = words.formula(pulse.at, words.parameters)
        with located(f"{key}.every"):
            every = None if pulse.every is None else words.formula(pulse.every, words.parameters)
        changes = by_state(f"{key}.change", pulse.change, states, formula, _zero)
        named = tuple(state for state in pulse.change if state in changes)
        with located(f"{key}.change"):
            checked.append(CheckedPulse(at, every, named, Section.of(changes.values())))
    return tuple(checked)


def _check_size(formulas: Sequence[Formula | None], words: Vocabulary) -> None:
    """These are computed one by one, each with its own terms, and never in bulk."""
    left: int = MAX_OTHER_OPERATIONS
    for formula in formulas:
        if formula and formula.tree and not formula.place and isinstance(formula.source, str):
            count = operations([formula.tree], words.terms, left)
            if count is None:
                raise InputError(
                    "the initial values, histories, delays and operator pass the limit of "
                    f"{MAX_OTHER_OPERATIONS:,} operations in all. Give numbers, or use vectors."
                )
            left -= count


def _time(key: str, value: float | None) -> float | None:
    with located(f"time.{key}"):
        return None if value is None else finite_number(value)


def _check_names(given: Arguments, axes: Sequence[str], shapes: Mapping[str, Shape]) -> None:
    if not 1 <= len(given.states) <= MAX_NAMED_STATES:
        raise InputError(
            f"states: a model has from 1 to {MAX_NAMED_STATES} states with names of their own, not "
            f"{len(given.states)}. A vector of states counts as one."
        )
    if sum(math.prod(shapes[name]) for name in given.parameters if name in shapes) > MAX_ELEMENTS:
        raise InputError(f"parameters: more than the limit of {MAX_ELEMENTS:,} elements in all.")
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


def _check_sections(given: Arguments, kind: str, has_delays: bool, is_tempered: bool) -> None:
    """Refuse what would otherwise be ignored in silence."""
    operator = given.operator
    if kind == "ordinary" and (is_list(operator.order) or operator.order not in (None, 1)):
        raise InputError('operator.order: the ordinary derivative has none. Set kind = "caputo".')
    if operator.terms and operator.order is not None:
        raise InputError("operator.order: the terms have orders of their own. Remove this one.")
    if kind != "caputo" and (is_tempered or operator.terms):
        key = "terms" if operator.terms else "tempering"
        raise InputError(f'operator.{key}: it is for the Caputo derivative. Set kind = "caputo".')
    if kind != "ordinary" and operator.order is None and not operator.terms:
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
