"""One cycle of each function of the generator, from its settings."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from protocols.arrays import Floats
from protocols.signals import Piecewise, Signal, Sinusoid

# The interpolating filters overshoot a step by about this share of it, for one point.
_OVERSHOOT = {"NORM": 0.05, "STEP": 0.0, "OFF": 0.0}


def standard_cycle(setting: Callable[[str], Any], phase: float) -> Signal:
    """Return a cycle of the sine, square, pulse, ramp or triangle; `phase` is in degrees."""
    function, period = setting("function"), 1 / setting("frequency")
    peak, offset = _signed_amplitude(setting) / 2, setting("offset")
    if function == "SIN":
        return Sinusoid(peak, setting("frequency"), offset, math.radians(phase))
    if function in ("SQU", "PULS"):
        duty = setting("duty") / 100 if function == "SQU" else setting("width") / period
        return _square(period, min(duty, 1 - 1e-6), offset - peak, offset + peak)
    rise = min(max(0.5 if function == "TRI" else setting("symmetry") / 100, 1e-6), 1 - 1e-6)
    times = period * np.array([0, rise / 2, 1 - rise / 2, 1])
    return Piecewise(times, offset + peak * np.array([0, 1, -1, 0]), "linear")


def _signed_amplitude(setting: Callable[[str], Any]) -> float:
    """Return the peak-to-peak voltage, negative if the wave is inverted about its offset."""
    return setting("amplitude") * (-1 if setting("polarity") == "INV" else 1)


def _square(period: float, duty: float, low: float, high: float) -> Piecewise:
    # The instant at the low level is what the output holds between bursts.
    return Piecewise(period * np.array([0, 1e-9 * duty, duty]), [low, high, low])


def arbitrary_cycle(setting: Callable[[str], Any], points: Floats) -> Piecewise:
    """Return a table of points between -1 and 1 as the generator plays it.

    The amplitude is the true peak-to-peak voltage, and a point of 0 gives the offset.
    """
    levels = setting("offset") + points * _signed_amplitude(setting) / (np.ptp(points) or 2.0)
    levels = levels + _OVERSHOOT[setting("filter")] * np.diff(levels, prepend=levels[0])
    changes = np.flatnonzero(np.diff(levels, prepend=np.nan))
    return Piecewise(changes / setting("sample_rate"), levels[changes])
