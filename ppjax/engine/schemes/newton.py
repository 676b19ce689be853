"""Newton's method for  y = known + weight * f(y),  in every member at once."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ppjax.engine.backend.cpu.fusion import one_loop, one_loop_before
from ppjax.engine.backend.rows import Row, Rows, each_row, where
from ppjax.engine.schemes.budget import repeat
from ppjax.engine.schemes.diffusion import Diffusion

Function = Callable[[Rows], Rows]
PerMember = Float[Array, " member"]

MAX_ITERATIONS = 60
SWEEPS_IN_SPACE = 10
# Each sweep corrects the one before, so its diffusion need not be solved closely.
_SWEEP_TOLERANCE = 1e-3
_SHORTEST_DAMPING = 1 / 64
_MOST_EARNED = 1e-4
# Batched LAPACK is slow on tiny systems, and written-out elimination compiles slowly on large.
LARGEST_WRITTEN_OUT = 5


@one_loop_before
def solve_step(
    rates: Function, known: Rows, weight: Rows, guess: Rows, iterations: int | None = None
) -> Rows:
    """The solution, or NaN in each member that has none nearby. Converges quadratically.

    Derivatives come from the implicit function theorem, not from the iterations.
    """
    guess = lax.stop_gradient(guess)

    def iterate(residual: Function, start: Rows) -> Rows:
        return _damped_newton(
            residual, where(jnp.isfinite(_largest(known)), start, jnp.nan), iterations
        )

    def solve_linear(apply: Function, right: Rows) -> Rows:
        return _newton_change(apply, each_row(jnp.zeros_like, right), right)[1]

    return lax.custom_root(lambda y: y - known - weight * rates(y), guess, iterate, solve_linear)


def solve_step_in_space(
    rates: Function, diffusion: Diffusion, known: Rows, weight: Rows, guess: Rows
) -> Rows:
    """As `solve_step`, with the Jacobian factored as (1 - w f')(1 - w D Laplacian).

    Each factor is cheap to invert. Convergence is linear, at a rate near w f' on fine scales.
    """

    def sweep(y: Rows, _: None) -> tuple[Rows, PerMember]:
        frozen = known + weight * diffusion.apply(y)
        local = _newton_change(lambda y: y - frozen - weight * rates(y), y, by_size=True)[1]
        change = diffusion.solve(local, weight, _SWEEP_TOLERANCE, y)
        return y - change, _largest(lax.stop_gradient(change))

    y, changes = lax.scan(sweep, guess, length=SWEEPS_IN_SPACE)
    return where(changes[-1] <= _tolerance(y) * _largest(y), y, jnp.nan)


class _Iterate(NamedTuple):
    y: Rows
    # Where the last move began, and the residual there.
    origin: Rows
    size: PerMember
    # The share of Newton's step that the last move was; 0 before the first.
    damping: PerMember
    # 1 once a member has converged or failed, and 0 until then.
    finished: PerMember


def _damped_newton(residual: Function, guess: Rows, iterations: int | None) -> Rows:
    tolerance, rounding = _tolerance(guess), 8 * float(jnp.finfo(guess[0].dtype).eps)

    @one_loop
    def advance(last: _Iterate) -> _Iterate:
        value, change = _newton_change(residual, last.y)
        # Pivoting would hand an absent species the others' rounding, which could then grow.
        change = each_row(
            lambda d, y, r: jnp.where((y == 0) & (r == 0), 0, d), change, last.y, value
        )
        size, floor = _largest(value), rounding * _largest(last.y)
        # If the residual just shrank by q, this correction leaves an error of q^2 times itself.
        earned = jnp.minimum((tolerance * last.size / size) ** 2, _MOST_EARNED)
        allowed = jnp.where((last.damping == 1) & (earned > tolerance), earned, tolerance)
        small = each_row(lambda d, y: jnp.abs(d) <= allowed * jnp.abs(y) + floor, change, last.y)
        converged = small.fold(jnp.logical_and)
        # Where the residual grew, or the equations are undefined, take back half of the move.
        retreat = ~converged & ~(size <= last.size) & (last.damping > _SHORTEST_DAMPING)
        y = where(retreat, (last.y + last.origin) / 2, last.y - change)
        hopeless = ~retreat & jnp.isnan(size)
        return _Iterate(
            # A finished member stands still, so that its neighbours cannot change it.
            y=where(last.finished > 0, last.y, where(hopeless, jnp.nan, y)),
            origin=where(retreat, last.origin, last.y),
            size=jnp.where(retreat, last.size, size),
            damping=jnp.where(retreat, last.damping / 2, 1),
            finished=jnp.where(converged | hopeless, 1, last.finished),
        )

    def unfinished(loop: tuple[Int[Array, ""], _Iterate]) -> Array:
        return (loop[0] < MAX_ITERATIONS) & (loop[1].finished == 0).any()

    nothing = jnp.zeros_like(guess[0])
    first = (jnp.int32(0), _Iterate(guess, guess, nothing, nothing, nothing))
    _, last = repeat(unfinished, lambda loop: (loop[0] + 1, advance(loop[1])), first, iterations)
    return where(last.finished > 0, last.y, jnp.nan)


def _tolerance(like: Rows) -> float:
    # The last correction is applied too, so what remains is near this number's square.
    return float(jnp.finfo(like[0].dtype).eps) ** 0.4


def _largest(rows: Rows) -> PerMember:
    largest = each_row(jnp.abs, rows).fold(jnp.maximum)
    return largest.max(axis=tuple(range(largest.ndim - 1))) if largest.ndim > 1 else largest


def _newton_change(
    function: Function, y: Rows, right: Rows | None = None, by_size: bool = False
) -> tuple[Rows, Rows]:
    """function(y), and the inverse of its Jacobian applied to `right`, by default to that value.

    An iteration leaves out any infinite slope, such as a root's at 0, which would stop it dead.
    With `by_size`, each equation is divided by the size of its state before pivots are chosen.
    Otherwise a species that is absent can be handed the rounding error of one that is present.
    """
    size = len(y)
    if by_size:
        floor = float(jnp.finfo(y[0].dtype).tiny) ** 0.25
        factors = 1 / (each_row(jnp.abs, lax.stop_gradient(y)) + floor)

    def usable(slope: Array, identity: ArrayLike) -> Array:
        return slope if right is not None else jnp.where(jnp.isfinite(slope), slope, identity)

    if size > LARGEST_WRITTEN_OUT:
        stacked = y.stacked()
        flat = function(y).stacked()
        apply = jax.linearize(lambda y: function(Rows.of(y)).stacked(), stacked)[1]
        units = jnp.eye(size, dtype=flat.dtype).reshape(size, size, *(1,) * y[0].ndim)
        columns = usable(jax.vmap(apply)(jnp.broadcast_to(units, (size, *stacked.shape))), units)
        vector = flat if right is None else right.stacked()
        if by_size:
            columns, vector = columns * factors.stacked(), vector * factors.stacked()
        vector = jnp.moveaxis(vector, 0, -1)[..., None]
        solution = jnp.linalg.solve(jnp.moveaxis(columns, (1, 0), (-2, -1)), vector)
        return Rows.of(flat), Rows.of(jnp.moveaxis(solution[..., 0], -1, 0))

    def along(state: int, row: Row) -> Rows:
        return function(Rows(row if other == state else y[other] for other in range(size)))

    # One state at a time, so that the Jacobian's structural zeros cost nothing.
    results = [
        jax.jvp(functools.partial(along, state), (row,), (jnp.ones_like(row),))
        for state, row in enumerate(y)
    ]
    # Not the value that comes with a slope, whose quotients overflow for the tiniest divisors.
    value = function(y)
    jacobian = [
        Rows(usable(slope, float(row == state)) for row, slope in enumerate(column))
        for state, (_, column) in enumerate(results)
    ]
    target = value if right is None else right
    if by_size:
        jacobian, target = [column * factors for column in jacobian], target * factors
    return value, eliminate(jacobian, target)


def eliminate(columns: Sequence[Rows], right: Rows) -> Rows:
    """Solve a linear system in each member, by Gaussian elimination with partial pivoting."""
    size = len(right)
    rows = [[column[i] for column in columns] + [right[i]] for i in range(size)]
    inverses = []
    for k in range(size):
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            for j in range(k, size + 1):
                pair = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = jnp.where(swap, *pair[::-1]), jnp.where(swap, *pair)
        inverses.append(1 / rows[k][k])
        for i in range(k + 1, size):
            factor = rows[i][k] * inverses[k]
            for j in range(k + 1, size + 1):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    unknowns: dict[int, Row] = {}
    for k in reversed(range(size)):
        remainder = rows[k][size]
        for j, unknown in unknowns.items():
            remainder = remainder - rows[k][j] * unknown
        unknowns[k] = remainder * inverses[k]
    return Rows(unknowns[k] for k in range(size))
