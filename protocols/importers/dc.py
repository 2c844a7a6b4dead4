"""Turn rows of static voltages and currents into points."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.experiments.sizes import MAX_POINTS
from protocols.formats.wording import option
from protocols.importers.channels import SAME_TEMPERATURE, Channels
from protocols.importers.shapes import is_noise
from protocols.measurement import Point
from protocols.signals import Constant
from protocols.trace import MAX_BATCHES

# A table does not say how long each level was held; a steady current does not depend on it.
_HOLD = 0.1
# Fewer equal rows are more likely the turning point of a sweep than repeats.
_MIN_REPEATS = 4


def dc_points(channels: Channels, warnings: list[str]) -> list[Point]:
    """Return a point for each row, or for each stretch of rows that repeat one setting."""
    if channels.temperature is not None:
        setpoints = _setpoints(channels.temperature)
        if not np.array_equal(setpoints, channels.temperature):
            warnings.append(
                f"{channels.source}: thermometer readings within {SAME_TEMPERATURE:.0%} of each "
                "other count as one temperature, their median."
            )
        channels = replace(channels, temperature=setpoints)
    points = [_point(channels.part(rows)) for rows in _settings(channels)]
    if any(len(point.trace.weights) < 2 for point in points):
        warnings.append(
            f"{channels.source} has no error column, so the errors of its readings are unknown. "
            f"Add one, such as 'I_err (pA)', or name it with {option('error')}."
        )
    return points


def _setpoints(readings: Floats) -> Floats:
    """Replace readings that jitter from row to row by their median, so that curves stay whole."""
    setpoints = np.array(readings)
    jumps = np.flatnonzero(np.abs(np.diff(readings)) > SAME_TEMPERATURE * readings[1:]) + 1
    for stretch in np.split(setpoints, jumps):
        steps = np.diff(stretch)
        wanders = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)) > 0
        jitters = wanders and np.count_nonzero(steps) > len(stretch) / 3
        if jitters and np.ptp(stretch) <= SAME_TEMPERATURE * stretch.max():
            stretch[:] = np.median(stretch)
    return setpoints


def _settings(channels: Channels) -> list[slice]:
    drive = None if channels.roles.input is None else channels.recorded_drive
    changes = np.full(len(channels.current) - 1, channels.error is not None)
    for level in (drive, *channels.controls.values(), channels.temperature):
        if level is not None:
            changes |= level[1:] != level[:-1]
    is_repeat = np.append(False, ~changes) | np.append(~changes, False)
    for values in channels.others.values():
        # A column without a role may be a gate or a field. Only a meter's noise is no setting.
        if not is_noise(values[is_repeat]):
            changes |= np.abs(np.diff(values)) > 0
    bounds = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(channels.current)]])
    lengths = np.diff(bounds)
    if (count := int(np.where(lengths < _MIN_REPEATS, lengths, 1).sum())) > MAX_POINTS:
        raise InputError(
            f"{channels.source} would make {count:,} DC points, and a run holds {MAX_POINTS:,}. "
            f"If it is a trace in time, give {option('sample_interval')}; otherwise split it."
        )
    settings = []
    for start, end in pairwise(bounds.tolist()):
        step = 1 if end - start < _MIN_REPEATS else end - start
        settings += [slice(first, first + step) for first in range(start, end, step)]
    return settings


def _point(part: Channels) -> Point:
    drive = Constant(0.0 if part.drive is None else float(part.drive[0]))
    edges = np.array([0.0, _HOLD])
    if part.error is not None:
        batches = part.current + np.outer([-1, 1], part.error)
        return part.point(drive, edges, batches, details={"stated_error": True})
    if len(part.current) == 1:
        return part.point(drive, edges, part.current[np.newaxis].copy())
    # Neighbouring readings are correlated, so each batch is one unbroken stretch.
    blocks = np.array_split(part.current, min(len(part.current), MAX_BATCHES))
    means = np.array([[block.mean()] for block in blocks])
    return part.point(drive, edges, means, np.array([float(block.size) for block in blocks]))
