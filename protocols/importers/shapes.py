"""What the course of a column shows: a level, a stepped source, a wave, or the noise of a meter."""

import numpy as np

from protocols.arrays import Floats

# A control that was measured back is noisy; it is static if it stays within these, in V or shares.
_STATIC_VOLTS = 1e-4
_STATIC_SHARE = 0.005
# Enough rows to tell a shape by, so that a long trace costs no more than a short one.
_LOOKED_AT = 200_000
_FEWEST_STEPS = 7


def varies(values: Floats) -> bool:
    """Return whether any two numbers differ; empty cells do not count."""
    # One level that stands for all rows takes no memory, and need not be searched.
    if values.strides == (0,) or values.size < 2:
        return False
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))


def is_static(volts: Floats) -> bool:
    """Return whether a voltage stays at one level, but for the noise of reading it back."""
    if not varies(volts):
        return True
    volts = _finite(volts)
    return bool(volts.std() <= max(_STATIC_VOLTS, _STATIC_SHARE * abs(volts.mean())))


def is_regular(values: Floats) -> bool:
    """Return whether values recur or lie evenly apart, as a program sets them."""
    values = _finite(values[:_LOOKED_AT])
    levels = np.unique(values)
    return len(levels) <= max(len(values) / 1.5, 2) or _is_even(np.diff(levels))


def follows(values: Floats, source: Floats) -> bool:
    """Return whether a voltage is close to a source that moves, but not exactly its copy."""
    difference = _finite(values[:_LOOKED_AT] - source[:_LOOKED_AT])
    span = float(np.ptp(_finite(source[:_LOOKED_AT]))) if difference.size else 0.0
    return bool(span and 0 < np.abs(difference).max() < 0.05 * span)


def is_smooth(values: Floats) -> bool:
    """Return whether each step is much like the one before, with hardly a rest."""
    steps = np.diff(values[:_LOOKED_AT])
    if len(steps) < _FEWEST_STEPS or np.count_nonzero(steps) < 0.75 * len(steps):
        return False
    return bool(steps[1:] @ steps[:-1] > 0.5 * (steps @ steps))


def is_wave(values: Floats) -> bool:
    """Return whether values swing to and fro and slow down to turn, which no sweep does."""
    if not varies(values) or not is_smooth(values):
        return False
    steps = np.diff(values[:_LOOKED_AT])
    steps = steps[steps != 0]
    turns = np.flatnonzero(steps[1:] * steps[:-1] < 0)
    sizes = np.abs(steps)
    if len(turns) < 2 or is_stepped_evenly(values):
        return False
    return bool(np.maximum(sizes[turns], sizes[turns + 1]).max() < 0.75 * sizes.max())


def is_noise(values: Floats) -> bool:
    """Return whether values scatter from row to row like readings, and do not recur."""
    values = _finite(values[:_LOOKED_AT])
    steps = np.diff(values)
    if len(steps) < 3 or len(np.unique(values)) <= len(values) / 2:
        return False
    # White noise turns round at two of three rows, and a sweep hardly ever.
    return bool(np.mean(steps[1:] * steps[:-1] < 0) > 0.45)


def is_stepped_evenly(values: Floats) -> bool:
    """Return whether most rows differ from the one before by the same step, up or down."""
    sizes = np.abs(np.diff(values[:_LOOKED_AT]))
    return bool(np.median(sizes) > 0) and _is_even(sizes)


def is_staircase(values: Floats) -> bool:
    """Return whether values jitter around a few levels, as a slow axis that was read back does."""
    steps = np.abs(np.diff(_finite(values[:_LOOKED_AT])))
    return is_noise(values) and bool(steps.max() > 15 * np.median(steps))


def rises_evenly(values: Floats) -> bool:
    """Return whether a column could be a time axis, which may start again for each trace."""
    steps = np.diff(values[:_LOOKED_AT])
    return len(steps) >= _FEWEST_STEPS and bool(np.median(steps) > 0) and _is_even(steps)


def _is_even(steps: Floats) -> bool:
    return bool(np.mean(np.isclose(steps, np.median(steps), rtol=0.02, atol=0)) > 0.6)


def _finite(values: Floats) -> Floats:
    is_finite = np.abs(values) < 1e37
    return values if is_finite.all() else values[is_finite]
