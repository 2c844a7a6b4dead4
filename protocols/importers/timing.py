"""Tell a trace in time from static readings, whether or not its time axis was recognised."""

import re

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats import TableColumn
from protocols.formats.headings import normalise_heading
from protocols.formats.wording import option
from protocols.importers.channels import Channels
from protocols.importers.columns import is_channel
from protocols.importers.pulses import find_pairs
from protocols.importers.shapes import (
    is_smooth,
    is_stepped_evenly,
    is_wave,
    rises_evenly,
    varies,
)
from protocols.importers.sine import fit_drive

# In s: no program sets a source, waits and reads a meter faster than this.
FASTEST_READING = 1e-3
# A triangle has a distortion of 12 %.
MAX_DISTORTION = 0.05
# Fewer rows than any oscilloscope saves.
_FEWEST_SAMPLES = 200
_AXIS_NAME = re.compile(r"x|xaxis|xvalue|column\d+|seconds?")


def is_recording(channels: Channels, time: Floats) -> bool:
    """Return whether the voltages moved while they were sampled, instead of resting for each."""
    moving = channels.moving_voltages()
    steps = np.diff(time[:1000])
    if not moving or not steps.size or not np.any(steps > 0):
        return False
    # The mean step counts where times are printed too coarsely to differ from row to row.
    if steps[steps >= 0].mean() <= FASTEST_READING * (1 + 1e-6) or any(map(is_wave, moving)):
        return True
    is_even = rises_evenly(time) and channels.error is None
    return is_even and _run_independently(moving)


def overlooked_time(channels: Channels, unused: list[TableColumn]) -> TableColumn | None:
    """Return the column of seconds that times a trace under some unusual name.

    Raises
    ------
    InputError
        If the rows are a trace, and nothing gives their times.
    """
    rising = [column for column in unused if column.text is None and rises_evenly(column.values)]
    seconds = [column for column in rising if column.unit == "s"]
    sign = _sign_of_trace(channels, rising)
    if len(seconds) == 1 and (sign or is_recording(channels, seconds[0].values)):
        return seconds[0]
    if sign is None:
        return None
    found = [one for one in rising if not one.unit] or seconds
    if found:
        example = found[0].name if found[0].unit else f"{found[0].name} (s)"
        remedy = f"If column {found[0].name!r} is the time, give {option('time', example)}"
    else:
        remedy = f"Name its column with {option('time')}"
    raise InputError(
        f"{channels.source} has no time axis, but looks like a trace in time: {sign}. {remedy}, or "
        f"give the time between rows with {option('sample_interval', '1 ms')}. "
        f"If each row is a static point, give {option('protocol', 'dc')}."
    )


def _sign_of_trace(channels: Channels, rising: list[TableColumn]) -> str | None:
    moving, drive = channels.moving_voltages(), channels.drive
    if not moving or channels.error is not None:
        return None
    if any(map(is_wave, moving)) or _run_independently(moving):
        return "its voltages are waves"
    if drive is None or not varies(drive):
        return None
    for column in rising:
        is_counted = np.array_equal(column.values, np.round(column.values))
        if _AXIS_NAME.fullmatch(normalise_heading(column.name)) and not is_counted:
            return f"column {column.name!r} rises evenly"
    if len(drive) < _FEWEST_SAMPLES:
        return None
    rows = np.arange(len(drive), dtype=float)
    if find_pairs(rows, drive):
        return "its drive is a pair of pulses"
    heading = channels.wiring.drive.name if channels.wiring.drive else "CH1"
    if len(moving) == 1 and is_channel(heading) and not re.match("column|row", heading):
        return "its drive is the channel of a digitiser"
    # Noise hides the shape of a densely sampled sine from one row to the next.
    centred = drive - drive.mean()
    if not is_stepped_evenly(drive) and centred[1:] @ centred[:-1] > 0.5 * (centred @ centred):
        sine = fit_drive(rows, drive, channels.current)
        if sine.is_complete and sine.distortion < MAX_DISTORTION:
            return "its drive is a sine"
    return None


def _run_independently(moving: list[Floats]) -> bool:
    """Return whether several voltages move without rest and turn at different rows.

    Those of a static sweep rest in turn, or keep in step.
    """
    if len(moving) < 2 or not all(map(is_smooth, moving)):
        return False
    first, *others = (np.sign(np.diff(values)) for values in moving)
    return any(abs(np.mean(first * signs)) < 0.9 for signs in others)
