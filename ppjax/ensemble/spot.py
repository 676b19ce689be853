"""A quick estimate of a sweep's error at a fixed step, from a few of its members."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ppjax.engine.backend.batches import Runner, join
from ppjax.engine.control.halving import largest_over_space, share_of_size
from ppjax.engine.setup.support import choose_methods
from ppjax.engine.status import has_result
from ppjax.ensemble.design import as_one_member, make_design, member_count
from ppjax.ensemble.devices import compute_members, tile_width
from ppjax.ensemble.task import make_task
from ppjax.model.arguments import Numbers
from ppjax.model.chance import without_noise
from ppjax.model.model import Model, internals

# One tile costs the same however full it is.
_FEWEST, _MOST = 2, 256


class SpotError(NamedTuple):
    members: int
    # As a share of a state's size. Infinite if a member that succeeded failed at half the step.
    worst: float


def spot_error(
    model: Model,
    vary: Mapping[str, Numbers],
    samples: int | None = None,
    seed: int = 0,
    **settings: Any,
) -> SpotError | None:
    """Halve the step for a tile of a sweep's members, given its arguments. None under a tolerance.

    The sweep's own program is used again where it can be.
    """
    design = make_design(vary or as_one_member(model), samples=samples, seed=seed)
    if (definition := internals(model).definition).noise:
        # Half the step would draw other noise, so the same method is judged without any.
        (method,) = choose_methods(definition, None, controlled=False)
        model = without_noise(model).with_settings(method=method.name)
    task = make_task(model, design, seed=seed, check=True, **settings)
    if task.halved is None:
        return None
    count = member_count(design)
    width = tile_width(task, count)
    # Equal strides could all fall in one column of a grid. The ends hold its extreme corners.
    drawn = np.random.default_rng(0).choice(count, min(count, _MOST), replace=False)
    places = list(dict.fromkeys([count - 1, 0, *drawn.tolist()]))[: np.clip(width, _FEWEST, _MOST)]
    values = join([design.members(at, at + 1) for at in places])
    results = compute_members(task, Runner(width), values)
    sizes = np.max([np.abs(results[name]) for name in ("min", "max", "final")], axis=0)
    # A state that has died out by the summaries' time is measured against its start.
    sizes = np.maximum(sizes, np.abs(model.initial_state()))
    errors = share_of_size(results["error"], largest_over_space(sizes))
    return SpotError(len(places), float(errors[has_result(results["status"])].max(initial=0)))
