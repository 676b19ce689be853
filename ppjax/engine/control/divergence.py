"""How two runs part over time. In NumPy for many members at once, or in JAX for one."""

from types import ModuleType

import numpy as np
from jaxtyping import Array, Bool, Float, Int

# The shares of a run at which runs are compared. A long run may part early, so half are early.
PROBES = np.concatenate([np.geomspace(1e-4, 1 / 32, 33)[:-1], np.linspace(1 / 32, 1, 32)])
# Runs that differ by this share of a state's size have parted.
PARTED = 0.05
# Over the last two thirds of the time to parting, a drift of phase grows far less than this.
_EXPONENTIAL_GROWTH = 100.0
# If one probe brings more than this share of the growth's digits, it was a jump.
_SUDDEN = 0.6

Gaps = Float[np.ndarray | Array, "*member probe"]


def agreeing(
    gaps: Gaps, within: Bool[Array, "*member probe"], xp: ModuleType
) -> Int[Array, "*member"]:
    """How many probes there are up to the last that is `within`, before the runs part."""
    together = xp.cumsum(gaps > PARTED, axis=-1) == 0
    return xp.max(xp.where(within & together, np.arange(1, len(PROBES) + 1), 0), axis=-1)


def share_of_run(probes: Int[Array, "*member"], xp: ModuleType) -> Float[Array, "*member"]:
    return xp.asarray(np.append(0.0, PROBES))[probes]


def grows_exponentially(gaps: Gaps, xp: ModuleType) -> Bool[Array, "*member"]:
    """Whether the gap, as a share of size, multiplies steadily until the runs part or end."""
    count = len(PROBES)
    largest = xp.maximum.accumulate(gaps, axis=-1)
    digits = xp.log(xp.maximum(largest, xp.finfo(gaps.dtype).eps))
    parting = xp.minimum(xp.sum(largest <= PARTED, axis=-1), count - 1)
    time = xp.asarray(PROBES)[parting][..., None]
    watched = (time / 3 < PROBES[1:]) & (time >= PROBES[1:])
    rises = xp.where(watched, xp.diff(digits, axis=-1), 0)
    growth = xp.sum(rises, axis=-1)
    return (growth > np.log(_EXPONENTIAL_GROWTH)) & (xp.max(rises, axis=-1) < _SUDDEN * growth)
