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
class SampledVoltage:
    """A cycle that is constant between its edges, and a resting level around a burst of cycles.

    Attributes
    ----------
    edges
        From 0 to the period, in s.
    burst
        How many cycles follow t = 0; infinite if they neither start nor end.
    shot_noise
        The chip's white noise around these values, in A/sqrt(Hz) at the amplifier's input.
    """

    edges: Floats
    volts: Floats
    burst: float = math.inf
    resting: float = 0.0
    shot_noise: float = 0.0

    def sample(self, sampling: Sampling) -> Floats:
        """Return the mean over each sample."""
        times, half = sampling.times, sampling.aperture / 2
        return (self._area(times + half) - self._area(times - half)) / sampling.aperture

    def _area(self, times: Floats) -> Floats:
        areas, period = np.append(0.0, np.cumsum(self.volts * np.diff(self.edges))), self.edges[-1]
        inside = times if math.isinf(self.burst) else times.clip(0, self.burst * period)
        cycles = np.floor(inside / period)
        within = np.interp(inside - cycles * period, self.edges, areas)
        return cycles * areas[-1] + within + self.resting * (times - inside)
