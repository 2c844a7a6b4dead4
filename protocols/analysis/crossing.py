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
# The balance counts as straight within this distance in ln f. Beyond it, a point may be off the
# line by _BEND times the excess squared, which is added to its error.
_STRAIGHT = 0.1
_BEND = 2.0
_REFITS = 5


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
    root = float(np.interp(0.0, value[ends], position[ends]))
    crossing = Crossing(Estimate(math.exp(root), math.nan), 1.0)
    # A rough point can change sign by chance, while the precise ones put the zero just beyond it.
    lowest, highest = position[0] - 2 * _STRAIGHT, position[-1] + 2 * _STRAIGHT
    for _ in range(_REFITS):
        (level, slope), covariance = _line(position - root, value, error)
        if slope <= 0 or not lowest <= root - level / slope <= highest:
            break
        gradient = np.array([1.0, -level / slope]) / slope
        root -= level / slope
        relative_error = math.sqrt(abs(gradient @ covariance @ gradient))
        crossing = Crossing(Estimate(math.exp(root), math.exp(root) * relative_error), float(slope))
    return crossing


def _line(distance: Floats, value: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return the value and slope at distance 0, from the points near it, and their covariance."""
    bend = _BEND * np.maximum(np.abs(distance) - _STRAIGHT, 0.0) ** 2
    # The floor keeps a weight finite where an error is zero or unknown.
    weights = 1 / np.hypot(np.fmax(error, 1e-4), bend)
    inverse = np.linalg.pinv(np.column_stack([weights, weights * distance])) * weights
    return inverse @ value, (inverse * (error**2 + bend**2)) @ inverse.T
