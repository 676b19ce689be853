"""Pooling each member's replicates as they arrive, so that memory does not grow with them."""

import collections
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import xarray
from jaxtyping import Bool, Float, Int

from ppjax.engine.reductions import is_event
from ppjax.engine.status import Status
from ppjax.ensemble.devices import Compute, Finished, Progress, Span
from ppjax.ensemble.task import Results, Task
from ppjax.errors import PpjaxWarning

STATISTICS = ("variance", "probability", "probability_error")
# What is known of a run's accuracy is pooled as the worst of the replicates.
_WORST = {
    "error": np.fmax,
    "step": np.fmin,
    "agrees_until": np.fmin,
    "negative": np.logical_or,
    "stiff": np.logical_or,
    "lyapunov_error": np.fmax,
}
_WITH_RESULTS = [status for status in Status if status.has_result]

Shapes = dict[str, tuple[tuple[int, ...], Any]]


def pooled_shapes(task: Task) -> Shapes:
    shapes: Shapes = {}
    events = _events(task)
    for name, own in task.shapes().items():
        kinds = () if name in (*_WORST, "status") else STATISTICS[: 3 if name in events else 1]
        shapes |= {name: own} | {f"{name}_{kind}": own for kind in kinds}
    return shapes | {"failed": ((), np.int64)}


class Pooling:
    """Computes spans of members, given how to compute spans of all their replicates in a row."""

    def __init__(self, compute: Compute, task: Task, piece: int, report: Progress) -> None:
        assert task.pooled is not None
        self.compute, self.task, self.piece, self.report = compute, task, piece, report
        self.replicates, self.done, self.total = task.pooled, 0, 0
        self.failures: collections.Counter[int] = collections.Counter()

    def progress(self, done: int, members: int) -> None:
        """Counted in replicates, since one member's may be the whole sweep."""
        if not self.total:
            self.done, self.total = done * self.replicates, members * self.replicates
            self.report(self.done, self.total)

    def __call__(self, spans: Iterable[Span]) -> Finished:
        owners: dict[Span, _Tally] = {}

        def pieces() -> Iterator[Span]:
            for span in spans:
                tally = _Tally(self.task, span)
                start, end = (member * self.replicates for member in span)
                for first in range(start, end, self.piece):
                    piece = (first, min(first + self.piece, end))
                    owners[piece] = tally
                    yield piece

        with closing(self.compute(pieces())) as finished:
            for piece, results in finished:
                tally = owners.pop(piece)
                tally.add(np.arange(*piece) // self.replicates, results)
                status = results["status"]
                self.failures.update(status[~np.isin(status, _WITH_RESULTS)].tolist())
                self.done += len(status)
                self.report(self.done, self.total)
                if tally.runs.min() == self.replicates:
                    yield tally.span, tally.results()
        for code, count in self.failures.items():
            warnings.warn(
                f"{count:,} replicates failed, and the means leave them out, which may bias those. "
                f"An event before a failure still counts. Status {code}: {Status(code).message}.",
                PpjaxWarning,
                stacklevel=2,
            )


class _Moments:
    """Counts, means and summed squares, merged by the rule of Chan, Golub and LeVeque (1983)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self.mean, self.squares = (np.zeros(shape) for _ in range(3))

    def add(
        self,
        places: slice,
        starts: Int[np.ndarray, " member"],
        values: Float[np.ndarray, "run *shape"],
        counted: Bool[np.ndarray, "run *shape"],
    ) -> None:
        def sums(terms: Any) -> np.ndarray:
            return np.add.reduceat(np.where(counted, terms, 0), starts, dtype=float)

        count = sums(1.0)
        mean = sums(values) / np.maximum(count, 1)
        squares = sums((values - np.repeat(mean, np.diff([*starts, len(values)]), axis=0)) ** 2)
        shift, share = mean - self.mean[places], count / np.maximum(self.count[places] + count, 1)
        self.squares[places] += squares + shift**2 * self.count[places] * share
        self.mean[places] += shift * share
        self.count[places] += count


class _Tally:
    """The statistics so far of a span of members."""

    def __init__(self, task: Task, span: Span) -> None:
        self.span, self.events, size = span, _events(task), span[1] - span[0]
        self.types = {name: dtype for name, (_, dtype) in pooled_shapes(task).items()}
        self.moments, self.worst = {}, {}
        for name, (shape, dtype) in task.shapes().items():
            if name in _WORST:
                self.worst[name] = np.full((size, *shape), dtype is not bool and np.nan, dtype)
            elif name != "status":
                self.moments[name] = _Moments((size, *shape))
        self.known = {name: np.zeros(size) for name in self.events}
        self.runs, self.failed, self.failure, self.miss = np.zeros((4, size), np.int64)

    def add(self, members: Int[np.ndarray, " run"], results: Mapping[str, np.ndarray]) -> None:
        starts = np.flatnonzero(np.diff(members, prepend=-1))
        places = slice(members[0] - self.span[0], members[-1] - self.span[0] + 1)
        status = results["status"]
        kept = np.isin(status, _WITH_RESULTS)
        self.runs[places] += np.diff([*starts, len(members)])
        self.failed[places] += np.add.reduceat(~kept, starts, dtype=np.int64)
        for codes, mask in ((self.failure, ~kept), (self.miss, kept)):
            codes[places] = np.maximum(codes[places], np.maximum.reduceat(status * mask, starts))
        for name, worst in self.worst.items():
            combine: Any = _WORST[name]
            worst[places] = combine(worst[places], combine.reduceat(results[name], starts))
        for name, moments in self.moments.items():
            values = results[name]
            counted = np.expand_dims(kept, tuple(range(1, values.ndim)))
            if name in self.events:
                counted = np.isfinite(values)
                self.known[name][places] += np.add.reduceat(~np.isnan(values), starts, dtype=float)
            with np.errstate(all="ignore"):
                moments.add(places, starts, values, np.broadcast_to(counted, values.shape))

    def results(self) -> Results:
        """A member fails only if all its replicates did. An event's time is of those with one."""
        found = self.worst | {"failed": self.failed}
        found["status"] = np.where(self.failed == self.runs, self.failure, self.miss)
        for name, moments in self.moments.items():
            count = moments.count
            nothing: Any = np.nan
            with np.errstate(all="ignore"):
                if name in self.events:
                    known = self.known[name]
                    nothing = np.where(known > 0, np.inf, np.nan)
                    found |= _probability(name, count, known)
                found[name] = np.where(count > 0, moments.mean, nothing)
                variance = np.where(count > 1, moments.squares / (count - 1), np.nan)
            found[f"{name}_variance"] = variance
        return {name: values.astype(self.types[name]) for name, values in found.items()}


def with_probabilities(result: xarray.Dataset, events: Iterable[str]) -> xarray.Dataset:
    """A sweep that kept its replicates, with what pooling would have said of its events."""
    for name in events if "replicate" in result.dims else ():
        times: Any = result[name]
        counts = (mask.sum("replicate") for mask in (np.isfinite(times), times.notnull()))
        result = result.assign(_probability(name, *counts))
    return result


def _probability(event: str, happened: Any, known: Any) -> dict[str, Any]:
    """With its binomial error. A share of 0 or 1 is as uncertain as one replicate more or less."""
    share = happened / known
    error = np.maximum(np.sqrt(share * (1 - share) / known), 1 / known)
    return {f"{event}_probability": share, f"{event}_probability_error": error}


def _events(task: Task) -> list[str]:
    pairs = zip(task.names, task.plan.reductions, strict=True)
    return [name for name, reduction in pairs if is_event(reduction)]
