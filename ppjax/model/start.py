"""A model's initial values, from its numbers and the formulas in `[states]`."""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ppjax.model.arrays import Named, Place, element_names, with_elements
from ppjax.model.definition import Definition
from ppjax.model.draws import Origin, random_field
from ppjax.model.evaluation import DRAW
from ppjax.model.formula import Formula


def start_scope(definition: Definition, values: Named, origin: Origin | None) -> dict[str, PyTree]:
    """The named values at the start. A state has the axes of space, and then that of a vector."""
    draw = functools.partial(_draw, origin, definition.space_shape)

    def evaluate(formula: Formula, scope: dict[str, PyTree]) -> jax.Array:
        return formula(scope | {DRAW: draw} if DRAW in formula.names else scope)

    return _with_states(definition, {**values, "t": definition.start}, evaluate, jnp)


def known_start(definition: Definition, values: Named) -> dict[str, PyTree]:
    """The named values at the start in NumPy, without the states that are random or traced."""
    return _with_states(definition, dict(values), Formula.concrete, np)


def _with_states(
    definition: Definition,
    scope: dict[str, PyTree],
    evaluate: Callable[..., Any],
    library: ModuleType,
) -> dict[str, PyTree]:
    scope |= definition.mesh
    for name, shape in definition.whole_states:
        if name in scope:
            continue
        own: Any = definition.initial[definition.places[name]]
        formulas: Sequence[Formula] = own if shape else [own]
        is_list = bool(shape) and formulas[0].place is None
        set_apart: dict[Place, ArrayLike] = {
            (place,): scope.pop(each)
            for place, each in enumerate(element_names(name, shape) if shape else ())
            if each in scope
        }
        parts = [evaluate(f.whole, scope) for f in (formulas if is_list else formulas[:1])]
        if any(part is None for part in parts):
            continue
        value = library.stack(library.broadcast_arrays(*parts), axis=-1) if is_list else parts[0]
        scope[name] = with_elements(value, 1, set_apart) if set_apart else value
    return scope


def _draw(origin: Origin | None, space_shape: tuple[int, ...], number: ArrayLike) -> jax.Array:
    field = functools.partial(random_field, origin, shape=space_shape)
    for axis in range(np.ndim(number)):
        field = jax.vmap(field, out_axes=-1 - axis)  # type: ignore[assignment]
    return field(number)
