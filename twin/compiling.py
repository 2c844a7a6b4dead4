"""Load a jitted kernel without making Ctrl-C wait for the compiler."""

import threading
from collections.abc import Callable
from contextlib import suppress

from numba.core import event
from numba.core.dispatcher import Dispatcher

from twin.stopping import in_subprocess

_LOADING = threading.Lock()


class _NotCached(Exception):
    pass


class _RefuseToCompile(event.Listener):
    def __init__(self, kernel: Dispatcher) -> None:
        self._kernel = kernel

    def on_start(self, start: event.Event) -> None:
        if start.data["dispatcher"] is self._kernel:
            raise _NotCached

    def on_end(self, end: event.Event) -> None:
        pass


def load_kernel(kernel: Dispatcher, idle_call: Callable[[], object]) -> None:
    """Load a kernel from numba's cache, which another process fills the first time.

    The compiler is deaf to Ctrl-C for seconds on end, but a process can be ended at once.
    `idle_call` is picklable, and calls the kernel with its usual types and nothing to do.
    """
    with _LOADING:
        if kernel.stats.cache_path is not None:
            try:
                with event.install_listener("numba:compile", _RefuseToCompile(kernel)):
                    idle_call()
            except _NotCached:
                with suppress(OSError):
                    in_subprocess(idle_call)
        # This compiles here only if no cache can be written.
        idle_call()
