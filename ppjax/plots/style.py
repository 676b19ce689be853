"""What every figure shares: its canvas, its colours, and how it is saved."""

import math
import textwrap

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from ppjax.files import PathLike, atomic_path

# The Okabe-Ito colours, which stay distinct under common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FAILED = "#BBBBBB"
MOST_STATES = 12


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def colour_map(name: str = "viridis") -> Colormap:
    """A colour map that shows NaN, a failed member, in a grey that it never uses otherwise."""
    return matplotlib.colormaps[name].with_extremes(bad=FAILED)


def panels(
    count: int, title: str = "", columns: int = 3, size: tuple[float, float] = (4.4, 3.5)
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels. The title is the user's text, so it is never read as TeX."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False)))
    for spare in axes[count:]:
        spare.remove()
    if title:
        lines = textwrap.wrap(title, int(11 * size[0] * columns), max_lines=3)
        figure.suptitle("\n".join(lines), parse_math=False, fontsize=11)
    return figure, axes[:count]


def save(figure: Figure, path: PathLike) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=130)
