"""Raw traces with known metrics, imported as a user's file would be."""

import numpy as np

import nanotwin

PICO = 1e-12


def imported(folder, time, drive, current, **options):
    path = folder / "trace.npz"
    np.savez(path, **{"t (s)": time, "U0 (V)": drive, "I (A)": current})
    return nanotwin.import_data(path, controls="0", temperature="4.2 K", **options)


def noise(seed, count, size):
    return np.random.default_rng(seed).normal(0, size, count)


def flicker(seed, count):
    """Pure 1/f noise of unit rms."""
    spectrum = np.fft.rfft(noise(seed, 4 * count, 1.0))
    values = np.fft.irfft(spectrum / np.sqrt(np.maximum(np.arange(len(spectrum)), 1)))
    return values[:count] / values.std()


def says(result, words):
    return any(words in warning for warning in result.warnings)


def assert_holds(row, key, truth, within):
    """Require the truth within four errors, and errors small enough for that to mean something."""
    value, error = row[key], row[f"{key}_error"]
    assert abs(value - truth) <= 4 * error <= within, (value, error)
