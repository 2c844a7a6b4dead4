"""Cut a drive into few slices for the chip, and refine its answer for the amplifier."""

import math

import numpy as np

from protocols.arrays import Floats
from protocols.signals import Piecewise

_EVEN_SLICES = 32
# A table is cut whenever it has moved by this share of its span, into at most so many slices.
_LEVEL_STEP = 1 / 128
MOST_SLICES = 2048
# Steps below this share of the span are the generator's way to draw a slope.
_SMALL_STEP = 1 / 30
_REFINEMENT = 64
_AFTER_EDGE = np.geomspace(0.02, 12, 32)


def slice_edges(signal: Piecewise, period: float) -> Floats:
    """Return edges that hold every large step of a table, and follow its slopes."""
    times = signal.times
    if signal.interpolation == "linear":
        times = np.union1d(times, np.linspace(0, period, 4 * MOST_SLICES + 1))
    travel = np.cumsum(np.abs(np.diff(signal.at(times))))
    cuts = np.empty(0)
    if travel.any():
        step = max(_LEVEL_STEP * np.ptp(signal.levels), travel[-1] / MOST_SLICES)
        cuts = times[1:][np.diff(np.floor(travel / step + 0.5), prepend=0) > 0]
    return _distinct(np.append(cuts, np.linspace(0, period, _EVEN_SLICES + 1)))


def coarsened(signal: Piecewise, edges: Floats) -> Piecewise:
    """Return a table with knots only at the edges.

    Fine staircases become slopes, since a twin follows the transient after every step.
    """
    small = _SMALL_STEP * np.ptp(signal.levels)
    steps = np.abs(np.diff(signal.levels))
    if signal.interpolation == "hold" and not (steps.size and np.median(steps) < small):
        return Piecewise(edges[:-1], signal.mean(edges))
    before, after = signal.at(edges, before=True), signal.at(edges)
    jumps = np.abs(after - before) >= small
    approaches = (edges - 1e-3 * np.diff(edges, prepend=0))[jumps]
    times = np.append(edges, approaches)
    levels = np.append(np.where(jumps, after, (before + after) / 2), before[jumps])
    times, order = np.unique(times, return_index=True)
    return Piecewise(times, levels[order], "linear")


def smoothed(means: Floats) -> Floats:
    """Return finer sample means of the smooth cycle that has these means."""
    count, fine = len(means), len(means) * _REFINEMENT
    order = np.arange(count // 2)

    def averaging(samples: int) -> np.ndarray:
        return samples * np.sinc(order / samples) * np.exp(1j * np.pi * order / samples)

    return np.fft.irfft(np.fft.rfft(means)[: len(order)] * averaging(fine) / averaging(count), fine)


def resolved(edges: Floats, values: Floats, time_constants: Floats) -> tuple[Floats, Floats]:
    """Cut the slices finely enough to follow a filter's answer to each step."""
    delays = np.outer(time_constants, _AFTER_EDGE).ravel()
    inside = delays < np.diff(edges)[:, np.newaxis]
    fine = _distinct(np.append(edges, (edges[:-1, np.newaxis] + delays)[inside]))
    return fine, values[np.searchsorted(edges, (fine[1:] + fine[:-1]) / 2) - 1]


def _distinct(times: Floats) -> Floats:
    """Return rising times from 0, without those that only rounding tells from the next."""
    times = np.unique(times)
    kept = times[np.diff(times, append=math.inf) > 1e-12 * times[-1]]
    return np.append(0.0, kept[1:])
