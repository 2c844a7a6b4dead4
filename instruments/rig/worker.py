"""The thread that talks to one instrument, so that nothing has to wait for a silent one."""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")


class Job(Generic[T]):
    """One call in a worker's thread; lighter than a `Future`, since a point makes dozens."""

    def __init__(self, call: Callable[[], T]) -> None:
        self._call = call
        # Whoever takes the first lock decides whether it runs; the second is freed at its end.
        self._claim, self._end = threading.Lock(), threading.Lock()
        self._end.acquire()
        self._error: BaseException | None = None

    def run(self) -> None:
        """Make the call, unless it has been cancelled."""
        if self._claim.acquire(blocking=False):
            try:
                self._result = self._call()
            except BaseException as error:
                self._error = error
            self._end.release()

    def cancel(self) -> bool:
        """Keep it from starting, and return whether that was still possible."""
        return self._claim.acquire(blocking=False)

    def ends_within(self, seconds: float) -> bool:
        """Wait for its end, which can be seen only once."""
        return self._end.acquire(timeout=seconds)

    def result(self) -> T:
        """Return or raise what the call did."""
        if self._error is not None:
            raise self._error
        return self._result


class Worker:
    """Runs jobs one after another, so a job that was given up on is never overtaken.

    Unlike a `ThreadPoolExecutor`, it does not keep the program from ending while a job hangs.
    """

    def __init__(self, name: str) -> None:
        self._runs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        threading.Thread(target=self._work, name=f"nanotwin {name}", daemon=True).start()

    def submit(self, call: Callable[[], T]) -> Job[T]:
        """Queue a call."""
        job = Job(call)
        self._runs.put(job.run)
        return job

    def stop(self) -> None:
        """Let the thread end after the jobs that are queued."""
        self._runs.put(None)

    def _work(self) -> None:
        while (run := self._runs.get()) is not None:
            run()
