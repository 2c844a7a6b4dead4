"""Read a static current behind the amplifier, or the voltage of a lead, with a multimeter."""

from typing import Annotated

from pydantic import Field

from instruments.drivers import Multimeter
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.rack import Rack
from instruments.rig.settings import RigSettings
from instruments.rig.static import StaticReadout
from protocols.arrays import Floats
from protocols.observables import Observable
from protocols.settings import Hertz, Number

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


class MultimeterReadout(StaticReadout[MultimeterTable]):
    """Reads in one fixed range, with automatic zeroing."""

    name = "multimeter"
    Table = MultimeterTable
    uses_amplifier = True
    direct_reading = Observable.VOLTAGE
    checks_offset = True
    slowness = 2.0

    def __init__(self, key: str, rig: RigSettings) -> None:
        super().__init__(key, rig)
        self.reading_time = self.table.reading_time
        self._configured = False

    def prepare(self, rack: Rack) -> None:
        """Forget what it was set to during an earlier connection."""
        self.max_readings = self.table.driver_class.max_readings
        self._configured = False

    def read(self, rack: Rack, count: int) -> Floats:
        """Return the amplifier's current, or the lead's voltage."""

        def read(multimeter: Multimeter) -> Floats:
            # After a fault it may have been restarted, and have lost its settings.
            configured, self._configured = self._configured, False
            if not configured:
                multimeter.configure(self._reach(), self.table.line_cycles)
            volts = multimeter.readings(count)
            self._configured = True
            return volts

        volts = rack.links[self.key].call(read, lasts=self.slowness * count * self.reading_time)
        return rack.amplifier.to_current(volts) if self.amplifier else volts

    def _reach(self) -> float:
        """Return the largest voltage that it may have to read, in V."""
        if self.amplifier:
            return self.amplifier.rating().saturation
        return min(max(map(self.rig.reach, self.rig.leads)), _HIGH_IMPEDANCE_REACH)
