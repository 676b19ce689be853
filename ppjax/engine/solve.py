"""`solve`: one trajectory, as a pure function of a model."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ppjax.engine.backend.members import broadcasting
from ppjax.engine.history.power_law import DEFAULT_TOLERANCE
from ppjax.engine.loop.run import integrate
from ppjax.engine.loop.watch import finish
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.planning import make_plan, state_size
from ppjax.engine.setup.problem import Plan, build_problem
from ppjax.engine.status import Status
from ppjax.errors import InputError, PpjaxWarning, located
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model, internals
from ppjax.model.parts import Space, cell_centres

if TYPE_CHECKING:
    import xarray

# A transform leaves noise of this many roundings, of either sign, in the empty parts of a field.
_FIELD_NOISE = 64


class Solution(eqx.Module):
    """A trajectory. Where `status` is not 0, `ys` is NaN from the failure on.

    `negative` reports that some state went below zero at some step. Nothing is clamped.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time state *space"]
    status: Int[Array, ""]
    negative: Bool[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)
    space: Space | None = eqx.field(static=True)

    def to_xarray(self) -> "xarray.Dataset":
        """One member's trajectory as labelled arrays: a variable per state, over t and space."""
        import xarray

        axes = cell_centres(self.space)
        ys = np.asarray(self.ys)
        return xarray.Dataset(
            {state: (("t", *axes), ys[:, index]) for index, state in enumerate(self.states)},
            coords={"t": np.asarray(self.ts), **axes},
            attrs={"status": int(self.status), "negative": int(self.negative)},
        )


def solve(
    model: Model,
    *,
    end: float | None = None,
    step: float | None = None,
    method: str | None = None,
    times: Numbers | None = None,
    every: int | None = None,
    precision: str | None = None,
    memory_tolerance: float = DEFAULT_TOLERANCE,
    max_delay: float | None = None,
) -> Solution:
    """Integrate a model with a fixed step. `jit`, `vmap` and all derivatives work on it.

    Args:
        end, step, method: replace the model's own. The step shrinks, if it must, to reach the
            end exactly.
        times: keep these times only, interpolated between steps.
        every: keep every k-th step, and the last. By default every step is kept.
        precision: "float32" or "float64". By default it follows JAX's 64-bit setting.
        memory_tolerance: the relative error of the fast memory's kernel; 0 for the full sum.
        max_delay: the longest delay to store the past for when delays are traced. By default,
            twice the longest that the model was given as a plain number.
    """
    plan = make_plan(
        model,
        end=end,
        step=step,
        method=method,
        precision=_precision(precision),
        memory_tolerance=memory_tolerance,
        max_delay=max_delay,
    )
    with located(internals(model).source):
        output = plan_output(plan.grid, plan.schedule, times, every, state_size(model))
    return execute(model, plan, output)[0]


@eqx.filter_jit
@broadcasting
def execute(model: Model, plan: Plan, output: Output) -> tuple[Solution, tuple[Array, ...]]:
    """One member's solution, and the plan's reductions."""
    model = internals(model).replaced(
        values=jax.tree.map(functools.partial(_cast, plan.dtype), model.values)
    )
    problem, refusal = build_problem(model, plan)
    outcome = integrate(problem, output.picks)
    watch = outcome.watch
    refused = (refusal != 0) | (watch.order_left_range > 0) | ~jnp.asarray(output.in_range)
    failures = {
        Status.OUT_OF_RANGE: refused,
        Status.NEWTON_FAILED: outcome.newton_failed > 0,
        Status.NOT_FINITE: ~jnp.isfinite(watch.lowest).all(),
    }
    status = jnp.select([refusal != 0, *failures.values()], [refusal, *map(jnp.int32, failures)])
    ys = output.values(problem.initial, outcome)
    # Selecting the NaN instead would make a refused member's gradient read as zero.
    ys *= jnp.where(refused, jnp.nan, 1).astype(ys.dtype)
    noise: Any = 0.0
    if internals(model).definition.space:
        scale = jnp.maximum(jnp.abs(problem.initial).max(), jnp.abs(outcome.final).max())
        noise = _FIELD_NOISE * jnp.finfo(ys.dtype).eps * scale
    negative = (watch.lowest < -noise).any() & (status == 0)
    reduced = tuple(
        jnp.where(status == 0, finish(reduction, value).astype(plan.dtype), jnp.nan)
        for reduction, value in zip(plan.reductions, watch.reduced, strict=True)
    )
    ts = jnp.asarray(output.ts, plan.dtype)
    return Solution(
        ts, ys, status, negative, model.states, internals(model).definition.space
    ), reduced


def _cast(dtype: str, leaf: Any) -> Any:
    is_number = isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.bool_)
    if is_number and (leaf.ndim == 0 or jnp.issubdtype(leaf.dtype, jnp.floating)):
        return leaf.astype(dtype)
    return leaf


def _precision(asked: str | None) -> str:
    has_float64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    remedy = 'Call jax.config.update("jax_enable_x64", True) first'
    if asked == "float64" and not has_float64:
        raise InputError(f"precision: float64 needs JAX's 64-bit mode. {remedy}.")
    if asked is None and not has_float64:
        _warn_once(f'ppjax is solving in float32. {remedy}, or pass precision="float32".')
    return asked or ("float64" if has_float64 else "float32")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, PpjaxWarning, stacklevel=4)
