"""How fast this machine's device runs the standard sweep, and whether its numbers are right."""

import time
from dataclasses import dataclass

import jax
import numpy as np

from ppjax.ensemble.design import make_design
from ppjax.ensemble.devices import Tiler, tile_width
from ppjax.ensemble.sweep import sweep
from ppjax.ensemble.task import make_task
from ppjax.model.reading import load_model

_RANGES = {"eta": (0.8, 1.0), "g1": (0.0, 0.6)}
_CHECKED = 16
# Compared early, before oscillating members have drifted out of phase in float32.
_CHECKED_AT = 20.0
_TOLERANCE = {"float64": 1e-8, "float32": 1e-2}


@dataclass(frozen=True)
class Rate:
    device: str
    devices: int
    jax: str
    precision: str
    members: int
    steps: int
    compile_seconds: float
    seconds: float
    nanoseconds_per_member_step: float
    # The largest difference from float64 on the CPU, as a share of the largest state.
    error: float
    tolerance: float
    agrees: bool


def measure_rate(members: int | None, precision: str) -> Rate:
    model, devices = load_model("warming"), jax.local_devices()
    if members is None:
        members = 2**13 if devices[0].platform == "cpu" else 2**18 * len(devices)
    durations = []
    for _ in range(2):
        begun = time.perf_counter()
        result = sweep(model, _RANGES, samples=members, times=[_CHECKED_AT], precision=precision)
        durations.append(time.perf_counter() - begun)

    some = result.isel(member=np.linspace(0, members - 1, _CHECKED).astype(int))
    design = make_design({name: some[name].values for name in _RANGES}, paired=True)
    task, cpu = make_task(model, design, times=[_CHECKED_AT]), jax.devices("cpu")[0]
    wanted = Tiler(task, tile_width(task, _CHECKED, cpu))(design.axes, cpu)["trajectory"]
    error = float(np.abs(some["trajectory"].values - wanted).max() / np.abs(wanted).max())
    steps, precision = task.plan.steps, result.attrs["precision"]
    return Rate(
        device=devices[0].device_kind,
        devices=len(devices),
        jax=jax.__version__,
        precision=precision,
        members=members,
        steps=steps,
        compile_seconds=max(0.0, durations[0] - durations[1]),
        seconds=durations[1],
        nanoseconds_per_member_step=1e9 * durations[1] / (members * steps),
        error=error,
        tolerance=_TOLERANCE[precision],
        agrees=error <= _TOLERANCE[precision],
    )
