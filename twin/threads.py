"""Run the kernel on several threads, in a way that Ctrl-C can always end."""

import os
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from twin.compiling import load_kernel
from twin.kernel import Integers, Slices, Tables, Tally, simulate
from twin.stopping import raise_if_stopped, watched_stop
from twin.surprises import UNWATCHED, Watch

UNLIMITED = 2**62

# Below this many steps, handing over to threads costs more than it saves.
_WORTH_THREADS = 5000
# Nominal seconds for which the calling thread may run the kernel itself, deaf to Ctrl-C.
_LONGEST_DEAF = 0.05
_NEVER_STOPPED = np.zeros(1, np.int64)


class Job(NamedTuple):
    """The leading arguments of `simulate`, which all threads share."""

    tables: Tables
    slices: Slices
    tally: Tally
    repeats: int
    dropped: tuple[int, int]
    kept: int
    carried: bool
    key: np.uint64
    group: int = 0


def new_tally(
    charges: Integers,
    batches: int,
    samples: int,
    *,
    tracked: bool = False,
    demands: int = 0,
    watch: Watch = UNWATCHED,
) -> Tally:
    """Return an empty tally that starts from, and will update, `charges`."""
    watched, junctions = samples if watch.group else 0, watch.junctions
    return Tally(
        charges,
        flow=np.zeros((batches, samples, 2)),
        occupancy=np.zeros((batches, samples if tracked else 0, charges.shape[1])),
        steps=np.zeros(batches, np.int64),
        counted_time=np.zeros(batches),
        demand=np.zeros(demands),
        surprise=np.zeros((batches, watched, junctions), np.float32),
        surprise_power=np.zeros((batches, junctions), np.float32),
        aftermath=np.zeros((batches, watch.outputs, watch.lags, junctions), np.float32),
    )


def run_kernel(
    job: Job, threads: int, expected_steps: float, step_cost: float, most_steps: int = UNLIMITED
) -> None:
    """Fill the job's tally; it is unfinished if its steps come to more than `most_steps`.

    How the work is shared changes neither the tally nor whether it is finished.
    """
    if not simulate.overloads:
        load_kernel(simulate, partial(_play_nothing, _without_data(job)))
    tally, stop = job.tally, watched_stop()
    everything = (0, len(tally.steps))
    if stop is not None and (threads == 1 or expected_steps < _WORTH_THREADS):
        simulate(*job, everything, most_steps, stop.flag)
        raise_if_stopped()
        return
    brief = min(int(_LONGEST_DEAF / step_cost), most_steps)
    if expected_steps < (_WORTH_THREADS if threads > 1 else brief / 2):
        charges = tally.charges.copy()
        simulate(*job, everything, brief, _NEVER_STOPPED)
        if tally.steps.sum() <= brief or brief == most_steps:
            return
        # It takes longer than expected, so start again where it can be interrupted.
        for sums in tally:
            sums[...] = 0
        tally.charges[...] = charges
    _run_in_pool(job, threads, most_steps)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return lasting threads; a forked child has another `process` and so gets its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="twin")


def _run_in_pool(job: Job, threads: int, most_steps: int) -> None:
    """Share the batches among threads, which leaves this one free to answer Ctrl-C."""
    stop, batches = np.zeros(1, np.int64), len(job.tally.steps)
    pool = _pool(threads, os.getpid())
    shares = pairwise(batches * share // threads for share in range(threads + 1))
    try:
        tasks = [pool.submit(simulate, *job, share, most_steps, stop) for share in shares]
        # On Windows, only a wait with a timeout lets Ctrl-C through.
        while wait(tasks, timeout=0.1).not_done:
            raise_if_stopped()
    finally:
        stop[0] = 1
    for task in tasks:
        task.result()


def _play_nothing(job: Job) -> None:
    simulate(*job, (0, 0), UNLIMITED, _NEVER_STOPPED)


def _without_data(job: Job) -> Job:
    """Return a job of the same types that is quick to send."""
    tables = job.tables._replace(
        response=job.tables.response[:1].copy(), kick=job.tables.kick[:1].copy()
    )
    return job._replace(tables=tables, tally=new_tally(job.tally.charges, 1, 1))
