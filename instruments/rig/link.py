"""The connection to one instrument, which is reopened after any fault."""

import logging
import re
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Generic, TypeVar

from pymeasure.adapters import VISAAdapter
from pyvisa.constants import StatusCode
from pyvisa.errors import VisaIOError
from pyvisa.resources import MessageBasedResource, TCPIPSocket

from instruments.drivers import Driver, ReplyError
from instruments.drivers.scpi import confirmed
from instruments.rig.lock import Locks, identity_key
from instruments.rig.settings import RigSettings
from instruments.rig.sockets import WatchedSocket, flush_input, missing_package, watch_socket
from instruments.rig.worker import Job, Worker
from protocols.errors import DeviceError, NanotwinError

log = logging.getLogger(__name__)
D = TypeVar("D", bound=Driver)
T = TypeVar("T")

Pause = Callable[[float], None]
"""Waits for so many seconds, and raises `KeyboardInterrupt` if the run is to stop."""

_BREATHER = 0.3
# An exchange gets this long to finish before Ctrl-C gives it up, in s. With the next figure, a
# ramp down starts within 2 s even if a meter and a source are both silent.
_GRACE = 0.6
_HURRIED_TIMEOUT = 0.7
_POLL_INTERVAL = 0.05


class LinkError(DeviceError):
    """An exchange failed in a way that another attempt may mend."""


def warn(message: str) -> None:
    """Log a warning. A closed terminal or a broken pipe must not stop a ramp."""
    # rich answers a broken pipe with SystemExit.
    with suppress(Exception, SystemExit):
        log.warning("%s", message)


def with_retries(attempt: Callable[[], T], retries: int, pause: Pause) -> T:
    """Return the result of the first of 1 + `retries` attempts that raises no `LinkError`."""
    for _ in range(retries):
        try:
            return attempt()
        except LinkError as error:
            warn(f"{error} Trying again.")
            pause(0.0)
    return attempt()


class Link(Generic[D]):
    """Runs operations on a driver, and never lets one follow a fault on the same connection.

    Otherwise a reply that came late would be taken for the answer to the next query. The driver
    works in a thread of its own, since not every VISA library lets a wait be interrupted.

    Attributes
    ----------
    identity
        What the instrument first said it was; it must say the same whenever it is reopened.
    failures
        How many operations in a row have failed.
    """

    def __init__(
        self, name: str, rig: RigSettings, pause: Pause, locks: Locks | None = None
    ) -> None:
        self.name = name
        self.identity: str | None = None
        self.failures = 0
        self.retries = rig.retries
        self._table = rig.instruments()[name]
        self.timeout = self._table.timeout or rig.timeout
        self._library = rig.visa_library
        self._pause = pause
        self._locks = locks
        self._worker: Worker | None = None
        self._is_open = False
        self._adapter: VISAAdapter | None = None
        self._socket: WatchedSocket | None = None
        self._driver: D | None = None

    def __str__(self) -> str:
        place = f" at {self._table.resource}" if self._table.resource else ""
        return f"{self.name} ({self._table.label}{place})"

    def once(self, operation: Callable[[D], T], *, lasts: float = 0.0) -> T:
        """Try an operation once; `lasts` adds to the timeout, in s."""
        if self.failures > 1:
            # An instrument may need a moment to free the connection that was dropped.
            self._pause(min(_BREATHER, self.timeout))
        self.failures += 1
        self._worker = self._worker or Worker(self.name)
        job = self._worker.submit(partial(self._run, operation, self.timeout + lasts))
        try:
            result = self._outcome(job, self.timeout + lasts)
        except BaseException as error:
            job.cancel()
            self._drop()
            # VISA back ends raise anything, down to a bare Exception.
            if isinstance(error, Exception) and not isinstance(error, NanotwinError):
                raise LinkError(f"{self}: {_reason(error)}.") from error
            raise
        self.failures = 0
        return result

    def call(self, operation: Callable[[D], T], *, lasts: float = 0.0) -> T:
        """Run an operation that is safe to repeat, with the rig's retries."""
        return with_retries(lambda: self.once(operation, lasts=lasts), self.retries, self._pause)

    def connect(self) -> None:
        """Open the link and identify the instrument."""
        self.call(lambda driver: None)

    def was_cut(self) -> bool:
        """Drop the link and return True if the other end has hung up; nothing is sent."""
        watched = self._socket
        if cut := watched is not None and watched.hung_up():
            self._drop()
        return cut

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """Give up quickly, since other instruments are waiting."""
        patience = self.retries, self.timeout
        self.retries, self.timeout = 0, min(self.timeout, _HURRIED_TIMEOUT)
        try:
            yield
        finally:
            self.retries, self.timeout = patience

    def close(self) -> None:
        """Drop the connection and end its thread, without waiting long for a silent instrument."""
        if self._worker is not None:
            self._drop().ends_within(_GRACE)
            self._worker.stop()
            self._worker = None

    def _outcome(self, job: Job[T], patience: float) -> T:
        started = time.perf_counter()
        while not job.ends_within(_POLL_INTERVAL):
            waited = time.perf_counter() - started
            if waited > _GRACE:
                self._pause(0.0)
            if waited > patience and job.cancel():
                raise ReplyError("it is still busy with an earlier request")
            # VISA times each message by itself; code that does without it has no such guard.
            if waited > patience and self._table.resource is None:
                raise ReplyError("no reply came in time")
        return job.result()

    def _drop(self) -> Job[None]:
        """End a wait on the socket, and have the connection closed before the next operation."""
        watched, self._socket = self._socket, None
        if watched is not None:
            with suppress(OSError):
                watched.shutdown(socket.SHUT_RDWR)
        self._worker = self._worker or Worker(self.name)
        return self._worker.submit(self._disconnect)

    # The methods below run in the worker's thread.

    def _run(self, operation: Callable[[D], T], timeout: float) -> T:
        driver = self._driver if self._is_open and self._driver else self._open()
        if self._adapter is not None:
            self._adapter.connection.timeout = 1e3 * timeout
        try:
            return operation(driver)
        except SystemExit as error:
            # It would otherwise end the ramp down of every other instrument too.
            raise DeviceError(f"{self}: its code asked to exit ({error.code}).") from error

    def _disconnect(self) -> None:
        adapter, self._adapter, self._socket, self._is_open = self._adapter, None, None, False
        if adapter is not None:
            with suppress(Exception):
                adapter.close()

    def _open(self) -> D:
        if self._table.resource is not None:
            self._open_resource(self._table.resource)
        if self._driver is None:
            self._driver = self._table.driver_class(self._adapter, name=str(self))
            self._table.adjust(self._driver)
        self._driver.adapter = self._adapter
        self._identify(self._driver)
        for error in self._driver.pending_errors():
            log.info("%s held the earlier error %s", self, error)
        self._is_open = True
        return self._driver

    def _open_resource(self, resource: str) -> None:
        if remedy := missing_package(resource, self._library):
            raise DeviceError(f"{self}: {remedy}.")
        driver_class, milliseconds = self._table.driver_class, round(1e3 * self.timeout)
        self._adapter = VISAAdapter(
            resource,
            visa_library=self._library,
            open_timeout=milliseconds,
            timeout=milliseconds,
            asrl=dict(driver_class.serial_options),
            **driver_class.link_options,
        )
        connection = self._adapter.connection
        if isinstance(connection, TCPIPSocket):
            # A new socket is empty, and pyvisa-py's clear() would hang if the peer had closed it.
            self._socket = watch_socket(connection, self.timeout)
        elif isinstance(connection, MessageBasedResource):
            flush_input(connection)

    def _identify(self, driver: D) -> None:
        identity, table = confirmed(driver.identify), self._table
        if not re.search(driver.identity_pattern, identity, re.IGNORECASE):
            raise ReplyError(f"it answers as {identity[:80]!a}; check the model and the resource")
        if table.serial is not None and table.serial not in identity:
            raise ReplyError(
                f"it answers as {identity[:80]!a}, without the serial {table.serial!r}"
            )
        if self.identity not in (None, identity):
            raise ReplyError(f"it now answers as {identity[:80]!a}, not as {self.identity!a}")
        # Without an address, its identity is all that there is to lock.
        key = identity_key(identity) or (identity if table.resource is None else None)
        if key is not None and self._locks is not None:
            self._locks.take(key, str(self))
        self.identity = identity


def _reason(error: Exception) -> str:
    if isinstance(error, VisaIOError) and error.abbreviation == "VI_ERROR_TMO":
        return "no reply came in time"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused; check that it is on, and its address and port"
    # pyvisa-py gives only the number of the status.
    if str(error) == f"could not connect: {StatusCode.error_timeout!s}":
        return "no connection was made in time; check that it is on, and its cable and address"
    if isinstance(error, UnicodeDecodeError):
        return "its reply was garbled"
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__
