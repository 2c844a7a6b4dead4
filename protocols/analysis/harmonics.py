"""Harmonics of a periodic response: I = I_0 + sum A_m sin(m w t + phi_m) for a drive U sin(w t)."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from protocols.analysis.noise import (
    SIGNIFICANCE,
    estimate_of,
    mean_and_replicas,
    noise_power,
    noise_share,
    root_of,
    signal_power,
    systematic_share,
    widened,
)
from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.observables import Observable
from protocols.trace import Estimate, Trace, jackknife_error

DEFAULT_HARMONICS = 9
Phasors = NDArray[np.complex128]

# Below this share of the mean current, a harmonic is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The harmonics of one trace, in A or V. Each array is a stack: see `analysis.noise`.

    Attributes
    ----------
    offsets
        The mean current I_0; shape (1 + batches,).
    phasors
        A_m exp(i phi_m) for m = 1, 2, ...; shape (1 + batches, harmonics).
    remainder
        What those harmonics leave of each sample, scaled so that its squares sum to a variance.
    drive
        The amplitude U of the recorded drive, in V.
    systematic
        An error of every harmonic that averaging does not lower, as a share of A_1.
    noise_share
        That of the trace: see `analysis.noise.noise_share`.
    """

    offsets: Floats
    phasors: Phasors
    remainder: Floats
    drive: float = 0.0
    systematic: float = 0.0
    noise_share: float = 1.0

    @property
    def _systematic_error(self) -> float:
        return self.systematic * float(abs(self.phasors[0, 0]))

    def _power(self, vectors: Floats) -> Floats:
        return signal_power(vectors, self.noise_share)

    @property
    def mean(self) -> Estimate:
        """I_0."""
        return widened(estimate_of(self.offsets), self._systematic_error)

    @property
    def amplitudes(self) -> Estimate:
        """The peak values A_m."""
        return widened(estimate_of(np.abs(self.phasors)), self._systematic_error)

    @property
    def phases(self) -> Estimate:
        """The phases phi_m in rad, between -pi and pi; NaN where a harmonic is absent."""
        mean = self.phasors[0]
        turns = np.angle(self.phasors[1:] * mean.conj())
        absent = np.abs(mean) <= _ROUNDING * max(np.abs(mean).max(), abs(self.offsets[0]))
        systematic = self._systematic_error / np.where(absent, 1.0, np.abs(mean))
        errors = np.minimum(np.hypot(jackknife_error(turns), systematic), math.pi)
        return Estimate(np.where(absent, np.nan, np.angle(mean)), np.where(absent, np.nan, errors))

    @cached_property
    def has_fundamental(self) -> bool:
        """Whether A_1 stands clear of the noise, so that ratios to it mean something."""
        noise = math.sqrt(noise_power(_parts(self.phasors[:, :1]), self.noise_share)[0])
        rounding = _ROUNDING * max(np.abs(self.phasors[0]).max(), abs(self.offsets[0]))
        smallest = np.abs(self.phasors[:, 0]).min()
        return bool(abs(self.phasors[0, 0]) > SIGNIFICANCE * noise and smallest > rounding)

    @property
    def thd(self) -> Estimate:
        """Total harmonic distortion, less the noise power; NaN without a fundamental."""
        if self.phasors.shape[1] < 2 or not self.has_fundamental:
            return Estimate(math.nan, math.nan)
        overtones = self._power(_parts(self.phasors[:, 1:]))
        ratio = root_of(overtones / self._power(_parts(self.phasors[:, :1])))
        return widened(ratio, self.systematic * math.hypot(1.0, ratio.value))

    @property
    def thd_floor(self) -> float:
        """The THD that noise alone would show if it were not subtracted."""
        if len(self.phasors) < 3 or self.phasors.shape[1] < 2 or not self.has_fundamental:
            return math.nan
        noise = noise_power(_parts(self.phasors[:, 1:]), self.noise_share)[0]
        return math.sqrt(noise) / float(abs(self.phasors[0, 0]))

    @property
    def variance(self) -> Floats:
        """The stack of the response's variance over a period, less the noise power."""
        return self._power(_parts(self.phasors)) / 2 + self._power(self.remainder)

    @property
    def swing(self) -> Estimate:
        """The standard deviation of the response over a period, less its noise."""
        root = root_of(self.variance)
        return widened(root, self.systematic * root.value)


def spectrum(
    trace: Trace,
    harmonics: int = DEFAULT_HARMONICS,
    frequency: float | None = None,
    observable: Observable | None = None,
) -> Spectrum:
    """Return the harmonics of a trace, with phases relative to its recorded drive.

    Samples are fitted as means over their intervals, which undoes their sinc droop. Over whole
    periods of even samples this is the Fourier transform.

    Parameters
    ----------
    frequency
        Of the fundamental, in Hz; by default the trace spans one period.
    observable
        By default, what was read at the output.

    Raises
    ------
    InputError
        If the samples cannot resolve that many harmonics.
    """
    if harmonics > resolvable_harmonics(trace, frequency):
        raise InputError(
            f"{len(trace.drive)} samples resolve {resolvable_harmonics(trace, frequency)} "
            f"harmonics, not {harmonics}. Ask for fewer harmonics or take more samples."
        )
    turns = _turns(trace, frequency)
    basis, inverse = _fit_matrices(np.round(turns, 12).tobytes(), harmonics)
    currents = mean_and_replicas(trace, observable)
    # Unlike a matrix product, einsum rounds equal rows equally: no noise means zero error.
    terms = np.einsum("rs,ts->rt", currents, inverse)
    fitted = np.einsum("rt,st->rs", terms, basis)
    drive = inverse[1:3] @ trace.drive
    is_driven = math.hypot(*drive) > 1e-9 * np.abs(trace.drive).max()
    drive_phase = math.atan2(drive[1], drive[0]) if is_driven else 0.0
    rotation = np.exp(-1j * drive_phase * np.arange(1, harmonics + 1))
    return Spectrum(
        offsets=terms[:, 0],
        phasors=(terms[:, 1::2] + 1j * terms[:, 2::2]) * rotation,
        remainder=(currents - fitted) * np.sqrt(np.diff(turns) / (turns[-1] - turns[0])),
        drive=math.hypot(*drive),
        systematic=systematic_share(trace),
        noise_share=noise_share(trace),
    )


def resolvable_harmonics(trace: Trace, frequency: float | None = None) -> int:
    """Return the highest harmonic that lies below half the sample rate."""
    turns = _turns(trace, frequency)
    per_period = round((len(turns) - 1) / max(turns[-1] - turns[0], 1.0), 6)
    return math.ceil(per_period / 2) - 1


def _turns(trace: Trace, frequency: float | None) -> Floats:
    return trace.edges * (frequency or 1 / (trace.edges[-1] - trace.edges[0]))


def _parts(phasors: Phasors) -> Floats:
    return np.concatenate([phasors.real, phasors.imag], axis=-1)


@lru_cache(maxsize=8)
def _fit_matrices(packed_turns: bytes, harmonics: int) -> tuple[Floats, Floats]:
    """Return the sample means of 1, sin wt, cos wt, sin 2wt, ..., and their weighted inverse."""
    turns = np.frombuffer(packed_turns)
    widths, orders = np.diff(turns), np.arange(1, harmonics + 1)
    angles = np.pi * np.outer(turns[1:] + turns[:-1], orders)
    droop = np.sinc(np.outer(widths, orders))
    basis = np.ones((len(widths), 1 + 2 * harmonics))
    basis[:, 1::2] = droop * np.sin(angles)
    basis[:, 2::2] = droop * np.cos(angles)
    weights = np.sqrt(widths)
    return basis, np.linalg.pinv(basis * weights[:, np.newaxis]) * weights
