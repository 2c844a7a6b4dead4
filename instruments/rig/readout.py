"""Read a direct current with the multimeter, and what every reading of the amplifier shares."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from instruments.drivers import Multimeter
from instruments.rig.instrument_settings import AmplifierTable, MultimeterTable
from instruments.rig.link import Link
from protocols.arrays import Floats
from protocols.errors import DeviceError
from protocols.stimulus import Observable, Stimulus
from protocols.trace import MAX_BATCHES, Trace
from protocols.units import format_quantity

_LONGEST_QUERY = 1.0


def overload(amplifier: AmplifierTable) -> DeviceError:
    """Return the error for an amplifier at its rail."""
    largest = amplifier.rating().saturation / abs(amplifier.transimpedance)
    return DeviceError(
        f"The amplifier is overloaded: the current reaches {format_quantity(largest, 'A')}, where "
        "its output clips. The point was not kept. Lower the gain or the drive."
    )


def to_current(amplifier: AmplifierTable, volts: Floats) -> Floats:
    """Return the amplifier's output as a current in A; raise `DeviceError` on an overload."""
    if not np.abs(volts).max() < amplifier.linear_output:
        raise overload(amplifier)
    return volts / amplifier.transimpedance - amplifier.offset


class Batches:
    """Running means of at most `MAX_BATCHES` groups of repeats."""

    def __init__(self, stimulus: Stimulus) -> None:
        self._stimulus = stimulus
        self._sums = np.zeros((min(stimulus.repeats, MAX_BATCHES), len(stimulus.edges) - 1))
        self._cycles = np.zeros(len(self._sums))

    def add(self, repeat: int, current: Floats, cycles: float) -> None:
        """Count the mean current of so many cycles towards a repeat."""
        # Batches follow each other in time. Interleaved ones would share, and so hide, slow noise.
        batch = repeat * len(self._sums) // self._stimulus.repeats
        self._sums[batch] += cycles * current
        self._cycles[batch] += cycles

    def trace(self, drive: Floats | None = None) -> Trace:
        """Return them as a trace, by default with the drive that was asked for."""
        edges = self._stimulus.grid
        drive = self._stimulus.drive.mean(edges) if drive is None else drive
        means = self._sums / self._cycles[:, np.newaxis]
        return Trace(edges, drive, {Observable.CURRENT: means}, self._cycles)


def readings_per_sample(
    table: MultimeterTable, amplifier: AmplifierTable, stimulus: Stimulus
) -> int:
    """Return how many readings one sample of one repeat takes."""
    asked = stimulus.cycles * stimulus.cycle_time / (len(stimulus.edges) - 1)
    # Repeats shorter than the amplifier's memory would be correlated, and the error too small.
    return max(math.ceil(max(asked, amplifier.memory) / table.reading_time - 1e-9), 1)


class MultimeterReadout:
    """Averages readings of a static current."""

    def __init__(
        self,
        link: Link[Multimeter],
        table: MultimeterTable,
        amplifier: AmplifierTable,
        pause: Callable[[float], None],
    ) -> None:
        self._link = link
        self._table = table
        self._amplifier = amplifier
        self._pause = pause
        self._configured = False

    def record(self, stimulus: Stimulus) -> Trace:
        """Return the current while the electrodes stand still."""
        samples, batches = len(stimulus.edges) - 1, Batches(stimulus)
        count = readings_per_sample(self._table, self._amplifier, stimulus)
        cycles = samples * count * self._table.reading_time / stimulus.cycle_time
        fitting = max(round(_LONGEST_QUERY / self._table.reading_time), 1)
        largest = min(fitting, self._table.driver_class.max_readings)
        sums = np.zeros(stimulus.repeats * samples)
        for first in range(0, len(sums) * count, largest):
            numbers = np.arange(first, min(first + largest, len(sums) * count))
            np.add.at(sums, numbers // count, self._read(len(numbers)))
        for repeat, current in enumerate(sums.reshape(-1, samples) / count):
            batches.add(repeat, current, cycles)
        details = {"readout": "multimeter", "readings": len(sums) * count}
        return replace(batches.trace(), details=details)

    def _read(self, count: int) -> Floats:
        def read(multimeter: Multimeter) -> Floats:
            # After a fault it may have been restarted, and have lost its settings.
            configured, self._configured = self._configured, False
            if not configured:
                multimeter.configure(self._amplifier.rating().saturation, self._table.line_cycles)
            volts = multimeter.readings(count)
            self._configured = True
            return volts

        self._pause(0.0)
        # Automatic zeroing doubles the time of a reading.
        volts = self._link.call(read, lasts=2 * count * self._table.reading_time)
        return to_current(self._amplifier, volts)
