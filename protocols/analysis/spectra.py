"""The spectrum of a time trace: its density, its white level, and lines from the mains."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocols.analysis.mains import MAINS
from protocols.arrays import Floats
from protocols.trace import Estimate

# A Hann window correlates neighbouring bins, so that this many count as one.
_CORRELATED_BINS = 35 / 18
_BINS_IN_A_DECADE = 12
_MAINS_HARMONICS = 20
# The mains stay within this share of their frequency.
_MAINS_WANDER = 0.004
# In bins. Beyond the first a tone leaves the window's main lobe; the second gives the background.
_LOBE, _SURROUNDINGS = 2, 24
_FALSE_ALARM = 1e-3


class Line(NamedTuple):
    """A tone: its frequency in Hz, its peak amplitude, and the bins that it occupies."""

    frequency: float
    amplitude: Estimate
    bins: slice


class WhiteLevel(NamedTuple):
    """The mean density in a band, and whether the density is the same all over it."""

    density: Estimate
    is_flat: bool


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """The one-sided spectrum of some traces, shape (repeats, samples), `interval` s a sample."""

    traces: Floats
    interval: float

    @cached_property
    def frequencies(self) -> Floats:
        """Of each bin, in Hz, from zero to below half the sample rate."""
        samples = self.traces.shape[1]
        return np.arange((samples + 1) // 2) / (samples * self.interval)

    @cached_property
    def density(self) -> Floats:
        """In each bin, in the traces' unit squared per Hz."""
        from scipy.signal import periodogram

        _, densities = periodogram(self.traces, 1 / self.interval, window="hann")
        return densities.mean(axis=0)[: len(self.frequencies)]

    @property
    def resolves_mains(self) -> bool:
        """Whether the traces are long enough, and sampled fast enough, to show the mains."""
        return bool(self.frequencies[1] <= 5.0 and self.frequencies[-1] > 1.1 * max(MAINS))

    @cached_property
    def mains_lines(self) -> list[Line]:
        """The harmonics of 50 Hz or of 60 Hz that stand clear of their surroundings."""
        if not self.resolves_mains:
            return []
        families = [
            [line for order in range(1, _MAINS_HARMONICS + 1) if (line := self._line(order * base))]
            for base in MAINS
        ]
        return max(families, key=lambda lines: sum(line.amplitude.value**2 for line in lines))

    def without_mains(self) -> Floats:
        """Return the traces with the mains lines taken out."""
        time = np.arange(self.traces.shape[1]) * self.interval
        cleaned = self.traces.copy()
        for line in self.mains_lines:
            angle = 2 * math.pi * line.frequency * time
            basis = np.column_stack([np.sin(angle), np.cos(angle), np.ones_like(angle)])
            cleaned -= (basis[:, :2] @ np.linalg.lstsq(basis, cleaned.T)[0][:2]).T
        return cleaned

    def binned(self) -> tuple[Floats, Estimate]:
        """Return frequencies in Hz, about even on a logarithmic scale, and the density at each."""
        bins = np.arange(_LOBE, len(self.frequencies))
        parts = _logarithmic_parts(bins, _BINS_IN_A_DECADE)
        means = np.array([self.density[part].mean() for part in parts])
        counts = np.array([self._independent(len(part)) for part in parts])
        centres = np.array([self.frequencies[part].mean() for part in parts])
        return centres, Estimate(means, means / np.sqrt(counts))

    def white_level(self, low: float, high: float) -> WhiteLevel:
        """Return the mean density from `low` to `high` Hz, without the mains lines."""
        from scipy.special import chdtrc

        is_used = (self.frequencies >= low) & (self.frequencies <= high)
        is_used[:_LOBE] = False
        for line in self.mains_lines:
            # A strong line spills past its main lobe.
            is_used[max(line.bins.start - 2 * _LOBE, 0) : line.bins.stop + 2 * _LOBE] = False
        bins = np.flatnonzero(is_used)
        level = float(self.density[bins].mean()) if len(bins) else math.nan
        if not level > 0:
            return WhiteLevel(Estimate(level, math.nan), True)
        # Rare events, such as single electrons, make all bins rise and fall together.
        centred = self.traces - self.traces.mean(axis=1, keepdims=True)
        excess = max(np.mean(centred**4) / np.mean(centred**2) ** 2 - 3, 0.0)
        variance = 1 / self._independent(len(bins)) + _CORRELATED_BINS * excess / centred.size
        parts = _logarithmic_parts(bins, 3)
        ratios = np.array([self.density[part].mean() / level for part in parts]).clip(1e-300)
        counts = np.array([self._independent(len(part)) for part in parts])
        # Bartlett's test that several estimates of a variance agree.
        misfit = 2 * np.sum(counts * (ratios - 1 - np.log(ratios)))
        is_flat = len(parts) < 2 or bool(chdtrc(len(parts) - 1, misfit) > _FALSE_ALARM)
        if not is_flat:
            variance += np.average((ratios - 1) ** 2, weights=counts)
        return WhiteLevel(Estimate(level, level * math.sqrt(variance)), is_flat)

    def _independent(self, bins: int) -> float:
        """Return how many independent values of the density some neighbouring bins hold."""
        overlap = 1 + 2 * (4 / 9 * max(bins - 1, 0) + 1 / 36 * max(bins - 2, 0)) / bins
        return len(self.traces) * bins / overlap

    def _line(self, frequency: float) -> Line | None:
        from scipy.special import fdtri

        step = self.frequencies[1]
        centre, reach = round(frequency / step), _LOBE + math.ceil(_MAINS_WANDER * frequency / step)
        if centre + reach + _LOBE >= len(self.density):
            return None
        # Equal stretches on both sides cancel the slope of the background.
        width = min(_SURROUNDINGS, centre - reach - _LOBE, len(self.density) - centre - reach - 1)
        bins = slice(centre - reach, centre + reach + 1)
        around = np.r_[bins.start - width : bins.start, bins.stop : bins.stop + width]
        level = self._background(self.density[around])
        # A median wastes half of what its values hold.
        freedoms = 2 * len(self.traces), self._independent(len(around))
        trials = len(MAINS) * _MAINS_HARMONICS * (2 * reach + 1)
        least = level * fdtri(*freedoms, 1 - _FALSE_ALARM / trials)
        excess = self.density[bins] - level
        # The second bound keeps rounding in a noiseless trace from posing as a line.
        if not (
            self.density[bins].max() > max(least, 1e-12 * self.density.max()) and excess.sum() > 0
        ):
            return None
        found = float(np.average(self.frequencies[bins], weights=excess.clip(0)))
        if abs(found - frequency) > _MAINS_WANDER * frequency + step / 2:
            return None
        power, floor = excess.sum() * step, level * step
        variance = _CORRELATED_BINS * floor * (2 * power + len(excess) * floor) / len(self.traces)
        # Each sample is a mean over its interval, which weakens a fast tone.
        amplitude = math.sqrt(2 * power) / float(np.sinc(found * self.interval))
        return Line(found, Estimate(amplitude, amplitude * math.sqrt(variance) / power / 2), bins)

    def _background(self, densities: Floats) -> float:
        """Return the mean of some bins from their median, which other lines do not disturb."""
        from scipy.special import gammaincinv

        repeats = len(self.traces)
        return float(np.median(densities) * repeats / gammaincinv(repeats, 0.5))


def _logarithmic_parts(bins: NDArray[np.int64], in_a_decade: int) -> list[NDArray[np.int64]]:
    steps = np.floor(in_a_decade * np.log10(bins))
    return np.split(bins, np.flatnonzero(np.diff(steps)) + 1)
