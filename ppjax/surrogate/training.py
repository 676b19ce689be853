"""`train_surrogate`: networks trained jointly with the engine, then calibrated and measured."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

import jax
import numpy as np

from ppjax.engine.control.doubts import warn_of_doubt
from ppjax.engine.setup.settings import ToleranceSettings, takes_settings, write_into_model
from ppjax.engine.status import is_usable
from ppjax.errors import warn
from ppjax.model.arguments import MAX_SEED, Numbers, not_negative, whole_number
from ppjax.model.arrays import whole_name
from ppjax.model.chance import without_noise
from ppjax.model.model import Model, check_is_model, internals
from ppjax.surrogate.assessment import calibrate, measure
from ppjax.surrogate.box import make_box
from ppjax.surrogate.codec import Codec, fit_codec
from ppjax.surrogate.examples import Examples, Simulator, draw, make_simulator
from ppjax.surrogate.networks import Emulator, initial_layers
from ppjax.surrogate.step import TrainingState, start, step
from ppjax.surrogate.stopping import PlateauSchedule
from ppjax.surrogate.storage import Training
from ppjax.surrogate.surrogate import Surrogate

MAX_NETWORKS, MAX_WIDTH, MAX_STEPS = 32, 512, 100_000
_DEPTH = 3
_NARROW, _WIDE = 64, 128
# The sizes of the four sets that are drawn apart from training, in batches.
_PILOT, _VALIDATION, _CALIBRATION, _TEST = 4, 4, 16, 8
_TROUBLING_ERROR = 0.05


@takes_settings
def train_surrogate(
    model: Model,
    vary: Mapping[str, tuple[float, float]],
    *,
    times: Numbers | None = None,
    every: int | None = None,
    networks: int = 4,
    width: int | None = None,
    sensitivities: float = 0.0,
    tolerance: float = 0.002,
    max_steps: int = 400,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    **settings: Unpack[ToleranceSettings],
) -> Surrogate:
    """Learn a model's trajectory as a function of the names in `vary`, each over (low, high).

    Args:
        rtol, atol: solve every member to this accuracy, as `solve` does. One that misses it is
            left out, as a failed one is.
        times, every: the surrogate's time grid. By default, at most 257 of the solver's steps.
        networks: the size of the ensemble, whose disagreement shapes the intervals.
        width: of the three hidden layers. By default 64, or 128 for richer trajectories.
        sensitivities: the weight of the solver's derivatives in the loss; 0 computes none.
        tolerance: stop at this validation error, as a share of how much the trajectories vary.
        max_steps: stop after this many steps at the latest. Each solves a fresh batch.
        progress: called with the steps done and the most there may be.

    Returns:
        A `Surrogate`. Its `accuracy` is measured on members that it never saw.

    Raises:
        InputError: for an unknown name, or a range or setting that is out of bounds.
        ComputationError: if the solver fails on too much of the box.

    Example:
        >>> import ppjax as pp
        >>> model, box = pp.load_model("resource"), {"f": (0.5, 1.5), "m": (0.25, 0.35)}
        >>> surrogate = pp.train_surrogate(model, box, end=10, max_steps=5)
        >>> surrogate.predict({"f": 1.2}).ys.shape == (len(surrogate.ts), 2)
        True
        >>> surrogate.save("resource.surrogate")
    """
    check_is_model(model)
    box = make_box(vary)
    networks = whole_number("networks", networks, 2, MAX_NETWORKS)
    width = None if width is None else whole_number("width", width, 2, MAX_WIDTH)
    sensitivities = not_negative("sensitivities", sensitivities)
    tolerance = not_negative("tolerance", tolerance)
    schedule = PlateauSchedule(whole_number("max_steps", max_steps, 1, MAX_STEPS), tolerance)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    model, rest = write_into_model(model, settings)
    model = without_noise(model, "A surrogate")
    simulator = make_simulator(model, box, times, every, **rest)
    report = progress or (lambda done, total: None)

    report(0, schedule.steps)
    random = np.random.default_rng(seed)
    with jax.enable_x64(True):
        pilot, validation = (
            draw(simulator, n * simulator.batch, random) for n in (_PILOT, _VALIDATION)
        )
        codec = fit_codec(pilot.ys, simulator.shape, width or _WIDE)
        if width is None:
            # The last layer cannot reach more directions than it has inputs.
            suffices = codec.truncated(_NARROW).lost(validation.ys).mean() <= max(tolerance, 1e-3)
            width = _NARROW if suffices else _WIDE
            codec = codec.truncated(width)
        sizes = (len(box.names), *[width] * _DEPTH, len(codec.basis))
        state = start(initial_layers(networks, sizes, random), codec, pilot, sensitivities > 0)
        emulator, failed = _descend(
            state, simulator, codec, validation, schedule, sensitivities, random, report
        )
        held_out = draw(simulator, _CALIBRATION * simulator.batch, random)
        calibration = calibrate(emulator, held_out)
        fresh = draw(simulator, _TEST * simulator.batch, random)
        accuracy = measure(emulator, calibration, fresh, model.states, simulator.shape[0])
    statuses = np.concatenate([each.status for each in (pilot, validation, held_out, fresh)])
    solved = schedule.done * simulator.batch + len(statuses)
    failed += int((~is_usable(statuses)).sum())
    surrogate = Surrogate(
        ts=np.asarray(simulator.output.ts),
        states=model.states,
        space=internals(model).definition.space,
        model=model,
        values=_own_values(model, box.names),
        accuracy=accuracy,
        training=Training(seed, schedule.done, schedule.stopped, solved, failed, schedule.history),
        _box=box,
        _emulator=emulator,
        _calibration=calibration,
    )
    for code in np.unique(statuses):
        warn_of_doubt(code, f"in {np.mean(statuses == code):.1%} of the members learnt from, ")
    _warn_of_trouble(surrogate)
    return surrogate


def _own_values(model: Model, varied: Sequence[str]) -> dict[str, float]:
    """The single numbers, and the varied elements or arrays that have one value."""
    values = {name: float(v) for name, v in model.values.items() if isinstance(v, float)}
    for name in varied:
        if whole_name(name) in internals(model).definition.shapes.keys() & model.values.keys():
            own = np.unique(internals(model).value_of(name))
            values |= {name: float(own[0])} if len(own) == 1 else {}
    return values


def _descend(
    state: TrainingState,
    simulator: Simulator,
    codec: Codec,
    validation: Examples,
    schedule: PlateauSchedule,
    sensitivities: float,
    random: np.random.Generator,
    report: Callable[[int, int], None],
) -> tuple[Emulator, int]:
    """Train until the schedule stops. Return the best by validation, and the count of failures."""
    target, weight = codec.standardised(validation.ys), np.float32(sensitivities)
    best, least, failed = Emulator(state.layers, codec), math.inf, 0
    while not schedule.stopped:
        seed, rates = random.integers(MAX_SEED), schedule.advance()
        state, diagnostics = step(state, simulator, codec, seed, rates, weight)
        failed += int(diagnostics.failed)
        if schedule.validates_now:
            emulator = Emulator(jax.device_get(state.averaged), codec)
            ys, _ = emulator.run(validation.points)
            error = float(np.linalg.norm(codec.standardised(ys) - target, axis=1).mean())
            schedule.observe(float(diagnostics.loss), error)
            if error < least:
                best, least = emulator, error
        report(schedule.done, schedule.done if schedule.stopped else schedule.steps)
    return best, failed


def _warn_of_trouble(surrogate: Surrogate) -> None:
    training = surrogate.training
    if training.failed:
        warn(
            f"{training.failed:,} of {training.solved:,} members failed and were left out. The "
            "error and the intervals hold only where the solver succeeds."
        )
    state, (median, p99) = max(surrogate.accuracy.by_state.items(), key=lambda item: item[1][1])
    if p99 > _TROUBLING_ERROR:
        warn(
            f"the surrogate is poor in part of the box: the error of {state} has a median of "
            f"{median:.1%} and a 99th percentile of {p99:.1%}. Narrow the box, shorten the run, "
            "or allow more steps."
        )
