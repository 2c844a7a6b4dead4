"""The slope of the response along a swept voltage: from neighbouring points, or by a lock-in."""

import math

import numpy as np
from numpy.typing import NDArray

from protocols.analysis.harmonics import spectrum
from protocols.analysis.noise import estimate_of
from protocols.arrays import Floats
from protocols.trace import Estimate, Trace


def slopes_along(levels: Floats, response: Estimate, lines: NDArray[np.int64]) -> Estimate:
    """Return d(response) / d(level) at each point; NaN where a point has no neighbour.

    Parameters
    ----------
    levels, response
        In the order measured, at any spacing.
    lines
        A number that the points of one line share. A line also ends where it turns round.
    """
    order = np.argsort(lines, kind="stable")
    x, value, error = levels[order], response.value[order], response.error[order]
    steps = np.where(np.diff(lines[order]) == 0, np.diff(x), 0.0)
    before, after = np.append(0.0, steps)[: len(x)], np.append(steps, 0.0)[: len(x)]
    after = np.where(before * after < 0, 0.0, after)
    is_inner = (before != 0) & (after != 0)
    # Weighting each one-sided slope by the other step is exact for a parabola.
    left_share = np.divide(after, before + after, out=(before != 0) * 1.0, where=is_inner)
    left = np.divide(left_share, before, out=np.zeros_like(x), where=before != 0)
    right = np.divide(1 - left_share, after, out=np.zeros_like(x), where=after != 0)
    slope, variance = np.zeros((2, len(x)))
    for shift, weight in ((1, -left), (0, left - right), (-1, right)):
        slope += np.where(weight != 0, weight * np.roll(value, shift), 0.0)
        variance += np.where(weight != 0, weight * np.roll(error, shift), 0.0) ** 2
    found = np.where((before != 0) | (after != 0), [slope, np.sqrt(variance)], np.nan)
    return Estimate(*found[:, np.argsort(order)])


def demodulated(trace: Trace) -> tuple[Estimate, Estimate]:
    """Return the peak response in phase with one period of a sine, and a quarter period ahead."""
    phasors = spectrum(trace, 1, None, trace.quantity).phasors[:, 0]
    # Where a twin counts no electron at all, the scatter of zero is no error.
    is_unseen = abs(phasors[0]) < trace.resolution
    least = math.sqrt(2) * trace.resolution if is_unseen else math.nan
    parts = (estimate_of(part) for part in (phasors.real, phasors.imag))
    in_phase, ahead = (Estimate(float(one), float(np.fmax(error, least))) for one, error in parts)
    return in_phase, ahead


def in_phase(trace: Trace) -> Estimate:
    """Return the first part of `demodulated`."""
    return demodulated(trace)[0]
