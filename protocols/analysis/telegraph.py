"""Find jumps between two levels in a time trace, as a single moving charge causes them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats
from protocols.trace import Estimate

# Levels must lie this many standard deviations of their noise apart. Splitting plain noise in two
# gives 2.7, a steady drift 3.5 and a sine 4.1.
_SEPARATION = 7.0
# A random walk can look like two levels, but wanders within each far more than from step to step.
_WANDERING = 1.6
# In blocks. Shorter stays could be single electrons, or the crests of a vibration.
_LEAST_STAY = 8
_FEWEST_BLOCKS = 32


@dataclass(frozen=True)
class Jumps:
    """Switching between two levels.

    Attributes
    ----------
    levels
        The lower and the upper one.
    stays
        The mean time on each, in s; NaN if it was never left.
    resolution
        The time over which the trace had to be averaged, in s. Shorter stays are missed.
    """

    count: int
    height: Estimate
    levels: tuple[float, float]
    stays: tuple[Estimate, Estimate]
    resolution: float


def find_jumps(traces: Floats, interval: float) -> Jumps | None:
    """Return the jumps in traces of shape (repeats, samples); None unless two levels stand out."""
    blocks = traces
    while blocks.shape[1] >= _FEWEST_BLOCKS and np.ptp(blocks) > 0:
        if jumps := _jumps_in(blocks, interval):
            return jumps
        even = blocks.shape[1] // 2 * 2
        blocks, interval = (blocks[:, 0:even:2] + blocks[:, 1:even:2]) / 2, 2 * interval
    return None


def _jumps_in(blocks: Floats, interval: float) -> Jumps | None:
    levels = _two_means(blocks.ravel())
    is_high = _followed(blocks, *levels)
    switches = is_high[:, 1:] != is_high[:, :-1]
    # One of the two blocks at each jump holds part of both levels: the one nearer the middle.
    offset = np.abs(blocks - sum(levels) / 2)
    is_earlier = offset[:, :-1] < offset[:, 1:]
    is_settled = np.ones_like(is_high)
    is_settled[:, :-1] &= ~(switches & is_earlier)
    is_settled[:, 1:] &= ~(switches & ~is_earlier)
    on_level = [blocks[is_settled & (is_high == state)] for state in (False, True)]
    if not switches.any() or min(map(len, on_level)) < 2:
        return None
    low, high = (float(values.mean()) for values in on_level)
    scatter = math.sqrt(np.mean((blocks - np.where(is_high, high, low))[is_settled] ** 2))
    steps = np.diff(blocks)[is_settled[:, 1:] & is_settled[:, :-1] & ~switches]
    if high - low < _SEPARATION * scatter or not steps.size:
        return None
    if scatter > max(_WANDERING * math.sqrt(np.mean(steps**2) / 2), (high - low) / 100):
        return None
    exits = [int(np.sum(switches & (is_high[:, :-1] == state))) for state in (False, True)]
    spent = [int(np.sum(is_high == state)) for state in (False, True)]
    if any(time < _LEAST_STAY * count for time, count in zip(spent, exits, strict=True)):
        return None
    lower, upper = (
        Estimate(mean := time * interval / count, mean / math.sqrt(count))
        if count
        else Estimate(math.nan, math.nan)
        for time, count in zip(spent, exits, strict=True)
    )
    height = Estimate(high - low, scatter * math.sqrt(sum(1 / len(each) for each in on_level)))
    return Jumps(sum(exits), height, (low, high), (lower, upper), interval)


def _two_means(values: Floats) -> tuple[float, float]:
    """Return the means on either side of the cut that leaves the least scatter."""
    rising = np.sort(values)
    below = np.arange(1, len(rising))
    sums = np.cumsum(rising - rising.mean())[:-1]
    cut = 1 + int(np.argmax(sums**2 / (below * (len(rising) - below))))
    return float(rising[:cut].mean()), float(rising[cut:].mean())


def _followed(blocks: Floats, low: float, high: float) -> NDArray[np.bool_]:
    """Return whether each block is on the upper level; only most of a jump counts as one."""
    place = (blocks - low) / (high - low)
    is_clear = np.abs(place - 0.5) > 0.25
    first_clear = is_clear.argmax(axis=1)[:, np.newaxis]
    latest = np.maximum.accumulate(np.where(is_clear, np.arange(blocks.shape[1]), first_clear), 1)
    return np.take_along_axis(place, latest, axis=1) > 0.5
