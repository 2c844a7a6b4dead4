"""Average a scope's record onto the samples of a stimulus."""

import math
from functools import lru_cache

import numpy as np

from instruments.drivers import Capture
from instruments.rig.link import LinkError
from instruments.rig.waves import phase_of, runs_free
from protocols.analysis.pickup import Cleaned, at_rest, clean_record
from protocols.arrays import Floats
from protocols.signals import Piecewise, Sinusoid
from protocols.stimulus import Stimulus

_STEPS_OF_A_PULSE_PAIR = 4


def cycle_mean(capture: Capture, values: Floats, starts: Floats, edges: Floats) -> Floats:
    """Return the mean of a record's values in each sample, over cycles that begin at `starts` s.

    Each value stands for one interval of the record, centred on its time.
    """
    positions = (starts[:, np.newaxis] + edges - capture.start) / capture.interval + 0.5
    if positions[0, 0] < -0.5 or positions[-1, -1] > len(values) + 0.5:
        raise LinkError("The scope's record does not cover the cycles that were played.")
    positions = np.clip(positions, 0, len(values))
    totals = np.concatenate([[0.0], np.cumsum(values)])
    areas, widths = (
        np.diff(np.interp(positions, np.arange(len(totals)), totals)),
        np.diff(positions),
    )
    # A difference of running sums has no digits left for a very short sample.
    nearest = values[np.minimum(positions[:, :-1].astype(int), len(values) - 1)]
    return np.divide(areas, widths, out=nearest, where=widths > 1e-3).mean(axis=0)


def times_of(capture: Capture) -> Floats:
    """Return the time of each point after the trigger, in s."""
    return capture.start + capture.interval * np.arange(len(capture.volts))


def without_pickup(stimulus: Stimulus, capture: Capture, values: Floats, delay: float) -> Cleaned:
    """Return a record's values less mains and drift, where the drive lets those be told apart."""
    drive, times = stimulus.drive, times_of(capture)
    if isinstance(drive, Sinusoid) and drive.amplitude and runs_free(stimulus):
        return clean_record(times, values, frequency=drive.frequency)
    if isinstance(drive, Piecewise) and drive.interpolation == "hold" and not stimulus.periodic:
        steps = np.count_nonzero(np.diff(drive.levels))
        if steps == _STEPS_OF_A_PULSE_PAIR and drive.levels[-1] == drive.levels[0]:
            resting = at_rest(times, drive.at(times - delay) != drive.at(0.0))
            return clean_record(times, values, resting=resting)
    return Cleaned(values, set())


def sine_delay(capture: Capture, drive: Sinusoid, expected: float) -> float:
    """Return the start of a cycle nearest to `expected` s, from the phase of the recorded drive."""
    turning = 2 * math.pi * drive.frequency
    first = turning * (capture.start - expected) + phase_of(drive)
    fit = _sine_fit(first, turning * capture.interval, len(capture.volts))
    in_phase, ahead, _ = fit @ capture.volts
    return expected - math.atan2(ahead, in_phase) / turning


# All shots of a point share it.
@lru_cache(1)
def _sine_fit(first: float, step: float, count: int) -> Floats:
    """Return the matrix that gives the sine, cosine and constant in values at even angles."""
    angle = first + step * np.arange(count)
    basis = np.stack([np.sin(angle), np.cos(angle), np.ones_like(angle)])
    return np.linalg.inv(basis @ basis.T) @ basis
