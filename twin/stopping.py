"""Stop simulations in threads other than the main one, which Ctrl-C does not reach."""

import threading

import numpy as np


class Stopped(BaseException):
    """Ends a thread's simulation once its `Stop` is set. Like Ctrl-C, it is no `Exception`."""


class Stop:
    """A switch that ends the twins' work in every thread that watches it, set-up included.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> stop = Stop()
    >>> pool = ThreadPoolExecutor(initializer=stop.watch)
    >>> stop.set()  # In a `finally`, before waiting for the pool.
    """

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int64)
        """What the kernel reads."""

    def watch(self) -> None:
        """Make the calling thread obey this switch."""
        _thread.stop = self

    def set(self) -> None:
        """Make running and later simulations in those threads raise `Stopped`."""
        self.flag[0] = 1


class _ThreadState(threading.local):
    stop: Stop | None = None


_thread = _ThreadState()


def watched_stop() -> Stop | None:
    """Return the switch that the calling thread obeys, if any."""
    return _thread.stop


def raise_if_stopped() -> None:
    """Raise `Stopped` if the calling thread has been told to stop."""
    if _thread.stop is not None and _thread.stop.flag[0]:
        raise Stopped
