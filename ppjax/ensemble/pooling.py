"""Pooling each member's replicates as they arrive, so that memory does not grow with them."""

import collections
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import TypeVar

import jax
import numpy as np
import xarray
from jaxtyping import Bool, Float, Int

from ppjax.engine.reductions import is_event
from ppjax.engine.status import Status, has_result
from ppjax.ensemble.devices import Compute, Finished, Progress, Span
from ppjax.ensemble.task import Results, Shapes, Task
from ppjax.errors import warn

STATISTICS = ("variance", "probability", "probability_error")
# What is known of a run's accuracy is pooled as the worst of the replicates.
_WORST: dict[str, np.ufunc] = {
    "error": np.fmax,
    "step": np.fmin,
    "agrees_until": np.fmin,
    "negative": np.logical_or,
    "stiff": np.logical_or,
    "lyapunov_error": np.fmax,
}
_Counts = TypeVar("_Counts", np.ndarray, xarray.DataArray)


def pooled_shapes(task: Task) -> Shapes:
    """The shape and type of each of a pooled member's results."""
    shapes: Shapes = {}
    events = _events(task)
    for name, own in task.shapes().items():
        kinds = () if name in (*_WORST, "status") else STATISTICS[: 3 if name in events else 1]
        shapes |= {name: own} | {f"{name}_{kind}": own for kind in kinds}
    return shapes | {"failed": jax.ShapeDtypeStruct((), np.int64)}


class Pooling:
    """Computes spans of members, given how to compute spans of all their replicates in a row."""

    def __init__(self, compute: Compute, task: Task, piece: int, report: Progress) -> None:
        assert task.pooled is not None
        self.compute, self.task, self.piece, self.report = compute, task, piece, report
        self.replicates, self.done, self.total = task.pooled, 0, 0
        self.failures: collections.Counter[int] = collections.Counter()

    def progress(self, done: int, members: int) -> None:
        """Begin to report progress, in replicates, since one member's may be the whole sweep."""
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
                self.failures.update(status[~has_result(status)].tolist())
                self.done += len(status)
                self.report(self.done, self.total)
                if tally.runs.min() == self.replicates:
                    yield tally.span, tally.results()
        for code, count in self.failures.items():
            warn(
                f"{count:,} replicates failed, and the means leave them out, which may bias those. "
                f"An event before a failure still counts. Status {code}: {Status(code).message}."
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
        def sums(terms: np.ndarray | float) -> np.ndarray:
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
        self.shapes, self.moments, self.worst = pooled_shapes(task), {}, {}
        for name, own in task.shapes().items():
            if name in _WORST:
                nothing = False if own.dtype == bool else np.nan
                self.worst[name] = np.full((size, *own.shape), nothing, own.dtype)
            elif name != "status":
                self.moments[name] = _Moments((size, *own.shape))
        self.known = {name: np.zeros(size) for name in self.events}
        self.runs, self.failed, self.failure, self.miss = np.zeros((4, size), np.int64)

    def add(self, members: Int[np.ndarray, " run"], results: Mapping[str, np.ndarray]) -> None:
        starts = np.flatnonzero(np.diff(members, prepend=-1))
        places = slice(members[0] - self.span[0], members[-1] - self.span[0] + 1)
        status = results["status"]
        kept = has_result(status)
        self.runs[places] += np.diff([*starts, len(members)])
        self.failed[places] += np.add.reduceat(~kept, starts, dtype=np.int64)
        for codes, mask in ((self.failure, ~kept), (self.miss, kept)):
            codes[places] = np.maximum(codes[places], np.maximum.reduceat(status * mask, starts))
        for name, worst in self.worst.items():
            combine = _WORST[name]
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
            nothing: np.ndarray | float = np.nan
            with np.errstate(all="ignore"):
                if name in self.events:
                    known = self.known[name]
                    nothing = np.where(known > 0, np.inf, np.nan)
                    found |= _probability(name, count, known)
                found[name] = np.where(count > 0, moments.mean, nothing)
                variance = np.where(count > 1, moments.squares / (count - 1), np.nan)
            found[f"{name}_variance"] = variance
        return {name: values.astype(self.shapes[name].dtype) for name, values in found.items()}


def with_probabilities(result: xarray.Dataset, events: Iterable[str]) -> xarray.Dataset:
    """A sweep that kept its replicates, with what pooling would have said of its events."""
    for name in events if "replicate" in result.dims else ():
        happened, known = (result[name] < np.inf).sum("replicate"), result[name].count("replicate")
        result = result.assign(_probability(name, happened, known))
    return result


def _probability(event: str, happened: _Counts, known: _Counts) -> dict[str, _Counts]:
    """An event's share, and its binomial error, which is at least that of one replicate."""
    share = happened / known
    error = ((share * (1 - share) / known) ** 0.5).clip(1 / known)
    return {f"{event}_probability": share, f"{event}_probability_error": error}


def _events(task: Task) -> list[str]:
    pairs = zip(task.names, task.plan.reductions, strict=True)
    return [name for name, reduction in pairs if is_event(reduction)]
