"""What every figure shares: its canvas, its colours and its notes."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

# The Okabe-Ito colours, which stay distinct under common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FAILED = "#BBBBBB"
_DASHES = ("-", "--", ":", "-.")
DISTINCT_LINES = len(COLOURS) * len(_DASHES)
MOST_STATES = 24
_MOST_NAMED = 8


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, which tell the first DISTINCT_LINES lines apart."""
    return {"color": colour(index), "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)]}


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def left_out(states: Sequence[str], shown: Sequence[str]) -> str:
    """A figure's note on the states that it does not show. Empty if it shows them all."""
    rest = [state for state in states if state not in shown]
    return f"{len(rest):,} of {len(states):,} states are not shown: {listed(rest)}." if rest else ""


def colour_map(name: str = "viridis") -> Colormap:
    """A colour map that shows NaN, a failed member, in a grey that it never uses otherwise."""
    return matplotlib.colormaps[name].with_extremes(bad=FAILED)


def panels(
    count: int,
    title: str | Sequence[str] = "",
    columns: int = 3,
    size: tuple[float, float] = (4.4, 3.5),
    note: str = "",
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels. The title is the user's text, so it is never read as TeX.

    It may come in parts, of which empty ones are dropped. The note, which says what the figure
    leaves out, stands under the title and is never cut.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False)))
    for spare in axes[count:]:
        spare.remove()
    title = title if isinstance(title, str) else ", ".join(filter(None, title))
    width = int(11 * size[0] * columns)
    if lines := textwrap.wrap(title, width, max_lines=3) + textwrap.wrap(note, width):
        figure.suptitle("\n".join(lines), parse_math=False, fontsize=11)
    return figure, axes[:count]


def add_legend(figure: Figure, columns: int | None = None) -> None:
    """One legend under all the panels, with each label once. By default it is one row."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    if entries := {label: handle for own in pairs for handle, label in own}:
        ncols = columns or len(entries)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=ncols)
