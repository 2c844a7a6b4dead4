"""Read a static current behind the amplifier, or the voltage of a lead, with a multimeter."""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from instruments.drivers import Multimeter
from instruments.rig.batches import Batches
from instruments.rig.instrument_settings import AmplifierTable, ReadoutTable
from instruments.rig.outputs import refusal
from instruments.rig.rack import Rack
from instruments.rig.readout import Readout, varies
from protocols.arrays import Floats
from protocols.errors import DeviceError
from protocols.observables import Observable
from protocols.settings import Hertz, Number
from protocols.stimulus import Stimulus
from protocols.trace import Trace

_LONGEST_QUERY = 1.0
# Automatic zeroing doubles the time of a reading.
_ZEROING = 2
# More samples than this are a time trace, for which a scope is better.
_MOST_SAMPLES = 8
# In higher ranges its input has only 10 MOhm, which would short a floating lead.
_HIGH_IMPEDANCE_REACH = 10.0


class MultimeterTable(ReadoutTable):
    """The multimeter, which integrates each reading over `line_cycles` mains periods."""

    role = Multimeter

    line_cycles: Annotated[Number, Field(gt=0)] = 1
    line_frequency: Hertz = 50.0

    @property
    def reading_time(self) -> float:
        """The integration time of one reading, in s."""
        return self.line_cycles / self.line_frequency

    def check_against_driver(self) -> None:
        """Require an integration time that the model has."""
        super().check_against_driver()
        if self.line_cycles not in (offered := self.driver_class.line_cycles):
            raise ValueError(
                f"line_cycles: the {self.label} takes {', '.join(map(str, offered))}, "
                f"not {self.line_cycles:g}"
            )


class MultimeterReadout(Readout[MultimeterTable]):
    """Averages readings while the electrodes stand still."""

    name = "multimeter"
    Table = MultimeterTable
    uses_amplifier = True
    direct_reading = Observable.VOLTAGE
    checks_offset = True

    _configured = False

    def suitability(self, stimulus: Stimulus) -> int:
        """Prefer it for static points, and take it for a time trace only if need be."""
        if varies(stimulus):
            return 0
        return 1 if stimulus.real_time or len(stimulus.edges) - 1 > _MOST_SAMPLES else 3

    def check(self, stimulus: Stimulus) -> None:
        """Refuse a trace whose time axis is the result."""
        if stimulus.real_time and len(stimulus.edges) > 2:
            raise refusal(
                "A multimeter pauses between readings, so it cannot take an unbroken time trace. "
                "That needs a [scope] behind the amplifier."
            )

    def duration(self, stimulus: Stimulus) -> float:
        """Return the time of all readings, in s."""
        # The gain that auto_range will choose is not known, and the highest is the slowest.
        extremes = [self.amplifier, self.amplifier and self.amplifier.ranges()[-1]]
        count = math.sqrt(math.prod(self._readings_per_sample(stimulus, one) for one in extremes))
        readings = stimulus.repeats * (len(stimulus.edges) - 1) * count
        return _ZEROING * readings * self.table.reading_time

    def prepare(self, rack: Rack) -> None:
        """Forget what it was set to during an earlier connection."""
        self._configured = False

    def acquire(self, stimulus: Stimulus, rack: Rack) -> Trace:
        """Return the mean of successive readings in each sample."""
        samples, batches = len(stimulus.edges) - 1, Batches(stimulus)
        count = self._readings_per_sample(stimulus, self.amplifier and rack.amplifier.table)
        per_repeat, total = samples * count, stimulus.repeats * samples * count
        cycles = per_repeat * self.table.reading_time / stimulus.cycle_time
        fitting = max(round(_LONGEST_QUERY / self.table.reading_time), 1)
        largest = min(fitting, self.table.driver_class.max_readings)
        sums = np.zeros(samples)
        for first in range(0, total, largest):
            for number, reading in enumerate(self._read(rack, min(largest, total - first)), first):
                repeat, position = divmod(number, per_repeat)
                sums[position // count] += reading
                if position == per_repeat - 1:
                    batches.add(repeat, sums / count, cycles)
                    sums = np.zeros(samples)
        warnings = (
            "A multimeter pauses between readings, so these samples took at least twice as long as "
            "their times say, and any frequencies in them are too high. Use a [scope].",
        )
        trace = replace(batches.trace(), details={"readings": total})
        return replace(trace, warnings=warnings) if samples > _MOST_SAMPLES else trace

    def _readings_per_sample(self, stimulus: Stimulus, amplifier: AmplifierTable | None) -> int:
        asked = stimulus.cycles * stimulus.cycle_time / (len(stimulus.edges) - 1)
        # Repeats shorter than the amplifier's memory would be correlated, and the error too small.
        memory = amplifier.memory if amplifier else 0.0
        return max(math.ceil(max(asked, memory) / self.table.reading_time - 1e-9), 1)

    def _reach(self) -> float:
        """Return the largest voltage that it may have to read, in V."""
        if self.amplifier:
            return self.amplifier.rating().saturation
        return min(max(map(self.rig.reach, self.rig.leads)), _HIGH_IMPEDANCE_REACH)

    def _read(self, rack: Rack, count: int) -> Floats:
        def read(multimeter: Multimeter) -> Floats:
            # After a fault it may have been restarted, and have lost its settings.
            configured, self._configured = self._configured, False
            if not configured:
                multimeter.configure(self._reach(), self.table.line_cycles)
            volts = multimeter.readings(count)
            self._configured = True
            return volts

        rack.pause(0.0)
        link = rack.links[self.key]
        volts: Floats = link.call(read, lasts=_ZEROING * count * self.table.reading_time)
        if self.amplifier:
            return rack.amplifier.to_current(volts)
        if not np.isfinite(volts).all():
            raise DeviceError(
                f"{link} is overloaded: the lead is beyond {self._reach():g} V. The point was not "
                "kept. Check that the lead is connected to the chip."
            )
        return volts
