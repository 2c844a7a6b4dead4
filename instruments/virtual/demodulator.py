"""The mixer and low-pass filter of a lock-in, which settle in real time."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats

MOST_POLES = 4
_STAGES = np.arange(MOST_POLES)
_BEHIND = np.subtract.outer(_STAGES, _STAGES)
_FACTORIALS = np.array([1.0, 1.0, 2.0, 6.0])
# The covariance of the stages' outputs, for white noise of unit density and a time constant of 1 s.
_COVARIANCE = np.array(
    [[math.comb(j + k, j) / 2 ** (j + k + 2) for k in range(MOST_POLES)] for j in range(MOST_POLES)]
)
# After so many time constants the filter has forgotten everything.
_FORGOTTEN = 60.0

Phasors = NDArray[np.complex128]


def noise_bandwidth(time_constant: float, poles: int) -> float:
    """Return the equivalent noise bandwidth, in Hz."""
    return float(_COVARIANCE[poles - 1, poles - 1]) / time_constant


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A periodic signal: harmonic n is sqrt(2) Im(phasors[n] exp(i n w t)), so phasors are rms."""

    frequency: float
    phasors: Phasors

    @classmethod
    def of(cls, frequency: float, means: Floats) -> "Spectrum":
        """Return the spectrum of one cycle, from its means over equal slices."""
        order = np.arange(len(means) // 2) / len(means)
        averaging = len(means) * np.sinc(order) * np.exp(1j * np.pi * order)
        phasors = 1j * math.sqrt(2) * np.fft.rfft(means)[: len(order)] / averaging
        # A constant has no partner at the negative frequency to share its size with.
        phasors[0] /= 2
        return cls(frequency, phasors)

    def steady(self, harmonic: int) -> complex:
        """Return X + iY of one harmonic."""
        return complex(self.phasors[harmonic]) if harmonic < len(self.phasors) else 0j

    def ripple(self, harmonic: int, time_constant: float, poles: int, now: float) -> complex:
        """Return what the filter leaves of all that the mixer does not bring to rest."""
        orders = np.arange(len(self.phasors))
        beats = 2 * math.pi * self.frequency * np.append(orders - harmonic, -orders - harmonic)
        sizes = np.append(self.phasors, -self.phasors.conj())
        passed = sizes * np.exp(1j * beats * now) / (1 + 1j * beats * time_constant) ** poles
        return complex(passed[beats != 0].sum())


class LowPass:
    """Four equal poles in a row, which carry X + iY with its noise."""

    def __init__(self, seed: np.random.SeedSequence) -> None:
        self._stages: Phasors = np.zeros(MOST_POLES, complex)
        self._generator = np.random.default_rng(seed)

    def output(self, poles: int) -> complex:
        """Return the value behind so many poles."""
        return complex(self._stages[poles - 1])

    def follow(self, value: complex, noise: float, duration: float, time_constant: float) -> None:
        """Let `duration` s pass, with a steady input and a noise density per sqrt(Hz)."""
        elapsed = min(duration / time_constant, _FORGOTTEN)
        behind = _BEHIND.clip(0)
        memory = np.tril(math.exp(-elapsed) * elapsed**behind / _FACTORIALS[behind])
        # Fresh noise makes up for what has been forgotten of the old.
        variances, axes = np.linalg.eigh(_COVARIANCE - memory @ _COVARIANCE @ memory.T)
        draws = self._generator.standard_normal((MOST_POLES, 2)) @ [1, 1j]
        fresh = noise * axes @ (np.sqrt(variances.clip(0) / time_constant) * draws)
        self._stages = value + memory @ (self._stages - value) + fresh
