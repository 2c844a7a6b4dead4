"""Make the points of single shots with drives of any shape."""

from collections.abc import Iterable, Sequence

import numpy as np

from protocols.arrays import Floats
from protocols.importers.channels import Channels
from protocols.measurement import Point
from protocols.signals import Piecewise

_BINS = 10_000


def waveform_samples(rows: int) -> int:
    """Return how many samples a trace keeps: bins of fewer than two rows would be uneven."""
    return rows if rows < 2 * _BINS else _BINS


def waveform_point(parts: Sequence[Channels]) -> Point:
    """Return the point of equally driven segments, each of which is one batch."""
    first = parts[0]
    bounds = sample_bounds(first.times)
    kept = np.linspace(0, len(first.times), waveform_samples(len(first.times)) + 1)
    rows = np.round(kept).astype(int)
    edges, widths = bounds[rows] - bounds[0], np.diff(bounds)

    def binned(values: Floats) -> Floats:
        return np.add.reduceat(values * widths, rows[:-1]) / np.diff(edges)

    def signal(courses: Iterable[Floats]) -> Piecewise:
        levels = np.mean([binned(course) for course in courses], axis=0)
        return Piecewise((edges[1:] + edges[:-1]) / 2, levels, "linear")

    drive = signal(part.recorded_drive for part in parts)
    waves = {
        name: signal(part.controls[name] for part in parts) for name in first.moving_controls()
    }
    currents = np.array([binned(part.current) for part in parts])
    if len(parts) > 1 or first.error is None:
        return first.point(drive, edges, currents, waves=waves)
    # Without knowing how the rows correlate, the mean error is the safe one for a bin.
    batches = currents + np.outer([-1, 1], binned(first.error))
    return first.point(drive, edges, batches, waves=waves, details={"stated_error": True})


def sample_bounds(time: Floats) -> Floats:
    """Return the bounds of samples that are each held around their own time."""
    middles = (time[1:] + time[:-1]) / 2
    return np.concatenate([[2 * time[0] - middles[0]], middles, [2 * time[-1] - middles[-1]]])
