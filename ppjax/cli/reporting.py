"""What commands print and write. Only results go to standard output."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppjax.files import write_csv

if TYPE_CHECKING:
    import numpy as np

    from ppjax.model.parts import Space

_MOST_ELEMENTS, _FIRST_ELEMENTS = 30, 10


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_json(document: Mapping[str, object]) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_plain(document), indent=2, allow_nan=False))


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Print aligned columns that are never cut, whatever the terminal's width."""
    lines = [header, *([f"{c:.8g}" if isinstance(c, float) else str(c) for c in r] for r in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_by_state(header: Sequence[str], rows: Iterable[Sequence[Any]], elsewhere: str) -> None:
    """Print rows that begin with a state's name. Of a long vector, only the first few elements."""
    from ppjax.model.arrays import split_name

    named = [(*split_name(row[0]), row) for row in rows]
    long = {whole for whole, place, _ in named if place >= (_MOST_ELEMENTS,)}
    shown = [row for whole, place, row in named if whole not in long or place < (_FIRST_ELEMENTS,)]
    print_table(header, shown)
    if long:
        print(f"{len(named) - len(shown):,} more rows are not shown. {elsewhere} has them all.")


def write_trajectory(
    path: Path, ts: "np.ndarray", series: Mapping[str, "np.ndarray"], space: "Space | None"
) -> None:
    """Write a table with a row per time or, in space, per time and cell."""
    import numpy as np

    from ppjax.model.parts import cell_centres

    axes = cell_centres(space)
    places = zip(("t", *axes), np.meshgrid(ts, *axes.values(), indexing="ij"), strict=True)
    write_csv(path, {name: column.ravel() for name, column in (*places, *series.items())})


@contextmanager
def progress(what: str) -> Iterator[Callable[[int, int], None]]:
    """A callback of the count done and the total: a bar in a terminal, a few lines in a log."""
    if not sys.stderr.isatty():
        reported = -1

        def log(done: int, total: int) -> None:
            nonlocal reported
            tenths = 10 * done // max(total, 1)
            if tenths > reported:
                reported = tenths
                note(f"{what}: {done:,} of {total:,}")

        yield log
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
