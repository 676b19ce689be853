"""Warnings that a table's rows may have been pooled, or parted, against the user's intent."""

import difflib
import shlex
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ppjax.calibration.data.gathering import Gathered, Grouping
from ppjax.calibration.data.roles import Roles
from ppjax.errors import shorten
from ppjax.tables.clocks import time_parts
from ppjax.tables.headings import label_key, matching
from ppjax.tables.selection import where_flag
from ppjax.tables.stacking import combined, repeats, stacking_columns
from ppjax.tables.table import Table

_MOST_LABELS_COMPARED = 200


def pooling_cautions(
    table: Table, roles: Roles, found: Gathered, grouping: Grouping, states: Sequence[str]
) -> list[str]:
    notes, folded = [], {label_key(label): label for label in grouping.labels}
    if twins := [label for label in grouping.labels if folded[label_key(label)] != label]:
        notes.append(
            f"{shorten(twins[0])} and {shorten(folded[label_key(twins[0])])} are taken for two "
            "groups. If they are one, spell them alike."
        )
    if roles.key is not None:
        notes += _stray_labels(table, roles, roles.key)
    unused = [k for k in range(len(table.headings)) if k not in roles.used]
    series = combined(found.series, grouping.groups[found.rows], *found.positions.values())
    repeated = repeats(series, found.times)
    for column in time_parts(table, unused) if repeated else ():
        parted = combined(series, np.array(table.labels(column))[found.rows])
        # A coarser part, such as the year to a month, makes time start again instead.
        changes = np.diff(parted[np.lexsort((found.rows, series))]) != 0
        if repeats(parted, found.times) < repeated and changes.mean() > 0.5:
            unused.remove(column)
            notes.append(
                f"rows that differ in {table.listed([column])} are read as being at one time. If "
                "it is part of the time, add a column that holds the whole time or date, and name "
                "that (--time)."
            )
    if columns := stacking_columns(table, unused, found.rows, series, found.times):
        notes.append(
            f"time starts again as {' or '.join(table.listed([k]) for k in columns)} changes, so "
            f"several series are being fitted as one. "
            f"{_remedy(table, roles, found, [*grouping.columns, *columns], columns[0], states)}"
        )
    return notes


def _stray_labels(table: Table, roles: Roles, key: int) -> list[str]:
    """A label of a row or two that looks like one in use is more likely a slip than a series."""
    labels, wanted = table.labels(key), [label for each in roles.series for label in each.keys]
    counts = Counter(labels)
    # Where times were columns, every series is a row or two.
    rare = [x for x, n in counts.items() if n <= 2 and x not in wanted and table.origins is None]
    for label in rare[:_MOST_LABELS_COMPARED]:
        near = [own for own in wanted if len(own) > 2 and own in label]
        near += difflib.get_close_matches(label[:100], [own[:100] for own in wanted], 1, 0.75)
        if near:
            return [
                f"{table.place(labels.index(label), key)}: {shorten(label)} is not taken for "
                f"{shorten(near[0])}, so its row is left out. If they are one, spell them alike."
            ]
    return []


def _remedy(
    table: Table, roles: Roles, found: Gathered, group: list[int], first: int, states: Sequence[str]
) -> str:
    labels, name = table.labels(first), shlex.quote(table.reference(first))
    distinct = list(set(labels))
    if roles.key is None and any(matching(state, distinct)[1] for state in states):
        value = shlex.quote(table.reference(roles.series[0].column))
        return f"Its labels name states: read them with --key {name} --value {value}, not --column."
    groups = " ".join(f"--group {shlex.quote(table.reference(k))}" for k in group)
    one = where_flag(table.reference(first), "=", labels[found.rows.min()])
    clock = f" If it is part of the time, use --time {name}."
    return (
        f"Choose one with where ({one}), or make each an experiment with group ({groups}) and "
        "estimate what differs for each (--separate)." + clock * (bool(time_parts(table, [first])))
    )
