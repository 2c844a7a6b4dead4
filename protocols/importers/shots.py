"""Make the points of single shots: pulse pairs, and drives of any shape."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.importers.channels import Channels
from protocols.importers.pulses import PulsePair
from protocols.measurement import Point
from protocols.signals import Piecewise
from protocols.units import format_quantity

MAX_WAVEFORM_SAMPLES = 10_000
_SAMPLES_PER_STAGE = 4
_MAX_BLANKED = 0.9


def pair_point(shots: Sequence[tuple[Channels, PulsePair]]) -> Point:
    """Return the point of equal pulse pairs, each of which is one batch."""
    base, level, width, wait = np.mean(
        [(pair.base, pair.level, pair.width, pair.wait) for _, pair in shots], axis=0
    )
    lead = min(width, *(pair.edges[0] - part.times[0] for part, pair in shots))
    tail = min(width, *(part.times[-1] - pair.edges[-1] for part, pair in shots))
    first = shots[0][0]
    blanked = (first.options.blanking or 0.0) / width
    if blanked > _MAX_BLANKED:
        raise InputError(
            f"{first.source}: the pulses last {format_quantity(width, 's')}, and --blanking must "
            "leave a tenth of that. Shorten it."
        )
    currents = []
    for part, pair in shots:
        own_steps = [pair.edges[0] - lead, *pair.edges, pair.edges[-1] + tail]
        currents.append(_means(part.times, part.current, _grid(own_steps, blanked)))
    steps = np.cumsum([0.0, lead, width, wait, width, tail]).tolist()
    drive = Piecewise(steps[:-1], [base, level, base, level, base])
    labels = {"wait": float(wait), "width": float(width), "amplitude": float(level - base)}
    return first.point(drive, _grid(steps, blanked), np.array(currents), labels=labels)


def _grid(steps: list[float], blanked: float) -> Floats:
    """Return sample edges on the steps, and where the blanked share of each pulse ends."""
    if blanked:
        ends = [rise + blanked * (fall - rise) for rise, fall in (steps[1:3], steps[3:5])]
        steps = sorted(steps + ends)
    stages = [np.linspace(*pair, _SAMPLES_PER_STAGE, endpoint=False) for pair in pairwise(steps)]
    return np.append(stages, steps[-1])


def waveform_point(parts: Sequence[Channels]) -> Point:
    """Return the point of equally driven segments, each of which is one batch."""
    first = parts[0]
    bounds = _sample_bounds(first.times)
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


def _means(time: Floats, values: Floats, edges: Floats) -> Floats:
    """Return the mean between neighbouring edges, with each sample held around its own time."""
    first = max(int(np.searchsorted(time, edges[0])) - 2, 0)
    rows = slice(first, int(np.searchsorted(time, edges[-1])) + 2)
    bounds = _sample_bounds(time[rows])
    integral = np.concatenate([[0.0], np.cumsum(values[rows] * np.diff(bounds))])
    return np.diff(np.interp(edges, bounds, integral)) / np.diff(edges)


def _sample_bounds(time: Floats) -> Floats:
    middles = (time[1:] + time[:-1]) / 2
    return np.concatenate([[2 * time[0] - middles[0]], middles, [2 * time[-1] - middles[-1]]])
