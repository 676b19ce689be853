"""What the analyses do about a model's size. Each step of theirs costs its cube."""

from ppjax.errors import InputError
from ppjax.model.model import Model

MOST_STATES = 200
# For `stability` alone, where eigenvalues decide.
MOST_STATES_BY_EIGENVALUES = 1_000
MOST_STATES_AT_FULL_EFFORT = 20
_NUMBERS_AT_ONCE = 2_000_000


def check_size(model: Model, what: str, most: int = MOST_STATES) -> None:
    if len(model.states) > most:
        raise InputError(
            f"{len(model.states):,} states pass the limit of {most:,} for {what}. "
            "Use a smaller community, or follow this one with solve or sweep."
        )


def scaled_effort(count: int, size: int) -> int:
    """How many starts or branches take the place of `count`, in a model of this size."""
    share = min(1, MOST_STATES_AT_FULL_EFFORT / size)
    return max(min(count, 2), int(count * max(share**3, share / 25)))


def parts(size: int, count: int) -> list[slice]:
    """Of `count` members, so that the Jacobians of each part fit in little memory."""
    width = max(1, _NUMBERS_AT_ONCE // size**2)
    return [slice(first, first + width) for first in range(0, count, width)]
