"""`sweep`: many members of a model, gathered into a labelled dataset or streamed to a store."""

import functools
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray

from ppjax.engine.control.doubts import warn_of_doubt
from ppjax.engine.reductions import Reduction
from ppjax.engine.setup.planning import state_size
from ppjax.engine.setup.settings import Settings, takes_settings
from ppjax.ensemble import labels
from ppjax.ensemble.cluster import connect
from ppjax.ensemble.design import Design, make_runs, member_count
from ppjax.ensemble.devices import Compute, Progress, compute_here, tile_width
from ppjax.ensemble.pooling import Pooling
from ppjax.ensemble.store import check_store, count_statuses, open_store, read_store
from ppjax.ensemble.task import Task, make_task
from ppjax.errors import InputError
from ppjax.files import PathLike, check_folder
from ppjax.model.arguments import Numbers
from ppjax.model.model import Model
from ppjax.paths import real_path

MAX_NUMBERS_IN_MEMORY = 500_000_000
# A chunk of a store, or a job for a cluster, is about a second of one core's work.
_CHUNK_WORK, _CHUNK_NUMBERS, _FEWEST_CHUNKS = 1.6e8, 4e6, 16
# Each span of pooled members ends in a tile that is partly empty.
_CHUNKS_POOLED = 2


@takes_settings
def sweep(
    model: Model,
    vary: Mapping[str, Numbers] | None = None,
    *,
    paired: bool = False,
    samples: int | None = None,
    seed: int = 0,
    replicates: int | None = None,
    pool: bool = False,
    transient: float | None = None,
    times: Numbers | None = None,
    every: int | None = None,
    reductions: Mapping[str, Reduction] | None = None,
    lyapunov: bool = False,
    check: bool = False,
    out: PathLike | None = None,
    scheduler: object = None,
    progress: Progress | None = None,
    **settings: Unpack[Settings],
) -> xarray.Dataset:
    """Solve a model for every combination of the values in `vary`, reducing as it goes.

    Args:
        model: from `load_model` or `Model`.
        vary: lists of values by name.
        paired: take the lists side by side, along a `member` dimension, not as a grid.
        samples: draw this many members of a Sobol design, from (low, high) by name.
        seed: of that design, of process noise and of random initial values.
        replicates: run each member this many times, along a `replicate` dimension. Replicate r
            has the same random numbers in every member, and in `solve(seed=seed, replicate=r)`.
        pool: keep only the replicates' statistics. Each summary is then their mean, beside its
            `NAME_variance`. An event gains `NAME_probability` and `NAME_probability_error`, and
            `failed` counts the replicates that are left out.
        transient: how long after the start `min`, `max` and `mean` begin. Default: half the run.
        times, every: also keep a `trajectory` at these times, or at every k-th step.
        reductions: further summaries by name.
        lyapunov: also give the largest Lyapunov exponent, and its `lyapunov_error`.
        check: also solve at half the step, and give each summary's largest `error`.
        out: stream to this Zarr store, resuming or mending it if it exists, and return it lazily.
        scheduler: compute on a Dask cluster, given its address or a client.
        progress: called with the members done and the members in all.

    Returns:
        A dataset of `final`, `min`, `max`, `mean`, `status` and `negative`. A failed member has a
        status from 1 to 6, or 10, and NaN summaries. Under a tolerance each member also has its
        estimated `error`, its `step`, whether it was `stiff`, and `agrees_until`; one that missed
        the tolerance has a status from 7 to 9, and keeps its best result. Statuses 11 and 12 mark
        results that are kept, although the fixed step is known to be too long for them.

    Raises:
        InputError: for a value out of range, or an `out` that holds something else.

    Example:
        >>> import ppjax as pp
        >>> decay = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, end=1, step=0.1)
        >>> pp.sweep(decay, {"k": [1, 2]})["final"].sel(state="n").values.round(3)
        array([0.368, 0.135])
    """
    runs = make_runs(vary, paired, samples, seed, replicates)
    task = make_task(
        model,
        runs,
        seed=seed,
        pool=pool,
        lyapunov=lyapunov,
        transient=transient,
        times=times,
        every=every,
        reductions=reductions,
        check=check,
        **settings,
    )
    design = labels.result_design(task, runs)
    count, report = member_count(design), progress or (lambda done, count: None)
    if out is not None:
        path = real_path(check_folder(out, ".zarr"))
        check_store(path, task, design)
    elif count * task.numbers_kept > MAX_NUMBERS_IN_MEMORY:
        raise InputError(
            f"{count:,} members would give {count * task.numbers_kept:.3g} numbers, over the limit "
            f"of {MAX_NUMBERS_IN_MEMORY:,} in memory. Use fewer, or write a sweep to a store, with "
            "out (sweep --out FILE.zarr)."
        )
    with ExitStack() as stack:
        compute: Compute
        if scheduler is None:
            width = tile_width(task, member_count(runs))
            compute = functools.partial(compute_here, task, runs, width=width)
        else:
            cluster = stack.enter_context(connect(scheduler, task, member_count(runs)))
            width, compute = cluster.width, functools.partial(cluster.compute, runs)
        chunk = width * _tiles_per_chunk(task, member_count(runs), width)
        at_once = width if scheduler is None and out is None else chunk
        if task.pooled:
            compute = pooling = Pooling(compute, task, chunk, report)
            report, at_once = pooling.progress, max(1, _CHUNKS_POOLED * chunk // task.pooled)
        if out is None:
            result = _gather(task, design, compute, at_once, report)
        else:
            _stream(path, task, design, compute, at_once, report)
            result = read_store(path)
    for status, members in count_statuses(result).items():
        warn_of_doubt(status, f"in {members:,} members, ")
    return result


def _tiles_per_chunk(task: Task, count: int, width: int) -> int:
    # Under a tolerance, a worker regroups the members of one job, and needs many to fill tiles.
    most, fewest = (8 * _CHUNK_WORK, 4) if task.plan.tolerance else (_CHUNK_WORK, _FEWEST_CHUNKS)
    work = task.typical_steps * state_size(task.model)
    members = min(most / work, _CHUNK_NUMBERS / task.numbers_kept, count / fewest)
    return max(1, round(members / width))


def _stream(
    path: Path, task: Task, design: Design, compute: Compute, chunk: int, progress: Progress
) -> None:
    count = member_count(design)
    with open_store(path, task, design, chunk) as store:
        done = count - sum(stop - first for first, stop in store.missing())
        progress(done, count)
        with closing(compute(store.missing())) as finished:
            for span, results in finished:
                store.write(span, results | labels.member_values(design, *span))
                done += span[1] - span[0]
                progress(done, count)


def _gather(
    task: Task, design: Design, compute: Compute, chunk: int, progress: Progress
) -> xarray.Dataset:
    count, done = member_count(design), 0
    variables = labels.variables(task, design)
    flat = {name: np.empty((count, *own.shape), own.dtype) for name, own in variables.items()}
    progress(done, count)
    spans = ((first, min(first + chunk, count)) for first in range(0, count, chunk))
    with closing(compute(spans)) as finished:
        for span, results in finished:
            for name, array in (results | labels.member_values(design, *span)).items():
                flat[name][slice(*span)] = array
            done += span[1] - span[0]
            progress(done, count)
    return labels.dataset(task, design, flat)
