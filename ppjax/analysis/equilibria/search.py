"""The search for non-negative equilibria: Newton from many starts on every face of the orthant."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.analysis.equilibria.assembly import assemble
from ppjax.analysis.equilibria.newton import gauss_newton
from ppjax.analysis.field.size import MOST_STATES, MOST_STATES_AT_FULL_EFFORT, parts, scaled_effort
from ppjax.analysis.field.system import States, System, Values, undelayed

# Beyond this many states the faces are too many to visit, and are sampled.
MOST_STATES_WITH_ALL_FACES = 10
SAME_ROOT = 5e-5
_DECADES = (-4, 7)
_LEAST_STARTS_PER_FACE = 6
_MOST_ROUNDS = 4
# Up to this many states every face gets enough starts without the help of assembly.
_FEW_STATES = 4
_MOST_ASSEMBLIES = 4096
# In a large community a blind start finds little, so assembly keeps this many for longer.
_ASSEMBLIES_KEPT = 32


class EquilibriumSet(NamedTuple):
    y: States
    # The row of the values that each equilibrium belongs to.
    owner: Int[np.ndarray, " member"]
    isolated: Bool[np.ndarray, " member"]


def find_equilibria(system: System, values: Values, starts: int) -> EquilibriumSet:
    """The distinct equilibria at each row of `values`, those with the fewest species first.

    Later rounds start near what has been found, where a close twin or an invader would be.
    """
    random = np.random.default_rng(0)
    faces = _faces(system.size, starts, random)
    first = spread_starts(system, len(faces), random) * faces
    known = [np.empty((0, system.size)) for _ in values]
    if system.size > _FEW_STATES:
        is_large = system.size > MOST_STATES_AT_FULL_EFFORT
        least = max(2, min(starts, _ASSEMBLIES_KEPT) * is_large)
        known = _find_by_assembly(system, values, min(max(least, starts // 8), _MOST_ASSEMBLIES))
    guesses = dict.fromkeys(range(len(values)), first)
    for round_ in range(_MOST_ROUNDS if system.size <= MOST_STATES else 1):
        owner = np.concatenate([np.full(len(y), row) for row, y in guesses.items()])
        y, found = _newton_in_parts(system, np.concatenate(list(guesses.values())), values[owner])
        searched, guesses = list(guesses), {}
        for row in searched:
            before = len(known[row]) if round_ else 0
            known[row] = distinct(np.concatenate([known[row], y[found & (owner == row)]]), system)
            # More roots than this are a continuum, which needs no more samples.
            if before < len(known[row]) < max(starts // 8, 2 ** min(system.size, 11)):
                guesses[row] = _starts_near(system, known[row], starts // 4 + 1, random)
        if not guesses:
            break
    return _gather(system, known, values)


def find_uninvadable(system: System, values: Values, starts: int = 32) -> EquilibriumSet:
    """Only the equilibria that assembly leads to, at a cost that does not grow with the faces."""
    return _gather(
        system, _find_by_assembly(system, values, scaled_effort(starts, system.size)), values
    )


def spread_starts(system: System, count: int, random: np.random.Generator) -> States:
    """Log-uniform starts: near the initial values, at one common scale, and anywhere."""
    shape = (count, system.size)
    near = system.typical * 10 ** random.uniform(-2, 2, shape)
    common = 10 ** (random.uniform(*_DECADES, (count, 1)) + random.uniform(-1, 1, shape))
    anywhere = 10 ** random.uniform(*_DECADES, shape)
    return np.choose(np.arange(count)[:, None] % 3, [near, common, anywhere])


def distinct(y: States, system: System) -> States:
    """One of each root, sorted. Of two that differ by rounding, the one on the smaller face."""
    y = y[np.argsort((y > 0).sum(axis=1), kind="stable")]
    dust = 1e-10 * np.minimum(system.typical, 1)
    kept = []
    while len(y):
        kept.append(y[0])
        y = y[(np.abs(y - y[0]) > SAME_ROOT * y[0] + dust * (y[0] == 0)).any(axis=1)]
    y = np.reshape(kept, (-1, system.size))
    return y[np.lexsort((*y.T[::-1], *(y == 0).T[::-1], (y > 0).sum(axis=1)))]


def _find_by_assembly(system: System, values: Values, starts: int) -> list[States]:
    """By row of `values`: from the initial values, from low density, and from random mixtures."""
    shape = (len(values), starts, system.size)
    decades = np.random.default_rng(0).uniform(-4, 1.5, shape)
    decades[:, :1], decades[:, 1:2] = 0, -6
    first = (system.typical * 10**decades).reshape(-1, system.size)
    each = np.repeat(values, starts, axis=0)
    y, found = np.empty_like(first), np.empty(len(first), bool)
    for part in parts(system.size, len(first)):
        near = assemble(system, first[part], each[part])
        y[part], _, found[part] = gauss_newton(system, near, each[part], iterations=20)
    rows = zip(y.reshape(shape), found.reshape(shape[:2]), strict=True)
    return [distinct(roots[kept], system) for roots, kept in rows]


def _gather(system: System, known: list[States], values: Values) -> EquilibriumSet:
    owner = np.concatenate([np.full(len(y), row) for row, y in enumerate(known)])
    y = np.concatenate(known)
    return EquilibriumSet(y, owner, _isolated(system, y, values[owner]))


def _faces(size: int, starts: int, random: np.random.Generator) -> Bool[np.ndarray, "start state"]:
    """Which states are present in each start. Larger faces get more starts."""
    if size > MOST_STATES:
        return np.zeros((1, size), bool)
    if size > MOST_STATES_WITH_ALL_FACES:
        single = np.eye(size, dtype=bool)
        if size > MOST_STATES_AT_FULL_EFFORT:
            single = single[: starts // 4]
        sampled = random.random((starts, size)) < random.uniform(0, 1.5, (starts, 1))
        return np.concatenate([np.zeros((1, size), bool), single, ~single, sampled])
    faces = (np.arange(2**size)[:, None] >> np.arange(size)) & 1 == 1
    shares = 2.0 ** faces.sum(axis=1)
    counts = np.maximum(starts * shares / shares.sum(), _LEAST_STARTS_PER_FACE).astype(int)
    counts[0] = 1
    return np.repeat(faces, counts, axis=0)


def _starts_near(system: System, y: States, count: int, random: np.random.Generator) -> States:
    one, other = y[random.integers(len(y), size=(2, count))]
    between = np.where(random.random((count, 1)) < 0.3, (one + other) / 2, one)
    invaders = (between == 0) & (random.random(between.shape) < 1 / system.size)
    between = np.where(invaders, 0.1 * np.maximum(y.max(axis=0), system.typical), between)
    widths = 10 ** random.uniform(-3, 0.3, (count, 1))
    return between * np.exp(widths * random.standard_normal(between.shape))


def _newton_in_parts(
    system: System, y: States, values: Values
) -> tuple[States, Bool[np.ndarray, " member"]]:
    """The two forms of the equations have different basins, so starts take them in turn."""
    per_capita = np.arange(len(y)) % 4 != 3
    results = [
        gauss_newton(system, y[part], values[part], per_capita=per_capita[part])
        for part in parts(system.size, len(y))
    ]
    return np.concatenate([r.y for r in results]), np.concatenate([r.found for r in results])


def _isolated(system: System, y: States, values: Values) -> Bool[np.ndarray, " member"]:
    """False where a small move along the Jacobian's null space leads to another root."""
    scale = np.where(y > 0, y, system.typical)
    with np.errstate(all="ignore"):
        matrix = undelayed(system.evaluate(y, values).jacobian, system.delayed) * scale[:, None]
        matrix /= np.abs(matrix).sum(axis=2, keepdims=True)
    _, strengths, directions = np.linalg.svd(np.nan_to_num(matrix, posinf=0, neginf=0))
    isolated = np.ones(len(y), bool)
    suspects = np.flatnonzero(strengths[:, -1] < 1e-7)
    null = directions[suspects, -1]
    null[np.abs(null) < 1e-6] = 0
    moves: list[Float[np.ndarray, "*member state"]] = [null, -null]
    moves += list(np.eye(system.size)[:MOST_STATES_AT_FULL_EFFORT])
    for move in moves:
        origin, unit = y[suspects], scale[suspects]
        start = np.maximum(origin + 0.01 * unit * move, 0)
        pending = isolated[suspects]
        other = gauss_newton(system, start[pending], values[suspects[pending]], iterations=12)
        distance = (np.abs(other.y - origin[pending]) / unit[pending]).max(axis=1)
        isolated[suspects[pending]] = ~(other.found & (distance > 1e-3) & (distance < 0.1))
    return isolated
