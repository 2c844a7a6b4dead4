"""Run an experiment, or open a stored run."""

import re
import uuid
from datetime import datetime
from pathlib import Path

from nanotwin.cluster import open_mapper
from nanotwin.devices import DeviceLike, choose_device
from nanotwin.loading import as_experiment
from nanotwin.result import Result
from protocols.experiment import Experiment
from protocols.records import read_record
from protocols.runner import PointCallback, Progress, run_experiment


def run(
    experiment: Experiment | Path | str,
    device: DeviceLike = None,
    out: Path | str | None = None,
    *,
    resume: bool = False,
    dry_run: bool = False,
    twin: DeviceLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    on_point: PointCallback | None = None,
) -> Result:
    """Measure an experiment on a device.

    Parameters
    ----------
    experiment
        Such as ``Sine(frequency="26 MHz")``, or the path of its TOML file.
    device
        A twin or rig, or the path of its file; by default the 9 x 9 twin.
    out
        The record to create. Without one, a run on hardware gets a fresh name under ``runs/``,
        and a simulated run stays in memory until `Result.save`.
    resume
        Finish the interrupted run in `out`.
    dry_run
        Rehearse within the rig's limits and signal chain, touching no instrument.
    twin
        What stands in for the chip in a dry run.
    workers
        Threads of a twin; by default all cores, or one for each task on a cluster.
    scheduler
        The address of a dask scheduler to spread the points over.
    progress
        Called with the points done and the points expected.
    on_point
        Called with each new `Point` once it is stored. An error in it does not stop the run.

    Raises
    ------
    InputError
        If a file or setting is wrong, or the device refuses the experiment.
    DeviceError
        If the device fails. Finished points are in the record.
    """
    experiment = as_experiment(experiment)
    chosen = choose_device(device, dry_run=dry_run, twin=twin, workers=workers, scheduler=scheduler)
    if out is None and not resume and not chosen.capabilities.simulated:
        out = fresh_record_path(experiment.protocol)
    path = None if out is None else Path(out)
    with open_mapper(scheduler) as mapper:
        record = run_experiment(
            experiment,
            chosen,
            path,
            resume=resume,
            mapper=mapper,
            progress=progress,
            on_point=on_point,
        )
    return Result(record)


def open_run(path: Path | str) -> Result:
    """Read a run record, finished or not, and analyse it."""
    return Result(read_record(path))


def fresh_record_path(name: str) -> Path:
    """Return a path under runs/ that no other run has, even one started in the same second."""
    stem = re.sub(r"[^\w-]+", "-", name)[:60]
    return Path("runs", f"{stem}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}.h5")
