"""Fit the sine of a drive channel, and the harmonics of a current of any length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from protocols.arrays import Floats
from protocols.signals import Sinusoid
from protocols.trace import MAX_BATCHES, pool

# More than are reported, so that the next ones do not leak into them.
_FITTED_HARMONICS = 15
# The scatter of fewer blocks is too rough an error.
_MIN_BLOCKS = 6
_MIN_FREEDOM = 4
_DRIVE_SAMPLES = 200_000
_SCAN_SAMPLES = 5000
_CHUNK = 4096
# One lag alone is blind to a harmonic with four samples in its period.
_LAGS = 2
_WHOLE_PERIOD = 0.97
MIN_SAMPLES_PER_PERIOD = 3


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

    def angles(self, rows: slice) -> Floats:
        """Return the phase of the drive at some rows, in rad."""
        return 2 * math.pi * self.drive.frequency * self.time[rows] + self.drive.phase


def fit_drive(time: Floats, drive: Floats, current: Floats) -> SineTrace:
    """Return the trace with the sine that fits its drive best; `time` starts at zero."""
    span = float(time[-1])
    # Random rows cannot alias with the drive, as every n-th row could.
    rows = _some_rows(len(time) - _LAGS, _DRIVE_SAMPLES)
    scan = _some_rows(len(time), _SCAN_SAMPLES)
    guesses = np.maximum(_spectral_peak(time, drive) + np.linspace(-1, 1, 17), 0.25)
    turns = min(guesses, key=lambda guess: _sine_fit(time[scan] / span, drive[scan], guess)[1])
    everywhere = np.append(rows, np.arange(len(time) - _LAGS, len(time)))
    position, level = time[everywhere] / span, drive[everywhere]
    turns = _refined(position, level, float(turns))
    (offset, sine, cosine), misfit = _sine_fit(position, level, turns)
    amplitude = math.hypot(sine, cosine)
    offset = float(offset) if abs(offset) > 1e-9 * amplitude else 0.0
    fitted = Sinusoid(amplitude, turns / span, offset, math.atan2(cosine, sine))
    if misfit >= amplitude**2 / 4:
        return SineTrace(time, current, fitted, math.inf)
    residuals = [drive[rows + lag] - fitted.at(time[rows + lag]) for lag in range(_LAGS + 1)]
    return SineTrace(time, current, fitted, math.sqrt(2 * _smooth_power(residuals)) / amplitude)


def _smooth_power(residuals: list[Floats]) -> float:
    """Noise averages out of the product of neighbouring residuals, and distortion does not."""
    products = residuals[0] * np.array(residuals[1:])
    chance = products.std(axis=1) / math.sqrt(products.shape[1])
    return max(float(np.max(np.abs(products.mean(axis=1)) - chance)), 0.0)


def _some_rows(count: int, most: int) -> NDArray[np.int64]:
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).integers(count, size=most))


def _spectral_peak(time: Floats, drive: Floats) -> float:
    """Return about how many periods of the strongest frequency the trace spans."""
    from scipy import fft

    count = len(time)
    even = np.interp(np.linspace(0, time[-1], count), time, drive - drive.mean())
    length = fft.next_fast_len(count, real=True)
    peak = 1 + int(np.abs(fft.rfft(even.astype(np.float32), length)[1:]).argmax())
    return peak * (count - 1) / length


def _sine_fit(position: Floats, level: Floats, turns: float) -> tuple[Floats, float]:
    """Return offset, sine and cosine terms at a fixed frequency, and the mean squared misfit."""
    basis = _basis(2 * math.pi * turns * position, 1)
    terms = np.linalg.lstsq(basis.T, level)[0].astype(float)
    return terms, float(np.mean((level - terms @ basis) ** 2))


def _refined(position: Floats, level: Floats, turns: float) -> float:
    """Return the number of periods after Gauss-Newton steps of the four-parameter fit."""
    for _ in range(30):
        basis = _basis(2 * math.pi * turns * position, 1)
        _, sine, cosine = terms = np.linalg.lstsq(basis.T, level)[0]
        size = math.hypot(sine, cosine) or 1.0
        slope = 2 * math.pi * (position - 0.5) * (sine * basis[2] - cosine * basis[1]) / size
        step = np.linalg.lstsq(np.vstack([basis, slope]).T, level - terms @ basis)[0][3] / size
        turns = max(turns + float(np.clip(step, -0.1, 0.1)), 0.1)
        if abs(step) < 1e-9:
            break
    return turns


def _basis(angles: Floats, harmonics: int) -> Floats:
    """Return the rows 1, sin x, cos x, sin 2x, ... at each angle x."""
    basis = np.ones((1 + 2 * harmonics, len(angles)))
    power = turn = np.exp(1j * angles)
    for order in range(1, harmonics + 1):
        basis[2 * order - 1], basis[2 * order] = power.imag, power.real
        power = power * turn
    return basis


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Batches of the terms I_0, sin wt, cos wt, sin 2wt, ... in A, for a drive sin wt.

    Attributes
    ----------
    from_residuals
        Whether the batches only encode errors that were estimated from the residuals.
    """

    terms: Floats
    weights: Floats
    from_residuals: bool = False

    @property
    def count(self) -> int:
        """The highest harmonic."""
        return self.terms.shape[1] // 2

    def sample_means(self, samples: int) -> Floats:
        """Return each batch as exact means over equal slices of one period."""
        basis = _basis(2 * math.pi * (np.arange(samples) + 0.5) / samples, self.count)
        droop = np.sinc((np.arange(len(basis)) + 1) // 2 / samples)
        return (self.terms * droop) @ basis


def fit_harmonics(traces: Sequence[SineTrace], wanted: int) -> Harmonics:
    """Fit the harmonics of equally driven traces by least squares, as far as they resolve them."""
    per_period = min(len(trace.time) / max(trace.periods, 1.0) for trace in traces)
    count = min(max(wanted, _FITTED_HARMONICS), int(per_period + 1e-6 - 1) // 2)
    blocks = [(trace, rows) for trace in traces for rows in _blocks(trace)]
    equations = [_normal_equations(trace, rows, count) for trace, rows in blocks]
    periods = np.array([gram[0, 0] / per_period for gram, _ in equations])
    if len(blocks) >= _MIN_BLOCKS:
        terms = np.array([np.linalg.lstsq(*equation)[0] for equation in equations])
        return Harmonics(*pool(terms, periods))
    grams, moments = zip(*equations, strict=True)
    inverse = np.linalg.pinv(np.sum(grams, axis=0), hermitian=True)
    terms = inverse @ np.sum(moments, axis=0)
    variance = _residual_variance(traces, terms)
    if variance is None:
        return Harmonics(terms[np.newaxis], periods.sum(keepdims=True))
    batches = terms + _deviations(variance * inverse)
    return Harmonics(batches, np.full(len(batches), periods.sum() / len(batches)), True)


def _blocks(trace: SineTrace) -> list[slice]:
    """Cut a trace into equal blocks of at least one period."""
    count = min(max(int(trace.periods + 1e-6), 1), MAX_BATCHES)
    bounds = np.searchsorted(trace.time, np.arange(count) / count * trace.time[-1]).tolist()
    return [slice(*pair) for pair in pairwise([*bounds, len(trace.time)])]


def _chunks(rows: slice) -> list[slice]:
    starts = range(rows.start, rows.stop, _CHUNK)
    return [slice(start, min(start + _CHUNK, rows.stop)) for start in starts]


def _normal_equations(trace: SineTrace, rows: slice, count: int) -> tuple[Floats, Floats]:
    gram, moments = np.zeros((1 + 2 * count,) * 2), np.zeros(1 + 2 * count)
    for chunk in _chunks(rows):
        basis = _basis(trace.angles(chunk), count)
        gram += basis @ basis.T
        moments += basis @ trace.current[chunk]
    return gram, moments


def _residual_variance(traces: Sequence[SineTrace], terms: Floats) -> float | None:
    """Return the variance of white noise as strong as the residuals are near the harmonics.

    An amplifier is usually far slower than the scope, so the scatter of single samples would
    understate the noise. Means over bins keep only the band that the harmonics lie in.
    """
    squares, freedom = 0.0, -float(len(terms))
    for trace in traces:
        size = len(trace.time)
        residuals = np.concatenate(
            [
                trace.current[chunk] - terms @ _basis(trace.angles(chunk), len(terms) // 2)
                for chunk in _chunks(slice(0, size))
            ]
        )
        bins = min(size, max(round(len(terms) * trace.periods), 2 * len(terms)))
        bounds = np.linspace(0, size, bins + 1).astype(int)
        squares += float(np.sum(np.add.reduceat(residuals, bounds[:-1]) ** 2 / np.diff(bounds)))
        # The fit takes less from the means of wide bins than from single samples.
        orders = (np.arange(len(terms)) + 1) // 2
        kept = np.sinc(orders * trace.periods / bins) / np.sinc(orders * trace.periods / size)
        freedom += bins + np.sum(1 - kept**2) / len(traces)
    return squares / freedom if freedom >= _MIN_FREEDOM else None


def _deviations(covariance: Floats) -> Floats:
    """Return rows of zero mean whose mean has exactly this covariance by the jackknife."""
    from scipy.linalg import hadamard

    strengths, axes = np.linalg.eigh(covariance)
    count = 2 ** math.ceil(math.log2(len(covariance) + 1))
    signs = hadamard(count)[:, 1 : len(covariance) + 1]
    return math.sqrt(count - 1) * signs @ (axes * np.sqrt(np.maximum(strengths, 0))).T
