"""Let Ctrl-C, and every other signal that ends a process, take effect where the rig can stop."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

from protocols.stopping import ending_signals

log = logging.getLogger(__name__)

# These always mean "stop". Any other may have been given a use of its own, or be ignored.
_ALWAYS_TAKEN = (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", None))
_POLL_INTERVAL = 0.05


class Interrupts:
    """Turns the first signal into `KeyboardInterrupt`, and ignores the rest until `rearm`.

    Inside one of the `sheltered` functions the exception waits for the next `pause`, so that no
    exchange is cut short. They are recognised on the call stack: a flag could be set too late.
    """

    def __init__(self, sheltered: Iterable[Callable[..., Any]] = ()) -> None:
        self._sheltered = {function.__code__ for function in sheltered}
        self._previous: dict[int, Any] = {}
        self._pending = False
        self._held = False

    def install(self) -> None:
        """Take over the signals, which only the main thread can do."""
        self._pending = self._held = False
        if threading.current_thread() is not threading.main_thread():
            log.warning(
                "The rig is not driven from the main thread, so Ctrl-C and SIGTERM will not "
                "ramp it down."
            )
            return
        for number in ending_signals():
            would_end = signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
            if would_end or number in _ALWAYS_TAKEN:
                self._previous[number] = signal.signal(number, self._receive)

    def restore(self) -> bool:
        """Give the signals back, and return whether one is still to be acted on."""
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        return self._pending

    def hold(self) -> None:
        """Let nothing interrupt what follows."""
        self._held = True

    def rearm(self) -> None:
        """Listen again, since the caller has caught the interrupt and carries on."""
        if self._held:
            self._pending = self._held = False

    def pause(self, seconds: float = 0.0) -> None:
        """Wait, and raise `KeyboardInterrupt` if a signal has come."""
        deadline = time.perf_counter() + seconds
        while not self._pending or self._held:
            remaining = deadline - time.perf_counter()
            if remaining <= 0:
                return
            time.sleep(min(remaining, _POLL_INTERVAL))
        self._interrupt()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self._pending = True
        while frame is not None and frame.f_code not in self._sheltered:
            frame = frame.f_back
        if frame is None and not self._held:
            self._interrupt()

    def _interrupt(self) -> None:
        self._pending, self._held = False, True
        raise KeyboardInterrupt
