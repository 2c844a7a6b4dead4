"""Mend what pyvisa-py lacks, on sockets and other links. A vendor's VISA is left as it is."""

import select
import socket
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from pyvisa import rname
from pyvisa.constants import BufferOperation
from pyvisa.errors import VisaIOError
from pyvisa.resources import MessageBasedResource, SerialInstrument

# For each bus: our extra, the modules of which pyvisa-py needs one, and what pip cannot install.
_BUS_PACKAGES = {
    "USB": ("usb", ("usb",), ""),
    "GPIB": ("gpib", ("gpib_ctypes", "gpib"), " and the driver of your GPIB board"),
}


class WatchedSocket(socket.socket):
    """Reports a connection that has closed or stalled."""

    def send(self, data: Any, flags: int = 0, /) -> int:
        """Send all the data, and wait for room for more; pyvisa-py would wait for it for ever."""
        self.sendall(data, flags)
        if not select.select([], [self], [], self.gettimeout())[1]:
            # Not a TimeoutError, which pyvisa-py would turn into a bare status code.
            raise ConnectionAbortedError("it stopped taking data")
        return len(data)

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        """Return some bytes, never none; pyvisa-py would spin on none until its timeout."""
        if not (data := super().recv(size, flags)):
            raise ConnectionResetError("it closed the connection")
        return data

    def hung_up(self) -> bool:
        """Return whether the other end has closed, without waiting or consuming anything."""
        try:
            if select.select([self], [], [], 0)[0]:
                self.recv(1, socket.MSG_PEEK)
        except OSError:
            return True
        return False


def watch_socket(connection: Any, timeout: float) -> WatchedSocket | None:
    """Replace and return the socket under a PyVISA resource, if pyvisa-py made it.

    A write may then stall for `timeout` s.
    """
    session: Any = getattr(connection.visalib, "sessions", {}).get(connection.session)
    if not isinstance(getattr(session, "interface", None), socket.socket):
        return None
    session.interface = watched = WatchedSocket(fileno=session.interface.detach())
    watched.settimeout(timeout)
    # Its own setter for this fails. Without it, a read-back can wait 40 ms behind its write.
    watched.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return watched


def flush_input(connection: MessageBasedResource) -> None:
    """Drop replies that still wait in the instrument or in the port; not for a raw socket."""
    with suppress(VisaIOError, NotImplementedError):
        connection.clear()
    if isinstance(connection, SerialInstrument):
        # pyvisa-py has no clear() for a serial port.
        with suppress(VisaIOError, NotImplementedError):
            connection.flush(BufferOperation.discard_read_buffer)


def missing_package(resource: str, visa_library: str) -> str | None:
    """Return what to install if pyvisa-py cannot reach a resource's bus. Nothing is opened."""
    bus = rname.parse_resource_name(resource).interface_type
    if not visa_library.endswith("@py") or bus not in _BUS_PACKAGES:
        return None
    extra, modules, driver = _BUS_PACKAGES[bus]
    if any(find_spec(module) for module in modules):
        return None
    return (
        f'{bus} needs `pip install "nanotwin[{extra}]"`{driver}; or, if a vendor\'s VISA is '
        'installed, visa_library = "@ivi" in the rig file'
    )
