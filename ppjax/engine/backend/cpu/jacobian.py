"""A model's slopes, computed once for all the directions of forward mode.

XLA would otherwise repeat the model's own arithmetic in the loop of every direction.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ppjax.engine.backend.cpu.fusion import together
from ppjax.engine.backend.cpu.switch import HINTS
from ppjax.model.jaxprs import Sources

_FEWEST_DIRECTIONS, _MOST_SLOPES = 3, 64

Arrays = Sequence[Array]
Function = Callable[[Arrays], Arrays]


def repays_slopes(directions: int, reads: Sequence[Sources]) -> bool:
    return HINTS and directions >= _FEWEST_DIRECTIONS and sum(map(len, reads)) <= _MOST_SLOPES


def through_slopes(function: Function, reads: Sequence[Sources], first_state: int) -> Function:
    """The same function, which works element by element. `reads` lists what each result needs.

    Its inputs before `first_state` are parameters.
    """
    shared = jax.custom_jvp(function)

    @functools.partial(shared.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Arrays, Arrays]:
        inputs, changes, values = list(primals[0]), tangents[0], function(primals[0])
        inputs[first_state:] = together(inputs[first_state:])

        def along(place: int, x: Array) -> Arrays:
            return function([x if other == place else y for other, y in enumerate(inputs)])

        slopes: dict[tuple[int, int], Array] = {}
        for place, (x, change) in enumerate(zip(inputs, changes, strict=True)):
            if not isinstance(change, SymbolicZero):
                # Its values share their divisions with the slopes.
                values, column = jax.jvp(functools.partial(along, place), (x,), (jnp.ones_like(x),))
                slopes |= {(row, place): s for row, s in enumerate(column) if place in reads[row]}
        values, slopes = together((values, slopes))
        terms: list[list[Array]] = [[] for _ in values]
        for (row, place), slope in slopes.items():
            terms[row].append(slope * changes[place])
        pairs = zip(terms, values, strict=True)
        return values, [functools.reduce(operator.add, t) if t else 0 * v for t, v in pairs]

    return shared
