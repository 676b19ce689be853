"""Giving a peer that runs on one core as many as ppjax has."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from ppjax.engine.backend.members import usable_cores


@contextlib.contextmanager
def process_per_core() -> Iterator[Callable[..., list[Any]]]:
    """A function of (work, members, *rest) that gives each process a share of the members.

    The processes outlive a call, so one that was timed before has paid for imports and compiling.
    """
    context = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        pools = [
            stack.enter_context(ProcessPoolExecutor(1, context)) for _ in range(usable_cores())
        ]

        def shared(work: Callable[..., Any], members: np.ndarray, *rest: Any) -> list[Any]:
            shares = [share for share in np.array_split(members, len(pools)) if len(share)]
            futures = [
                pool.submit(work, share, *rest) for pool, share in zip(pools, shares, strict=False)
            ]
            return [future.result() for future in futures]

        yield shared
