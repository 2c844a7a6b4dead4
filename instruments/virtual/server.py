"""Serve emulated instruments on loopback sockets, with a thread for each client."""

import logging
import selectors
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import suppress

from instruments.virtual.emulator import Emulator
from instruments.virtual.faults import Fault, FaultPlan, Message
from instruments.virtual.scpi import ScpiError, message_end

HOST = "127.0.0.1"
_LONGEST_MESSAGE = 1 << 25
_RECORDED_LENGTH = 200
_CATCH_UP_TIME = 1.0
_CLOSING_TIME = 0.5

logger = logging.getLogger(__name__)


class Server:
    """Listens on one free port for each instrument."""

    def __init__(self, emulators: Mapping[str, Emulator], faults: FaultPlan) -> None:
        self.emulators = emulators
        self.faults = faults
        self.closed = False
        self._listeners = {name: socket.create_server((HOST, 0)) for name in emulators}
        self.ports = {name: port.getsockname()[1] for name, port in self._listeners.items()}
        for name, emulator in emulators.items():
            # No two running instruments share a port, so none share a serial number either.
            emulator.serial_suffix = str(self.ports[name])
        self._links: list[_Link] = []
        self._accepting = threading.Lock()
        self._wake, self._woken = socket.socketpair()
        self._thread = threading.Thread(target=self._listen, name="virtual lab", daemon=True)
        self._callers = selectors.DefaultSelector()
        for name, listener in self._listeners.items():
            listener.setblocking(False)
            self._callers.register(listener, selectors.EVENT_READ, name)
        self._thread.start()

    def catch_up(self, reader: Emulator | None = None) -> None:
        """Wait until the sources and the amplifier have acted on all that was sent to them.

        A real reading is slow enough for that. Here it could overtake a command on another socket.
        """
        self._accept()
        deadline = time.monotonic() + _CATCH_UP_TIME
        sources = [link for link in self._links if link.emulator.sources]
        sources = [link for link in sources if link.emulator is not reader]
        while not all(link.idle() for link in sources) and time.monotonic() < deadline:
            time.sleep(1e-4)

    def close(self) -> None:
        """Stop listening and end every connection."""
        self.closed = True
        self._wake.send(b"\0")
        self._thread.join()
        with self._accepting:
            for port in (*self._listeners.values(), self._wake, self._woken):
                port.close()
            self._listeners.clear()
            self._callers.close()
        for link in self._links:
            link.hang_up()
        # A link in the middle of a long simulation must not keep Ctrl-C waiting.
        deadline = time.monotonic() + _CLOSING_TIME
        for link in self._links:
            link.join(max(deadline - time.monotonic(), 0.0))

    def _listen(self) -> None:
        with selectors.DefaultSelector() as selector:
            for port in (*self._listeners.values(), self._woken):
                selector.register(port, selectors.EVENT_READ)
            while all(key.fileobj is not self._woken for key, _ in selector.select()):
                self._accept()

    def _accept(self) -> None:
        with self._accepting:
            for key, _ in self._callers.select(0) if self._listeners else ():
                links = [link for link in self._links if link.is_alive()]
                with suppress(OSError):
                    while True:
                        links.append(_Link(self, key.data, self._listeners[key.data].accept()[0]))
                self._links = links


class _Link(threading.Thread):
    """One client's connection to one instrument."""

    def __init__(self, server: Server, instrument: str, connection: socket.socket) -> None:
        super().__init__(name=f"virtual {instrument}", daemon=True)
        self.emulator = server.emulators[instrument]
        self._server, self._instrument, self._connection = server, instrument, connection
        self._received = self._held_reply = b""
        self._busy = False
        self._selector = selectors.DefaultSelector()
        self._selector.register(connection, selectors.EVENT_READ)
        connection.setblocking(True)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.start()

    def run(self) -> None:
        """Answer messages until either side hangs up."""
        with self._connection, self._selector, suppress(OSError):
            while self._connection.recv(1, socket.MSG_PEEK):
                self._busy = True
                self._receive()
                while (end := message_end(self._received)) is not None:
                    message, self._received = self._received[:end], self._received[end + 1 :]
                    self._answer(message)
                self._busy = False
        self._busy = False

    def idle(self) -> bool:
        """Tell whether all that has arrived has been carried out."""
        return not self._readable() and not self._busy

    def hang_up(self) -> None:
        """End the connection from another thread."""
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def _readable(self) -> bool:
        try:
            return bool(self._selector.select(0))
        except (OSError, ValueError):
            return False

    def _receive(self) -> bool:
        data = self._connection.recv(1 << 16)
        if hasattr(socket, "TCP_QUICKACK"):
            # A delayed acknowledgement would hold the client's next write back for 40 ms.
            self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        self._received += data
        if len(self._received) > _LONGEST_MESSAGE:
            self.emulator.report(ScpiError(-223))
            raise ConnectionAbortedError
        return bool(data)

    def _abandoned(self) -> bool:
        return self._readable() and not self._receive()

    def _answer(self, message: bytes) -> None:
        text = message[:_RECORDED_LENGTH].decode("latin-1").strip()
        fault = self._server.faults.receive(Message(self._instrument, text), is_query="?" in text)
        if fault in (Fault.DROP, Fault.DEAD):
            raise ConnectionAbortedError
        reply = b""
        if fault is Fault.REJECT:
            self.emulator.report(ScpiError(-200))
        elif fault is not Fault.TIMEOUT and (answer := self._execute(message)) is not None:
            reply = (
                _garbled(answer) if fault is Fault.GARBLE else answer
            ) + self.emulator.terminator
        due, self._held_reply = self._held_reply, b""
        if fault is Fault.LATE_REPLY:
            reply, self._held_reply = b"", reply
        if due or reply:
            self._connection.sendall(due + reply)

    def _execute(self, message: bytes) -> bytes | None:
        if self.emulator.measures:
            self._server.catch_up(self.emulator)
        try:
            return self.emulator.execute(message, self._abandoned)
        except OSError:
            raise
        except Exception as error:
            if self._server.closed:
                raise ConnectionAbortedError from error
            # The chip may refuse what it is given; the rack must go on serving its other clients.
            logger.warning("The virtual %s could not answer: %s", self._instrument, error)
            self.emulator.report(ScpiError(-310))
            return None


def _garbled(reply: bytes) -> bytes:
    """Return a reply with noise in place of its start, and its second half lost."""
    return b"~?~" + reply[3 : len(reply) // 2]
