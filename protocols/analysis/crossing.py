"""The frequency at which the displacement current overtakes the tunnel current."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from protocols.analysis.harmonics import spectrum
from protocols.analysis.noise import estimate_of
from protocols.arrays import Floats
from protocols.stimulus import Observable
from protocols.trace import Estimate, Trace

PARTS = (Observable.TUNNEL_CURRENT, Observable.DISPLACEMENT_CURRENT)

# Caps the ratio of the two currents at about ten either way, so that zero has a logarithm.
_MAX_CONTRAST = 0.98
# The crossing is fitted as a line within this distance in ln f, or as far as its slope needs.
_NEAR = 0.25
_SLOPE_SIGNIFICANCE = 5.0


@dataclass(frozen=True)
class Crossing:
    """Where the balance passes zero: the frequency in Hz, and its slope against ln f."""

    frequency: Estimate
    slope: float


def balance(trace: Trace, harmonics: int) -> Estimate:
    """Return ln(displacement / tunnel) of the two standard deviations; NaN if both vanish."""
    tunnel, displacement = (spectrum(trace, harmonics, None, part).variance for part in PARTS)
    total = np.abs(displacement) + np.abs(tunnel)
    if not np.all(total > 0):
        return Estimate(math.nan, 0.0)
    # The contrast is the tanh of the result, and is finite where noise makes a variance negative.
    contrast, error = estimate_of((displacement - tunnel) / total)
    contrast = min(max(float(contrast), -_MAX_CONTRAST), _MAX_CONTRAST)
    return Estimate(math.atanh(contrast), float(error) / (1 - contrast**2))


def find_crossing(frequencies: Sequence[float], balances: Sequence[Estimate]) -> Crossing | None:
    """Fit the zero of balances at frequencies in Hz; None unless they change sign."""
    table = np.column_stack([np.log(frequencies), np.reshape(balances, (-1, 2))])
    table = table[np.isfinite(table[:, 1])]
    position, value, error = table[np.argsort(table[:, 0])].T
    rising = np.flatnonzero((value[:-1] <= 0) & (value[1:] > 0))
    if not rising.size:
        return None
    below = rising[len(rising) // 2]
    ends = slice(below, below + 2)
    guess = float(np.interp(0.0, value[ends], position[ends]))
    distance = np.abs(position - guess)
    for reach in np.unique(np.maximum(distance, max(distance[ends].max(), _NEAR))):
        near = distance <= reach
        (level, slope), covariance = _line(position[near] - guess, value[near], error[near])
        if not slope <= _SLOPE_SIGNIFICANCE * math.sqrt(covariance[1, 1]) and slope > 0:
            break
    if slope <= 0:
        return Crossing(Estimate(math.exp(guess), math.nan), 1.0)
    gradient = np.array([1.0, -level / slope]) / slope
    frequency = math.exp(np.clip(guess - level / slope, position[0], position[-1]))
    relative_error = math.sqrt(abs(gradient @ covariance @ gradient))
    return Crossing(Estimate(frequency, frequency * relative_error), float(slope))


def _line(position: Floats, value: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return the intercept and slope of a weighted line, and their covariance."""
    weights = 1 / error if np.all(error > 0) else np.ones_like(error)
    inverse = np.linalg.pinv(np.column_stack([weights, weights * position])) * weights
    return inverse @ value, (inverse * error**2) @ inverse.T
