"""Make the points of single shots with drives of any shape."""

from collections.abc import Sequence

import numpy as np

from protocols.arrays import Floats
from protocols.importers.channels import Channels
from protocols.measurement import Point
from protocols.signals import Piecewise

MAX_WAVEFORM_SAMPLES = 10_000


def waveform_point(parts: Sequence[Channels]) -> Point:
    """Return the point of equally driven segments, each of which is one batch."""
    first = parts[0]
    bounds = sample_bounds(first.times)
    kept = np.linspace(0, len(first.times), min(len(first.times), MAX_WAVEFORM_SAMPLES) + 1)
    rows = np.round(kept).astype(int)
    edges, widths = bounds[rows] - bounds[0], np.diff(bounds)

    def binned(values: Floats) -> Floats:
        return np.add.reduceat(values * widths, rows[:-1]) / np.diff(edges)

    levels = np.mean([binned(part.recorded_drive) for part in parts], axis=0)
    drive = Piecewise((edges[1:] + edges[:-1]) / 2, levels, "linear")
    currents = np.array([binned(part.current) for part in parts])
    if len(parts) > 1 or first.error is None:
        return first.point(drive, edges, currents)
    # Without knowing how the rows correlate, the mean error is the safe one for a bin.
    batches = currents + np.outer([-1, 1], binned(first.error))
    return first.point(drive, edges, batches, details={"stated_error": True})


def sample_bounds(time: Floats) -> Floats:
    """Return the bounds of samples that are each held around their own time."""
    middles = (time[1:] + time[:-1]) / 2
    return np.concatenate([[2 * time[0] - middles[0]], middles, [2 * time[-1] - middles[-1]]])
