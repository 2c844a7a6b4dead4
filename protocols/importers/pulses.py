"""Find pairs of rectangular pulses in a drive channel."""

from dataclasses import dataclass

import numpy as np

from protocols.arrays import Floats

# Shares of the pulse height: how flat a level must be, and the band that an edge must cross.
_FLATNESS = 0.15
_EDGE_BAND = (0.3, 0.7)
_MIN_FLAT_SHARE = 0.7
_MAX_PULSES = 20_000


@dataclass(frozen=True)
class PulsePair:
    """Two equal pulses: levels in V, and the times of the four edges in s.

    Attributes
    ----------
    lead, tail
        The rest before and after it that is its own, in s.
    transition
        How long before an edge the drive may already move, in s.
    """

    base: float
    level: float
    edges: tuple[float, ...]
    lead: float
    tail: float
    transition: float

    @property
    def width(self) -> float:
        """The mean length of the two pulses, in s."""
        rise, fall, second_rise, second_fall = self.edges
        return (fall - rise + second_fall - second_rise) / 2

    @property
    def wait(self) -> float:
        """The time between the pulses, in s."""
        return self.edges[2] - self.edges[1]


def find_pairs(time: Floats, drive: Floats) -> list[PulsePair]:
    """Return the pulse pairs of a trace that starts and ends at rest; none for any other drive."""
    upper = drive > (drive.min() + drive.max()) / 2
    resting = upper == upper[0]
    if resting.all() or not resting[-1]:
        return []
    base, level = float(np.median(drive[resting])), float(np.median(drive[~resting]))
    height = (drive - base) / (level - base)
    for flat in (np.abs(height[resting]) < _FLATNESS, np.abs(height[~resting] - 1) < _FLATNESS):
        if flat.mean() < _MIN_FLAT_SHARE:
            return []
    edges, crossing = _edges(time, height)
    if not edges.size or edges.size % 4:
        return []
    pairs = edges.reshape(-1, 4)
    first, wait, second = np.diff(pairs).T
    step = (time[-1] - time[0]) / (len(time) - 1)
    unequal = np.abs(first - second) > np.maximum(0.05 * first, 1.5 * step)
    # In an even train of pulses, no two belong together.
    rest = pairs[1:, 0] - pairs[:-1, 3]
    if unequal.any() or np.any(rest < 1.5 * np.maximum(wait[1:], wait[:-1])):
        return []
    leads = [pairs[0, 0] - time[0], *rest / 2]
    tails = [*rest / 2, time[-1] - pairs[-1, 3]]
    # The band is under half of an edge, and each sample is held around its own time.
    transition = 2 * crossing + step
    return [
        PulsePair(base, level, tuple(pair), float(lead), float(tail), float(transition))
        for pair, lead, tail in zip(pairs.tolist(), leads, tails, strict=True)
    ]


def _edges(time: Floats, height: Floats) -> tuple[Floats, float]:
    """Return the time of each edge, and how long one takes to cross the band.

    Ringing and noise make no further edges.
    """
    settled = np.flatnonzero((height < _EDGE_BAND[0]) | (height > _EDGE_BAND[1]))
    turns = np.flatnonzero(np.diff((height > 0.5)[settled]))
    if not 0 < len(turns) <= 2 * _MAX_PULSES:
        return np.empty(0), 0.0
    before, after = settled[turns], settled[turns + 1]
    # An ideal step at that time has the area of the real edge, so a pulse keeps its own.
    totals, counts = np.append(0.0, np.cumsum(height)), after - before + 1
    high = totals[after + 1] - totals[before]
    unchanged = np.where(height[after] > 0.5, counts - high, high)
    spans = time[after] - time[before]
    return time[before] + (unchanged - 0.5) * spans / (counts - 1), float(np.median(spans))
