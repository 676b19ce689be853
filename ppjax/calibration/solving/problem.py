"""A model, its data and its noise, checked against each other before anything is computed."""

import dataclasses
import functools
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from ppjax.calibration.data.reading import Data, read_data
from ppjax.calibration.filtering.process import ProcessNoise
from ppjax.calibration.likelihood.counts import CountNoise
from ppjax.calibration.likelihood.gaussian import DetectionLimit, GaussianNoise
from ppjax.calibration.likelihood.noise import CONTINUOUS, COUNTS, ObservationNoise, noise_kind
from ppjax.calibration.solving.experiments import Experiment, joint_unknowns, split, unknown_names
from ppjax.calibration.solving.sampling import terms_in
from ppjax.calibration.unknowns.coordinates import Bounds, Room, Unknowns, Vector, free_names
from ppjax.engine.schemes.grid import make_grid
from ppjax.engine.setup.plan import Plan
from ppjax.engine.setup.planning import make_plan
from ppjax.errors import InputError, located, unknown
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.terms import check_observable, term_formulas
from ppjax.model.vocabulary import finite_number

Names = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """`model` and `plan` span all the experiments, and the model has the first one's values."""

    model: Model
    data: Data
    noise: ObservationNoise
    # The model's free names. There is an unknown for each or, if it is separate, several.
    names: tuple[str, ...]
    unknowns: Unknowns
    # Those that are observed.
    terms: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    plan: Plan
    room: Room
    # No batch is made wider than this many points.
    starts: int
    # Whether the step's error is to be checked.
    checked: bool = False
    process: ProcessNoise | None = None

    @property
    def process_noise(self) -> ProcessNoise:
        assert self.process is not None
        return self.process

    @property
    def step(self) -> float:
        return self.process.step if self.process else self.plan.step

    @property
    def named(self) -> int:
        """How many unknowns are the model's. With process noise, the noises' scales follow."""
        scales = len(self.process.groups) + len(self.noise.groups) if self.process else 0
        return len(self.unknowns.names) - scales

    def plan_of(self, experiment: Experiment) -> Plan:
        grid, span = self.plan.grid, experiment.end - experiment.start
        if len(self.experiments) == 1:
            return self.plan
        # All must have enough steps to interpolate in the same way.
        step = min(grid.step, span / self.plan.stencil)
        return dataclasses.replace(
            self.plan, grid=make_grid(experiment.start, experiment.end, step)
        )

    def model_of(self, experiment: Experiment, values: Vector) -> Model:
        """With its times, its conditions and its share of the unknowns' `values`, traced or not."""
        model, grid = self.model, self.plan.grid
        if (experiment.start, experiment.end) != (grid.start, grid.end):
            model = model.with_settings(start=experiment.start, end=experiment.end)
        own = dict(zip(self.names, values[experiment.slots], strict=True))
        return model.with_values(**experiment.conditions, **own)

    def by_name(self, vector: Any) -> dict[str, Any]:
        """The entries that belong to the model's names."""
        names = self.unknowns.names[: self.named]
        return dict(zip(names, np.asarray(vector).tolist(), strict=False))

    @functools.cached_property
    def ranks(self) -> Int[np.ndarray, " observation"]:
        """Each observation's place in the order of time since its experiment's start."""
        starts = np.array([each.start for each in self.experiments])
        return np.argsort(self.data.times - starts[self.data.groups], kind="stable").argsort()


def timed_for(
    model: Model,
    data: Any,
    start: float | None,
    end: float | None,
    **settings: Any,
) -> tuple[Model, Data]:
    """The data as read, and the model running from the first observation to the last.

    Those of the `settings` that are not None replace the model's own.
    """
    check_is_model(model)
    data = data if isinstance(data, Data) else read_data(data, model)
    observable = (*model.states, *term_formulas(model))
    for state in data.state_columns:
        if state not in observable:
            raise InputError(f"{data.source}: {unknown('state or term', state, observable)}")
    with located(internals(model).source):
        check_observable(model, terms_in(model, data))
    model = model.with_values(**{name: own[0] for name, own in data.conditions.items()})
    with located("end"):
        end = float(data.times[-1]) if end is None else finite_number(end)
        data = data._until(end)
    first, last = float(data.times[0]), float(data.times[-1])
    with located("start"):
        start = first if start is None else finite_number(start)
    if start > first:
        raise InputError(
            f"{data._place(0)}: the time {first:g} is before the start, {start:g}. "
            "Start no later, or choose the later rows (--where 'COLUMN>=VALUE')."
        )
    if start == last:
        raise InputError(
            f"{data.source}: every observation is at the start, {start:g}, so none depends on "
            "the equations. Add later ones, or start earlier (--start)."
        )
    given = {key: value for key, value in settings.items() if value is not None}
    return model.with_settings(start=start, end=end, **given), data


def chosen_names(
    model: Model, free: Names, separate: Names | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """All the free names, and those that are separate. A separate name is free, listed or not."""
    if _is_empty(separate):
        return free_names(model, free), ()
    apart = free_names(model, separate, "separate")  # type: ignore[arg-type]
    shared = () if _is_empty(free) else free_names(model, free)
    return tuple(dict.fromkeys((*shared, *apart))), apart


def _is_empty(names: Any) -> bool:
    return names is None or (isinstance(names, Sized) and not len(names))


def pose(
    model: Model,
    data: Data,
    free: Names,
    noise: str,
    separate_noise: bool,
    bounds: Bounds | None,
    starts: int = 1,
    *,
    separate: Names | None = None,
    detection_limit: DetectionLimit | None = None,
    common_start: bool = False,
    max_delay: float | None = None,
) -> InverseProblem:
    """For a model and data from `timed_for`. With `common_start`, all start as the model does."""
    (names, apart), plan = (
        chosen_names(model, free, separate),
        make_plan(model, max_delay=max_delay),
    )
    every, slots = unknown_names(data, names, apart)
    start = plan.grid.start if common_start or not data.labels else None
    experiments = split(model, data, slots, len(apart), start, plan.grid.end)
    with jax.enable_x64(True):
        unknowns, room = joint_unknowns(model, plan, names, every, experiments, bounds)
    if max_delay is not None:
        room["max_delay"] = max_delay
    model = model.with_values(**dict(zip(names, unknowns.initial[slots[0]], strict=True)))
    return InverseProblem(
        model=model,
        data=data,
        noise=_noise(data, noise, separate_noise, detection_limit),
        names=names,
        unknowns=unknowns,
        terms=terms_in(model, data),
        experiments=experiments,
        plan=make_plan(model, **room),
        room=room,
        starts=starts,
    )


def _noise(data: Data, name: str, separate: bool, limit: DetectionLimit | None) -> ObservationNoise:
    kind = noise_kind(name, (*CONTINUOUS, *COUNTS))
    if kind in CONTINUOUS:
        return GaussianNoise.of(data, kind, separate, limit)
    if limit is not None:
        raise InputError(
            f"detection_limit: {kind} noise explains zeros by itself. Leave the limit out, or "
            "use --noise lognormal."
        )
    return CountNoise.of(data, kind, separate)
