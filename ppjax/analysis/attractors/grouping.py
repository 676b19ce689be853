"""Runs gathered by the attractor that they have reached."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from ppjax.analysis.attractors.motion import SLACK, Members, Motion
from ppjax.analysis.attractors.resting import Point, find_arrivals
from ppjax.engine.backend.batches import take
from ppjax.model.model import Model

EQUILIBRIUM, CYCLE, IRREGULAR = KINDS = ("equilibrium", "cycle", "irregular")
_MOST_NAMED = 4

Places = Int[np.ndarray, " member"]


@dataclass(frozen=True)
class Attractor:
    """What some of the starts of `basins` reach.

    Attributes:
        kind: "equilibrium", "cycle", or "irregular" for chaos and quasi-periodic motion.
        name: the kind, with the densities of an equilibrium or the period of a cycle.
        members: how many starts reach it.
        doubtful: how many of them have status 11 or 12, and so may belong elsewhere.
        state: an equilibrium's densities, and otherwise their mean over time.
        min: each state's least value on it.
        max: each state's greatest value on it.
        period: of a cycle, and otherwise None.
        stable: an equilibrium's verdict, as in `stability`, and otherwise None. An unstable one is
            reached by starts that lack a species, or that lie exactly on a boundary of basins.
    """

    kind: str
    name: str
    members: int
    state: dict[str, float]
    min: dict[str, float]
    max: dict[str, float]
    period: float | None = None
    stable: bool | None = None
    doubtful: int = 0


def group_runs(
    model: Model, runs: Motion, typical: Point, tolerance: float, noise: float
) -> list[tuple[Attractor, Places]]:
    """Each attractor with its runs: by kind, and then by their states, so that order is stable."""
    found: list[tuple[Attractor, Places]] = []

    def named(y: Point) -> dict[str, float]:
        return dict(zip(model.states, y.tolist(), strict=True))

    def add(kind: str, name: str, places: Places, **traits: Any) -> None:
        doubtful = int(runs.doubtful[places].sum())
        found.append((Attractor(kind, name, len(places), doubtful=doubtful, **traits), places))

    def add_point(y: Point, stable: bool | None, places: Places) -> None:
        state = named(y)
        name = _name_of_point(state, stable)
        add(EQUILIBRIUM, name, places, state=state, min=state, max=state, stable=stable)

    def add_orbit(kind: str, places: Places, extent: Motion, period: float | None) -> None:
        name = "irregular motion" if period is None else f"cycle of period {period:.4g}"
        summaries = (extent.mean.mean(axis=0), extent.low.min(axis=0), extent.high.max(axis=0))
        state, low, high = map(named, summaries)
        add(kind, name, places, state=state, min=low, max=high, period=period)

    def same_range(leader: int, others: Places) -> Members:
        gaps = [np.abs(edge[others] - edge[leader]) for edge in (runs.low, runs.high)]
        return (np.maximum(*gaps) <= SLACK * tolerance * runs.scale[leader]).all(axis=1)

    def same_place(leader: int, others: Places) -> Members:
        gaps = np.abs(runs.final[others] - runs.final[leader])
        return (gaps <= tolerance * runs.scale[leader]).all(axis=1)

    def overlapping(leader: int, others: Places) -> Members:
        """A finite run covers only part of a chaotic attractor, so half of its range must do."""
        low, high = runs.low[others], runs.high[others]
        shared = np.minimum(high, runs.high[leader]) - np.maximum(low, runs.low[leader])
        return (shared >= (high - low) / 2 - SLACK * tolerance * runs.scale[leader]).all(axis=1)

    on_cycle = np.isfinite(runs.period)
    rest = np.flatnonzero(~on_cycle & ~runs.irregular)
    if len(rest):
        points, reached, passing = find_arrivals(model, take(runs, rest), typical, tolerance, noise)
        for place in np.unique(reached[reached >= 0]):
            add_point(*points[place], rest[reached == place])
        # These lie on a continuum of equilibria.
        for places in _clusters(rest[(reached < 0) & ~passing & runs.at_rest[rest]], same_place):
            y = runs.final[places[0]]
            add_point(np.where(np.abs(y) < noise * typical, 0.0, y), None, places)
    cycling = np.flatnonzero(on_cycle)
    for places in _clusters(cycling[np.argsort(runs.drift[cycling], kind="stable")], same_range):
        add_orbit(CYCLE, places, take(runs, places[:1]), float(runs.period[places[0]]))
    erratic = np.flatnonzero(runs.irregular)
    widths = ((runs.high - runs.low)[erratic] / typical).sum(axis=1)
    for places in _clusters(erratic[np.argsort(-widths, kind="stable")], overlapping):
        add_orbit(IRREGULAR, places, take(runs, places), None)
    return sorted(found, key=lambda pair: (KINDS.index(pair[0].kind), *pair[0].max.values()))


def _clusters(places: Places, joins: Callable[[int, Places], Members]) -> Iterator[Places]:
    """The first that is left leads a group, and takes all that are like it."""
    while len(places):
        together = joins(places[0], places)
        together[0] = True
        yield places[together]
        places = places[~together]


def _name_of_point(state: dict[str, float], stable: bool | None) -> str:
    present = {name: value for name, value in state.items() if value}
    shown = state if len(state) <= _MOST_NAMED else dict(list(present.items())[:_MOST_NAMED])
    parts = [f"{name} = {value:.4g}" for name, value in shown.items()]
    if more := len(present.keys() - shown.keys()):
        parts.append(f"{more} more species")
    return f"{'unstable ' * (stable is False)}equilibrium ({', '.join(parts) or 'no species'})"
