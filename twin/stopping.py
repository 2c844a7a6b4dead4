"""Stop work that Ctrl-C does not reach: other threads, and long calls into compiled libraries."""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_CHILD = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from twin.stopping import _serve; _serve()"
)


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


def in_subprocess(function: Callable[..., T], *arguments: object) -> T:
    """Return `function(*arguments)` from a process of its own, which ends with any interruption.

    The function's exceptions are raised here, and `OSError` if the process gave no answer.
    """
    with tempfile.TemporaryFile() as question, tempfile.TemporaryFile() as answer:
        pickle.dump(sys.path, question)
        pickle.dump((function, arguments), question)
        question.seek(0)
        # -P keeps files in the working folder from being taken for Python's own modules.
        command = [sys.executable, "-P", "-c", _CHILD]
        child = subprocess.Popen(command, stdin=question, stdout=answer, stderr=subprocess.DEVNULL)
        try:
            while child.returncode is None:
                raise_if_stopped()
                with suppress(subprocess.TimeoutExpired):
                    child.wait(timeout=0.1)
        finally:
            child.kill()
            child.wait()
        if child.returncode:
            raise OSError(f"a helper process ended with code {child.returncode}; out of memory?")
        answer.seek(0)
        result: T
        result, error = pickle.load(answer)
    if error is not None:
        raise error
    return result


def _serve() -> None:
    """Answer the call that `in_subprocess` has written to this process's input."""
    function, arguments = pickle.load(sys.stdin.buffer)
    with os.fdopen(os.dup(1), "wb") as answer:
        # Whatever a library prints must not end up in the answer.
        os.dup2(2, 1)
        try:
            pickle.dump((function(*arguments), None), answer)
        except Exception as error:
            pickle.dump((None, error), answer)
