"""Mend two faults of pyvisa-py's raw sockets. A vendor's VISA is left as it is."""

import select
import socket
from typing import Any


class WatchedSocket(socket.socket):
    """Reports a closed connection at once; pyvisa-py would spin on it until its timeout."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        """Return some bytes, never none."""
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


def watch_socket(connection: Any) -> WatchedSocket | None:
    """Replace and return the socket under a PyVISA resource, if pyvisa-py made it."""
    session: Any = getattr(connection.visalib, "sessions", {}).get(connection.session)
    if not isinstance(getattr(session, "interface", None), socket.socket):
        return None
    session.interface = watched = WatchedSocket(fileno=session.interface.detach())
    # Its own setter for this fails. Without it, a read-back can wait 40 ms behind its write.
    watched.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return watched
