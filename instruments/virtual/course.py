"""A voltage over time, as a scope or a voltmeter samples it."""

import math
from dataclasses import dataclass

import numpy as np

from protocols.arrays import Floats


@dataclass(frozen=True)
class Sampling:
    """Even samples, each the mean over `aperture` s. `first` is the centre of the first, in s."""

    first: float
    interval: float
    count: int
    aperture: float

    @property
    def times(self) -> Floats:
        """The centre of each sample, in s."""
        return self.first + self.interval * np.arange(self.count)


@dataclass(frozen=True, eq=False)
class Course:
    """Cycles that are constant between their edges, and a resting level around a burst of them.

    Attributes
    ----------
    edges
        From 0 to the period, in s.
    rows
        Different cycles, shape (cycles, slices). Each fills an equal run of the sampled cycles.
    burst
        How many cycles follow t = 0; infinite if they neither start nor end.
    """

    edges: Floats
    rows: Floats
    burst: float = math.inf
    resting: float = 0.0

    def sample(self, sampling: Sampling) -> Floats:
        """Return the mean over each sample."""
        times, half = sampling.times, sampling.aperture / 2
        cycle = np.floor(self._inside(times) / self.edges[-1]).clip(max=self.burst - 1)
        owner = np.floor((cycle - cycle[0]) * len(self.rows) / (cycle[-1] - cycle[0] + 1))
        means = np.empty(sampling.count)
        for number, row in enumerate(self.rows):
            own = times[owner == number]
            means[owner == number] = self._area(row, own + half) - self._area(row, own - half)
        return means / sampling.aperture

    def _inside(self, times: Floats) -> Floats:
        return times if math.isinf(self.burst) else times.clip(0, self.burst * self.edges[-1])

    def _area(self, row: Floats, times: Floats) -> Floats:
        areas = np.append(0.0, np.cumsum(row * np.diff(self.edges)))
        inside = self._inside(times)
        cycles, phase = np.divmod(inside, self.edges[-1])
        outside = self.resting * (times - inside)
        return cycles * areas[-1] + np.interp(phase, self.edges, areas) + outside
