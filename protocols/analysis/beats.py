"""Notice a harmonic that changes while it is recorded.

A foreign tone, such as a pump's, that lies less than a cycle per trace from a harmonic is mostly
fitted as part of it. The errors see only the little that is left, so they are far too small.
"""

import numpy as np

from protocols.analysis.mains import Periodogram
from protocols.analysis.raw_fit import Fit

# With fewer periods, a changing harmonic cannot be told from its neighbours.
_FEWEST_PERIODS = 4
# In noise variances. White noise reaches this once in millions, which leaves room for 1/f noise.
_DETECTED = 30.0
# A change by less than this share of the fundamental does not matter, however clear it is.
_NEGLIGIBLE = 0.005


def beating_harmonics(fit: Fit, frequency: float, count: int) -> set[int]:
    """Return those of the first `count` harmonics of a frequency in Hz that have a clear trend."""
    time = fit.stretch.time
    if fit.stretch.duration * frequency < _FEWEST_PERIODS:
        return set()
    ramp = (2 * time - time[0] - time[-1]) / fit.stretch.duration
    norm = float(ramp @ ramp) / 2
    moments = fit.design[1 : min(1 + 2 * count, fit.signal)] @ (fit.residuals * ramp)
    changes = np.hypot(moments[::2], moments[1::2]) / norm
    notable = np.flatnonzero(changes > _NEGLIGIBLE * np.hypot(*fit.terms[1:3])).tolist()
    if not notable:
        return set()
    spectrum = Periodogram(fit)
    return {
        index + 1
        for index in notable
        if norm * changes[index] ** 2 > _DETECTED * spectrum.noise((index + 1) * frequency)
    }
