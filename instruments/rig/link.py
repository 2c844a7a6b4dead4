"""The connection to one instrument, which is reopened after any fault."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Generic, TypeVar

from pymeasure.adapters import VISAAdapter
from pyvisa.constants import StatusCode
from pyvisa.errors import VisaIOError
from pyvisa.resources import MessageBasedResource, TCPIPSocket

from instruments.drivers import Driver, ReplyError
from instruments.drivers.scpi import confirmed
from instruments.rig.settings import RigSettings
from instruments.rig.sockets import WatchedSocket, watch_socket
from protocols.errors import DeviceError, NanotwinError

log = logging.getLogger(__name__)
D = TypeVar("D", bound=Driver)
T = TypeVar("T")

_BREATHER = 0.3
_HURRIED_TIMEOUT = 1.0


class LinkError(DeviceError):
    """An exchange failed in a way that another attempt may mend."""


def warn(message: str) -> None:
    """Log a warning. A closed terminal or a broken pipe must not stop a ramp."""
    # rich answers a broken pipe with SystemExit.
    with suppress(Exception, SystemExit):
        log.warning("%s", message)


def with_retries(attempt: Callable[[], T], retries: int, pause: Callable[[float], None]) -> T:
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

    Otherwise a reply that came late would be taken for the answer to the next query.

    Attributes
    ----------
    identity
        What the instrument first said it was; it must say the same whenever it is reopened.
    failures
        How many operations in a row have failed.
    """

    def __init__(self, name: str, rig: RigSettings, pause: Callable[[float], None]) -> None:
        self.name = name
        self.identity: str | None = None
        self.failures = 0
        self.retries = rig.retries
        self._table = rig.instruments()[name]
        self.timeout = self._table.timeout or rig.timeout
        self._library = rig.visa_library
        self._pause = pause
        self._adapter: VISAAdapter | None = None
        self._socket: WatchedSocket | None = None
        self._driver: D | None = None

    def __str__(self) -> str:
        return f"{self.name} ({self._table.model} at {self._table.resource})"

    def once(self, operation: Callable[[D], T], *, lasts: float = 0.0) -> T:
        """Try an operation once; `lasts` adds to the timeout, in s."""
        if self.failures > 1:
            # An instrument may need a moment to free the connection that was dropped.
            self._pause(min(_BREATHER, self.timeout))
        self.failures += 1
        try:
            driver = self._driver if self._adapter and self._driver else self._open()
            driver.adapter.connection.timeout = 1e3 * (self.timeout + lasts)
            result = operation(driver)
        except BaseException as error:
            self.close()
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
        """Close the link and return True if the other end has hung up; nothing is sent."""
        if cut := self._socket is not None and self._socket.hung_up():
            self.close()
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
        """Drop the connection."""
        self._socket = None
        adapter, self._adapter = self._adapter, None
        if adapter is not None:
            with suppress(Exception):
                adapter.close()

    def _open(self) -> D:
        driver_class, milliseconds = self._table.driver_class, round(1e3 * self.timeout)
        self._adapter = VISAAdapter(
            self._table.resource,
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
            # On any other link, a late reply may still wait in the instrument or the port.
            with suppress(VisaIOError, NotImplementedError):
                connection.clear()
        if self._driver is None:
            self._driver = driver_class(self._adapter, name=str(self))
            if (gap := getattr(self._table, "message_gap", None)) is not None:
                self._driver.message_gap = gap
        self._driver.adapter = self._adapter
        self._identify(self._driver)
        for error in self._driver.pending_errors():
            log.info("%s held the earlier error %s", self, error)
        return self._driver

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
