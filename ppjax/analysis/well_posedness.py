"""`well_posedness`: the figures of the usual fixed-point proofs, estimated for one model.

The solution is a fixed point of y = y0 + K f(y), with K the operator's integral. In the largest
norm over states and times, K has a norm Phi and f a Lipschitz constant L. If L Phi < 1 the map is
a contraction, and an error of size e in the rates moves the solution by at most C e, where the
Ulam-Hyers constant C is Phi / (1 - L Phi).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import betaincc, gammaln

from ppjax.analysis import wording
from ppjax.analysis.field.dependence import delay_depends_on_states, order_varies
from ppjax.analysis.field.size import check_size
from ppjax.analysis.field.system import Derivatives, System, chosen_states
from ppjax.analysis.field.transforms import DerivativeFactor, derivative_of
from ppjax.analysis.spectra.linear import LinearEquation
from ppjax.analysis.stability import MAX_SAMPLES
from ppjax.errors import InputError, located
from ppjax.model.arguments import whole_number
from ppjax.model.model import Model
from ppjax.model.vocabulary import finite_number

Limits = dict[str, tuple[float, float]]
# The states, the past values, the time and the position.
Points = Float[np.ndarray, "member coordinate"]
Times = Float[np.ndarray, " time"]

_TIMES = 8193
_CLIMBS, _CLIMBERS = 24, 128
_HALVINGS = 44
_NODES = 13
_INFINITE = 1e20

_ESTIMATES = (
    "These are estimates. The Lipschitz constant is the largest slope that sampling found, so the "
    "true one may be larger, and it holds only while the solution stays in the box."
)
_FAILS = (
    "The contraction condition fails, so it proves neither uniqueness nor Ulam-Hyers stability "
    "over this run. It is only sufficient: its failure does not make the model ill-posed."
)
_NOT_LIPSCHITZ = (
    "The rates jump, are undefined or have an unbounded slope in this box, so they have no "
    "Lipschitz constant there. Choose a box that avoids the place."
)
_UNBOUNDED = "The operator's integral is unbounded at t = 0 with this fractal dimension."
_INTEGRAL_FORM = (
    "For a variable order these figures belong to the integral form, which is not the same "
    "equation as the derivative form that this model solves."
)


@dataclass(frozen=True)
class WellPosedness:
    """Estimates, in the largest norm over the states and the times from `start` to `end`."""

    box: Limits
    start: float
    end: float
    lipschitz: float
    # Phi, the norm of the operator's integral.
    factor: float
    contraction: float
    holds: bool
    # None where the condition fails.
    ulam_hyers: float | None
    # The latest end, up to `end`, for which it holds with this Lipschitz constant.
    holds_until: float | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return plain lists and numbers."""
        return wording.plain(self)


def well_posedness(
    model: Model,
    box: Mapping[str, tuple[float, float]] | None = None,
    *,
    end: float | None = None,
    samples: int = 4096,
) -> WellPosedness:
    """Estimate the Lipschitz constant, the contraction condition and the Ulam-Hyers constant.

    Args:
        model: the model to analyse.
        box: the least and greatest value by state. Default: 0 to twice the initial value.
        end: the end of the run. Default: the model's.
        samples: how many points of the box are tried before climbing from the steepest.

    Returns:
        Estimates of the `lipschitz` constant L, the operator's `factor` Phi and their product,
        `contraction`. Where that is below 1, `holds` is true and `ulam_hyers` is the constant.
        Otherwise `holds_until` is the latest end for which it would hold.

    Raises:
        InputError: if the box names an unknown state or has its ends reversed, if there is no end
            after the start, or if `samples` is not a whole number from 1 to a million. Also for
            a delay that depends on states, terms above order 1, or over 200 states.

    Example:
        >>> import ppjax as pp
        >>> model = pp.Model({"n": "n * (1 - n)"}, {"n": 0.5}, end=0.5)
        >>> estimates = pp.well_posedness(model, {"n": (0, 1)})
        >>> estimates.holds, round(estimates.contraction, 6)
        (True, 0.5)
    """
    whole_number("samples", samples, 1, MAX_SAMPLES)
    definition = System(model).definition
    start, end = definition.start, definition.end if end is None else end
    with located("time.end"):
        if end is None or (end := finite_number(end)) <= start:
            raise InputError(f"give an end after the start, {start:g}.")
    system = System(model.with_settings(end=end))
    _check(system)
    limits = _box(system, box or {})
    lipschitz = _lipschitz(system, limits, samples)
    times = np.linspace(start, end, _TIMES)
    factors, jump = _factors(system, times)
    factor = float(factors.max())
    contraction = lipschitz * factor if lipschitz else 0.0
    holds = bool(contraction < 1)
    conditions = {
        _ESTIMATES: True,
        _NOT_LIPSCHITZ: np.isinf(lipschitz),
        _UNBOUNDED: np.isinf(factor),
        _FAILS: not holds,
        _INTEGRAL_FORM: system.definition.form == "derivative" and order_varies(system),
    }
    return WellPosedness(
        box=limits,
        start=start,
        end=end,
        lipschitz=lipschitz,
        factor=factor,
        contraction=contraction,
        holds=holds,
        ulam_hyers=(factor + jump) / (1 - contraction) if holds else None,
        holds_until=end if holds else _last_time(system, times, lipschitz),
        notes=tuple(note for note, applies in conditions.items() if applies),
    )


def _check(system: System) -> None:
    check_size(system.model, "well-posedness")
    if delay_depends_on_states(system):
        raise InputError(
            "well-posedness: where a delay depends on the states, the rates have no Lipschitz "
            "constant in the largest norm, so this proof does not apply. Make the delay constant."
        )
    derivative = derivative_of(system, system.corners)
    if not derivative.is_power[0] and derivative.power.max() > 1:
        raise InputError(
            "well-posedness: with operator.terms above order 1 the operator's kernel may change "
            "sign, and its factor is not computed. Use orders up to 1, or a single order."
        )


def _box(system: System, given: Mapping[str, tuple[float, float]]) -> Limits:
    box = {state: (0.0, 2 * size) for state, size in system.named(system.typical).items()}
    if not isinstance(given, Mapping):
        raise InputError('box: give ranges by state, such as {"prey": (0, 10)}.')
    for state, ends in given.items():
        with located("box"):
            names = chosen_states(system.model, [state])
        with located(f"box.{state}"):
            if np.shape(ends) != (2,) or finite_number(ends[0]) > finite_number(ends[1]):
                raise InputError("give a low and a high end, in that order.")
            box |= dict.fromkeys(names, (finite_number(ends[0]), finite_number(ends[1])))
    return box


@np.errstate(all="ignore")
def _lipschitz(system: System, box: Limits, samples: int) -> float:
    """The largest absolute row sum of the Jacobian, past values included."""
    states = list(box.values())
    known = system.size + len(system.delayed)
    ends = [*states, *(states[k] for k in system.delayed), system.span]
    low, high = np.array([*ends, *((0, length) for length in system.lengths)]).T

    def evaluate(unit: Points) -> Derivatives:
        x = low + (high - low) * unit
        y, past, t, position = np.split(x, [system.size, known, known + 1], axis=1)
        return system.evaluate(y, np.empty((len(x), 0)), past=past, t=t[:, 0], position=position)

    def steepness(unit: Points) -> Float[np.ndarray, " member"]:
        parts = np.array_split(unit, 1 + len(unit) * known**2 // 1_000_000)
        sums = np.concatenate([np.abs(evaluate(part).jacobian).sum(axis=2) for part in parts])
        return np.nan_to_num(sums, nan=np.inf, posinf=np.inf).max(axis=1)

    # Slopes tend to peak on faces and corners, and near low densities.
    random = np.random.default_rng(0)
    unit = random.uniform(-0.25, 1.25, (samples, len(low))).clip(0, 1)
    unit[::4] **= 8
    slopes = steepness(unit)
    best, largest = unit[slopes.argmax()], slopes.max()
    for reach in np.geomspace(0.3, 1e-6, _CLIMBS):
        moves = random.standard_normal((_CLIMBERS, len(low)))
        trials = (best + reach * moves * (random.random(moves.shape) < 0.5)).clip(0, 1)
        if (slopes := steepness(trials)).max() > largest:
            best, largest = trials[slopes.argmax()], slopes.max()

    # No derivative shows a jump, so halve chords towards their larger change.
    a, b = random.random((2, _CLIMBERS, len(low)))
    b[:, known:] = a[:, known:]
    at_a, at_b = evaluate(a).rates, evaluate(b).rates
    size = np.abs([at_a, at_b]).max()
    for _ in range(_HALVINGS):
        middle = (a + b) / 2
        at_middle = evaluate(middle).rates
        left, right = (np.abs(end - at_middle).max(axis=1, keepdims=True) for end in (at_a, at_b))
        first = left > right
        a, at_a = np.where(first, a, middle), np.where(first, at_a, at_middle)
        b, at_b = np.where(first, middle, b), np.where(first, at_middle, at_b)
    smooth = np.abs(at_b - at_a).max() <= 1e-9 * (size + largest * np.abs(high - low)[:known].max())
    return float(largest) if smooth and largest < _INFINITE else np.inf


@np.errstate(all="ignore")
def _factors(system: System, times: Times) -> tuple[Times, float]:
    """K applied to 1 at each time, and the instant part at the start, which an error also meets.

    With the factor w = k t^(k-1) of a fractal dimension it is c w(t) + g I^b w(t).
    """
    values = np.empty((len(times), 0))
    linear = LinearEquation.of(system, np.empty((len(times), system.size, 0)), None, values)
    instant, gain, power = linear.coefficients
    if system.definition.variable_order:
        power = system.quantities(system.definition.orders, values, t=times).clip(0, 1)
    start, t, k = system.span[0], times[:, None], linear.fractal[0]
    if not linear.derivative.is_power.all():
        weight, integral = np.ones_like(t), _step_response(linear.derivative, times - start)
    elif k == 1:
        weight, integral = np.ones_like(t), (t - start) ** power * np.exp(-gammaln(power + 1))
    else:
        weight = k * t ** (k - 1)
        integral = np.exp(gammaln(k + 1) - gammaln(power + k)) * t ** (power + k - 1)
        integral *= betaincc(k, power, start / t) if start else 1
    at_once = np.where(instant > 0, instant * weight, 0)
    return (at_once + gain * integral).max(axis=1), float(at_once[0].max())


def _step_response(derivative: DerivativeFactor, ages: Times) -> Float[np.ndarray, "time #state"]:
    """The inverse Laplace transform of 1 / (s D(s)), where the derivative multiplies by D(s).

    By the midpoint rule on a contour of Talbot's kind around the negative axis, to about 1e-12.
    """
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    turn = 0.64 * angles
    contour = 2 * _NODES * (0.5 * angles / np.tan(turn) - 0.61 + 0.265j * angles)
    slopes = 2 * _NODES * (0.5 / np.tan(turn) - 0.5 * turn / np.sin(turn) ** 2 + 0.265j)
    weights = np.exp(contour) * slopes / (contour * _NODES)
    total = sum((w / derivative(z / ages)).imag for z, w in zip(contour, weights, strict=True))
    return np.where(ages[:, None] > 0, total, 0.0)


@np.errstate(all="ignore")
def _last_time(system: System, times: Times, lipschitz: float) -> float | None:
    for _ in range(4):
        first = np.argmax(~(lipschitz * _factors(system, times)[0] < 1))
        if first == 0:
            return None
        times = np.linspace(times[first - 1], times[first], _TIMES)
    return float(times[0]) if times[0] > system.span[0] else None
