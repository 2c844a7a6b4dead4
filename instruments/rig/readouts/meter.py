"""Read a static current or voltage with any instrument that gives one number at a time."""

from typing import Annotated, Literal

from pydantic import Field

from instruments.drivers.bridge import Meter
from instruments.rig.instrument_settings import ReadoutTable
from instruments.rig.rack import Rack
from instruments.rig.settings import RigSettings
from instruments.rig.static import StaticReadout
from protocols.errors import DeviceError
from protocols.settings import Number, Seconds


class MeterTable(ReadoutTable):
    """A meter with a driver of the lab's own.

    Attributes
    ----------
    reads
        The current into its lead, or the voltage of that lead.
    gain
        What it reads for each A or V at the chip, with its sign.
    overload
        The magnitude of a reading from which it, or an amplifier before it, clips.
    reading_time
        About how long a reading takes, in s.
    """

    role = Meter
    adjustable = ("gain", "overload", "reading_time")

    reads: Literal["current", "voltage"] = "current"
    gain: Number = 1.0
    overload: Annotated[Number, Field(gt=0)] | None = None
    reading_time: Seconds = 0.02

    def check_against_driver(self) -> None:
        """Require a gain that can be divided by."""
        super().check_against_driver()
        if not self.gain:
            raise ValueError("gain: cannot be zero")


class MeterReadout(StaticReadout[MeterTable]):
    """Asks for one reading after another."""

    name = "meter"
    Table = MeterTable

    def __init__(self, key: str, rig: RigSettings) -> None:
        super().__init__(key, rig)
        self.reading_time = self.table.reading_time

    def read(self, rack: Rack, count: int) -> float:
        """Return one reading, at the chip."""
        link, overload = rack.links[self.key], self.table.overload
        value: float = link.call(lambda meter: meter.reading(), lasts=self.reading_time)
        if overload is not None and not abs(value) < overload:
            raise DeviceError(
                f"{link} is overloaded: it reads {value:g}, and clips at {overload:g}. The point "
                "was not kept. Lower the gain; the run can then be resumed."
            )
        # An overflow must stay one, however large the gain.
        return value if abs(value) > 1e37 else value / self.table.gain
