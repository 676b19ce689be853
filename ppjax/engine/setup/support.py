"""The table of what combines with what, and the method that a model gets when it names none.

Every refusal of a combination comes from here, and so do the manual's tables (`docs/tables.py`).
"""

from collections.abc import Callable
from typing import NamedTuple

from ppjax.engine.schemes.methods import ADAMS_6_IN_SPACE, METHODS, Method
from ppjax.errors import InputError, located
from ppjax.model.definition import Definition
from ppjax.model.parts import choice


class Feature(NamedTuple):
    """Something that a model may have, and the methods that allow it."""

    is_in: Callable[[Definition], object]
    methods: tuple[str, ...] = tuple(METHODS)


class Refusal(NamedTuple):
    """A feature or a use does not combine with the `others`. One of them fills the message."""

    subject: str
    others: tuple[str, ...]
    message: str


_INTEGRAL = ("adams", "pece", "trapezoid", "adams6", "moulton6", "stiff4")
_DERIVATIVE = ("l1-2", "l1", "bdf5")
_ALL_BUT_RK4 = (*_INTEGRAL, *_DERIVATIVE, "adams-bashforth")
_WITH_INSTANT_PART = ("the caputo-fabrizio operator", "the atangana-baleanu operator")

FEATURES = {
    "the ordinary derivative": Feature(lambda d: d.kind == "ordinary"),
    "the caputo operator": Feature(lambda d: d.kind == "caputo", _INTEGRAL + _DERIVATIVE),
    "the caputo-fabrizio operator": Feature(
        lambda d: d.kind == "caputo-fabrizio", (*_INTEGRAL, "adams-bashforth")
    ),
    "the atangana-baleanu operator": Feature(lambda d: d.kind == "atangana-baleanu", _INTEGRAL),
    "a variable order": Feature(lambda d: d.variable_order),
    "a variable order in derivative form": Feature(
        lambda d: d.variable_order and d.form == "derivative", _DERIVATIVE
    ),
    "a variable order in integral form": Feature(
        lambda d: d.variable_order and d.form == "integral", _INTEGRAL
    ),
    "tempering": Feature(lambda d: d.tempering, _INTEGRAL),
    "several orders": Feature(lambda d: d.operator_terms, _INTEGRAL),
    "a fractal dimension": Feature(lambda d: d.fractal, _ALL_BUT_RK4),
    "an average over the past": Feature(
        lambda d: any(delay.gamma_shape for delay in d.whole_delays), _ALL_BUT_RK4
    ),
    "delays": Feature(lambda d: d.whole_delays),
    "delays that vary": Feature(lambda d: any(delay.varies for delay in d.whole_delays)),
    "pulses": Feature(lambda d: d.pulses),
    "vectors and matrices": Feature(lambda d: d.shapes),
    "space": Feature(lambda d: d.space, ("adams", "trapezoid", "adams6", "stiff4", *_DERIVATIVE)),
    "process noise": Feature(lambda d: d.noisy, ("adams", "pece", "trapezoid")),
}

# What a model is used for, which callers name.
TOLERANCE, FULL_SUM, HALVING = "a tolerance", "the full sum", "a check at half the step"
EXPONENTS, STABILITY, FILTER = "Lyapunov exponents", "stability", "a fit with process noise"
ATTRACTORS, PORTRAITS, BASINS = "orbits and basins", "portraits", "basins"
PROPOSALS = "a surrogate's starts for a fit"
# Callers name these too, since they take the model's numbers, or a trace, to find.
MOST_FILTERED_STATES = 12
MANY_STATES = f"more than {MOST_FILTERED_STATES} states"
LOW_ORDER, SWITCHES = "an order of 1/2 or less", "switches"

_ONE_OF_THEM = "not supported with {}. Remove one of them."
REFUSALS = (
    Refusal(
        "a variable order",
        ("the ordinary derivative", *_WITH_INSTANT_PART),
        "operator.order: a variable order is not supported with {}. "
        'Use a constant order, or kind = "caputo".',
    ),
    Refusal(
        "a fractal dimension",
        ("a variable order",),
        f"operator.fractal: a fractal dimension is {_ONE_OF_THEM}",
    ),
    Refusal(
        "space",
        ("a fractal dimension", *_WITH_INSTANT_PART),
        "space: not supported with {}. Use the ordinary or caputo operator.",
    ),
    *(
        Refusal(feature, ("a variable order", "a fractal dimension"), f"{key}: {_ONE_OF_THEM}")
        for feature, key in (
            ("several orders", "operator.terms"),
            ("tempering", "operator.tempering"),
        )
    ),
    Refusal(
        "process noise",
        ("space", "a variable order in derivative form", "a fractal dimension"),
        f"process_noise: {_ONE_OF_THEM}",
    ),
    Refusal(
        "process noise",
        _WITH_INSTANT_PART,
        "process_noise: not supported with {}, which would pass white noise straight on to the "
        "state. Remove one of them.",
    ),
    Refusal(
        TOLERANCE,
        ("process noise",),
        "process_noise: needs a fixed step and no tolerance, because every step size draws "
        "another path. Give a step (--step), and leave out rtol and atol.",
    ),
    Refusal(
        HALVING,
        ("process noise",),
        "with process noise, half the step draws another path, so the two cannot be compared. "
        "Compare the means of many replicates at two steps instead.",
    ),
    Refusal(
        FULL_SUM,
        ("tempering", "several orders", "an average over the past", "process noise"),
        "memory_tolerance: there is no full sum with {}. Use 1e-12.",
    ),
    Refusal(
        EXPONENTS,
        (TOLERANCE,),
        "Lyapunov exponents need a fixed step and no tolerance, which a chaotic run could never "
        "meet. Give a step (--step), and leave out rtol and atol.",
    ),
    Refusal(
        EXPONENTS,
        ("the method pece",),
        "time.method: pece keeps two sums of the past, whose difference would show as a false "
        "exponent of 0. Use another, such as adams.",
    ),
    Refusal(
        STABILITY,
        ("pulses",),
        "pulses: the analyses are of the equations alone, and would ignore them. "
        "Remove them to analyse the time between pulses, or use sweep.",
    ),
    Refusal(
        ATTRACTORS,
        ("process noise",),
        "process_noise: a noisy run has a maximum every few steps, and never settles. "
        "Remove that section to study the attractors, or use sweep.",
    ),
    Refusal(
        BASINS, ("space",), "basins are of models without space. Use sweep, and its final state."
    ),
    Refusal(
        PORTRAITS, ("space",), "a portrait is of a model without space. Draw the fields with solve."
    ),
    Refusal(
        PROPOSALS,
        ("space",),
        "starts cannot be proposed for a model in space. Give fit its starts.",
    ),
    Refusal(
        FILTER,
        (
            *_WITH_INSTANT_PART,
            *("a variable order", "a fractal dimension", "tempering", "several orders"),
            *("an average over the past", "delays", "space", "pulses"),
            *(MANY_STATES, LOW_ORDER, SWITCHES),
        ),
        "process_noise: it cannot be estimated in a model with {}. Fit without it, or simplify "
        "the model.",
    ),
)


def features_of(definition: Definition) -> list[str]:
    return [name for name, feature in FEATURES.items() if feature.is_in(definition)]


def refusal_of(use: str) -> Refusal:
    return next(refusal for refusal in REFUSALS if refusal.subject == use)


def check_combination(definition: Definition, *uses: str) -> None:
    """Refuse a model whose features do not combine with each other, or with these uses."""
    present = {*features_of(definition), *uses}
    for subject, others, message in REFUSALS:
        if subject in present and (found := [other for other in others if other in present]):
            raise InputError(message.format(found[0]))
    if definition.fractal and definition.start < 0:
        raise InputError("time.start: a fractal dimension needs times from 0 on. Shift the time.")


def choose_methods(
    definition: Definition, name: str | None, controlled: bool
) -> tuple[Method, ...]:
    """The method asked for or the default, or an error that names the unsupported combination.

    Under a tolerance, the default may be followed by a second one for stiff members.
    """
    check_combination(definition, *[TOLERANCE] * controlled)
    name = name or definition.method
    names = (name,) if name else _default_methods(definition, controlled)
    return tuple(_checked_method(definition, name) for name in names)


def _checked_method(definition: Definition, name: str) -> Method:
    with located("time.method"):
        name = choice("method", name, METHODS)
        for feature in features_of(definition):
            if name not in FEATURES[feature].methods:
                usable = " or ".join(_usable_methods(definition))
                raise InputError(f"{name} does not support {feature}. Use {usable}.")
    return ADAMS_6_IN_SPACE if name == "adams6" and definition.space else METHODS[name]


def _usable_methods(definition: Definition) -> list[str]:
    features = [FEATURES[name] for name in features_of(definition)]
    return [name for name in METHODS if all(name in feature.methods for feature in features)]


def _default_methods(definition: Definition, controlled: bool) -> tuple[str, ...]:
    """Explicit where a small step makes the weight on f small, and implicit where it cannot.

    A variable order may reach 0, and Caputo-Fabrizio and Atangana-Baleanu have an instant part.
    """
    if definition.variable_order and definition.form == "derivative":
        return ("bdf5",) if controlled else ("l1-2",)
    is_implicit = definition.variable_order or definition.kind not in ("ordinary", "caputo")
    if not controlled and is_implicit:
        return ("trapezoid",)
    if not controlled:
        return ("rk4",) if "rk4" in _usable_methods(definition) else ("adams",)
    if is_implicit:
        return ("stiff4",) if definition.space else ("moulton6", "stiff4")
    return ("adams6", "stiff4")
