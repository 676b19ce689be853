"""A trajectory as the columns of a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from ppjax.model.parts import Space


def trajectory_columns(
    ts: "np.ndarray", series: Mapping[str, "np.ndarray"], space: "Space | None"
) -> dict[str, "np.ndarray"]:
    """A row per time or, in space, per time and cell."""
    import numpy as np

    from ppjax.model.parts import cell_centres

    axes = cell_centres(space)
    places = zip(("t", *axes), np.meshgrid(ts, *axes.values(), indexing="ij"), strict=True)
    return {name: column.ravel() for name, column in (*places, *series.items())}
