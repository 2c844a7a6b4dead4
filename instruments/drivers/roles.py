"""What the rig asks of each kind of instrument.

Voltages are at the instrument's terminals, into an open circuit. A method that sets something
reads it back. Any method but `Generator.fire` may be repeated after a fault. Limits are class
attributes, so that an experiment is checked without connecting.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

from instruments.drivers.scpi import Driver
from protocols.arrays import Floats

Trigger = Literal["external", "drive", "now"]


@dataclass(frozen=True)
class Output:
    """The state of one channel, which spans level +- swing V; swing is 0 without a wave."""

    enabled: bool
    level: float
    swing: float = 0.0


class Source(Driver, ABC):
    """Holds static voltages. The rig does the ramping and enforces the limits."""

    channel_count: ClassVar[int] = 1
    max_voltage: ClassVar[float]

    @abstractmethod
    def output(self, channel: int) -> Output:
        """Read the present state from the instrument, and change nothing."""

    @abstractmethod
    def set_level(self, channel: int, level: float) -> None:
        """Step to a level in V, leaving the range and the output switch as they are."""

    @abstractmethod
    def prepare(self, channel: int, reach: float) -> None:
        """Leave the channel on at 0 V, able to give +-reach V. It was at 0 V or off before."""

    def release(self, channel: int) -> None:
        """Leave a channel that is at 0 V; by default it stays on, so as not to float."""


@dataclass(frozen=True)
class SineWave:
    """A free-running sine; the frequency is in Hz."""

    frequency: float


@dataclass(frozen=True)
class SampledWave:
    """Points that span -1 to 1, held for 1 / rate s each and played `cycles` times when fired."""

    points: tuple[float, ...]
    rate: float
    cycles: int


class Generator(Source):
    """A source that also plays waves. Swings are peak values in V; rates are in Hz."""

    min_swing: ClassVar[float]
    max_frequency: ClassVar[float]
    max_sample_rate: ClassVar[float]
    min_points: ClassVar[int]
    max_points: ClassVar[int]

    @abstractmethod
    def start(self, channel: int, wave: SineWave | SampledWave) -> None:
        """Go from a static level to a wave of `min_swing` around it."""

    @abstractmethod
    def retime(self, channel: int, wave: SineWave | SampledWave) -> None:
        """Change the frequency or the number of cycles of the wave that is set."""

    @abstractmethod
    def set_swing(self, channel: int, swing: float) -> None:
        """Step the wave's peak amplitude."""

    @abstractmethod
    def stop(self, channel: int) -> None:
        """Go from any wave of `min_swing` to its static level."""

    @abstractmethod
    def fire(self) -> None:
        """Play the sampled wave, sending a trigger edge as it starts."""


@dataclass(frozen=True)
class AmplifierRating:
    """Bandwidth in Hz, input noise in A/sqrt(Hz), and largest output in V."""

    bandwidth: float
    noise: float
    saturation: float


class Amplifier(Driver, ABC):
    """Turns the output current into a voltage, and holds the output electrode at 0 V."""

    @classmethod
    @abstractmethod
    def rating(cls, gain: float, mode: str) -> AmplifierRating:
        """Return what to expect at a gain in V/A; raise ValueError if there is no such setting."""

    @abstractmethod
    def configure(self, gain: float, mode: str) -> None:
        """Set the gain, with bias, offset, filters and inversion off."""


@dataclass(frozen=True)
class Window:
    """What a scope records.

    Attributes
    ----------
    start, length
        In s, counted from the trigger.
    points
        How many to ask for.
    trigger
        The generator's trigger edge, the drive rising through `trigger_level` V, or at once.
    """

    start: float
    length: float
    points: int
    trigger: Trigger
    trigger_level: float = 0.0


@dataclass(frozen=True, eq=False)
class Capture:
    """One channel's record: volts[k] was taken start + k interval s after the trigger."""

    start: float
    interval: float
    volts: Floats
    clipped: bool


class Scope(Driver, ABC):
    """Records drive and response together. A span is the height of the screen, in V."""

    channel_count: ClassVar[int]
    bits: ClassVar[int]
    min_span: ClassVar[float]
    max_span: ClassVar[float]
    max_sample_rate: ClassVar[float]
    max_points: ClassVar[int]
    max_length: ClassVar[float]

    @abstractmethod
    def set_channel(self, channel: int, centre: float, span: float) -> None:
        """Show a channel, DC-coupled and at high impedance."""

    @abstractmethod
    def set_window(self, window: Window, drive_channel: int) -> None:
        """Set the time base and the trigger."""

    @abstractmethod
    def arm(self, window: Window, patience: float) -> None:
        """Start one record, and return within `patience` s, once a trigger would be accepted."""

    @abstractmethod
    def finished(self) -> bool:
        """Return whether the record has been triggered and is complete."""

    @abstractmethod
    def fetch(self, channel: int, window: Window) -> Capture:
        """Return a channel of the finished record."""


class Multimeter(Driver, ABC):
    """Reads the amplifier's output when the drive is static."""

    max_readings: ClassVar[int]

    @abstractmethod
    def configure(self, reach: float, line_cycles: float) -> None:
        """Read up to +-reach V, integrating over so many mains periods."""

    @abstractmethod
    def readings(self, count: int) -> Floats:
        """Return successive readings in V; infinity stands for an overload."""


class Thermometer(Driver, ABC):
    """A temperature controller, with its inputs and heater outputs named as on its panel."""

    sensors: ClassVar[tuple[str, ...]]
    heaters: ClassVar[tuple[int, ...]]
    max_heater_range: ClassVar[int]
    message_gap: float = 0.0
    """The pause that it needs between messages, in s; the rig file may change it."""

    @abstractmethod
    def temperature(self, sensor: str) -> float | None:
        """Return a reading in K, or None if the instrument marks it as invalid."""

    @abstractmethod
    def regulate(self, heater: int, target: float, heater_range: int | None) -> None:
        """Aim at a temperature in K; without `heater_range`, the range stays as it is."""
