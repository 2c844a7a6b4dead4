"""Run trials on several threads, which works because the kernel runs without Python's lock."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from protocols.measurement import Mapper
from twin.stopping import Stop

Task = TypeVar("Task")
Answer = TypeVar("Answer")

# More threads than this only queue for the Python between the kernel's calls.
_MOST_THREADS = 8


@contextmanager
def thread_mapper(workers: int | None) -> Iterator[Mapper]:
    """Give a lazy `map` over threads, whose simulations end as soon as the block is left."""
    threads, stop = workers or min(os.cpu_count() or 1, _MOST_THREADS), Stop()
    pool = ThreadPoolExecutor(threads, initializer=stop.watch)

    def mapper(function: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
        waiting = iter(tasks)
        running: deque[Future[Answer]] = deque()
        try:
            while True:
                room = 2 * threads - len(running)
                running += (pool.submit(function, task) for task in islice(waiting, room))
                if not running:
                    return
                # On Windows, only a wait with a timeout lets Ctrl-C through.
                while wait([running[0]], timeout=0.1).not_done:
                    pass
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()

    try:
        yield mapper
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
