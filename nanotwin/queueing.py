"""Run several experiments one after another, each into a record of its own."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Any

from nanotwin.api import fresh_record_path, run
from nanotwin.devices import DeviceLike, choose_device
from nanotwin.loading import as_experiment
from nanotwin.result import Result
from protocols.device import Device
from protocols.errors import InputError
from protocols.experiment import Experiment
from protocols.records.files import RECORD_SUFFIXES, require_new
from protocols.runner import check_start


@dataclass(frozen=True)
class QueuedRun:
    """An experiment that has passed its checks, and the record that it will fill."""

    experiment: Experiment
    out: Path


def run_queue(
    experiments: Sequence[Experiment | Path | str],
    device: DeviceLike = None,
    out: Path | str | None = None,
    *,
    resume: bool = False,
    dry_run: bool = False,
    twin: DeviceLike = None,
    workers: int | None = None,
    **options: Any,
) -> list[Result]:
    """Check all experiments, then run each in turn. The chip rests at 0 V between them.

    `out` is a folder, by default a fresh one under ``runs/``. Each record is named after its
    experiment's file, or else its name or protocol. With `resume`, finished runs are only read.
    The other arguments are those of `run`.
    """
    chosen = choose_device(
        device, dry_run=dry_run, twin=twin, workers=workers, scheduler=options.get("scheduler")
    )
    folder = fresh_queue_folder() if out is None and not resume else out
    queue = plan_queue(experiments, chosen, folder, resume=resume)
    return [
        run(job.experiment, chosen, job.out, resume=resume, **options)
        for job in each_afresh(queue, chosen)
    ]


def fresh_queue_folder() -> Path:
    """Return a folder under runs/ that no other queue has."""
    return fresh_record_path("queue").with_suffix("")


def plan_queue(
    experiments: Sequence[Experiment | Path | str],
    device: Device,
    folder: Path | str | None,
    *,
    resume: bool = False,
) -> list[QueuedRun]:
    """Return the runs of a queue, or raise the `InputError` that any of them would."""
    if folder is None:
        raise InputError(
            "Resuming needs the queue's folder; name it with --out, or `out` in Python."
        )
    folder = Path(folder)
    if folder.is_file() or folder.suffix.lower() in RECORD_SUFFIXES:
        raise InputError(
            f"A queue writes a record for each experiment: name a folder, not {folder}."
        )
    queue: list[QueuedRun] = []
    for given in experiments:
        experiment = as_experiment(given)
        label = Path(given).stem if isinstance(given, Path | str) else experiment.name
        job = QueuedRun(experiment, _unused(folder, label or experiment.protocol, queue))
        try:
            check_start(experiment, device, job.out, resume=resume)
        except InputError as error:
            source = given if isinstance(given, Path | str) else job.out.stem
            raise type(error)(f"{source}: {error}") from None
        queue.append(job)
    for job in queue:
        if not job.out.exists():
            require_new(job.out)
    return queue


def each_afresh(queue: Sequence[QueuedRun], device: Device) -> Iterator[QueuedRun]:
    """Yield the runs, each with the device's state as it is now.

    A twin that keeps its charges then gives the same numbers whether or not the queue is resumed.
    """
    state = device.save_state()
    for job in queue:
        device.restore_state(state)
        yield job


def _unused(folder: Path, label: str, earlier: Sequence[QueuedRun]) -> Path:
    stem = re.sub(r"[^\w.-]+", "-", label).strip(".")[:100] or "run"
    # Windows and macOS do not tell names apart by their case.
    taken = {job.out.name.lower() for job in earlier}
    names = chain([f"{stem}.h5"], (f"{stem}-{number}.h5" for number in count(2)))
    return folder / next(name for name in names if name.lower() not in taken)
