"""The analogue behaviour of a current amplifier."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.filters import low_pass, noise_of_mean
from instruments.virtual.course import Sampling
from protocols.arrays import Floats


@dataclass(frozen=True)
class AmplifierState:
    """What lies between the output electrode and a meter; by default, a plain wire.

    Attributes
    ----------
    gain
        Output volts for each ampere that flows in.
    bandwidth, noise, limit
        Its own pole in Hz, its input noise in A/sqrt(Hz), and its largest output in V.
    input_resistance
        In ohm.
    low_passes, high_passes
        The corner of each pole of its filter, in Hz.
    offset, bias
        The current added at the input, in A, and the voltage put on it, in V.
    """

    gain: float = 1.0
    bandwidth: float = 1e12
    noise: float = 0.0
    limit: float = 1e4
    input_resistance: float = 0.0
    low_passes: tuple[float, ...] = ()
    high_passes: tuple[float, ...] = ()
    offset: float = 0.0
    bias: float = 0.0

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
