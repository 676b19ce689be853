"""`basins`: which attractor each of many starts reaches."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray

from ppjax.analysis.attractors.grouping import Attractor, group_runs
from ppjax.analysis.attractors.motion import judge_motion, recording, rounding
from ppjax.analysis.attractors.request import (
    apply_settings,
    check_free,
    outcomes,
)
from ppjax.analysis.attractors.resting import without_pulses
from ppjax.analysis.field.size import check_size
from ppjax.analysis.field.system import System
from ppjax.engine.backend.batches import join, take
from ppjax.engine.setup.settings import Settings, takes_settings
from ppjax.engine.setup.support import ATTRACTORS, BASINS
from ppjax.ensemble.design import make_design
from ppjax.ensemble.store import slabs
from ppjax.ensemble.sweep import Progress, sweep
from ppjax.ensemble.table import coordinate_columns
from ppjax.errors import InputError, located, warn
from ppjax.files import PathLike, check_headings
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model, internals
from ppjax.model.vocabulary import finite_number

UNSETTLED, FAILED = -1, -2
WITHOUT_ATTRACTOR = {UNSETTLED: "not settled", FAILED: "failed"}
MANY_ATTRACTORS = 12
_NUMBERS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Basins:
    """What `basins` returns.

    Attributes:
        attractors: the equilibria, then the cycles, then any irregular motion.
        starts: laid out as a sweep, with each run's `final` state and `status`, and its
            `attractor`: a place in `attractors`, or -1 if it has not settled, or -2 if it failed.
    """

    attractors: tuple[Attractor, ...]
    starts: xarray.Dataset

    def to_dict(self) -> dict[str, Any]:
        """Return the attractors with their numbers, and the count of runs that have not settled."""
        listed = [{"number": k} | dataclasses.asdict(a) for k, a in enumerate(self.attractors)]
        return {
            "attractors": listed,
            "unsettled": int((self.starts["attractor"] == UNSETTLED).sum()),
        }


@takes_settings
def basins(
    model: Model,
    vary: Mapping[str, Numbers],
    *,
    within: float = 0.01,
    paired: bool = False,
    samples: int | None = None,
    seed: int = 0,
    transient: float | None = None,
    out: PathLike | None = None,
    scheduler: object = None,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> Basins:
    """Group starts by what their runs do after the transient.

    A tolerance bounds the error of each run, as in `sweep`. It says nothing of whether the run was
    long enough, which is what `within` judges.

    Args:
        model: from `load_model` or `Model`, without space or process noise.
        vary: lists of initial values, by state.
        within: the share of a state's size, or of its swing on a cycle, by which a run that has
            settled may still change. A store can be judged again with another value.

    The other arguments are those of `sweep`.

    Returns:
        The `attractors`, each with its `kind`, `name`, `state` and count of `members`; and the
        `starts`, a dataset whose `attractor` says which of them each start reaches.

    Raises:
        InputError: if a varied name is not a state, or the model has space or noise.

    Example:
        >>> import ppjax as pp
        >>> allee = pp.Model({"n": "n * (n - 1) * (3 - n)"}, {"n": 1.0}, end=20, step=0.05)
        >>> found = pp.basins(allee, {"n": [0.9, 1.1]})
        >>> [found.attractors[k].name for k in found.starts["attractor"].values]
        ['equilibrium (n = 0)', 'equilibrium (n = 3)']
    """
    model, timing, others = apply_settings(model, transient, settings, ATTRACTORS, BASINS)
    axes = make_design(vary, paired, samples, seed).axes
    _check(model, axes)
    with located("within"):
        if not 1e-6 <= (within := finite_number(within)) <= 0.1:
            raise InputError(f"must be a share from 1e-6 to 0.1, not {within:g}.")
    typical = System(without_pulses(model)).typical
    for name, values in axes.items():
        place = model.states.index(name)
        typical[place] = np.abs(values).mean() or typical[place]
    result = sweep(
        model,
        vary,
        paired=paired,
        samples=samples,
        seed=seed,
        out=out,
        scheduler=scheduler,
        progress=progress,
        **others,
        **recording(len(model.states), timing),
    )
    status = result["status"]
    parts = slabs(result, max(1, _NUMBERS_AT_ONCE // len(model.states)))
    runs = join([judge_motion(part, typical, within) for part in parts])
    solved = np.flatnonzero(~np.isnan(runs.mean).any(axis=1))
    groups = group_runs(
        model, take(runs, solved), typical, within, rounding(result.attrs["precision"])
    )
    numbers = np.full(status.size, FAILED)
    numbers[solved] = UNSETTLED
    for number, (_, places) in enumerate(groups):
        numbers[solved[places]] = number
    _warn(int((numbers == UNSETTLED).sum()), len(groups), timing.after)
    starts = outcomes(result, "final").assign(
        attractor=(status.dims, numbers.reshape(status.shape))
    )
    return Basins(tuple(attractor for attractor, _ in groups), starts.assign_attrs(within=within))


def basin_headings(varied: list[str], states: list[str]) -> list[str]:
    headings = [*varied, "attractor", "kind", "status", *(f"{state}_final" for state in states)]
    check_headings(headings)
    return headings


def basin_table(found: Basins) -> dict[str, np.ndarray]:
    """A row for each start."""
    numbers, states = found.starts["attractor"], found.starts["state"].values.tolist()
    # The two negative numbers count from the end.
    kinds = [*(each.kind for each in found.attractors), "failed", "unsettled"]
    varied = coordinate_columns(numbers)
    judged = (numbers.values, np.array(kinds)[numbers.values], found.starts["status"].values)
    finals = found.starts["final"].values.reshape(numbers.size, -1).T
    columns = [*varied.values(), *(column.ravel() for column in judged), *finals]
    return dict(zip(basin_headings(list(varied), states), columns, strict=True))


def _check(model: Model, vary: Mapping[str, Numbers]) -> None:
    check_size(model, "basins")
    with located(internals(model).source):
        internals(model).check_names(vary)
    for name in vary:
        if name not in model.states and name in internals(model).definition.places:
            raise InputError(f"{name} is a vector. Vary its elements, such as {name}[0].")
        if name not in model.states:
            raise InputError(
                f"{name} is a parameter, and would change the attractors themselves. Vary initial "
                f"values ({', '.join(model.states[:8])}), or use sweep or orbits."
            )
    check_free(vary, ["attractor"])


def _warn(unsettled: int, attractors: int, after: float) -> None:
    if unsettled:
        warn(
            f"{unsettled:,} runs had not settled after t = {after:g}. Move the end further "
            "out (--end), which memory may need by a large factor, or raise within (--within)."
        )
    if attractors > MANY_ATTRACTORS:
        warn(
            f"{attractors:,} attractors are so many that they may be one continuum, as when "
            "something is conserved, or runs that change too slowly to show it. Try a longer run."
        )
