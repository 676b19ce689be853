"""`portrait`: a few runs, with the equilibria and nullclines that shape them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray

from ppjax.analysis.attractors.request import apply_settings, check_free, outcomes
from ppjax.analysis.field.dependence import no_rest
from ppjax.analysis.field.size import MOST_STATES
from ppjax.analysis.field.system import System, chosen_states
from ppjax.analysis.stability import Equilibrium, stability
from ppjax.engine.setup.planning import make_plan
from ppjax.engine.setup.settings import Settings, takes_settings
from ppjax.engine.setup.support import PORTRAITS
from ppjax.ensemble.design import as_one_member, make_design, member_count
from ppjax.ensemble.sweep import Progress, sweep
from ppjax.errors import InputError, located
from ppjax.files import check_headings
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model, internals

# As many as colours and dashes can tell apart.
MAX_CASES = 28
_MOST_ROWS, _GRID, _MARGIN = 100_000, 160, 0.08


@dataclass(frozen=True)
class Portrait:
    """What `portrait` returns.

    Attributes:
        states: those on the axes.
        runs: along `case`, the varied values, each `status`, and the whole `trajectory`.
        paths: the trajectories of those states after the transient.
        equilibria: for each case, those of `stability`. A model with pulses or forcing has none,
            and none are sought among over 200 states.
        limits: for each of the states, a range that holds the paths and the equilibria near them.
        rates: for a model of two states, each case's rates of change on a grid over the `limits`,
            whose axes are named after the states. Their zero contours are the nullclines.
    """

    states: tuple[str, ...]
    runs: xarray.Dataset
    paths: xarray.DataArray
    equilibria: tuple[tuple[Equilibrium, ...], ...]
    limits: dict[str, tuple[float, float]]
    rates: xarray.DataArray | None

    def to_dict(self) -> dict[str, Any]:
        """Return each case's values, status, range after the transient, and equilibria."""
        cases = []
        for case, equilibria in enumerate(self.equilibria):
            path = self.paths.values[case]
            cases.append(
                {
                    "values": case_values(self.runs, case),
                    "status": int(self.runs["status"][case]),
                    "min": dict(zip(self.states, path.min(axis=0).tolist(), strict=True)),
                    "max": dict(zip(self.states, path.max(axis=0).tolist(), strict=True)),
                    "equilibria": [{"state": e.state, "stable": e.stable} for e in equilibria],
                }
            )
        return {"states": list(self.states), "cases": cases}


@takes_settings
def portrait(
    model: Model,
    vary: Mapping[str, Numbers] | None = None,
    states: Sequence[str] | None = None,
    *,
    seed: int = 0,
    transient: float | None = None,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Portrait:
    """Solve a few cases as one batch, and gather what a phase portrait shows of them.

    Args:
        model: from `load_model` or `Model`, without space.
        vary: lists of values by name. Each combination is a case, and there may be 28.
        states: those on the axes, up to three. Default: the first three.

    The other arguments are those of `sweep`. A run of over 100,000 steps is thinned to that many.

    Returns:
        The `paths` after the transient, the whole `runs`, each case's `equilibria` and, for a
        model of two states, the `rates` whose zero contours are its nullclines.

    Raises:
        InputError: for an unknown or repeated state, too many cases, or a model with space.

    Example:
        >>> import ppjax as pp
        >>> growth = pp.Model({"n": "n * (1 - n / K)"}, {"n": 1.0}, {"K": 2.0}, end=20, step=0.1)
        >>> pp.portrait(growth, {"K": [2, 3]}).paths.isel(t=-1).values.round(3)
        array([[2.],
               [3.]])
    """
    model, timing, others = apply_settings(model, transient, settings, PORTRAITS)
    shown = _checked_states(model, states)
    design = make_design(vary or as_one_member(model))
    if (count := member_count(design)) > MAX_CASES:
        raise InputError(
            f"{count:,} cases pass the {MAX_CASES} that a picture can tell apart. Vary fewer "
            "values, or use orbits, basins or sweep."
        )
    check_free([*design.axes, *shown], ["case", "state"])
    cases = design.members(0, count)
    first = model.with_values(**{name: values[0] for name, values in cases.items()})
    steps = make_plan(first, changing=(), **others).grid.steps
    result = sweep(
        model,
        cases,
        paired=True,
        seed=seed,
        transient=timing.transient,
        every=math.ceil(steps / _MOST_ROWS),
        progress=progress,
        **others,
    )
    runs = outcomes(result, "trajectory").rename(member="case")
    runs = runs if vary else runs.drop_vars(list(cases))
    whole = runs["trajectory"].sel(state=list(shown))
    solved = result["mean"].notnull().all("state").values
    paths = whole.sel(t=slice(timing.after - 1e-9 * timing.transient, None)).copy()
    paths[~solved] = np.nan

    # Cases that differ only in their start share their equilibria.
    parameters = [name for name in cases if name not in internals(model).definition.places]
    keys = [tuple((name, cases[name][case]) for name in parameters) for case in range(count)]
    systems = {key: _autonomous(model.with_values(**dict(key))) for key in dict.fromkeys(keys)}
    found = {key: stability(s.model).equilibria if s else () for key, s in systems.items()}
    points = [[e.state[name] for name in shown] for each in found.values() for e in each]
    limits = _limits(paths.values[solved], whole.values[solved], np.array(points), shown)
    rates = None
    if len(model.states) == len(shown) == 2 and all(systems.values()):
        grids = {key: _rates(system, limits) for key, system in systems.items() if system}
        rates = xarray.concat([grids[key] for key in keys], "case")
    return Portrait(shown, runs, paths, tuple(found[key] for key in keys), limits, rates)


def case_values(runs: xarray.Dataset, case: int) -> dict[str, float]:
    return {str(name): float(values[case]) for name, values in runs["status"].coords.items()}


def portrait_headings(varied: Sequence[str], states: Sequence[str]) -> list[str]:
    headings = [*(f"{name}_start" if name in states else name for name in varied), "t", *states]
    check_headings([*headings, "status"])
    return [*headings, "status"]


def portrait_table(found: Portrait) -> dict[str, np.ndarray]:
    """A row for each case and time after the transient."""
    status, (cases, times, _) = found.runs["status"], found.paths.shape
    columns = [np.repeat(values.values, times) for values in status.coords.values()]
    columns += [np.tile(found.paths["t"].values, cases)]
    columns += [*found.paths.values.reshape(cases * times, -1).T, np.repeat(status.values, times)]
    headings = portrait_headings(list(map(str, status.coords)), found.states)
    return dict(zip(headings, columns, strict=True))


def _checked_states(model: Model, states: Sequence[str] | None) -> tuple[str, ...]:
    if states is None:
        return model.states[:3]
    with located("states"):
        shown = tuple(chosen_states(model, states))
        if not 1 <= len(shown) <= 3 or len(set(shown)) < len(shown):
            raise InputError("name up to three different states.")
    return shown


def _autonomous(model: Model) -> System | None:
    if internals(model).definition.pulses or len(model.states) > MOST_STATES:
        return None
    system = System(model)
    return None if no_rest(system) else system


def _limits(
    paths: np.ndarray, whole: np.ndarray, points: np.ndarray, states: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """Ranges that hold the paths, and any equilibria within the whole runs' extent of those."""
    paths, whole, points = (x.reshape(-1, len(states)) for x in (paths, whole, points))
    if not len(paths):
        return dict.fromkeys(states, (0.0, 1.0))
    low, high = whole.min(axis=0), whole.max(axis=0)
    extent = high - low
    near = ((points >= low - extent) & (points <= high + extent)).all(axis=1)
    seen = np.concatenate([paths, points[near]])
    least, most = seen.min(axis=0), seen.max(axis=0)
    # Paths that have come to rest have no extent of their own.
    margin = np.maximum(_MARGIN * (most - least), (extent - (most - least)) / 4)
    margin = np.where(margin > 1e-9 * np.abs(most), margin, _MARGIN * np.abs(most) + (most == 0))
    bottom = np.where(least >= 0, np.maximum(least - margin, 0), least - margin)
    return {name: (float(bottom[k]), float(most[k] + margin[k])) for k, name in enumerate(states)}


def _rates(system: System, limits: Mapping[str, tuple[float, float]]) -> xarray.DataArray:
    """The rates of change on a grid over the limits. Past values are taken as present ones."""
    axes = {state: np.linspace(*limits[state], _GRID) for state in system.model.states}
    y = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, 2)
    rates = system.evaluate(y, np.empty((len(y), 0))).rates.T.reshape(2, _GRID, _GRID)
    return xarray.DataArray(rates, {"state": list(axes), **axes}, ("state", *axes))
