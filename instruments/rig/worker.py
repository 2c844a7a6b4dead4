"""The thread that talks to one instrument, so that nothing has to wait for a silent one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")


class Worker:
    """Runs jobs one after another, so a job that was given up on is never overtaken.

    Unlike a `ThreadPoolExecutor`, it does not keep the program from ending while a job hangs.
    """

    def __init__(self, name: str) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        threading.Thread(target=self._work, name=f"nanotwin {name}", daemon=True).start()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Queue a job; one that has not started can still be cancelled."""
        future: Future[T] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)

        self._jobs.put(run)
        return future

    def stop(self) -> None:
        """Let the thread end after the jobs that are queued."""
        self._jobs.put(None)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            job()
