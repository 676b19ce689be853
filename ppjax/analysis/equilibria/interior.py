"""Newton's method compiled for the interior of one face: the fast path of a map.

Members lie along the last axis and the elimination is written out, so the CPU vectorises it all.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ppjax.analysis.equilibria.newton import STEP_LIMITS
from ppjax.analysis.field.system import Jacobians, States, System, Values, with_varied
from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes.newton import eliminate
from ppjax.model.model import Model, internals

# Written-out elimination compiles slowly beyond this.
MOST_STATES = 5
_WIDTH = 1024
_TILES = 4
CHUNK = _WIDTH * _TILES
# The last step is applied too, so what remains is near this number's square.
_FINISHED = 1e-8
# An absent species is held at the first, so that derivatives are those from inside the orthant.
# It stays absent if its rate is below the second.
_ABSENT, _NO_INFLOW = 1e-50, 1e-20


class InteriorRoots(NamedTuple):
    y: States
    found: Bool[np.ndarray, " member"]
    jacobian: Jacobians


def interior_newton(
    system: System, y: States, values: Values, present: Bool[np.ndarray, " state"], iterations: int
) -> InteriorRoots:
    """The roots that up to CHUNK starts lead to. Safe on any thread."""
    count, size = y.shape
    inputs = np.ones((size + len(system.names), CHUNK))
    inputs[:size, :count], inputs[size:, :count] = y.T, values.T
    inputs[:size][~present] = _ABSENT
    with jax.enable_x64(True):
        numbers = np.array([count, iterations, system.time, *~present])
        tiles = inputs.reshape(-1, _TILES, _WIDTH).swapaxes(0, 1)
        table = np.asarray(_program(system.model, system.names, tiles, numbers))
    table = table.swapaxes(0, 1).reshape(-1, CHUNK)[:, :count]
    jacobian = table[size + 1 :].reshape(size + len(system.delayed), size, count).T
    return InteriorRoots((table[:size] * present[:, None]).T, table[size] <= _FINISHED, jacobian)


@eqx.filter_jit
def _program(
    model: Model,
    names: tuple[str, ...],
    tiles: Float[Any, "tile state+name member"],
    numbers: Float[Any, " 3+state"],
) -> Float[Array, "tile row member"]:
    """Rows: the states, the last step's length, then the Jacobian column by column."""
    definition, size = internals(model).definition, len(model.states)
    count, iterations, t = numbers[:3]
    absent = numbers[3:] > 0
    delayed = [model.states.index(delay.state) for delay in definition.delays]
    centre = {axis.name: axis.length / 2 for axis in definition.axes}

    def point_rates(own: Mapping[str, Array], known: list[Array]) -> list[Array]:
        member = internals(internals(model).replaced(values=with_varied(model, own)))
        y, past = known[:size], known[size:]
        if past and definition.shapes:
            past = member.by_delay(jnp.stack(y), jnp.stack(past))
        return list(member.point_rates(t, y, past, centre))

    def linearise(own: Mapping[str, Array], y: Array) -> tuple[list[Array], list[list[Array]]]:
        known = [*y, *(y[state] for state in delayed)]

        def along(index: int, row: Array) -> list[Array]:
            return jax.vmap(point_rates)(own, [*known[:index], row, *known[index + 1 :]])

        results = [
            jax.jvp(functools.partial(along, index), (row,), (jnp.ones_like(row),))
            for index, row in enumerate(known)
        ]
        return results[0][0], [column for _, column in results]

    def tile(inputs: tuple[Array, Array]) -> Array:
        rows, first = inputs
        own = dict(zip(names, rows[size:], strict=True))
        used = first + jnp.arange(_WIDTH) < count

        def advance(last: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            done, y, _ = last
            rates, columns = linearise(own, y)
            for state, past in zip(delayed, columns[size:], strict=True):
                columns[state] = [a + b for a, b in zip(columns[state], past, strict=True)]
            # Relative steps for f / y = 0, as in `gauss_newton`.
            scaled = [[entry * y[j] for entry in columns[j]] for j in range(size)]
            for j in range(size):
                scaled[j][j] = jnp.where(absent[j], 1.0, scaled[j][j] - rates[j])
            unmet = (jnp.where(jnp.abs(rate) < _NO_INFLOW, 0.0, jnp.nan) for rate in rates)
            right = Rows(map(jnp.where, absent, unmet, (-rate for rate in rates)))
            step = eliminate(list(map(Rows, scaled)), right).stacked()
            length = functools.reduce(jnp.maximum, jnp.abs(step))
            return done + 1, y * (1 + jnp.clip(step, *STEP_LIMITS)), length

        def unfinished(last: tuple[Any, Array, Array]) -> Array:
            return (last[0] < iterations) & (used & (last[2] > _FINISHED)).any()

        start = (jnp.zeros(()), rows[:size], jnp.full(_WIDTH, jnp.inf))
        _, y, length = lax.while_loop(unfinished, advance, start)
        return jnp.stack([*y, length, *(x for column in linearise(own, y)[1] for x in column)])

    return lax.map(tile, (tiles, jnp.arange(_TILES) * _WIDTH))
