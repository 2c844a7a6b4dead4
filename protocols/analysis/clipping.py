"""Notice that a raw trace was cut off at the limit of an amplifier or a scope."""

import math

import numpy as np

from protocols.arrays import Floats

_MOST_SAMPLES = 200_000
# A limit is not near zero, where a chip in blockade gives a flat current of its own.
_LEAST_LEVEL = 0.3
# With fewer distinct values, a pile of readings on one of them is just coarse rounding.
_LEAST_VALUES = 8
_LEAST_PILE = 5
_PHASE_BINS = 64
# A flat top lasts at least this share of a period, and is flat within this share of the swing.
_LEAST_FLAT = 0.06
_FLATNESS = 0.001
# A third wider than the flat part, a round peak has fallen 1.8 times its tolerance.
_CORNER = 8.0


def clipped_level(time: Floats, values: Floats, frequency: float | None = None) -> float | None:
    """Return the level at which a raw trace is clipped; None if it does not look clipped.

    Noisy readings that pile up on their extreme value show it under any drive. Under a sine of a
    `frequency` in Hz, so does a flat top with sharp corners, whatever noise came after the limit.
    """
    time, values = time[:_MOST_SAMPLES], values[:_MOST_SAMPLES]
    largest = float(np.abs(values).max())
    for sign in (1.0, -1.0):
        turned = sign * values
        if turned.max() <= _LEAST_LEVEL * largest:
            continue
        if _piles_up(turned, needs_noise=frequency is None):
            return sign * float(turned.max())
        if frequency is not None and (level := _flat_top(time * frequency % 1, turned)):
            return sign * level
    return None


def _piles_up(values: Floats, needs_noise: bool) -> bool:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < _LEAST_VALUES or counts[-1] < max(_LEAST_PILE, 2 * counts[-4:-1].sum()):
        return False
    # The top of a pulse without noise is flat as well. Noise changes direction all the time.
    slopes = np.sign(np.diff(values[values < levels[-1]]))
    slopes = slopes[slopes != 0]
    return not needs_noise or int(np.count_nonzero(np.diff(slopes))) > max(20, len(values) // 50)


def _flat_top(phases: Floats, values: Floats) -> float | None:
    """Return the level of a flat top with sharp corners in the mean period, if it has one."""
    bins = np.minimum((phases * _PHASE_BINS + 1e-6).astype(int), _PHASE_BINS - 1)
    counts = np.bincount(bins, minlength=_PHASE_BINS)
    means = np.bincount(bins, values, _PHASE_BINS) / np.maximum(counts, 1)
    squares = np.bincount(bins, (values - means[bins]) ** 2, _PHASE_BINS)
    order = np.flatnonzero(counts)[np.argsort(-means[counts > 0])]
    means, squares, counts = means[order], squares[order], counts[order]
    least = max(math.ceil(_LEAST_FLAT * len(means)), 4)
    if len(means) < 4 * least:
        return None
    level, samples = float(np.median(means[:least])), counts[:least].sum()
    error = math.sqrt(squares[:least].sum() / max(samples - least, 1) * least / samples)
    tolerance = max(4 * error, _FLATNESS * np.ptp(means))
    flat = int(np.sum(means > level - tolerance))
    beyond = math.ceil(4 * flat / 3) + 1
    if flat < least or beyond >= len(means) or means[0] > level + tolerance:
        return None
    return level if level - means[beyond] > _CORNER * tolerance else None
