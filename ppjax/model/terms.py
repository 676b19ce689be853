"""A model's terms along a trajectory, which is how they are observed."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ppjax.errors import InputError
from ppjax.model.arrays import element_names
from ppjax.model.formula import Formula
from ppjax.model.model import Model, internals


def term_formulas(model: Model) -> dict[str, Formula]:
    """Every term, whether or not an equation uses it. A vector gives one for each element."""
    formulas: dict[str, Formula] = {}
    for name, whole in internals(model).definition.terms:
        if len(whole.shape) < 2:
            each = element_names(name, whole.shape)
            formulas |= zip(each, whole.for_each(len(each)), strict=True)
    return formulas


def uses_past(model: Model, term: Formula) -> bool:
    return any(delay.name in term.names for delay in internals(model).definition.whole_delays)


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

    def at(t: Array, y: Array) -> Array:
        scope = inner.time_scope(t) | inner.definition.mesh
        for name, shape in inner.definition.whole_states:
            own = y[inner.definition.places[name]]
            scope[name] = jnp.moveaxis(own, 0, -1) if shape else own
        return inner.field_of([formulas[name](scope) for name in names]).astype(y.dtype)

    return jnp.concatenate([ys, jax.vmap(at)(jnp.asarray(ts, ys.dtype), ys)], axis=1)
