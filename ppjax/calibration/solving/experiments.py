"""Several experiments in one fit: the observations, times and unknowns that belong to each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from ppjax.calibration.data.reading import Data
from ppjax.calibration.solving.sampling import Sampling
from ppjax.calibration.unknowns.bounds import (
    Bounds,
    Room,
    bounds_by_unknown,
    choose_unknowns,
    room_for_past,
)
from ppjax.calibration.unknowns.coordinates import Unknown, Unknowns
from ppjax.calibration.unknowns.names import MAX_FREE
from ppjax.engine.setup.plan import Plan
from ppjax.engine.setup.planning import make_plan
from ppjax.errors import InputError, located, shorten
from ppjax.model.arrays import whole_name
from ppjax.model.model import Model

MAX_DERIVATIVES = 50_000_000


@dataclass(frozen=True, eq=False)
class Experiment:
    """One run of the model. Data without groups are one experiment, whose label is empty."""

    label: str
    start: float
    end: float
    # Its places in the data, and how to take them from its solution.
    observations: Int[np.ndarray, " own"]
    sampling: Sampling
    # For each of the model's free names, the place among the unknowns of this experiment's value.
    slots: Int[np.ndarray, " name"]
    conditions: dict[str, float]


def name_unknowns(
    data: Data, names: Sequence[str], separate: Sequence[str]
) -> tuple[dict[str, str], Int[np.ndarray, "experiment name"]]:
    """The model's name for each unknown, such as K for K[warm], and each experiment's slots."""
    if separate and not data.labels:
        raise InputError(
            "separate: the data are one experiment. Name the column that tells experiments "
            "apart, with group (--group COLUMN)."
        )
    for name in names:
        if name in data.conditions or whole_name(name) in data.conditions:
            raise InputError(f"{name} is a known condition, so it cannot be free too. Choose one.")
    labels = data.labels or ("",)
    each = [
        [f"{name}[{label}]" if name in separate else name for label in labels] for name in names
    ]
    owners = {own: name for name, row in zip(names, each, strict=True) for own in row}
    places = {own: k for k, own in enumerate(owners)}
    if len(places) > MAX_FREE or len(places) * len(data.values) > MAX_DERIVATIVES:
        raise InputError(
            f"{len(places):,} numbers to estimate from {len(data.values):,} observations pass the "
            f"limit of {MAX_FREE} numbers, or {MAX_DERIVATIVES:,} for the product. Separate "
            "fewer names, or fit fewer experiments at a time (--where)."
        )
    slots = np.array([places[own] for row in each for own in row], int)
    return owners, slots.reshape(len(names), len(labels)).T


def split(
    model: Model,
    data: Data,
    slots: Int[np.ndarray, "experiment name"],
    separate: int,
    common_start: float | None,
    end: float,
) -> tuple[Experiment, ...]:
    """Each experiment runs over its own observations, or to an `end` beyond all of them."""
    experiments = []
    for index, label in enumerate(data.labels or ("",)):
        places = np.flatnonzero(data.groups == index)
        times = data.times[places]
        start = float(times.min(initial=np.inf)) if common_start is None else common_start
        if data.labels and (len(places) <= separate or times[-1] == start):
            raise _too_few(data, index, places, separate)
        experiments.append(
            Experiment(
                label=label,
                start=start,
                end=end if end > data.times[-1] else float(times[-1]),
                observations=places,
                sampling=Sampling.of(model, data, places),
                slots=slots[index],
                conditions={name: float(own[index]) for name, own in data.conditions.items()},
            )
        )
    return tuple(experiments)


def _too_few(data: Data, index: int, places: np.ndarray, separate: int) -> InputError:
    rows, columns = np.unique(data.rows[places]), ", ".join(map(shorten, data.group_columns))
    where = f" (row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:6]))})" * bool(len(rows))
    more = f", and more than its {separate} separate name(s)" if separate else ""
    return InputError(
        f"{data.source}: the group {shorten(data.labels[index])} of {columns} has too "
        f"few rows: {len(places)} observation(s){where}. It needs observations at two or more "
        f"times{more}. Add rows, or leave it out ({data._leaving_out(index)})."
    )


def join_unknowns(
    model: Model,
    plan: Plan,
    names: Sequence[str],
    owners: dict[str, str],
    experiments: Sequence[Experiment],
    bounds: Bounds | None,
) -> tuple[Unknowns, Room]:
    """The unknowns of all the experiments, and the room for the past that any of them needs."""
    every, bounds = list(owners), bounds_by_unknown(bounds, owners)
    by_slot, room = dict[int, Unknown](), Room()
    chosen: dict[str, tuple[Unknowns, Room]] = {}
    # Backwards, so that a shared name ends with what the first experiment gives it.
    for experiment in reversed(experiments):
        pairs = zip(names, experiment.slots, strict=True)
        own = {name: bounds[every[slot]] for name, slot in pairs if every[slot] in bounds}
        if (case := repr((own, experiment.conditions))) not in chosen:
            known = model.with_values(**experiment.conditions)
            if experiment.conditions:
                with located(f"the conditions of {shorten(experiment.label or 'the data')}"):
                    make_plan(known)
            found = choose_unknowns(known, plan, names, own)
            chosen[case] = found, room_for_past(known, plan, found)
        found, needed = chosen[case]
        by_slot |= {slot: found[place] for place, slot in enumerate(experiment.slots)}
        room = {key: max(size, room.get(key, 0.0)) for key, size in needed.items()}
    return Unknowns.of({name: by_slot[slot] for slot, name in enumerate(every)}), room
