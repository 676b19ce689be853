"""What the analyses say about their results, and those results as plain data."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ppjax.analysis.field.dependence import delay_depends_on_states
from ppjax.analysis.field.system import System
from ppjax.analysis.spectra.linear import LinearEquation
from ppjax.errors import listed

# By an equilibrium's `stable`.
VERDICTS = {True: "stable", False: "unstable", None: "no verdict"}
_MOST_COLUMNS = 16

SEARCH = "These equilibria were found by a search, which is no proof that there are no others."
BRANCH_SEARCH = "These branches were found by a search, which is no proof that there are no others."
CONTINUA_SKIPPED = (
    "Equilibria that lie in a continuum are not followed. If a total is conserved, use it to "
    "remove one state."
)
NO_EQUILIBRIUM = "No isolated equilibrium with these species was found anywhere on the map."
SEVERAL_EQUILIBRIA = (
    "Some cells have several equilibria with these species, and count as stable if one of them is."
)
FACES_SAMPLED = (
    "With this many states the combinations of absent species are sampled, not all visited, so "
    "equilibria are likely to be missing. Those that could be stable are also sought by community "
    "assembly."
)
FRACTAL = (
    "With a fractal dimension other than 1 the equation depends on time, and no rule of stability "
    "applies, so there is no verdict. Set the dimension to 1 to get one."
)
FRACTAL_CLOCK = (
    "At order 1 a fractal dimension k only changes the clock to t^k, so the ordinary rule holds, "
    "and the roots are rates per unit of t^k."
)
ASSEMBLY_ALONE = (
    "With this many states equilibria are sought by community assembly alone, which leads to those "
    "that no species can invade. Most others are missing."
)
_FROZEN_DELAY = (
    "A delay that depends on the states is held at its value at each equilibrium. Small "
    "disturbances do not feel its change."
)
NO_LAG = "A delay is negative or infinite here, or jumps, so there is no verdict."
CONTINUUM = "It is one sample of a continuum of equilibria, none of which attracts all neighbours."
_PARTIAL = (
    "The Jacobian does not exist here: the derivatives depend on the direction of approach, or "
    "are infinite. Any eigenvalues shown are those of the partial derivatives along the axes"
)
NO_JACOBIAN = f"{_PARTIAL}, and give no verdict."
ESCAPES = f"{_PARTIAL}. It is unstable within an invariant face, where the field is smooth."
BOUNDARY_NOT_MET = (
    "This uniform state does not vanish on the boundary, so it is no steady state of the model in "
    "space, and there is no verdict."
)
MARGINAL = (
    "A root lies on the edge of stability, to within rounding, so the linearisation gives no "
    "verdict."
)
NOT_RESOLVED = (
    "The roots could not be counted: one lies on the edge of stability, or the delay spans too "
    "many oscillations. There is no verdict."
)
UNBOUNDED_ROOTS = (
    "No bound holds the characteristic roots, as when a delayed term is strong under an operator "
    "with an instant part. They cannot be counted, and those shown need not be the rightmost."
)
GRID_DISAGREES = (
    "The verdict is that of the continuous domain. The model's cells are too coarse to share it, "
    "so a solve will show the opposite. Use more cells."
)
BEYOND_THE_POLE = (
    "An eigenvalue lies beyond normalization / (1 - order), where this operator turns growth into "
    "decay. The verdict is true of the equation, but is an artefact of the operator."
)
ROOTS_UNCONFIRMED = (
    "The verdict comes from a count of the roots, but those shown could not be confirmed as the "
    "rightmost."
)

_RULES = {
    "ordinary": "every eigenvalue has a negative real part",
    "caputo": "every eigenvalue L has |arg L| > order * pi / 2",
    "caputo-fabrizio": (
        "every eigenvalue L gives order * L / (M - (1 - order) * L) a negative real part"
    ),
    "atangana-baleanu": "every eigenvalue L has |arg(L / (B - (1 - order) * L))| > order * pi / 2",
}


def rule(linear: LinearEquation) -> str:
    """The condition for stability, as a phrase."""
    if linear.by_eigenvalues[0]:
        condition = _RULES[linear.kind]
    else:
        condition = "the characteristic equation has no root with a real part of 0 or more"
    return f"{linear.kind}: stable if {condition}" + (
        ", in every mode that the domain allows" if linear.space else ""
    )


def on_the_rule(system: System, refusal: str | None) -> list[str]:
    """Why no rule applies, or what was assumed to apply one."""
    return [refusal] if refusal else [_FROZEN_DELAY] * delay_depends_on_states(system)


def frozen_range(orders: tuple[float, float], span: tuple[float, float]) -> str:
    return (
        f"From t = {span[0]:g} to {span[1]:g} the order runs from {orders[0]:.4g} to "
        f"{orders[1]:.4g}. The frozen-order result holds each of these orders constant, and is "
        "only that: it does not decide the stability of the variable-order equation."
    )


def undecided(present: list[str], name: str, low: float, high: float) -> str:
    return (
        f"The equilibrium with {listed(present) or 'no species'} has no verdict for {name} "
        f"from {low:.6g} to {high:.6g}. Its stability at one of those values says why."
    )


def vague_change(name: str, low: float, high: float) -> str:
    return f"Stability changes for {name} between {low:.8g} and {high:.8g}, at no single point."


def branch_lost(name: str, first: float, last: float) -> str:
    return (
        f"A branch could be followed only from {name} = {first:.8g} to {last:.8g}. The equations "
        "may jump or be undefined beyond."
    )


def branches_left_out(followed: int, stable_too: bool) -> str:
    if stable_too:
        return (
            f"Only {followed} branches were followed, and stable ones were left out, so points "
            "may be missing. Narrow the range."
        )
    return (
        f"Only {followed} branches were followed: every one that was seen to be stable, then the "
        "least unstable. The others were left out, so a short stretch of stability on one of them "
        "may be missing. Narrow the range to look closer."
    )


def state_columns(state: dict[str, float]) -> dict[str, float]:
    """What a row of a table shows of a state: its densities or, of too many, a summary."""
    if len(state) <= _MOST_COLUMNS:
        return state
    return {"species": sum(y > 0 for y in state.values()), "total density": sum(state.values())}


def tally(verdicts: Iterable[bool | None]) -> str:
    """How many there are of each verdict, such as "2 stable, 30 unstable"."""
    return ", ".join(f"{count:,} {VERDICTS[stable]}" for stable, count in Counter(verdicts).items())


def count_stops(limit: int) -> str:
    return f"The count of stable equilibria stops at {limit}, and some cells may have more."


def plain(value: Any) -> Any:
    """Dicts, lists and Python numbers. A complex number becomes [re, im]."""
    if dataclasses.is_dataclass(value):
        value = {name: entry for name, entry in vars(value).items() if not name.startswith("_")}
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list):
        return [plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        pairs = np.stack([value.real, value.imag], -1) if np.iscomplexobj(value) else value
        return pairs.tolist()
    return value
