"""Mend three faults of pyvisa-py's raw sockets. A vendor's VISA is left as it is."""

import select
import socket
from typing import Any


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
