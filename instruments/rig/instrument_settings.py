"""The tables of instruments in a rig file. The amplifier and read-outs have theirs."""

import re
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, ValidationInfo, field_serializer, field_validator, model_validator
from pyvisa import rname

from instruments.drivers import (
    Driver,
    Generator,
    Source,
    Switch,
    Thermometer,
)
from instruments.drivers.catalog import find_driver, require_findable, would_run_code
from instruments.rig.outputs import ChannelOutput
from protocols.settings import (
    Integer,
    Kelvin,
    Number,
    Seconds,
    Settings,
    quantity,
    source_file,
)

Timeout = Annotated[Seconds, Field(ge=0.01, le=600)]
Wait = Annotated[float, Field(ge=0), quantity("s")]

# Above any cryostat's range, so that "500 MK" cannot pass for "500 mK".
_HOTTEST = 2000.0


class InstrumentTable(Settings):
    """What every instrument states.

    Attributes
    ----------
    role
        The class that its driver must derive from.
    adjustable
        The keys that may change before a run is resumed, since each point is right under its own.
    resource
        Its VISA address, unless its driver does without one.
    driver
        A lab's own class, as "module:Class", as "file.py:Class" beside the rig file or, from
        Python, the class itself. Code that is named here runs only once the rig is put to use.
    serial
        Text that its identity must hold, which catches swapped addresses.
    timeout
        Its own wait for a reply, in s, instead of the rig's.
    """

    role: ClassVar[Any] = Driver
    adjustable: ClassVar[tuple[str, ...]] = ()

    model: str = ""
    resource: str | None = None
    driver: str | type[Driver] | None = None
    serial: str | None = None
    timeout: Timeout | None = None

    @cached_property
    def driver_class(self) -> Any:
        """The subclass of its role that drives it."""
        return find_driver(self.role, self.model, self.driver)

    @property
    def has_link(self) -> bool:
        """Whether there is an instrument to connect to."""
        return True

    @property
    def label(self) -> str:
        """Its model, or else the name of its driver."""
        return self.model or self.driver_class.__name__

    @cached_property
    def names_code(self) -> bool:
        """Whether finding its driver means running code that the rig file names."""
        return isinstance(self.driver, str) and would_run_code(self.driver)

    @property
    def address(self) -> str | None:
        """The resource in one spelling, without what does not tell instruments apart."""
        if self.resource is None:
            return None
        parsed = rname.parse_resource_name(self.resource)
        if isinstance(parsed, rname.TCPIPSocket | rname.TCPIPInstr):
            host = parsed.host_address.lower().replace("localhost", "127.0.0.1")
            if isinstance(parsed, rname.TCPIPSocket):
                return f"{host} {int(parsed.port)}"
            return f"{host} {parsed.lan_device_name.lower()}"
        spelled = str(parsed).lower().replace("asrlcom", "asrl")
        return re.sub(r"(?<![\dx])0+(?=\d+::)", "", spelled)

    def check_against_driver(self) -> None:
        """Raise `ValueError` if the table asks for something that its driver does not offer."""
        if self.driver_class.needs_resource and self.has_link and self.resource is None:
            raise ValueError("resource: is missing; add this key")

    def adjust(self, driver: Driver) -> None:
        """Hand a newly made driver whatever it must know of this table."""

    def check_output(self, setting: ChannelOutput) -> None:
        """Raise `LimitError` if, as a source, it cannot give something within its range."""

    @field_validator("resource")
    @classmethod
    def _check_resource(cls, resource: str | None) -> str | None:
        if resource is None:
            return None
        fault = ValueError(
            f"{resource!r} is not a VISA resource; write it like "
            '"TCPIP::192.0.2.10::5025::SOCKET", "GPIB0::5::INSTR" or "ASRL3::INSTR"'
        )
        try:
            parsed = rname.parse_resource_name(resource)
        except ValueError:
            raise fault from None
        if isinstance(parsed, rname.TCPIPSocket) and not (
            parsed.port.isdecimal() and 0 < int(parsed.port) < 2**16
        ):
            raise fault
        return resource

    @field_validator("driver")
    @classmethod
    def _find_beside_rig_file(cls, driver: object, info: ValidationInfo) -> object:
        if isinstance(driver, str) and (path := source_file(info)):
            place, _, name = driver.rpartition(":")
            driver = (
                f"{(path.parent / place).resolve()}:{name}" if place.endswith(".py") else driver
            )
            require_findable(driver)
        return driver

    @field_serializer("driver")
    def _name_class(self, driver: str | type[Driver] | None) -> str | None:
        return f"{driver.__module__}:{driver.__name__}" if isinstance(driver, type) else driver

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.names_code:
            self.check_against_driver()
        return self


class ReadoutTable(InstrumentTable):
    """The table of a read-out. If its role is a `Source`, [wiring] can name it as one too.

    Attributes
    ----------
    readout
        The kind of read-out, for a table with another name, such as a second multimeter.
    """

    readout: str | None = None

    @property
    def bits(self) -> int | None:
        """The resolution with which it records waves; None if it has no steps that matter."""
        return None


class SourceTable(InstrumentTable):
    """A source of static voltages."""

    role = Source


class GeneratorTable(SourceTable):
    """The waveform generator; `keep_on` leaves its output on at 0 V after a run."""

    role = Generator

    keep_on: bool = False


class SwitchTable(InstrumentTable):
    """The switch that puts one lead after another on the amplifier."""

    role = Switch


class ThermometerTable(InstrumentTable):
    """The temperature controller.

    Attributes
    ----------
    sensor, heater, heater_range
        The input at the chip, the control output (by default the first), and the range to switch
        that to (by default it is left alone).
    tolerance, stable_time, max_wait
        The reading must stay within this fraction of the target for `stable_time` s, within
        `max_wait` s.
    minimum, maximum
        The targets allowed, in K.
    message_gap
        The pause between messages, in s, if not the driver's.
    """

    role = Thermometer
    adjustable = ("heater_range",)

    sensor: str = "A"
    heater: Integer | None = None
    heater_range: Annotated[Integer, Field(ge=0)] | None = None
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 0.01
    stable_time: Wait = 60.0
    max_wait: Seconds = 7200.0
    minimum: Kelvin = 0.0
    maximum: Annotated[Kelvin, Field(le=_HOTTEST)] = 300.0
    message_gap: Wait | None = None

    @field_validator("sensor", mode="before")
    @classmethod
    def _number_as_name(cls, sensor: object) -> object:
        return str(sensor) if isinstance(sensor, int) else sensor

    def adjust(self, driver: Driver) -> None:
        """Set the pause between messages."""
        if self.message_gap is not None and isinstance(driver, Thermometer):
            driver.message_gap = self.message_gap

    def check_against_driver(self) -> None:
        """Require a sensor, a heater and a range that the controller has."""
        super().check_against_driver()
        driver = self.driver_class
        if self.sensor not in driver.sensors:
            raise ValueError(f"sensor is one of {', '.join(driver.sensors)}, not {self.sensor!r}")
        if self.heater not in (None, *driver.heaters):
            raise ValueError(f"heater is {' or '.join(map(str, driver.heaters))}")
        if (self.heater_range or 0) > driver.max_heater_range:
            raise ValueError(f"heater_range is 0 to {driver.max_heater_range}")
        if self.stable_time >= self.max_wait:
            raise ValueError("max_wait must be longer than stable_time")
