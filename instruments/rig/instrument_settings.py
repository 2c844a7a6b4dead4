"""The table of each kind of instrument in a rig file."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator
from pyvisa import rname

from instruments.drivers import (
    Amplifier,
    AmplifierRating,
    Driver,
    Generator,
    Multimeter,
    Scope,
    Source,
    Thermometer,
)
from instruments.drivers.catalog import find_driver
from protocols.settings import (
    Amperes,
    Count,
    Hertz,
    Integer,
    Kelvin,
    Number,
    Seconds,
    Settings,
    Volts,
    quantity,
    source_file,
)

Timeout = Annotated[Seconds, Field(ge=0.01, le=600)]
Pause = Annotated[float, Field(ge=0), quantity("s")]

# Two periods of the bandwidth are 12 time constants: a step has settled to 4 parts in a million.
_SETTLING_PERIODS = 2.0
# An amplifier bends before it reaches its rail.
_LINEAR_SHARE = 0.98


class InstrumentTable(Settings):
    """What every instrument states.

    Attributes
    ----------
    driver
        A lab's own class, as "module:Class" or "file.py:Class" beside the rig file.
    serial
        Text that its identity must hold, which catches swapped addresses.
    timeout
        Its own wait for a reply, in s, instead of the rig's.
    """

    role: ClassVar[Any] = Driver

    model: str
    resource: str
    driver: str | None = None
    serial: str | None = None
    timeout: Timeout | None = None

    @property
    def driver_class(self) -> Any:
        """The subclass of its role that drives it."""
        return find_driver(self.role, self.model, self.driver)

    @property
    def address(self) -> str:
        """The resource in one spelling, without what does not tell instruments apart."""
        parsed = rname.parse_resource_name(self.resource)
        if isinstance(parsed, rname.TCPIPSocket | rname.TCPIPInstr):
            host = parsed.host_address.lower().replace("localhost", "127.0.0.1")
            door = parsed.port if isinstance(parsed, rname.TCPIPSocket) else parsed.lan_device_name
            return f"{host} {door.lower()}"
        return str(parsed).lower().replace("asrlcom", "asrl")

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
    def _find_beside_rig_file(cls, driver: str | None, info: ValidationInfo) -> str | None:
        place, _, name = (driver or "").rpartition(":")
        if place.endswith(".py") and (path := source_file(info)):
            return f"{(path.parent / place).resolve()}:{name}"
        return driver

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_against_driver()
        return self

    def _check_against_driver(self) -> None:
        find_driver(self.role, self.model, self.driver)


class SourceTable(InstrumentTable):
    """A source of static voltages."""

    role = Source


class GeneratorTable(SourceTable):
    """The waveform generator; `keep_on` leaves its output on at 0 V after a run."""

    role = Generator

    keep_on: bool = False


class AmplifierTable(InstrumentTable):
    """The current amplifier; one without a resource is set by hand.

    Attributes
    ----------
    gain, sensitivity
        Its nominal setting, in V/A or in A/V; one of the two.
    sign, calibration
        The true gain is sign x calibration x the nominal gain.
    offset
        The current in A that it shows when none flows; taken off every reading.
    bandwidth, noise, saturation
        In Hz, A/sqrt(Hz) and V; they replace the driver's figures. Saturation can only be lowered.
    settle_time
        The wait after a change, in s; by default it follows from the bandwidth.
    """

    role = Amplifier

    resource: str | None = None  # type: ignore[assignment]
    gain: Annotated[float, Field(gt=0), quantity("V/A")] | None = None
    sensitivity: Annotated[float, Field(gt=0), quantity("A/V")] | None = None
    mode: str = "low_noise"
    sign: Literal[1, -1] = 1
    calibration: Annotated[Number, Field(gt=0)] = 1.0
    offset: Amperes = 0.0
    bandwidth: Annotated[float, Field(ge=1e-3), quantity("Hz")] | None = None
    noise: Annotated[float, Field(ge=0), quantity("A/sqrt(Hz)")] | None = None
    saturation: Annotated[Volts, Field(gt=0, le=100)] | None = None
    settle_time: Pause | None = None

    @property
    def nominal_gain(self) -> float:
        """The setting, in V/A."""
        return float(f"{1 / self.sensitivity:.15g}" if self.sensitivity else self.gain or 0)

    @property
    def transimpedance(self) -> float:
        """The output in V for each A that flows from the chip into U7."""
        return self.sign * self.calibration * self.nominal_gain

    @property
    def linear_output(self) -> float:
        """The magnitude in V from which a reading counts as an overload."""
        return _LINEAR_SHARE * self.rating().saturation

    @property
    def memory(self) -> float:
        """The time after which its output no longer depends on the past, in s."""
        return _SETTLING_PERIODS / self.rating().bandwidth

    @property
    def settling(self) -> float:
        """The wait between a change and a measurement, in s."""
        return self.memory if self.settle_time is None else self.settle_time

    def rating(self) -> AmplifierRating:
        """Return the file's figures, and the driver's where the file has none."""
        if self.resource is None:
            if self.bandwidth is None or self.saturation is None:
                raise ValueError(
                    "an amplifier without a resource is set by hand, so state its bandwidth and "
                    'its largest output, like bandwidth = "1 kHz" and saturation = "10 V"'
                )
            return AmplifierRating(self.bandwidth, self.noise or 0.0, self.saturation)
        nominal = self.driver_class.rating(self.nominal_gain, self.mode)
        if (self.saturation or 0.0) > nominal.saturation:
            raise ValueError(
                f"it clips at {nominal.saturation:g} V, so a higher saturation would let an "
                "overload pass as data; lower it or leave it out"
            )
        return AmplifierRating(
            self.bandwidth or nominal.bandwidth,
            nominal.noise if self.noise is None else self.noise,
            self.saturation or nominal.saturation,
        )

    def _check_against_driver(self) -> None:
        if (self.gain is None) == (self.sensitivity is None):
            raise ValueError('give either gain = "1e9 V/A" or sensitivity = "1 nA/V"')
        self.rating()


class ScopeTable(InstrumentTable):
    """The scope, whose drive channel taps the generator before any divider."""

    role = Scope

    drive_channel: Count = 1
    response_channel: Count = 2

    def _check_against_driver(self) -> None:
        channels, count = (
            {self.drive_channel, self.response_channel},
            self.driver_class.channel_count,
        )
        if len(channels) < 2 or max(channels) > count:
            raise ValueError(f"drive_channel and response_channel are two of 1 to {count}")


class MultimeterTable(InstrumentTable):
    """The multimeter, which integrates each reading over `line_cycles` mains periods."""

    role = Multimeter

    line_cycles: Literal[0.02, 0.06, 0.2, 1, 10, 100] = 1  # type: ignore[valid-type]
    line_frequency: Hertz = 50.0

    @property
    def reading_time(self) -> float:
        """The integration time of one reading, in s."""
        return self.line_cycles / self.line_frequency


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

    sensor: str = "A"
    heater: Integer | None = None
    heater_range: Annotated[Integer, Field(ge=0)] | None = None
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 0.01
    stable_time: Pause = 60.0
    max_wait: Seconds = 7200.0
    minimum: Kelvin = 0.0
    maximum: Kelvin = 300.0
    message_gap: Pause | None = None

    @field_validator("sensor", mode="before")
    @classmethod
    def _number_as_name(cls, sensor: Any) -> Any:
        return str(sensor) if isinstance(sensor, int) else sensor

    def _check_against_driver(self) -> None:
        driver = self.driver_class
        if self.sensor not in driver.sensors:
            raise ValueError(f"sensor is one of {', '.join(driver.sensors)}, not {self.sensor!r}")
        if self.heater not in (None, *driver.heaters):
            raise ValueError(f"heater is {' or '.join(map(str, driver.heaters))}")
        if (self.heater_range or 0) > driver.max_heater_range:
            raise ValueError(f"heater_range is 0 to {driver.max_heater_range}")
        if self.stable_time >= self.max_wait:
            raise ValueError("max_wait must be longer than stable_time")
