"""A model's terms along a trajectory, which is how they are observed."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ppjax.errors import InputError
from ppjax.model.formula import Formula, Vocabulary
from ppjax.model.model import Model, internals


def term_formulas(model: Model) -> dict[str, Formula]:
    """Every term, whether or not an equation uses it."""
    definition, names = internals(model).definition, _of_the_present(model)
    words = Vocabulary(definition.states, definition.parameters)
    words.delays.update({delay.name: delay for delay in definition.delays})
    for name, term in definition.terms:
        words.define(name, term, names)
    return {name: words.formula(name, names, with_past=True) for name in words.terms}


def uses_past(model: Model, term: Formula) -> bool:
    return not term.names.issubset(_of_the_present(model))


def _of_the_present(model: Model) -> tuple[str, ...]:
    definition = internals(model).definition
    axes = [axis.name for axis in definition.space.axes] if definition.space else []
    return (*definition.states, *definition.parameters, *dict(definition.inputs), *axes, "t")


def check_observable(model: Model, names: Sequence[str]) -> None:
    formulas = term_formulas(model) if names else {}
    for name in names:
        if uses_past(model, formulas[name]):
            raise InputError(
                f"terms.{name}: a term with a past value cannot be observed. Observe the same "
                "term without its delay, and take the delay off the times in the table."
            )


def with_terms(
    model: Model,
    names: Sequence[str],
    ts: Float[ArrayLike, " time"],
    ys: Float[Array, "time state *space"],
) -> Float[Array, "time quantity *space"]:
    """The states, followed by the terms that are named."""
    if not names:
        return ys
    inner, formulas = internals(model), term_formulas(model)
    mesh = inner.definition.space.mesh if inner.definition.space else {}

    def at(t: Array, y: Array) -> Array:
        scope = inner.time_scope(t) | mesh | dict(zip(model.states, y, strict=True))
        return inner.field_of([formulas[name](scope) for name in names]).astype(y.dtype)

    return jnp.concatenate([ys, jax.vmap(at)(jnp.asarray(ts, ys.dtype), ys)], axis=1)
