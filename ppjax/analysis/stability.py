"""`stability`: the non-negative equilibria of a model, each judged by its operator's own rule."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ppjax.analysis import wording
from ppjax.analysis.equilibria.search import MOST_STATES_WITH_ALL_FACES, find_equilibria
from ppjax.analysis.field.dependence import (
    beyond_rules,
    order_history,
    order_varies,
    why_no_verdict,
)
from ppjax.analysis.field.size import (
    MOST_STATES,
    MOST_STATES_AT_FULL_EFFORT,
    MOST_STATES_BY_EIGENVALUES,
    check_size,
    scaled_effort,
)
from ppjax.analysis.field.system import States, System, undelayed
from ppjax.analysis.spectra.dispersion import Dispersion, dispersion, each_mode, grid_disagrees
from ppjax.analysis.spectra.linear import LinearEquation
from ppjax.analysis.spectra.linearisation import (
    Linearisation,
    linearise,
    meets_boundary,
    partial_derivatives,
)
from ppjax.analysis.spectra.roots import characteristic_roots, is_rightmost, rightmost_first
from ppjax.analysis.spectra.rules import (
    STABLE,
    UNDECIDED,
    UNSTABLE,
    classify,
    critical_order,
    has_lags,
    has_rule,
)
from ppjax.analysis.spectra.winding import root_radius
from ppjax.errors import InputError, located
from ppjax.model.arguments import whole_number
from ppjax.model.model import Model
from ppjax.model.vocabulary import finite_number

MAX_SAMPLES = 1_000_000
_STARTS = 2048
_FROZEN_TIMES = 33
# At order 0 the equation is algebraic, and has no stability to speak of.
_LOWEST_FROZEN_ORDER = 0.05


@dataclass(frozen=True)
class Equilibrium:
    """`stable` means locally and asymptotically. It is None where there is no verdict."""

    state: dict[str, float]
    # Of the Jacobian; in a model with delays, the rightmost characteristic roots.
    eigenvalues: Complex[np.ndarray, " root"]
    stable: bool | None
    # Stable exactly for Caputo orders below it. None under any other rule.
    critical_order: float | None
    # With past values taken as present ones.
    jacobian: Float[np.ndarray, "state state"]
    # The exponents s of uniform disturbances e^(st), rightmost first.
    roots: Complex[np.ndarray, " root"]
    differentiable: bool
    isolated: bool
    # For a variable order: "stable", "unstable" or "mixed" over the orders held constant.
    frozen: str | None
    dispersion: Dispersion | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Stability:
    """What `stability` returns.

    Attributes:
        equilibria: those with the fewest species first.
        rule: the condition for stability that was applied, or "none".
        order_range: the least and the greatest value of a variable order over the model's run.
        notes: the limits of this result, in sentences.
    """

    equilibria: tuple[Equilibrium, ...]
    rule: str
    order_range: tuple[float, float] | None
    notes: tuple[str, ...]
    # (c, g, b) of the rule s^b = g L / (1 - c L), where the eigenvalues L decide.
    _region: tuple[float, float, float] | None = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return plain lists and numbers, a complex number being [re, im]."""
        return wording.plain(self)


def stable_first(result: Stability) -> list[Equilibrium]:
    """The order of tables and figures: stable, no verdict, unstable; most species first in each."""

    def rank(equilibrium: Equilibrium) -> tuple[int, bool, int]:
        absent = list(equilibrium.state.values()).count(0)
        return (True, None, False).index(equilibrium.stable), equilibrium.frozen != "stable", absent

    return sorted(result.equilibria, key=rank)


def stability(model: Model, *, at: float | None = None, starts: int | None = None) -> Stability:
    """Find the non-negative equilibria, and judge each. A search is no proof that none is missed.

    Args:
        model: the model to analyse.
        at: the time at which to hold rates that depend on time. Default: the start.
        starts: how many starting points the search spreads over the faces and the scales.
            Default: 2,048 for up to 20 states, and fewer for more.

    Returns:
        The `equilibria`, those with the fewest species first. Each has its `state`, `eigenvalues`
        and `critical_order`, and `stable`: True, False, or None where its `notes` or those of the
        result say why there is no verdict.

    Raises:
        InputError: if a value of the model is out of range or traced by JAX, if `starts` is not a
            whole number from 1 to a million, if an input was not measured at the time `at`, or if
            there are over 1,000 states, or over 200 where eigenvalues do not decide.

    Example:
        >>> import ppjax as pp
        >>> model = pp.Model({"n": "n * (1 - n / 5)"}, {"n": 1})
        >>> [(round(e.state["n"], 6), e.stable) for e in pp.stability(model).equilibria]
        [(0.0, False), (5.0, True)]
    """
    with located("at"):
        at = None if at is None else finite_number(at)
    system = System(model, at=at)
    starts = scaled_effort(_STARTS, system.size) if starts is None else starts
    whole_number("starts", starts, 1, MAX_SAMPLES)
    _check_measured(system)
    check_size(model, "stability", MOST_STATES_BY_EIGENVALUES)
    bare = np.ones((1, system.size, system.size + len(system.delayed)))
    generic = LinearEquation.of(system, bare, None, system.corners)
    if generic.space or not generic.by_eigenvalues[0]:
        check_size(model, "stability with delays, space, tempering or several orders")
    found = find_equilibria(system, system.corners, starts)
    linearised = linearise(system, found.y, system.corners[found.owner], cautious=True)
    refusal = why_no_verdict(system)
    orders = order_history(system)[0] if order_varies(system) else None
    ruled_out = refusal is not None and beyond_rules(system) is not None
    equilibria = tuple(
        _describe(
            system, found.y[row], linearised, row, bool(found.isolated[row]), orders, ruled_out
        )
        for row in _representatives(system, found.y, found.isolated, linearised.verdict)
    )

    notes = [wording.SEARCH, *wording.on_the_rule(system, refusal)]
    if system.size > MOST_STATES_WITH_ALL_FACES:
        notes.append(wording.ASSEMBLY_ALONE if system.size > MOST_STATES else wording.FACES_SAMPLED)
    order_range = None if orders is None else (float(orders.min()), float(orders.max()))
    if order_range is not None:
        notes.append(wording.frozen_range(order_range, system.span))
    elif generic.fractal[0] != 1:
        notes.append(wording.FRACTAL_CLOCK if has_rule(generic)[0] else wording.FRACTAL)
    applies = refusal is None and has_rule(generic)[0]
    instant, gain, power = (float(x[0, 0]) for x in generic.coefficients)
    by_eigenvalues = applies and generic.by_eigenvalues[0] and not system.delayed
    return Stability(
        equilibria=equilibria,
        rule=wording.rule(generic) if applies else "none",
        order_range=order_range,
        notes=tuple(notes),
        _region=(instant, gain, power) if by_eigenvalues else None,
    )


def _check_measured(system: System) -> None:
    for name, series in system.definition.inputs:
        if not series.times[0] <= system.time <= series.times[-1]:
            raise InputError(
                f"the input {name} is measured from {series.times[0]:g} to {series.times[-1]:g}, "
                f"not at {system.time:g}. Choose a time in that span."
            )


def _representatives(
    system: System, y: States, isolated: np.ndarray, verdict: np.ndarray
) -> list[int]:
    """Every isolated root; of a continuum, the nearest to the start per face and verdict."""
    distance = np.abs(np.log(np.where(y > 0, y / system.typical, 1))).sum(axis=1)
    samples: dict[tuple[bytes, int], int] = {}
    for row in np.argsort(distance):
        if not isolated[row]:
            samples.setdefault(((y[row] > 0).tobytes(), verdict[row]), row)
    return sorted([*np.flatnonzero(isolated), *samples.values()])


def _describe(
    system: System,
    y: Float[np.ndarray, " state"],
    linearised: Linearisation,
    row: int,
    isolated: bool,
    orders: Float[np.ndarray, "time order"] | None,
    ruled_out: bool,
) -> Equilibrium:
    linear, smooth = linearised.linear[[row]], bool(linearised.differentiable[row])
    admitted = meets_boundary(linear, y[None])[0]
    applies = orders is None and not ruled_out and admitted and has_rule(linear)[0]
    verdict = linearised.verdict[row] if applies else UNDECIDED
    notes = [] if isolated else [wording.CONTINUUM]
    if not smooth:
        notes.append(wording.ESCAPES if verdict == UNSTABLE else wording.NO_JACOBIAN)
        partial = partial_derivatives(system, y, system.corners)
        linear = dataclasses.replace(linear, jacobian=partial)
    if not ruled_out and not has_lags(linear)[0]:
        notes.append(wording.NO_LAG)
    if not admitted:
        notes.append(wording.BOUNDARY_NOT_MET)
    jacobian = undelayed(linear.jacobian, system.delayed)[0]
    defined = np.isfinite(jacobian).all()
    nothing = np.empty(0, complex)
    eigenvalues = rightmost_first(np.linalg.eigvals(jacobian)) if defined else nothing
    roots = characteristic_roots(linear) if defined and applies else nothing
    if smooth and applies:
        notes += _cautions(linear, verdict, eigenvalues, roots)

    usable = smooth and admitted and not ruled_out and has_lags(linear)[0]
    critical = None
    shared = linear.by_eigenvalues[0] and (orders is None or not np.ptp(orders, axis=1).any())
    if usable and shared and linear.kind == "caputo" and linear.fractal[0] == 1:
        matrices = each_mode(linear).total if linear.space else linear.total
        critical = critical_order(np.linalg.eigvals(matrices).ravel())
    return Equilibrium(
        state=system.named(y),
        eigenvalues=roots if system.delayed and applies else eigenvalues,
        stable={STABLE: True, UNSTABLE: False}.get(verdict),
        critical_order=critical,
        jacobian=jacobian,
        roots=roots,
        differentiable=smooth,
        isolated=isolated,
        frozen=_frozen(linear, orders) if usable and orders is not None else None,
        dispersion=dispersion(linear) if linear.space and smooth and applies else None,
        notes=tuple(notes),
    )


def _cautions(
    linear: LinearEquation, verdict: int, eigenvalues: np.ndarray, roots: np.ndarray
) -> list[str]:
    counted = not linear.by_eigenvalues[0]
    if counted and not np.isfinite(root_radius(linear, np.zeros(1))[0]):
        return [wording.UNBOUNDED_ROOTS]
    notes = []
    if verdict == UNDECIDED:
        notes.append(wording.NOT_RESOLVED if counted else wording.MARGINAL)
    elif linear.space and grid_disagrees(linear, verdict):
        notes.append(wording.GRID_DISAGREES)
    if verdict == STABLE and linear.coefficients.instant.max() * eigenvalues.real.max() > 1:
        notes.append(wording.BEYOND_THE_POLE)
    worth_a_count = verdict == STABLE or linear.size <= MOST_STATES_AT_FULL_EFFORT
    if counted and verdict != UNDECIDED and not (worth_a_count and is_rightmost(linear, roots)):
        notes.append(wording.ROOTS_UNCONFIRMED)
    return notes


def _frozen(linear: LinearEquation, orders: Float[np.ndarray, "time order"]) -> str | None:
    ranked = np.argsort(orders.sum(axis=1))
    some = ranked[np.linspace(0, len(orders) - 1, _FROZEN_TIMES).astype(int)]
    times = np.concatenate([some, orders.argmin(axis=0), orders.argmax(axis=0)])
    held = orders[times].clip(min(_LOWEST_FROZEN_ORDER, orders.max()), 1)
    many = dataclasses.replace(linear[np.zeros(len(held), int)], orders=held)
    verdicts = frozenset(classify(many).verdict.tolist())
    if len(verdicts) > 1:
        return "mixed"
    return {STABLE: "stable", UNSTABLE: "unstable"}.get(min(verdicts))
