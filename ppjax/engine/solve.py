"""`solve`: one trajectory, as a pure function of a model."""

import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ppjax.engine.control.doubts import execute_and_check, later_rows, warn_of_doubt
from ppjax.engine.control.refine import (
    WATCHED_PROBES,
    MemberGroup,
    Refined,
    refine,
    refine_traced,
    with_probes,
)
from ppjax.engine.execute import Run, is_traced, untimed
from ppjax.engine.setup.output import Output, plan_output
from ppjax.engine.setup.plan import Plan, like_count
from ppjax.engine.setup.planning import make_plan, state_size
from ppjax.engine.setup.settings import Settings, takes_settings
from ppjax.errors import InputError, located, warn
from ppjax.model.arguments import Numbers
from ppjax.model.chance import seeded
from ppjax.model.model import Model, check_is_model, internals, one_member
from ppjax.model.parts import Space, cell_centres

if TYPE_CHECKING:
    import xarray

# Up to this size, output is padded so that runs of like length share a compiled program.
_MOST_PADDED_NUMBERS = 2**22
_FEWEST_PADDED_TIMES = 128
_warn_once = functools.cache(warn)


class Solution(eqx.Module):
    """A trajectory. Nothing in it is clamped.

    Attributes:
        ts, ys: the times, and the states at them: time first, then state, then space.
        status: a `Status`. From 7 to 9 the run missed its tolerance, and `ys` is the best that
            was found. With 11 or 12 the step is known to be too long, and `ys` is doubtful. With
            any other but 0 it failed, and `ys` is NaN from the failure on.
        negative: whether some state went below zero at some step.
        step: the step that was taken.
        error: under a tolerance, the estimated largest error of each state; else None.
        stiff: under a tolerance, whether the stiff method was chosen; else None.
        agrees_until: under a tolerance, the time up to which it is met; else None.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time state *space"]
    status: Int[Array, ""]
    negative: Bool[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)
    space: Space | None = eqx.field(static=True)
    step: Float[Array, ""] | None = None
    error: Float[Array, " state"] | None = None
    stiff: Bool[Array, ""] | None = None
    agrees_until: Float[Array, ""] | None = None

    def to_xarray(self) -> "xarray.Dataset":
        """One member's trajectory as labelled arrays: a variable per state, over t and space."""
        import xarray

        axes = cell_centres(self.space)
        ys = np.asarray(self.ys)
        known = {"step": self.step, "error": self.error, "agrees_until": self.agrees_until}
        accuracy = {name: np.asarray(x)[()] for name, x in known.items() if x is not None}
        return xarray.Dataset(
            {state: (("t", *axes), ys[:, index]) for index, state in enumerate(self.states)},
            coords={"t": np.asarray(self.ts), **axes},
            attrs={"status": int(self.status), "negative": int(self.negative), **accuracy},
        )


@takes_settings
def solve(
    model: Model,
    *,
    times: Numbers | None = None,
    every: int | None = None,
    seed: int | Array = 0,
    replicate: int | Array = 0,
    **settings: Unpack[Settings],
) -> Solution:
    """Integrate a model, at a fixed step or to a tolerance.

    `jit`, `vmap` and all derivatives work on it.

    Args:
        model: from `load_model` or `Model`.
        times: keep these times only, interpolated between steps.
        every: keep every k-th step, and the last. By default every step is kept.
        precision: "float32" or "float64". By default it follows JAX's 64-bit setting.
        seed: of the process noise and of random initial values. It may be traced, or a JAX key.
        replicate: which of that seed's independent paths, numbered as in a sweep.

    Returns:
        A `Solution`. A run that fails raises nothing: look at its `status`.

    Raises:
        InputError: for a number out of range, or a combination that is not supported.

    Example:
        >>> import ppjax as pp
        >>> decay = pp.Model({"n": "-n"}, {"n": 1.0}, operator=pp.Operator("caputo", 0.5), end=1)
        >>> round(pp.solve(decay, times=[1], rtol=1e-4).ys.item(), 3)
        0.428
    """
    check_is_model(model)
    model = one_member(model)
    settings["precision"] = _precision(settings.get("precision"))
    plan = make_plan(model, changing=(), **settings)
    with located(internals(model).source):
        output = plan_output(plan, times, every, state_size(model))
    solution = solve_planned(seeded(model, seed, replicate), plan, output)
    if not isinstance(solution.status, jax.core.Tracer):
        warn_of_doubt(int(solution.status))
    return solution


def solve_planned(model: Model, plan: Plan, output: Output) -> Solution:
    """Solve one member whose request is checked. A doubt is left to the caller to tell of."""
    ts, count = _on_device(output.ts.astype(plan.dtype)), np.size(output.ts)
    padded = like_count(count, _FEWEST_PADDED_TIMES)
    tight = is_traced(model, output) or padded * state_size(model) > _MOST_PADDED_NUMBERS
    if not tight and not output.only_the_end:
        output = output.padded(padded)
    if plan.tolerance is None:
        program = plan.program(tight=tight)
        run = execute_and_check(model, program, plan.extent(), output, later_rows(count))
        accuracy: dict[str, Any] = {"step": np.asarray(plan.step, plan.dtype)}
    else:
        accuracy = _refine(untimed(model), plan, with_probes(plan, output))._asdict()
        run = accuracy.pop("run")
    # Slicing on the device would compile a program for every length.
    ys, undershoot = (
        (run.ys, run.undershoot) if is_traced(run) else jax.device_get((run.ys, run.undershoot))
    )
    return Solution(
        ts=ts,
        ys=_on_device(ys[:count]),
        status=_on_device(run.status),
        negative=_on_device(undershoot > 0),
        states=model.states,
        space=internals(model).definition.space,
        **{name: _on_device(value) for name, value in accuracy.items()},
    )


def _on_device(array: ArrayLike) -> Array:
    """Move an array without `jnp.asarray`, which would compile a program for every shape."""
    return array if isinstance(array, jax.Array) else jax.device_put(array)


def _refine(model: Model, plan: Plan, output: Output) -> Refined:
    def attempts(batches: Sequence[MemberGroup]) -> Iterator[Run]:
        for steps, stiff, _ in batches:
            program, extent = plan.program(steps, stiff), plan.extent(steps)
            result = execute_and_check(model, program, extent, output, WATCHED_PROBES)
            yield jax.tree.map(lambda x: np.asarray(x)[None], result)

    if not is_traced(model, output):
        try:
            return jax.tree.map(lambda x: x[0], refine(plan, 1, 1, 1, attempts))
        except jax.errors.TracerArrayConversionError:
            # The model's function closes over a traced number.
            pass
    return refine_traced(model, plan, output)


def _precision(asked: str | None) -> str:
    has_float64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    remedy = 'Call jax.config.update("jax_enable_x64", True) first'
    if asked == "float64" and not has_float64:
        raise InputError(f"precision: float64 needs JAX's 64-bit mode. {remedy}.")
    if asked is None and not has_float64:
        _warn_once(f'ppjax is solving in float32. {remedy}, or pass precision="float32".')
    return asked or ("float64" if has_float64 else "float32")
