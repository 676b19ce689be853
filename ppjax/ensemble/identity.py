"""Digests of what a sweep computes, by which a store tells its own sweep from another."""

import hashlib
import json
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ppjax.engine.reductions import Recorder, Reduction, first_update
from ppjax.ensemble.design import Design, Replicated, unreplicated
from ppjax.ensemble.task import SUMMARIES, Task
from ppjax.model.definition import CheckedPulse
from ppjax.model.model import Model, internals
from ppjax.model.writing import array_digest, is_writable, model_document


def identity(task: Task, design: Design) -> dict[str, str]:
    """A digest of each part of a sweep, under the words that a refusal uses for that part."""
    plan, model = task.plan, task.model
    shape = jax.ShapeDtypeStruct(task.shapes()["final"].shape, "float32")
    own = list(zip(task.names, plan.reductions, strict=True))[len(SUMMARIES) :]
    # What is varied is replaced anyway, and the time section is in the settings.
    neutral = model.with_values(**{name: axis[0] for name, axis in design.axes.items()})
    neutral = neutral.with_settings(
        description="", end=None, step=None, method=None, rtol=None, atol=None
    )
    grid = (plan.grid.start, plan.grid.end, plan.grid.steps)
    base = unreplicated(design)
    parts = {
        "model": _written_model(neutral) if is_writable(neutral) else _python_model(neutral),
        "varied values": (type(base).__name__, list(base.axes), list(vars(base).values())),
        "time steps": grid,
        "method or precision": (plan.method.name, plan.dtype, plan.memory_tolerance),
        "transient": plan.transient,
        "kept times": task.output.ts,
        "summaries": (task.halved is None, [(k, _reduction(r, shape)) for k, r in own]),
    }
    if tolerance := plan.tolerance:
        methods = len(plan.methods)
        parts["tolerance"] = (tolerance.rtol, tolerance.atol, tolerance.max_steps, methods)
    if (origin := internals(model).origin) is not None:
        parts["seed"] = origin
    if task.pooled or isinstance(design, Replicated):
        parts["replicates"] = (task.pooled or 0, design.sizes.get("replicate", 0))
    # A member that outran the stored past would otherwise keep its failure under a larger one.
    if any(d.varies or d.gamma_shape for d in internals(model).definition.whole_delays):
        parts["max_delay or max_shape"] = (plan.longest_delay or 0, plan.largest_shape or 0)
    if task.tangents:
        parts["exponents"] = 1
    return {name: _digest(part) for name, part in parts.items()}


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        content = leaf.encode() if isinstance(leaf, str) else np.asarray(leaf, "<f8").tobytes()
        digest.update(len(content).to_bytes(8) + content)
    return digest.hexdigest()


def _program(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[str, list[Array]]:
    """A Python function has no text that can be trusted, so its traced program stands for it."""
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(function)(*arguments)
    return re.sub(r" at 0x\w+", "", str(traced.jaxpr)), list(traced.consts)


def _written_model(model: Model) -> str:
    """The model's document. Its file's text may change with the library that writes it."""
    return json.dumps(model_document(model), default=array_digest)


def _python_model(model: Model) -> PyTree:
    """What stands for a model that holds Python functions: its structure, and all of it traced."""
    definition = internals(model).definition
    has_vectors = any(shape for _, shape in definition.whole_states)

    def point(y: Array) -> Array | list[Array]:
        return y if has_vectors else list(y)

    def everything(t: Array, y: Array, past: Array, position: dict[str, Array]) -> PyTree:
        inner, delays = internals(model), definition.whole_delays
        scope = inner.start_scope() | {"t": t}
        if any(delay.varies for delay in delays):
            scope |= inner.scope(t, None, inner.by_delay(y, past), {})
        constants = [*definition.diffusion, *(delay.lag for delay in delays)]
        formulas = [*constants, *definition.history, *(definition.slopes or ()), definition.fractal]
        formulas += [*(definition.tempering or ()), *(delay.gamma_shape for delay in delays)]
        formulas += [formula for term in definition.operator_terms for formula in term]
        formulas += [f for pulse in definition.pulses for f in (pulse.at, pulse.every)]
        now = scope
        if definition.pulses:
            now = scope | inner.scope(t, point(y), [], {})
        return (
            rates(t, point(y), inner.by_delay(y, past), position),
            model.initial_state(),
            inner.normalizations(jnp.stack(inner.order_list(t)), one_by_one=True),
            jnp.stack(inner.order_list(t)),
            [formula.whole(scope) for formula in formulas if formula and not formula.place],
            [changed(pulse, now) for pulse in definition.pulses],
            inner.noise_factors(t, point(y), inner.by_delay(y, past)),
        )

    def rates(t: Array, y: PyTree, past: PyTree, position: dict[str, Array]) -> PyTree:
        """The rates one by one, however the engine computes them, since stores hold this digest."""
        if callable(definition.equations) or not isinstance(y, list):
            return internals(model).point_rates(t, y, past, position)
        values = definition.equations.each(internals(model).scope(t, y, past, position))
        return tuple(jnp.asarray(value, y[0].dtype) for value in values)

    def changed(pulse: CheckedPulse, scope: dict[str, PyTree]) -> PyTree:
        if has_vectors:
            return pulse.changes.stacked(scope)
        return {state: pulse.changes[model.states.index(state)](scope) for state in pulse.named}

    axes = {axis.name: 0.0 for axis in definition.space.axes} if definition.space else {}
    sizes = (len(model.states), len(definition.delays))
    delayed = [delay.state for delay in definition.delays]
    structure = repr((model.states, definition.kind, definition.form, definition.space, delayed))
    if definition.noise:
        structure += repr([state for state, _ in definition.noise])
    return structure, _program(everything, 0.0, *map(np.zeros, sizes), axes)


def _reduction(reduction: Reduction, state: jax.ShapeDtypeStruct) -> PyTree:
    def once(t: Array, y: Array) -> PyTree:
        _, after = first_update(reduction, t, y)
        return after, reduction.finish(after)

    if isinstance(reduction, Recorder):
        return reduction.label
    return reduction.whole_run, _program(once, np.float32(0), state)
