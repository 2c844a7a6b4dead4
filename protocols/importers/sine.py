"""Fit the sine of a drive channel."""

import math

import numpy as np
from numpy.typing import NDArray

from protocols.analysis.raw import harmonic_basis
from protocols.analysis.sine_fit import MIN_SAMPLES_PER_PERIOD, SineTrace, fit_harmonics
from protocols.arrays import Floats
from protocols.signals import Sinusoid

__all__ = ["MIN_SAMPLES_PER_PERIOD", "SineTrace", "fit_drive", "fit_harmonics"]

_DRIVE_SAMPLES = 200_000
_SCAN_SAMPLES = 5000
# One lag alone is blind to a harmonic with four samples in its period.
_LAGS = 2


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
    basis = harmonic_basis(2 * math.pi * turns * position, 1)
    terms = np.linalg.lstsq(basis.T, level)[0].astype(float)
    return terms, float(np.mean((level - terms @ basis) ** 2))


def _refined(position: Floats, level: Floats, turns: float) -> float:
    """Return the number of periods after Gauss-Newton steps of the four-parameter fit."""
    for _ in range(30):
        basis = harmonic_basis(2 * math.pi * turns * position, 1)
        _, sine, cosine = terms = np.linalg.lstsq(basis.T, level)[0]
        size = math.hypot(sine, cosine) or 1.0
        slope = 2 * math.pi * (position - 0.5) * (sine * basis[2] - cosine * basis[1]) / size
        step = np.linalg.lstsq(np.vstack([basis, slope]).T, level - terms @ basis)[0][3] / size
        turns = max(turns + float(np.clip(step, -0.1, 0.1)), 0.1)
        if abs(step) < 1e-9:
            break
    return turns
