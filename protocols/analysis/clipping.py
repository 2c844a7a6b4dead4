"""Notice that a raw trace was cut off at the limit of an amplifier or a scope."""

import math

import numpy as np

from protocols.arrays import Floats

_MOST_SAMPLES = 200_000
# A limit is not near zero, where a chip in blockade gives a flat current of its own.
_LEAST_LEVEL = 0.3
# A pile on the highest value holds twice the readings of so many values below it.
_VALUES_BELOW = 10
_LEAST_PILE = 5
# A sine that is flat for this share of its period is in blockade, on top of an offset.
_BLOCKED = 0.45
_PHASE_BINS = 64
# A flat top lasts at least this share of a period, and is flat within this share of the swing.
_LEAST_FLAT = 0.06
_FLATNESS = 0.001
# Larger steps than this share of the level come from few samples in a period, not from rounding.
_COARSEST = 0.03
# Just outside its flat part, a round peak has fallen at most 4 times as far as within it.
_CORNER = 8.0
# In white noise, the highest readings lie this far apart, in standard deviations, once in 10,000.
_SQUEEZED = 0.12
_HIGHEST = 24
# With fewer samples in a period, its harmonics would pass for noise.
_SMOOTH_SAMPLES = 32


def clipped_level(time: Floats, values: Floats, frequency: float | None = None) -> float | None:
    """Return the level at which a raw trace is clipped; None if it does not look clipped.

    Under any drive, noisy readings that pile up at their extreme show it. Under a sine of a
    `frequency` in Hz, so does a flat top with sharp corners, whatever noise came after the limit.
    """
    time, values = time[:_MOST_SAMPLES], values[:_MOST_SAMPLES]
    largest = float(np.abs(values).max())
    is_smooth = (frequency or 0.0) * np.ptp(time) * _SMOOTH_SAMPLES < len(time)
    noise = _white_noise(values) if is_smooth else 0.0
    for sign in (1.0, -1.0):
        # Values that differ only in their last bits count as equal.
        turned = sign * values.astype(np.float32).astype(float)
        if turned.max() <= _LEAST_LEVEL * largest:
            continue
        if _piles_up(turned, noise, is_sine=frequency is not None) or _is_squeezed(turned, noise):
            return sign * float(turned.max())
        if frequency is not None and (level := _flat_top(time * frequency % 1, turned)):
            return sign * level
    return None


def _piles_up(values: Floats, noise: float, is_sine: bool) -> bool:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= _VALUES_BELOW:
        return False
    # Noise larger than the rounding thins the readings out towards a true peak.
    below = counts[-1 - (2 if noise > levels[-1] - levels[-2] else _VALUES_BELOW) : -1]
    if counts[-1] < max(_LEAST_PILE, 2 * below.sum()):
        return False
    if is_sine:
        return bool(counts[-1] < _BLOCKED * len(values))
    # The top of a pulse without noise is flat as well. Noise changes direction all the time.
    slopes = np.sign(np.diff(values[values < levels[-1]]))
    return int(np.count_nonzero(np.diff(slopes[slopes != 0]))) > max(20, len(values) // 50)


def _white_noise(values: Floats) -> float:
    """Return the noise of one sample if differences of low and high order agree on it; else 0."""
    if len(values) < 4 * _HIGHEST:
        return 0.0
    low, high = (
        float(np.median(np.abs(np.diff(values, order))))
        / 0.6745
        / math.comb(2 * order, order) ** 0.5
        for order in (2, 6)
    )
    return high if low < 1.5 * high else 0.0


def _is_squeezed(values: Floats, noise: float) -> bool:
    """Tell whether the highest readings are closer together than their noise allows."""
    highest = np.sort(values)[::-1][: max(_HIGHEST, len(values) // 500)]
    return bool(highest[len(highest) // 4] - highest[-1] + _rounding(values) < _SQUEEZED * noise)


def _rounding(values: Floats) -> float:
    """Return the smallest step between the readings in the upper half of the range."""
    steps = np.diff(np.unique(values[values >= values.max() / 2]))
    return float(steps.min(initial=np.ptp(values)))


def _flat_top(phases: Floats, values: Floats) -> float | None:
    """Return the level of a flat top with sharp corners in the mean period, if it has one."""
    bins = np.minimum((phases * _PHASE_BINS + 1e-6).astype(int), _PHASE_BINS - 1)
    counts = np.bincount(bins, minlength=_PHASE_BINS)
    means = np.bincount(bins, values, _PHASE_BINS) / np.maximum(counts, 1)
    squares = np.bincount(bins, (values - means[bins]) ** 2, _PHASE_BINS)
    order = np.flatnonzero(counts)[np.argsort(-means[counts > 0])]
    means, squares, counts = means[order], squares[order], counts[order]
    least = max(math.ceil(_LEAST_FLAT * len(means)), 4)
    if len(means) < _SMOOTH_SAMPLES:
        return None
    level, samples = float(np.median(means[:least])), counts[:least].sum()
    error = math.sqrt(squares[:least].sum() / max(samples - least, 1) * least / samples)
    tolerance = max(
        4 * error, _FLATNESS * np.ptp(means), min(_rounding(values), _COARSEST * level) / 2
    )
    flat = int(np.sum(means > level - tolerance))
    beyond = math.ceil(4 * flat / 3)
    if not least <= flat < _BLOCKED * len(means) or means[0] > level + tolerance:
        return None
    # Two round humps of equal height are no flat top.
    places = np.sort(np.searchsorted(np.sort(order), order[:flat]))
    if np.count_nonzero(np.diff(places, append=places[0] + len(order)) > 1) > 1:
        return None
    within = max(tolerance, means[0] - means[flat - 1])
    return level if level - means[beyond] > _CORNER * within else None
