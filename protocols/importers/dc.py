"""Turn rows of static voltages and currents into the points of a `dc` run."""

from itertools import pairwise

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.experiments.sizes import MAX_POINTS
from protocols.importers.channels import Channels
from protocols.measurement import Point
from protocols.signals import Constant
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES, Trace

# A table does not say how long each level was held; a steady current does not depend on it.
_HOLD = (0.0, 0.1)
# Fewer equal rows are more likely the turning point of a sweep than repeats.
_MIN_REPEATS = 4


def dc_points(channels: Channels) -> list[Point]:
    """Return a point for each row, or for each stretch of rows that repeat one setting."""
    if channels.drive is None:
        raise InputError(
            f"{channels.source} has no time axis, so --frequency cannot apply. "
            "Give --time or --sample-interval, or name the bias column with --drive."
        )
    drive = channels.drive
    return [_point(channels, float(drive[rows.start]), rows) for rows in _settings(channels, drive)]


def _settings(channels: Channels, drive: Floats) -> list[slice]:
    changes = np.full(len(drive) - 1, channels.error is not None)
    for level in (drive, *channels.controls, channels.temperature):
        if level is not None:
            changes |= level[1:] != level[:-1]
    bounds = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(drive)]])
    lengths = np.diff(bounds)
    if (count := int(np.where(lengths < _MIN_REPEATS, lengths, 1).sum())) > MAX_POINTS:
        raise InputError(
            f"{channels.source} would make {count:,} DC points, and a run holds {MAX_POINTS:,}. "
            "If it is a trace in time, give --sample-interval; otherwise split it."
        )
    settings = []
    for start, end in pairwise(bounds.tolist()):
        step = 1 if end - start < _MIN_REPEATS else end - start
        settings += [slice(first, first + step) for first in range(start, end, step)]
    return settings


def _point(channels: Channels, bias: float, rows: slice) -> Point:
    row, currents = rows.start, channels.current[rows]
    if channels.error is None:
        # Neighbouring readings are correlated, so each batch is one unbroken stretch.
        blocks = np.array_split(currents, min(len(currents), MAX_BATCHES))
        batches = np.array([block.mean() for block in blocks])
        weights = np.array([float(block.size) for block in blocks])
    else:
        batches, weights = currents + np.array([-1, 1]) * channels.error[row], np.ones(2)
    temperature = None if channels.temperature is None else float(channels.temperature[row])
    controls = [level[row] for level in channels.controls]
    stimulus = Stimulus.on_input(Constant(bias), _HOLD, controls, temperature=temperature)
    trace = Trace(
        stimulus.grid,
        np.array([bias]),
        {Observable.CURRENT: batches[:, np.newaxis]},
        weights,
        temperature,
        details={} if channels.error is None else {"stated_error": True},
    )
    return Point(stimulus, trace)
