"""A model, its data and its noise, checked against each other before anything is computed."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ppjax.calibration.data.reading import Data, read_data
from ppjax.calibration.likelihood.counts import CountNoise
from ppjax.calibration.likelihood.gaussian import DetectionLimit, GaussianNoise
from ppjax.calibration.likelihood.laws import Reals
from ppjax.calibration.likelihood.noise import CONTINUOUS, COUNTS, ObservationNoise, noise_kind
from ppjax.calibration.likelihood.restriction import Restriction
from ppjax.calibration.solving.experiments import Experiment, join_unknowns, name_unknowns, split
from ppjax.calibration.solving.sampling import flatten, terms_in
from ppjax.calibration.unknowns.bounds import Bounds, Room
from ppjax.calibration.unknowns.coordinates import Unknowns
from ppjax.engine.schemes.grid import make_grid
from ppjax.engine.setup.plan import Plan
from ppjax.engine.setup.planning import make_plan
from ppjax.engine.setup.settings import ToleranceSettings, write_into_model
from ppjax.engine.solve import solve
from ppjax.errors import InputError, located, unknown
from ppjax.model.model import Model, check_is_model, internals
from ppjax.model.terms import check_observable, term_formulas, with_terms
from ppjax.model.vocabulary import finite_number


@dataclass(frozen=True, eq=False)
class ProcessNoise:
    """What a fit with process noise has beyond a plain one.

    Its unknowns end with a scale for each of `groups`, and then those of the observations' noise.
    """

    # With its own noise, if it has any. Otherwise each state's is in proportion to it.
    model: Model
    groups: tuple[str, ...]
    # Whether every free name of the noise is a plain size, as restricted likelihood needs.
    has_plain_sizes: bool
    # Each state's group. After the last comes a scale of 1, for noise whose size has a name.
    membership: Int[np.ndarray, " state"]
    # Which states cannot pass zero.
    positive: Bool[np.ndarray, " state"]
    has_memory: bool
    # The longest that the filter takes.
    step: float
    # None for plain maximum likelihood.
    restriction: Restriction | None = None


class ObservedSeries(NamedTuple):
    """One state or term in one experiment, and its places in the data, in order of time."""

    name: str
    start: float
    places: Int[np.ndarray, " own"]


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """`model` and `plan` span all the experiments, and the model has the first one's values."""

    model: Model
    data: Data
    noise: ObservationNoise
    # The model's free names. There is an unknown for each or, if it is separate, several.
    names: tuple[str, ...]
    # Of each of those unknowns, the model's name.
    owners: tuple[str, ...]
    unknowns: Unknowns
    # The terms that are observed.
    terms: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    plan: Plan
    # The settings of a run that the model does not hold.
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
        return len(self.owners)

    @property
    def estimated(self) -> int:
        """How many numbers the fit estimates, the noises' scales included."""
        return len(self.unknowns.names) + (0 if self.process else len(self.noise.groups))

    def plan_of(self, experiment: Experiment) -> Plan:
        grid, span = self.plan.grid, experiment.end - experiment.start
        if len(self.experiments) == 1:
            return self.plan
        # All must have enough steps to interpolate in the same way.
        step = min(grid.step, span / self.plan.stencil)
        return dataclasses.replace(
            self.plan, grid=make_grid(experiment.start, experiment.end, step)
        )

    def model_of(self, experiment: Experiment, values: Reals) -> Model:
        """The model with an experiment's times, conditions and share of the unknowns' `values`."""
        model, grid = self.model, self.plan.grid
        if (experiment.start, experiment.end) != (grid.start, grid.end):
            model = model.with_settings(start=experiment.start, end=experiment.end)
        own = dict(zip(self.names, values[experiment.slots], strict=True))
        return model.with_values(**experiment.conditions, **own)

    def solve(self, experiment: Experiment, model: Model) -> tuple[Reals, Int[Array, ""]]:
        """What one run of `model` gives for the experiment's observations, and its status."""
        sampling = experiment.sampling
        run = solve(model, times=sampling.times, **self.room)
        ys = with_terms(model, self.terms, run.ts, run.ys)
        return sampling(flatten(ys, sampling.averaged)), run.status

    def by_name(self, vector: Float[np.ndarray, "free ..."]) -> dict[str, Any]:
        """The entries of a vector over the unknowns that belong to the model's names."""
        names = self.unknowns.names[: self.named]
        return dict(zip(names, vector.tolist(), strict=False))

    @functools.cached_property
    def ranks(self) -> Int[np.ndarray, " observation"]:
        """Each observation's place in the order of time since its experiment's start."""
        starts = np.array([each.start for each in self.experiments])
        return np.argsort(self.data.times - starts[self.data.groups], kind="stable").argsort()

    @functools.cached_property
    def series(self) -> list[ObservedSeries]:
        return [
            ObservedSeries(name, each.start, each.observations[states == name])
            for each in self.experiments
            for states in [self.data.states[each.observations]]
            for name in np.unique(states).tolist()
        ]

    @functools.cached_property
    def previous(self) -> Int[np.ndarray, " observation"]:
        """For each observation, the last of its series at an earlier time, or -1."""
        times, before = self.data.times, np.full(len(self.data.times), -1)
        for own in (series.places for series in self.series):
            earlier = np.searchsorted(times[own], times[own]) - 1
            before[own] = np.where(earlier >= 0, own[earlier], -1)
        return before


def align_with_data(
    model: Model, data: object, start: float | None, settings: ToleranceSettings
) -> tuple[Model, Data, dict[str, Any]]:
    """Read the data, and time the model to them: by default from the first to the last.

    Return the model with the `settings` that it can hold, the data, and the other settings.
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
        end = finite_number(settings.get("end", data.times[-1]))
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
    model, rest = write_into_model(model, {**settings, "start": start, "end": end})
    return model, data, rest


def pose(
    model: Model,
    data: Data,
    names: tuple[str, ...],
    *,
    noise: str = "normal",
    separate_noise: bool = False,
    bounds: Bounds | None = None,
    starts: int = 1,
    separate: tuple[str, ...] = (),
    detection_limit: DetectionLimit | None = None,
    common_start: bool = False,
    **settings: Unpack[ToleranceSettings],
) -> InverseProblem:
    """Pose a model and data from `align_with_data`, with names from `choose_names`.

    With `common_start`, every experiment starts when the model does.
    """
    plan = make_plan(model, **settings)
    owners, slots = name_unknowns(data, names, separate)
    start = plan.grid.start if common_start or not data.labels else None
    experiments = split(model, data, slots, len(separate), start, plan.grid.end)
    with jax.enable_x64(True):
        unknowns, room = join_unknowns(model, plan, names, owners, experiments, bounds)
    room |= settings
    model = model.with_values(**dict(zip(names, unknowns.initial[slots[0]], strict=True)))
    return InverseProblem(
        model=model,
        data=data,
        noise=_make_noise(data, noise, separate_noise, detection_limit),
        names=names,
        owners=tuple(owners.values()),
        unknowns=unknowns,
        terms=terms_in(model, data),
        experiments=experiments,
        plan=make_plan(model, **room),
        room=room,
        starts=starts,
    )


def _make_noise(
    data: Data, name: str, separate: bool, limit: DetectionLimit | None
) -> ObservationNoise:
    kind = noise_kind(name, (*CONTINUOUS, *COUNTS))
    if kind in CONTINUOUS:
        return GaussianNoise.of(data, kind, separate, limit)
    if limit is not None:
        raise InputError(
            f"detection_limit: {kind} noise explains zeros by itself. Leave the limit out, or "
            "use --noise lognormal."
        )
    return CountNoise.of(data, kind, separate)
