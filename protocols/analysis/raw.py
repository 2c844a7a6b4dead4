"""A raw trace cut into stretches of bins, which are few enough to fit and fine enough to keep."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from protocols.arrays import Floats

# In s. Bins this short keep the mains up to its seventh harmonic.
_SHORT_BIN = 1e-3
# In s. Bins of a whole number of these hold whole periods of 50 and of 60 Hz, and cancel both.
_MAINS_FREE_BIN = 0.1
_STRETCH_BINS = 32_768
# Samples further apart than this many mean steps leave a gap, which a bin must not span.
_GAP = 1.5


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some `rows` of a raw trace, as means over bins of `size` samples, `step` s apart."""

    rows: slice
    time: Floats
    values: Floats
    size: int
    step: float

    @property
    def duration(self) -> float:
        """The time from the start of the first bin to the end of the last, in s."""
        return float(self.time[-1] - self.time[0]) + self.size * self.step

    def droop(self, frequency: Floats | float) -> Floats:
        """Return the share of a sine's amplitude that the means of the bins keep."""
        turns = np.multiply(frequency, self.step)
        return np.sinc(turns * self.size) / np.sinc(turns) if self.size > 1 else np.ones_like(turns)


def stretches(time: Floats, values: Floats, finest: float, shortest: float) -> list[Stretch]:
    """Cut a raw trace into equal stretches, and bin them.

    Parameters
    ----------
    finest
        The longest that a bin may be, in s.
    shortest
        The least that a stretch must last if there are several, in s.
    """
    step = float(time[-1] - time[0]) / (len(time) - 1)
    width = finest // _MAINS_FREE_BIN * _MAINS_FREE_BIN or min(finest, _SHORT_BIN)
    size = max(int(width / step + 1e-6), 1)
    if size > 1 and np.diff(time).max() > _GAP * step:
        size = 1
    bins = len(time) // size
    count = max(min(math.ceil(bins / _STRETCH_BINS), int(step * len(time) / shortest)), 1)
    bounds = size * (np.arange(count + 1) * bins // count)
    parts = []
    for start, stop in pairwise(bounds.tolist()):
        means = [_binned(column[start:stop], size) for column in (time, values)]
        rows = slice(start, stop if stop < bounds[-1] else len(time))
        parts.append(Stretch(rows, means[0], means[1], size, step))
    return parts


def _binned(values: Floats, size: int) -> Floats:
    return values.reshape(-1, size).mean(axis=1) if size > 1 else values


def harmonic_basis(angles: Floats, harmonics: int, further: Floats | None = None) -> Floats:
    """Return the rows 1, sin x, cos x, sin 2x, ... at each angle x, and then any `further` rows."""
    rows, extra = 2 + 2 * harmonics, 0 if further is None else len(further)
    basis = np.empty((max(rows, 4) + extra, len(angles)))
    pairs = basis[: max(rows, 4)].reshape(-1, 2, len(angles))
    pairs[0, 0], pairs[0, 1] = 0.0, 1.0
    pairs[1] = np.sin(angles), np.cos(angles)
    twice_cosine = 2 * pairs[1, 1]
    for order in range(2, harmonics + 1):
        np.multiply(pairs[order - 1], twice_cosine, out=pairs[order])
        pairs[order] -= pairs[order - 2]
    if further is not None:
        basis[rows : rows + extra] = further
    return basis[1 : rows + extra]
