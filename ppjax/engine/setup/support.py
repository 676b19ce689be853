"""What combines with what, and which method a model gets when it names none."""

from ppjax.engine.schemes.methods import ADAMS_6_IN_SPACE, METHODS, Method
from ppjax.errors import InputError, located
from ppjax.model.definition import Definition
from ppjax.model.parts import choice

_INTEGRAL = ("adams", "pece", "trapezoid", "adams6", "moulton6", "stiff4")
_DERIVATIVE = ("l1-2", "l1", "bdf5")
_ALL_BUT_RK4 = (*_INTEGRAL, *_DERIVATIVE, "adams-bashforth")

# The methods that each feature of a model allows.
ALLOWED: dict[str, tuple[str, ...]] = {
    "the ordinary derivative": (*_ALL_BUT_RK4, "rk4"),
    "the caputo operator": (*_INTEGRAL, *_DERIVATIVE),
    "the caputo-fabrizio operator": (*_INTEGRAL, "adams-bashforth"),
    "the atangana-baleanu operator": _INTEGRAL,
    "a variable order in derivative form": _DERIVATIVE,
    "a variable order in integral form": _INTEGRAL,
    "tempering": _INTEGRAL,
    "several orders": _INTEGRAL,
    "a fractal dimension": _ALL_BUT_RK4,
    "delays": (*_ALL_BUT_RK4, "rk4"),
    "delays that vary": (*_ALL_BUT_RK4, "rk4"),
    "an average over the past": _ALL_BUT_RK4,
    "vectors and matrices": (*_ALL_BUT_RK4, "rk4"),
    "space": ("adams", "trapezoid", "adams6", "stiff4", *_DERIVATIVE),
    "process noise": ("adams", "pece", "trapezoid"),
}


def choose_methods(
    definition: Definition, name: str | None, controlled: bool
) -> tuple[Method, ...]:
    """The method asked for or the default, or an error that names the unsupported combination.

    Under a tolerance, the default may be followed by a second one for stiff members.
    """
    check_combination(definition)
    name = name or definition.method
    names = (
        (name,) if name else _of_high_order(definition) if controlled else (_default(definition),)
    )
    return tuple(_supported(definition, name) for name in names)


def _supported(definition: Definition, name: str) -> Method:
    with located("time.method"):
        name, features = choice("method", name, METHODS), _features(definition)
        for feature in features:
            if name not in ALLOWED[feature]:
                usable = [m for m in METHODS if all(m in ALLOWED[f] for f in features)]
                raise InputError(f"{name} does not support {feature}. Use {' or '.join(usable)}.")
    return ADAMS_6_IN_SPACE if name == "adams6" and definition.space else METHODS[name]


def _of_high_order(definition: Definition) -> tuple[str, ...]:
    """Explicit and implicit for the reasons of `_default`."""
    if definition.variable_order and definition.form == "derivative":
        return ("bdf5",)
    if definition.variable_order or definition.kind not in ("ordinary", "caputo"):
        return ("stiff4",) if definition.space else ("moulton6", "stiff4")
    return ("adams6", "stiff4")


def _default(definition: Definition) -> str:
    """Explicit where a small step makes the weight on f small, and implicit where it cannot.

    A variable order may reach 0, and Caputo-Fabrizio and Atangana-Baleanu have an instant part.
    """
    if definition.variable_order and definition.form == "derivative":
        return "l1-2"
    if definition.variable_order or definition.kind not in ("ordinary", "caputo"):
        return "trapezoid"
    return "rk4" if all("rk4" in ALLOWED[feature] for feature in _features(definition)) else "adams"


def _features(definition: Definition) -> list[str]:
    kind = definition.kind
    present = {
        "the ordinary derivative" if kind == "ordinary" else f"the {kind} operator": True,
        f"a variable order in {definition.form} form": definition.variable_order,
        "a fractal dimension": definition.fractal,
        "tempering": definition.tempering,
        "several orders": definition.operator_terms,
        "delays": definition.whole_delays,
        "delays that vary": any(delay.varies for delay in definition.whole_delays),
        "an average over the past": any(delay.gamma_shape for delay in definition.whole_delays),
        "vectors and matrices": definition.shapes,
        "space": definition.space,
        "process noise": definition.noise,
    }
    return [feature for feature, value in present.items() if value]


def check_combination(definition: Definition) -> None:
    kind, fractal = definition.kind, definition.fractal
    if definition.variable_order and kind != "caputo":
        raise InputError(
            f"operator.order: a variable order is not supported with {kind}. "
            'Use a constant order, or kind = "caputo".'
        )
    if definition.variable_order and fractal:
        raise InputError(
            "operator.fractal: a fractal dimension is not supported with a variable order. "
            "Remove one of them."
        )
    if definition.space and (fractal or kind not in ("ordinary", "caputo")):
        what = "a fractal dimension" if fractal else kind
        raise InputError(f"space: not supported with {what}. Use the ordinary or caputo operator.")
    if definition.has_other_kernel:
        key = "terms" if definition.operator_terms else "tempering"
        unmet = {
            "a variable order": definition.variable_order,
            "a fractal dimension": fractal,
            "process noise": definition.noisy,
        }
        for what in (what for what, present in unmet.items() if present):
            raise InputError(f"operator.{key}: not supported with {what}. Remove one of them.")
    if definition.noise:
        others = {
            "space": definition.space,
            "a variable order": definition.variable_order,
            "a fractal dimension": fractal,
            f"{kind}, which would pass white noise straight on to the state": kind
            not in ("ordinary", "caputo"),
        }
        for what in (what for what, present in others.items() if present):
            raise InputError(f"process_noise: not supported with {what}. Remove one of them.")
    if fractal and definition.start < 0:
        raise InputError("time.start: a fractal dimension needs times from 0 on. Shift the time.")
