"""Run an experiment, or open a stored run."""

import logging
import re
import uuid
from datetime import datetime
from pathlib import Path

from nanotwin.cluster import open_mapper
from nanotwin.loading import load_device, load_experiment
from nanotwin.result import Result
from protocols.device import Device
from protocols.errors import InputError
from protocols.experiment import Experiment
from protocols.records import read_record
from protocols.runner import Progress, require_independent, run_experiment

logger = logging.getLogger(__name__)


def run(
    experiment: Experiment | Path | str,
    device: Device | Path | str | None = None,
    out: Path | str | None = None,
    *,
    resume: bool = False,
    dry_run: bool = False,
    twin: Device | Path | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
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

    Raises
    ------
    InputError
        If a file or setting is wrong, or the device refuses the experiment.
    DeviceError
        If the device fails. Finished points are in the record.
    """
    if isinstance(experiment, Path | str):
        experiment = load_experiment(experiment)
    if not isinstance(experiment, Experiment):
        raise InputError(f"The experiment is a protocol or a file's path, not {experiment!r:.60}.")
    if twin is not None and not dry_run:
        raise InputError(
            "--twin names the stand-in of a dry run. Add --dry-run, or give the twin as --device."
        )
    if workers is None and scheduler is not None and not isinstance(device, Device):
        workers = 1
    chosen = _as_device(device, workers)
    if dry_run:
        chosen = _rehearsal(chosen, twin, workers)
    if scheduler is not None:
        require_independent(chosen)
    if out is None and not resume and not chosen.capabilities.simulated:
        out = fresh_record_path(experiment.protocol)
    path = None if out is None else Path(out)
    with open_mapper(scheduler) as mapper:
        record = run_experiment(
            experiment, chosen, path, resume=resume, mapper=mapper, progress=progress
        )
    return Result(record)


def open_run(path: Path | str) -> Result:
    """Read a run record, finished or not, and analyse it."""
    return Result(read_record(path))


def fresh_record_path(name: str) -> Path:
    """Return a path under runs/ that no other run has, even one started in the same second."""
    stem = re.sub(r"[^\w-]+", "-", name)[:60]
    return Path("runs", f"{stem}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}.h5")


def _as_device(device: Device | Path | str | None, workers: int | None) -> Device:
    if device is None or isinstance(device, Path | str):
        return load_device(device, workers)
    if not isinstance(device, Device):
        raise InputError(f"The device is a Twin, a Rig or a file's path, not {device!r:.60}.")
    if workers is None or device.settings().get("kind") != "twin":
        return device
    from twin.device import Twin

    return Twin(device.description, workers=workers) if type(device) is Twin else device


def _rehearsal(device: Device, twin: Device | Path | str | None, workers: int | None) -> Device:
    """Return a twin that keeps its charges as a chip does, behind the rig if there is one."""
    from instruments.dry_run import DryRun
    from instruments.rig import Rig
    from twin.device import Twin

    stand_in = device if twin is None and isinstance(device, Twin) else _as_device(twin, None)
    if not isinstance(stand_in, Twin):
        raise InputError('--twin takes a file with kind = "twin"; give the rig as --device.')
    chip = Twin(stand_in.description.replace(memory="carried"), workers=workers)
    if isinstance(device, Rig):
        return DryRun(device, chip)
    if not isinstance(device, Twin):
        raise InputError("A dry run needs a rig or a twin as its device.")
    logger.warning("This dry run has no rig as --device, so no instrument's limits were checked.")
    return chip
