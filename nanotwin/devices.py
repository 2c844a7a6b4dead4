"""Choose the device of a run from what a user gave: an object, a file, a dry run."""

import logging
from pathlib import Path

from nanotwin.loading import load_device
from protocols.device import Device
from protocols.errors import InputError
from protocols.runner import require_independent

logger = logging.getLogger(__name__)

DeviceLike = Device | Path | str | None
"""A device, the path of its file, or None for the 9 x 9 twin."""


def choose_device(
    device: DeviceLike,
    *,
    dry_run: bool = False,
    twin: DeviceLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Device:
    """Return the device that the options of `run` ask for, unconnected."""
    if twin is not None and not dry_run:
        raise InputError(
            "--twin names the stand-in of a dry run. Add --dry-run, or give the twin as --device."
        )
    if workers is None and scheduler is not None and not isinstance(device, Device):
        workers = 1
    chosen = as_device(device, workers)
    if dry_run:
        chosen = rehearsal(chosen, twin, workers)
    if scheduler is not None:
        require_independent(chosen)
    return chosen


def as_device(device: DeviceLike, workers: int | None = None) -> Device:
    """Return a device as it is, or the one in a file; `workers` are the threads of a twin."""
    if device is None or isinstance(device, Path | str):
        return load_device(device, workers)
    if not isinstance(device, Device):
        raise InputError(f"The device is a Twin, a Rig or a file's path, not {device!r:.60}.")
    if workers is None:
        return device
    from twin.device import Twin

    return Twin(device.description, workers=workers) if type(device) is Twin else device


def rehearsal(device: Device, twin: DeviceLike, workers: int | None) -> Device:
    """Return a twin that keeps its charges as a chip does, behind the rig if there is one."""
    from instruments.dry_run import DryRun
    from instruments.rig import Rig
    from twin.device import Twin

    stand_in = device if twin is None and isinstance(device, Twin) else as_device(twin)
    if not isinstance(stand_in, Twin):
        raise InputError('--twin takes a file with kind = "twin"; give the rig as --device.')
    chip = Twin(stand_in.description.replace(memory="carried"), workers=workers)
    if isinstance(device, Rig):
        return DryRun(device, chip)
    if not isinstance(device, Twin):
        raise InputError("A dry run needs a rig or a twin as its device.")
    logger.warning("This dry run has no rig as --device, so no instrument's limits were checked.")
    return chip
