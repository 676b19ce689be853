"""Which of a model's numbers are free, from what a user wrote."""

import math
import re
from collections.abc import Sequence, Sized

from ppjax.errors import InputError, located
from ppjax.model.model import Model, internals

MAX_FREE = 500

Names = str | Sequence[str]

# Names, between commas or spaces that are not within brackets.
_LISTED = re.compile(r"(?:\s*\[[^\[\]]*\]|[^,\s])+")


def free_names(model: Model, free: Names, key: str = "free") -> tuple[str, ...]:
    """Read a list, or text such as "a,b,prey". A vector or matrix gives its elements."""
    with located(key):
        try:
            parts = _LISTED.findall(free) if isinstance(free, str) else list(free)
        except TypeError:
            raise InputError('give a list of names, such as ["a", "b"].') from None
        inner = internals(model)
        count = sum(math.prod(inner.definition.shapes.get(k, ())) for k in inner.check_names(parts))
        if not 1 <= count <= MAX_FREE:
            raise InputError(f"name from 1 to {MAX_FREE} numbers to fit, not {count:,}.")
        parts = inner.elements(parts)
        for name in parts:
            if parts.count(name) > 1:
                raise InputError(f"{name} is named twice. Keep one.")
    return tuple(parts)


def choose_names(
    model: Model, free: Names, separate: Names | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """All the free names, and those that are separate. A separate name is free, listed or not."""
    if separate is None or _is_empty(separate):
        return free_names(model, free), ()
    apart = free_names(model, separate, "separate")
    shared = () if free is None or _is_empty(free) else free_names(model, free)
    return tuple(dict.fromkeys((*shared, *apart))), apart


def _is_empty(names: Names) -> bool:
    return isinstance(names, Sized) and not len(names)
