"""Newton's method compiled for the interior of one face: the fast path of a map.

Members lie along the last axis and the elimination is written out, so the CPU vectorises it all.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ppjax.analysis.equilibria.newton import STEP_LIMITS
from ppjax.analysis.field.system import Jacobians, States, System, Values, with_varied
from ppjax.engine.backend.batches import TileProgram
from ppjax.engine.backend.rows import Rows
from ppjax.engine.schemes.newton import eliminate
from ppjax.model.model import Model, internals

# Written-out elimination compiles slowly beyond this.
MOST_STATES = 5
# This many members iterate in step, which fits the cache. A call takes several such groups.
_GROUP, WIDTH = 1024, 4096
# The last step is applied too, so what remains is near this number's square.
_FINISHED = 1e-8
# An absent species is held at the first, so that derivatives are those from inside the orthant.
# It stays absent if its rate is below the second.
_ABSENT, _NO_INFLOW = 1e-50, 1e-20


class InteriorRoots(NamedTuple):
    y: States
    found: Bool[np.ndarray, " member"]
    jacobian: Jacobians


class _Progress(NamedTuple):
    done: Int[Array, ""]
    y: Float[Array, "state member"]
    # Of the last step.
    length: Float[Array, " member"]


def interior_newton(
    system: System,
    y: States,
    values: Values,
    present: Bool[np.ndarray, " state"],
    iterations: int,
    width: int,
) -> InteriorRoots:
    """The roots that a tile of starts leads to. Its `width` is a power of two."""
    starts = np.hstack([np.where(present, y, _ABSENT), values])
    numbers = np.array([len(y), iterations, system.time, *~present])
    roots = _find_roots(starts, width, system.model, system.names, numbers)
    # NumPy, too, is fastest with the members side by side.
    return jax.tree.map(np.asfortranarray, roots)


@TileProgram
def _find_roots(
    starts: Float[Array, "member state+name"],
    model: Model,
    names: tuple[str, ...],
    numbers: Float[Array, " 3+state"],
) -> InteriorRoots:
    """`numbers` holds the count of real starts, the iterations, the time and the absent states."""
    definition, size = internals(model).definition, len(model.states)
    (count, iterations, t), absent = numbers[:3], numbers[3:] > 0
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

    def solve_group(inputs: tuple[Array, Array]) -> InteriorRoots:
        rows, used = inputs
        own = dict(zip(names, rows[size:], strict=True))

        def advance(last: _Progress) -> _Progress:
            y = last.y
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
            return _Progress(last.done + 1, y * (1 + jnp.clip(step, *STEP_LIMITS)), length)

        def is_unfinished(last: _Progress) -> Array:
            return (last.done < iterations) & (used & (last.length > _FINISHED)).any()

        start = _Progress(jnp.int32(0), rows[:size], jnp.full(len(used), jnp.inf))
        _, y, length = lax.while_loop(is_unfinished, advance, start)
        jacobian = jnp.array(linearise(own, y)[1]).T
        return InteriorRoots(y.T * ~absent, length <= _FINISHED, jacobian)  # type: ignore[arg-type]

    groups = starts.reshape(-1, min(_GROUP, len(starts)), starts.shape[1]).swapaxes(1, 2)
    is_real = jnp.arange(len(starts)).reshape(len(groups), -1) < count
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), lax.map(solve_group, (groups, is_real)))
