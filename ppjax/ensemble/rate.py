"""How fast this machine's device runs the standard sweep, and whether its numbers are right."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from ppjax.engine.history.rules import TRAPEZOID
from ppjax.engine.setup.planning import make_plan
from ppjax.engine.solve import solve
from ppjax.ensemble.sweep import sweep
from ppjax.model.evaluation import Evaluator
from ppjax.model.model import Model, internals

RANGES = {"eta": (0.8, 1.0), "g1": (0.0, 0.6)}
_CHECKED = 16
# Compared early, before oscillating members have drifted out of phase in float32.
CHECKED_AT = 20.0
# The reference sums the whole past, so the fast memory's own error is in the difference.
_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}
# A gradient keeps a checkpoint of every member for each 64 steps.
_MEMBERS_PER_GRADIENT = 16
_Result = TypeVar("_Result")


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
    # Value and gradient in all ten parameters, on one device.
    gradient_members: int
    gradient_nanoseconds_per_member_step: float
    # The largest difference from float64 in NumPy, as a share of the largest state.
    error: float
    tolerance: float
    agrees: bool


def measure_rate(model: Model, members: int | None, precision: str) -> Rate:
    devices, plan = jax.local_devices(), make_plan(model, precision=precision)
    if members is None:
        members = 2**13 if devices[0].platform == "cpu" else 2**18 * len(devices)
    result, durations = _time_twice(
        lambda: sweep(model, RANGES, samples=members, times=[CHECKED_AT], precision=precision)
    )

    some = result.isel(member=np.linspace(0, members - 1, _CHECKED).astype(int))
    values = {name: some[name].values for name in RANGES}
    wanted = full_sum(model, values, plan.step, round(CHECKED_AT / plan.step))
    error = float(np.abs(some["trajectory"].values[:, 0].T - wanted).max() / np.abs(wanted).max())

    def final(own: dict[str, jax.Array]) -> jax.Array:
        return solve(model.with_values(**own), times=[plan.grid.end], precision=precision).ys[0, 0]

    count = max(1, members // _MEMBERS_PER_GRADIENT // len(devices))
    points = {name: np.full(count, model.values[name]) for name in model.parameters}
    points |= {name: result[name].values[:count] for name in RANGES}
    gradient = jax.jit(jax.vmap(jax.value_and_grad(final)))
    seconds = _time_twice(lambda: jax.block_until_ready(gradient(points)))[1][1]
    steps, precision = plan.steps, plan.dtype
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
        gradient_members=count,
        gradient_nanoseconds_per_member_step=1e9 * seconds / (count * steps),
        error=error,
        tolerance=_TOLERANCE[precision],
        agrees=error <= _TOLERANCE[precision],
    )


def _time_twice(compute: Callable[[], _Result]) -> tuple[_Result, list[float]]:
    """The result, and the seconds of both calls. The first compiles."""
    durations = []
    for _ in range(2):
        begun = time.perf_counter()
        result = compute()
        durations.append(time.perf_counter() - begun)
    return result, durations


def full_sum(
    model: Model, values: Mapping[str, np.ndarray], step: float, steps: int
) -> Float[np.ndarray, "state member"]:
    """The last state by `adams`, in NumPy alone, since JAX may have no CPU beside the card."""
    equations: Any = internals(model).definition.equations
    orders = values["eta"]

    def rates(y: np.ndarray) -> np.ndarray:
        scope = {**model.values, **values, **dict(zip(model.states, y, strict=True))}
        evaluate = Evaluator(scope, equations[0].terms, np)
        return np.array([evaluate(rate.tree) for rate in equations])

    lags, (edge,) = TRAPEZOID.weights(orders, steps + 1)
    lags, edge = (step**orders * weights[:, None] for weights in (lags, edge))
    first = np.outer([model.values[state] for state in model.states], np.ones_like(orders))
    x = np.tile(rates(first), (steps + 1, 1, 1))
    for n in range(1, steps + 1):
        known = first + edge[n - 1] * x[0] + (lags[n - 1 : 0 : -1] * x[1:n]).sum(axis=0)
        y = known + lags[0] * rates(known + lags[0] * (2 * x[n - 1] - x[max(n - 2, 0)]))
        x[n] = rates(y)
    return y
