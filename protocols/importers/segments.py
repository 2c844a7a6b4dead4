"""Cut a trace into its acquisitions, and tell from the drive which protocol each follows."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats.wording import option
from protocols.importers.channels import Channels
from protocols.importers.pulses import PulsePair, find_pairs
from protocols.importers.shapes import varies
from protocols.importers.sine import MIN_SAMPLES_PER_PERIOD, SineTrace, fit_drive
from protocols.importers.timing import MAX_DISTORTION
from protocols.signals import Sinusoid

_MIN_SAMPLES = 8
# Two drives count as one if they differ by less than this share.
_SAME = 0.02


@dataclass(frozen=True)
class Segment:
    """One acquisition, or one pulse pair of it, with what its drive turned out to be."""

    channels: Channels
    shape: SineTrace | PulsePair | None

    @property
    def protocol(self) -> str:
        """The protocol that suits its drive."""
        if self.shape is None:
            return "waveform"
        return "sine" if isinstance(self.shape, SineTrace) else "paired_pulse"

    def repeats(self, other: "Segment") -> bool:
        """Return whether both had the same drive and conditions, so that they may be averaged."""
        mine, theirs = self.channels, other.channels
        if self.protocol != other.protocol or not mine.has_conditions_of(theirs):
            return False
        if isinstance(self.shape, SineTrace) and isinstance(other.shape, SineTrace):
            return same_sine(self.shape.drive, other.shape.drive)
        if isinstance(self.shape, PulsePair) and isinstance(other.shape, PulsePair):
            first, second = self.shape, other.shape
            times = np.subtract((first.width, first.wait), (second.width, second.wait))
            levels = np.subtract((first.base, first.level), (second.base, second.level))
            # An edge is known to about half a sample.
            slack = np.maximum(_SAME * np.array([first.width, first.wait]), 0.75 * mine.step)
            height = abs(first.level - first.base)
            return bool(np.all(abs(times) <= slack) and np.all(abs(levels) <= _SAME * height))
        if len(mine.times) != len(theirs.times) or abs(mine.step / theirs.step - 1) > 1e-3:
            return False
        courses = [(mine.recorded_drive, theirs.recorded_drive)]
        for name in {*mine.moving_controls(), *theirs.moving_controls()}:
            courses.append((mine.controls[name], theirs.controls[name]))
        return all(np.sqrt(np.mean((a - b) ** 2)) <= _SAME * np.ptp(a) for a, b in courses)


def same_sine(first: Sinusoid, second: Sinusoid) -> bool:
    """Return whether two fitted sines come from one setting of the generator."""
    levels = (first.amplitude - second.amplitude, first.offset - second.offset)
    is_level = max(map(abs, levels)) <= _SAME * first.amplitude
    return is_level and abs(first.frequency / second.frequency - 1) <= _SAME / 4


def acquisitions(channels: Channels) -> list[Channels]:
    """Return the stretches of rows between restarts of the time and steps of the controls."""
    time = channels.times
    bounds = [0, *(np.flatnonzero(time[1:] < time[:-1]) + 1).tolist(), len(time)]
    parts = []
    for start, end in pairwise(bounds):
        is_overlap = start and time[start - 1] - time[start] < np.ptp(time[start:end]) / 2
        if end - start < 2 or is_overlap:
            raise InputError(
                f"{channels.where(min(max(start, 1), end - 1))}: the time does not rise here, nor "
                f"does a new trace start. Sort the rows, or give {option('protocol', 'dc')}."
            )
        parts += _settings(channels.part(slice(start, end)))
    return [replace(part, time=_rising(part)) for part in parts]


def _settings(part: Channels) -> list[Channels]:
    """Cut a trace where a control steps, if each level is held for a trace of its own."""
    if part.drive is not None and not varies(part.drive):
        return [part]
    steps = np.zeros(len(part.current) - 1, dtype=bool)
    for level in filter(varies, part.controls.values()):
        steps |= level[1:] != level[:-1]
    for values in part.others.values():
        own = np.abs(np.diff(values)) > 0
        rows = np.concatenate([[0], np.flatnonzero(own) + 1, [len(values)]])
        # A staircase may be a field; a trigger channel, which goes to and fro, is no setting.
        if np.diff(rows).min() >= _MIN_SAMPLES and len(set(values[rows[:-1]])) > len(rows) / 2:
            steps |= own
    bounds = np.concatenate([[0], np.flatnonzero(steps) + 1, [len(part.current)]])
    if np.diff(bounds).min() < _MIN_SAMPLES:
        return [part]
    return [part.part(slice(*pair)) for pair in pairwise(bounds.tolist())]


def _rising(part: Channels) -> Floats:
    """Return the times from zero, spread evenly if they were printed too coarsely to rise."""
    time = part.times - part.times[0]
    steps = np.diff(time)
    if steps.min() > 0:
        return time
    rows = np.flatnonzero(steps) + 1
    # Rounding flips the printed time halfway between two rows, and halfway between two values.
    if len(rows) > _MIN_SAMPLES and len(rows) < 0.9 * len(steps):
        slope = np.polyfit(rows, (time[rows] + time[rows - 1]) / 2, 1)[0]
        even = slope * np.arange(len(time))
        if np.abs(even - time).max() <= min(1.5 * steps.max(), 0.02 * time[-1]):
            return even
    raise InputError(
        f"{part.where(int(steps.argmin()) + 1)}: the time repeats that of the row above. "
        "Delete the repeated row, save the times with more digits, or give "
        f"{option('protocol', 'dc')}."
    )


def segments_of(part: Channels) -> list[Segment]:
    """Return an acquisition as a sine, as its pulse pairs, or else as a waveform."""
    asked = part.options.protocol
    if moving := part.moving_controls():
        if asked in (None, "waveform"):
            return [Segment(part, None)]
        raise InputError(
            f"{part.source}: control {moving[0]} changes during the trace, and in a {asked} only "
            f"the input may. Give {option('protocol', 'waveform')} to keep it as one recording."
        )
    if asked in (None, "sine", "control_sweep"):
        sine = _sine(part)
        if sine and sine.is_complete and (asked or sine.distortion < MAX_DISTORTION):
            return [Segment(part, sine)]
        if asked or part.drive is None:
            raise InputError(
                f"{part.source}: the drive is not a sine of at least one period, with at least "
                f"{MIN_SAMPLES_PER_PERIOD} samples in each. Check {option('drive')}, or record for "
                "longer."
            )
    pairs = [] if asked == "waveform" else find_pairs(part.times, part.recorded_drive)
    if asked == "paired_pulse" and not pairs:
        raise InputError(
            f"{part.source}: the drive is not a pair of equal rectangular pulses with rest before "
            f"and after. Check {option('drive')}, or give {option('protocol', 'waveform')}."
        )
    return [Segment(part, pair) for pair in pairs] or [Segment(part, None)]


def _sine(part: Channels) -> SineTrace | None:
    frequency, amplitude = part.options.frequency, part.options.amplitude
    if part.drive is None and frequency and amplitude:
        return SineTrace(part.times, part.current, Sinusoid(amplitude, frequency))
    if len(part.times) < _MIN_SAMPLES or not np.ptp(part.recorded_drive):
        return None
    sine = fit_drive(part.times, part.recorded_drive, part.current)
    return sine if np.isfinite(sine.distortion) else None
