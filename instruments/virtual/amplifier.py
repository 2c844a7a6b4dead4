"""The analogue behaviour of the SR570 current amplifier."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.filters import low_pass, noise_of_mean
from instruments.virtual.course import Sampling
from protocols.arrays import Floats

# Per decade of sensitivity from 1 pA/V to 1 mA/V: Hz in each mode, A/sqrt(Hz), and ohm.
_LOW_NOISE_BANDWIDTHS = (10.0, 10.0, 10.0, 15.0, 200.0, 2e3, 2e4, 2e5, 5e5, 1e6)
_HIGH_BANDWIDTHS = (10.0, 20.0, 100.0, 200.0, 2e3, 2e4, 2e5, 8e5, 1e6, 1e6)
_NOISE = (5e-15, 5e-15, 5e-15, 1e-14, 6e-14, 1e-13, 6e-13, 2e-12, 6e-11, 1.5e-10)
_INPUT_OHMS = (1e6, 1e6, 1e6, 1e6, 1e4, 1e4, 100.0, 100.0, 1.0, 1.0)
OUTPUT_LIMIT = 5.0


def one_two_five(index: int) -> float:
    """Return the index-th of 1, 2, 5, 10, 20 ... pA."""
    return (1, 2, 5)[index % 3] * 10.0 ** (index // 3 - 12)


@dataclass(frozen=True)
class AmplifierState:
    """What the amplifier does to the chip's current.

    Attributes
    ----------
    sensitivity
        The index that ``SENS`` takes.
    low_passes, high_passes
        The corner of each pole of the filter, in Hz.
    offset, bias
        The current added at the input, in A, and the voltage put on it, in V.
    """

    sensitivity: int = 18
    high_bandwidth: bool = False
    inverted: bool = False
    low_passes: tuple[float, ...] = ()
    high_passes: tuple[float, ...] = ()
    offset: float = 0.0
    bias: float = 0.0
    blanked: bool = False

    @property
    def gain(self) -> float:
        """Output volts for each ampere that flows in."""
        if self.blanked:
            return 0.0
        return (-1 if self.inverted else 1) / one_two_five(self.sensitivity)

    @property
    def bandwidth(self) -> float:
        """The -3 dB frequency without the filter, in Hz."""
        table = _HIGH_BANDWIDTHS if self.high_bandwidth else _LOW_NOISE_BANDWIDTHS
        return table[self.sensitivity // 3]

    @property
    def noise(self) -> float:
        """The input noise, in A/sqrt(Hz)."""
        return _NOISE[self.sensitivity // 3]

    @property
    def input_resistance(self) -> float:
        """From the output electrode to its bias, in ohm."""
        return _INPUT_OHMS[self.sensitivity // 3]

    def filtered(self, edges: Floats, current: Floats, *, periodic: bool) -> Floats:
        """Return the output in V, before noise and clipping, for sample means on the last axis."""
        signal = current + self.offset
        for corner in (self.bandwidth, *self.low_passes):
            signal = low_pass(signal, edges, corner, None if periodic else signal[..., :1])
        for corner in self.high_passes:
            signal = signal - low_pass(signal, edges, corner, None if periodic else signal[..., :1])
        return self.gain * signal

    def time_constants(self) -> Floats:
        """Return the time constant of each different pole, in s."""
        return 1 / (2 * math.pi * np.unique([self.bandwidth, *self.low_passes, *self.high_passes]))

    def draw_noise(self, sampling: Sampling, generator: np.random.Generator) -> Floats:
        """Return the output noise in each sample, in V."""
        corner = min((self.bandwidth, *self.low_passes))
        white = generator.standard_normal(sampling.count) / math.sqrt(2 * sampling.interval)
        start = generator.standard_normal(1) * math.sqrt(math.pi * corner / 2)
        means = low_pass(white, sampling.interval * np.arange(sampling.count + 1.0), corner, start)
        wanted, drawn = noise_of_mean(np.array([sampling.aperture, sampling.interval]), corner)
        return self.gain * self.noise * means * wanted / drawn
