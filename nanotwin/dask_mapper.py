"""The `map` behind `open_mapper`. Importing this module loads dask.distributed."""

import logging
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker, wait
from distributed.comm.core import CommClosedError

from protocols.errors import DeviceError, InputError
from protocols.records.record import software_versions

logger = logging.getLogger(__name__)

CONNECT_TIMEOUT = 8.0
TASKS_PER_THREAD = 4
"""Bounds the work in flight: enough to keep workers busy while an earlier task is slow."""

_MUST_MATCH = ("nanotwin", "numpy", "scipy", "numba")
_CENSUS_INTERVAL = 2.0
_SHIPPING_ATTEMPTS = 3


@contextmanager
def connect(address: str) -> Iterator["DaskMapper"]:
    """Connect to a scheduler whose processes all run this very software."""
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, "
            "and give its address as tcp://HOST:PORT."
        ) from None
    try:
        _check_cluster(client)
        yield DaskMapper(client, address)
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_TIMEOUT)


def _check_cluster(client: Client) -> None:
    try:
        client.run_on_scheduler(software_versions)
        found = client.run(software_versions, on_error="return")
    except ImportError as error:
        raise InputError(
            f"The cluster cannot import this nanotwin ({error}). "
            "Start the scheduler and its workers from the environment that runs this command."
        ) from None
    for worker, versions in found.items():
        # A worker that has just died is no fault of the others.
        if not isinstance(versions, OSError):
            there = versions if isinstance(versions, Mapping) else {}
            _require_same(software_versions(), there, worker)


def _require_same(ours: Mapping[str, str], theirs: Mapping[str, str], worker: str) -> None:
    for package in _MUST_MATCH:
        if (version := theirs.get(package, "missing")) != ours[package]:
            raise InputError(
                f"Worker {worker} has another version of {package}: {version}, not "
                f"{ours[package]}, so its results could differ. Install the same on every worker."
            )


class _Shipment(WorkerPlugin):
    """Carries a function to every worker, also to those that join or restart later."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._packed = cloudpickle.dumps(function)
        self._versions = dict(software_versions())
        self._function: Callable[[Any], Any] | None = None

    def call(self, item: bytes) -> bytes:
        """Apply the function to a pickled item, on a worker."""
        if self._function is None:
            _require_same(self._versions, software_versions(), get_worker().address)
            self._function = pickle.loads(self._packed)
        return cloudpickle.dumps(self._function(pickle.loads(item)))


def _work(shipment: str, item: bytes) -> bytes:
    plugin: Any = get_worker().plugins[shipment]
    return plugin.call(item)


class DaskMapper:
    """Like `map`: lazy and in order."""

    def __init__(self, client: Client, address: str) -> None:
        self._client, self._address = client, address
        self._threads: int | None = None
        self._counted = 0.0

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        shipment, waiting = f"nanotwin-{uuid.uuid4().hex}", iter(items)
        in_flight: deque[Future] = deque()
        try:
            with self._failures_explained():
                self._ship(function, shipment)
            while True:
                with self._failures_explained():
                    room = max(self._window() - len(in_flight), 0)
                    in_flight += self._submit(shipment, islice(waiting, room))
                    if not in_flight:
                        return
                    results = self._collect(in_flight)
                yield from map(pickle.loads, results)
        finally:
            self._withdraw(shipment, in_flight)

    def _ship(self, function: Callable[[Any], Any], name: str) -> None:
        plugin = _Shipment(function)
        for _ in range(_SHIPPING_ATTEMPTS - 1):
            # A worker that dies just now fails the whole broadcast.
            with suppress(OSError):
                self._client.register_plugin(plugin, name=name)
                return
        self._client.register_plugin(plugin, name=name)

    def _window(self) -> int:
        if self._threads is None or time.monotonic() - self._counted > _CENSUS_INTERVAL:
            if self._client.status != "running":
                raise CommClosedError
            threads = sum(self._client.nthreads().values())
            if not threads and self._threads != 0:
                logger.warning("The scheduler at %s has no workers; waiting.", self._address)
            self._threads, self._counted = threads, time.monotonic()
        return TASKS_PER_THREAD * max(self._threads, 1)

    def _submit(self, shipment: str, items: Iterable[Any]) -> list[Future]:
        # As bytes, an item is safe from dask, which looks for tasks inside lists and tuples.
        packed = [cloudpickle.dumps(item) for item in items]
        if not packed:
            return []
        # Earlier items come first, since all later results wait for them.
        names = [shipment] * len(packed)
        return self._client.map(_work, names, packed, pure=False, fifo_timeout="0ms")

    def _collect(self, in_flight: deque[Future]) -> list[bytes]:
        """Remove and return the results that are next in order; none after a short wait."""
        with suppress(TimeoutError), self._client.as_current():
            wait([in_flight[0]], timeout=1.0)
        ready = []
        while in_flight and in_flight[0].status == "finished":
            ready.append(in_flight.popleft())
        if ready:
            return self._client.gather(ready)
        # The results before a failed task have all been handed over by now.
        failed = in_flight[0].status in ("error", "cancelled")
        return [in_flight.popleft().result()] if failed else []

    def _withdraw(self, shipment: str, in_flight: deque[Future]) -> None:
        if self._client.status == "running":
            with suppress(OSError, ValueError, KeyError, CancelledError):
                if in_flight:
                    self._client.cancel(list(in_flight))
                self._client.unregister_worker_plugin(shipment)

    @contextmanager
    def _failures_explained(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise DeviceError(
                "Several workers died on the same task. Check their logs and memory limit."
            ) from None
        except (CancelledError, CommClosedError, ConnectionError):
            raise DeviceError(
                f"The scheduler at {self._address} was lost. Start it again."
            ) from None
