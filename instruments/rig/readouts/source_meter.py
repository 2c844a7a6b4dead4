"""Read a static current with the source meter that gives the voltage."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from instruments.chain import ChainSettings
from instruments.drivers.source_meters import Currents, SourceMeter
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.rack import Rack
from instruments.rig.settings import RigSettings
from instruments.rig.static import StaticReadout
from protocols.arrays import Floats
from protocols.errors import DeviceError
from protocols.settings import Amperes, Hertz, Number
from protocols.stimulus import Stimulus
from protocols.units import format_quantity

# A reading this near to the limit counts as held by it, whatever the status says.
_NEAR_LIMIT = 0.99


class SourceMeterTable(ReadoutTable):
    """A source meter.

    Attributes
    ----------
    compliance
        The most current that it may give, in A.
    range
        A fixed range for the current, in A; by default it chooses its own.
    only_path
        Says that the chip's other leads draw no current, as gates do.
    """

    role = SourceMeter
    adjustable = ("compliance", "range", "only_path")

    compliance: Annotated[Amperes, Field(gt=0)]
    range: Annotated[Amperes, Field(gt=0)] | None = None
    line_cycles: Annotated[Number, Field(ge=0.01, le=10)] = 1
    line_frequency: Hertz = 50.0
    only_path: bool = False

    @property
    def largest_current(self) -> float:
        """The magnitude in A from which a reading is not data."""
        return _NEAR_LIMIT * min(self.compliance, self.range or math.inf)

    def check_against_driver(self) -> None:
        """Require a compliance and a range that the model has."""
        super().check_against_driver()
        least, ranges = self.driver_class.least_compliance, self.driver_class.current_ranges
        if not least <= self.compliance <= ranges[-1]:
            span = " to ".join(format_quantity(end, "A") for end in (least, ranges[-1]))
            raise ValueError(f"compliance: the {self.label} takes {span}")
        # No range may lie above the one that holds the compliance.
        usable = [size for size in ranges if size < 9.999 * self.compliance] or ranges[:1]
        if self.range and not any(math.isclose(self.range, size) for size in usable):
            offered = ", ".join(format_quantity(size, "A") for size in usable)
            raise ValueError(f"range: with this compliance, the {self.label} takes {offered}")


class SourceMeterReadout(StaticReadout[SourceMeterTable]):
    """Reads the lead on its LO terminal, or else the one on HI while another source drives."""

    name = "source_meter"
    Table = SourceMeterTable
    slowness = 2.0

    def __init__(self, key: str, rig: RigSettings) -> None:
        super().__init__(key, rig)
        self.reading_time = self.table.line_cycles / self.table.line_frequency
        self._reads_high = any(wire.source == key for wire in rig.leads_on(key).values())
        self._configured = False

    @classmethod
    def check_wiring(cls, key: str, rig: RigSettings) -> None:
        """Require a lead on its HI terminal. It may read none, as on a gate."""
        if not any(wire.source == key for wire in rig.driven.values()):
            raise ValueError(
                f'wiring: name the lead on the HI terminal, like S = {{ source = "{key}" }}; '
                f'the one on LO is written D = "{key}"'
            )
        if rig.leads_on(key):
            super().check_wiring(key, rig)
        elif not (rig.amplifier or any(wire.meter for wire in rig.wiring.values())):
            raise ValueError(
                f'wiring: several tables could read the output; name one, like U7 = "{key}"'
            )

    def warnings(self, stimulus: Stimulus) -> tuple[str, ...]:
        """Say if current that leaves HI has other ways than the output."""
        wires = {name: self.rig.leads.get(name) for name in stimulus.signals}
        others = [
            name
            for name, wire in wires.items()
            if wire and self.key not in (wire.source, wire.meter)
        ]
        if self._reads_high or self.table.only_path or not others:
            return super().warnings(stimulus)
        return (
            *super().warnings(stimulus),
            f"The [{self.key}] reads all the current that it gives, also what flows into "
            f"{', '.join(others)} and not into {stimulus.roles.output}. If those are gates that "
            "draw none, set only_path = true in its table.",
        )

    def signal_chain(self, stimulus: Stimulus | None = None) -> ChainSettings:
        """Return its noise in its finest range, and its compliance as the largest current."""
        driver = self.table.driver_class
        scatter = driver.noise_share * (self.table.range or driver.current_ranges[0])
        noise = scatter * math.sqrt(2 / self.table.line_frequency)
        gain = 1 / self.table.largest_current
        return self.rig.bare_chain().replace(gain=gain, saturation=1.0, noise=noise)

    def prepare(self, rack: Rack) -> None:
        """Set the compliance, before any voltage is applied."""
        self.max_readings = self.table.driver_class.max_readings
        rack.links[self.key].call(self._configure)

    def vouch(self, rack: Rack) -> None:
        """Take one reading, which shows whether a limit holds its voltage back."""
        self.read(rack, 1)

    def vouching_time(self) -> float:
        """Return the time of one reading, in s."""
        return self.slowness * self.reading_time

    def read(self, rack: Rack, count: int) -> Floats:
        """Return the current into the output; raise `DeviceError` if a limit held it."""

        def read(meter: SourceMeter) -> Currents:
            if not self._configured:
                self._configure(meter)
            # After a fault it may have been restarted, and have lost its settings.
            self._configured = False
            currents = meter.currents(count)
            self._configured = True
            return currents

        link, table = rack.links[self.key], self.table
        found: Currents = link.call(read, lasts=2 * self.slowness * count * self.reading_time)
        if found.limited or not np.abs(found.values).max() < table.largest_current:
            is_range = (table.range or math.inf) < table.compliance
            key, limit = ("range", table.range) if is_range else ("compliance", table.compliance)
            raise DeviceError(
                f"{link} is in compliance at {format_quantity(limit, 'A')}, so the chip did not "
                f"get its voltage. The point was not kept. If the chip can bear more, raise {key} "
                f"under [{self.key}]; the run can then be resumed."
            )
        return -found.values if self._reads_high else found.values

    def _configure(self, meter: SourceMeter) -> None:
        meter.configure(self.table.compliance, self.table.range, self.table.line_cycles)
        self._configured = True
