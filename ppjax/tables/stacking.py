"""Noticing that a table holds several series, one below another or interleaved."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float, Int

from ppjax.tables.table import Table

Codes = Int[np.ndarray, " observation"]
Times = Float[np.ndarray, " observation"]

_MOST_COLUMNS_NAMED = 3


def stacking_columns(
    table: Table, unused: Collection[int], rows: Codes, series: Codes, times: Times
) -> list[int]:
    """The unused columns, if any, whose labels part what was read as one series into several.

    `rows` are the observations' places in the table, and `series` says which belong together.
    """
    order = np.argsort(rows, kind="stable")
    rows, series, times = rows[order], series[order], times[order]
    if not _disorder(series, times):
        return []
    labels = {}
    for column in unused:
        distinct, codes = np.unique([x[:100] for x in table.labels(column)], return_inverse=True)
        labels[column] = codes[rows], np.char.str_len(distinct).mean()
    found: list[int] = []
    while len(found) < _MOST_COLUMNS_NAMED:
        # Of columns that say the same, names are easier to follow than numbers and codes.
        merits = {
            k: (_disorder(combined(series, codes), times), table.is_numeric(k), -length)
            for k, (codes, length) in labels.items()
            if _restarts(series, codes, times) or _interleaves(series, codes, times)
        }
        if not merits:
            break
        found.append(min(merits, key=merits.__getitem__))
        series = combined(series, labels.pop(found[-1])[0])
    return found


def combined(*codes: np.ndarray) -> Codes:
    """A number for each combination."""
    result = np.zeros(len(codes[0]), int)
    for each in codes:
        own = np.unique(each, return_inverse=True)[1]
        result = np.unique(result * (own.max() + 1) + own, return_inverse=True)[1]
    return result


def _setbacks(series: Codes, times: Times) -> tuple[Codes, Codes, np.ndarray]:
    """Each pair of neighbours within a series, and whether time runs against its usual way."""
    order = np.argsort(series, kind="stable")
    within = np.diff(series[order]) == 0
    earlier, later = order[:-1][within], order[1:][within]
    signs = np.sign(times[later] - times[earlier])
    return earlier, later, signs == (-1 if signs.sum() >= 0 else 1)


def repeats(series: Codes, times: Times) -> int:
    """How many observations have the time of an earlier one of their series."""
    return len(times) - 1 - int(combined(series, times).max())


def _disorder(series: Codes, times: Times) -> int:
    return int(_setbacks(series, times)[2].sum()) + repeats(series, times)


def _restarts(series: Codes, codes: Codes, times: Times) -> bool:
    """Time goes back where the label changes, in a table that is otherwise in order."""
    earlier, later, back = _setbacks(series, times)
    changed = codes[earlier] != codes[later]
    both = (back & changed).sum()
    in_order = back.sum() == both or back.mean() < 1 / 3
    return bool(both and in_order and changed.sum() <= min(4 * both, len(changed) / 2))


def _interleaves(series: Codes, codes: Codes, times: Times) -> bool:
    """Times repeat under different labels, and a label has several times, as a series does."""
    parted = combined(series, codes)
    lengths = (len(times) - repeats(parted, times)) / (parted.max() + 1)
    return lengths >= 2.5 and repeats(parted, times) < repeats(series, times)
