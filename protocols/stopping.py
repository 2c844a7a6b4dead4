"""The signals that would end this process, so that each can be made to stop a run safely."""

import signal

# SIGSEGV, SIGBUS, SIGFPE and SIGILL are left out: after a real one, no Python handler can run.
_NAMES = (
    "SIGINT SIGTERM SIGHUP SIGBREAK SIGQUIT SIGUSR1 SIGUSR2 SIGXCPU SIGALRM SIGVTALRM SIGPROF "
    "SIGPWR SIGPOLL SIGSTKFLT SIGABRT SIGTRAP SIGSYS"
)


def ending_signals() -> list[int]:
    """Return every signal of this system that ends a process by default and can be caught."""
    numbers = [int(getattr(signal, name)) for name in _NAMES.split() if hasattr(signal, name)]
    if hasattr(signal, "SIGRTMIN"):
        numbers += range(signal.SIGRTMIN, signal.SIGRTMAX + 1)
    return numbers
