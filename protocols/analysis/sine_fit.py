"""The harmonics of raw traces of any length, in batches whose scatter gives their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from protocols.analysis.beats import beating_harmonics
from protocols.analysis.mains import MAINS, Overlap
from protocols.analysis.pickup import fit_sine, resolved_harmonics, sine_stretches
from protocols.analysis.raw import harmonic_basis
from protocols.analysis.raw_fit import Fit, solve
from protocols.analysis.residual_noise import covariance_of_terms
from protocols.arrays import Floats
from protocols.signals import Sinusoid
from protocols.trace import MAX_BATCHES, pool

MIN_SAMPLES_PER_PERIOD = 3

# The scatter of fewer separate traces, or of fewer blocks of the same trace, is too rough an error.
_MIN_TRACES = 6
_MIN_BLOCKS = 16
# With fewer, leaving one block out would also take much of the hold on drift and mains.
_MIN_BLOCKS_IN_A_STRETCH = 4
_WHOLE_PERIOD = 0.97
# The mains leaks into a harmonic within so many steps of 1 / duration.
_LEAKS = 10.0


@dataclass(frozen=True, eq=False)
class SineTrace:
    """A current in A under a sine, at times in s counted from the first sample.

    Attributes
    ----------
    distortion
        The smooth part of what the sine leaves of the drive, relative to the sine (both rms).
    """

    time: Floats
    current: Floats
    drive: Sinusoid
    distortion: float = 0.0

    @property
    def periods(self) -> float:
        """How many periods the samples cover."""
        count = len(self.time)
        return float(self.time[-1]) * count / (count - 1) * self.drive.frequency

    @property
    def is_complete(self) -> bool:
        """Whether it covers a period, with enough samples in each."""
        dense = len(self.time) >= MIN_SAMPLES_PER_PERIOD * self.periods
        return self.periods >= _WHOLE_PERIOD and dense


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Batches of the terms I_0, sin wt, cos wt, sin 2wt, ... in A, for a drive sin wt.

    Attributes
    ----------
    from_residuals
        Whether the batches only encode errors that were estimated from the residuals.
    overlaps
        The harmonics that could not be told from the mains.
    beating
        The harmonics that changed within a trace, where too few traces average that out.
    """

    terms: Floats
    weights: Floats
    from_residuals: bool = False
    overlaps: frozenset[Overlap] = frozenset()
    beating: frozenset[int] = frozenset()

    @property
    def count(self) -> int:
        """The highest harmonic."""
        return self.terms.shape[1] // 2

    def sample_means(self, samples: int) -> Floats:
        """Return each batch as exact means over equal slices of one period."""
        basis = harmonic_basis(2 * math.pi * (np.arange(samples) + 0.5) / samples, self.count)
        return (self.terms * np.sinc(_orders(self.count) / samples)) @ basis


def fit_harmonics(
    traces: Sequence[SineTrace], wanted: int, mains: Sequence[float] = MAINS
) -> Harmonics:
    """Fit the harmonics of equally driven traces, with their drift and their mains pick-up.

    `mains` holds the nominal frequencies to look for, in Hz.
    """
    per_period = min(len(trace.time) / max(trace.periods, 1.0) for trace in traces)
    count = resolved_harmonics(per_period, wanted)
    parts = [
        (trace.drive, stretch, stretch.duration * trace.drive.frequency)
        for trace in traces
        for stretch in sine_stretches(trace.time, trace.current, trace.drive.frequency, count)
    ]
    blocks = [_blocks(periods, math.ceil(MAX_BATCHES / len(parts))) for *_, periods in parts]
    is_short = len(parts) < _MIN_TRACES and sum(blocks) < _MIN_BLOCKS
    is_long = len(parts) >= _MIN_BLOCKS * len(traces)
    batches, weights, covariances, overlaps = [], [], [], set()
    beating: set[int] = set()
    for (drive, stretch, periods), pieces in zip(parts, blocks, strict=True):
        fit, found = fit_sine(stretch, drive, count, mains, is_one_of_many=is_long)
        if is_long and not _is_beside_a_harmonic(fit, drive.frequency):
            # Far from the harmonics, the mains averages out over the rest, which saves the search.
            mains = ()
        droop = stretch.droop(_orders(count) * drive.frequency)
        batches.append(_block_terms(fit, 1 if is_short else pieces) / droop)
        weights += [periods / len(batches[-1])] * len(batches[-1])
        overlaps |= found
        if len(parts) < _MIN_TRACES:
            beating |= beating_harmonics(fit, drive.frequency, wanted)
        if is_short and (covariance := covariance_of_terms(fit, periods)) is not None:
            covariances.append(periods**2 * covariance / np.outer(droop, droop))
    terms, total = np.concatenate(batches), sum(weights)
    doubts = frozenset(overlaps), frozenset(beating)
    if len(covariances) < len(parts):
        return Harmonics(*pool(terms, np.array(weights)), False, *doubts)
    terms = np.average(terms, axis=0, weights=weights) + _deviations(
        np.sum(covariances, axis=0) / total**2
    )
    return Harmonics(terms, np.full(len(terms), total / len(terms)), True, *doubts)


def _is_beside_a_harmonic(fit: Fit, frequency: float) -> bool:
    """Tell whether a fitted line of the mains is close enough to leak into a harmonic."""
    distances = np.subtract.outer(fit.frequencies, frequency * _orders(fit.signal // 2))
    return bool(np.any(np.abs(distances) * fit.stretch.duration < _LEAKS))


def _orders(count: int) -> Floats:
    """Return the harmonic to which each term belongs."""
    return (np.arange(1.0, 2 + 2 * count)) // 2


def _blocks(periods: float, most: int) -> int:
    """Return into how many blocks of at least one period to cut a stretch."""
    count = min(int(periods + 1e-6), most)
    return count if count >= _MIN_BLOCKS_IN_A_STRETCH else 1


def _block_terms(fit: Fit, count: int) -> Floats:
    """Return the response's terms as each block tells them: the jackknife's pseudo-values."""
    terms = fit.terms[: fit.signal]
    if count == 1:
        return terms[np.newaxis]
    bounds = np.arange(count + 1) * len(fit.stretch.time) // count
    blocks, residuals = [slice(*pair) for pair in pairwise(bounds.tolist())], fit.residuals
    grams = np.array([fit.design[:, rows] @ fit.design[:, rows].T for rows in blocks])
    moments = np.array([fit.design[:, rows] @ residuals[rows] for rows in blocks])
    shifts = (count - 1) * solve(fit.gram - grams, moments[..., np.newaxis])[:, : fit.signal, 0]
    # Drift is no part of the harmonics, but it does make the mean uncertain.
    shifts[:, 0] += [fit.drift_at(fit.stretch.time[rows]).mean() for rows in blocks]
    return terms + shifts - shifts.mean(axis=0)


def _deviations(covariance: Floats) -> Floats:
    """Return rows of zero mean whose mean has exactly this covariance by the jackknife."""
    from scipy.linalg import hadamard

    strengths, axes = np.linalg.eigh(covariance)
    count = 2 ** math.ceil(math.log2(len(covariance) + 1))
    signs = hadamard(count)[:, 1 : len(covariance) + 1]
    return math.sqrt(count - 1) * signs @ (axes * np.sqrt(np.maximum(strengths, 0))).T
