"""Computing stretches of a design on Dask workers. Results come back here, to one writer."""

import functools
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from ppjax import __version__
from ppjax.engine.backend.batches import Runner
from ppjax.ensemble.design import Design, Values
from ppjax.ensemble.devices import Finished, Span, compute_members, tile_width
from ppjax.ensemble.task import Results, Task
from ppjax.errors import ComputationError, InputError, require, shorten

_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 300


class Shipment(NamedTuple):
    """What every worker is sent of a sweep."""

    pickled_task: bytes
    # Of the whole sweep, and the workers that share them.
    members: int
    workers: int


class Cluster:
    def __init__(self, client: Any, task: Task, count: int) -> None:
        self.client = client
        self.distributed = require("distributed", "dask")
        pickled = require("cloudpickle", "dask").dumps(task)
        try:
            client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError:
            raise ComputationError("the scheduler has no worker. Start one: dask worker.") from None
        for worker, version in client.run(_make_version_probe()).items():
            if version != __version__:
                raise InputError(
                    f"the worker {worker} has ppjax {version or 'missing'}, and this is "
                    f"{__version__}. Install the same version on every worker."
                )
        self.shipment = Shipment(pickled, count, workers=max(1, len(client.nthreads())))
        self.width = client.submit(_width, self.shipment, pure=False).result()

    def compute(self, design: Design, spans: Iterable[Span]) -> Finished:
        """Each span's results as it finishes. Dask runs again what a lost worker held."""
        waiting = iter(spans)
        pending: dict[Any, Span] = {}
        finishing = self.distributed.as_completed(loop=self.client.loop)
        try:
            while True:
                room = 3 * max(1, sum(self.client.nthreads().values())) - len(pending)
                for span in itertools.islice(waiting, max(0, room)):
                    arguments = (self.shipment, design.members(*span))
                    future = self.client.submit(_compute, *arguments, key=f"ppjax-{uuid.uuid4()}")
                    pending[future] = span
                    finishing.add(future)
                if not pending:
                    return
                future = next(finishing)
                yield pending.pop(future), future.result()
        except self.distributed.KilledWorker:
            raise ComputationError(
                "several workers died on one tile. Give them more memory, and run again."
            ) from None
        except self.distributed.CancelledError:
            raise ComputationError("the scheduler was lost. Restart it, and run again.") from None
        finally:
            for future in pending:
                future.release()


@contextmanager
def connect(scheduler: object, task: Task, count: int) -> Iterator[Cluster]:
    """Reach a cluster. A user's client is left open, and one made for an address is closed."""
    distributed = require("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield Cluster(scheduler, task, count)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler: give an address or a Dask client, not {shorten(scheduler)}.")
    try:
        client = distributed.Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"scheduler: nothing answers at {shorten(scheduler)}. Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://HOST:8786."
        ) from None
    with client:
        yield Cluster(client, task, count)


def _make_version_probe() -> Callable[[], str | None]:
    """A local function travels whole, so it runs even where ppjax is missing."""

    def version() -> str | None:
        try:
            import ppjax
        except ImportError:
            return None
        return ppjax.__version__

    return version


@functools.lru_cache(maxsize=2)
def _unpack(shipment: Shipment) -> tuple[Task, Runner]:
    """Unpacked once per worker: a second copy of a Python function would compile again."""
    # JAX rounds an array to the precision that is set while it is unpickled.
    with jax.enable_x64(True):
        task = pickle.loads(shipment.pickled_task)
    # Dask has a thread on each core already.
    return task, Runner(tile_width(task, shipment.members, cards=shipment.workers), lanes=1)


def _width(shipment: Shipment) -> int:
    return _unpack(shipment)[1].width


def _compute(shipment: Shipment, values: Values) -> Results:
    return compute_members(*_unpack(shipment), values)
