"""What the rig asks of each kind of instrument.

Voltages are at the instrument's terminals, into an open circuit. A method that sets something
reads it back. Any method but `Generator.fire` may be repeated after a fault. Limits are class
attributes, so that an experiment is checked without connecting.
"""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

from instruments.drivers.scpi import Driver
from protocols.arrays import Floats
from protocols.errors import DeviceError

Trigger = Literal["external", "drive", "now"]

SCREEN_HEADROOM = 1.4
"""A scope's screen is this many times as high as the signal that it is fitted to."""

# Generator and scope both round their settings, and neither is exact.
_TRIGGER_MARGIN = 1.2


@dataclass(frozen=True)
class Output:
    """The state of one channel, which spans level +- swing V; swing is 0 without a wave."""

    enabled: bool
    level: float
    swing: float = 0.0


@dataclass(frozen=True)
class Pace:
    """How a channel follows a new level, by settings of its own.

    Attributes
    ----------
    slew_rate
        The fastest that it moves, in V/s.
    lag
        The time constant of its output filter, in s.
    """

    slew_rate: float = math.inf
    lag: float = 0.0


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

    @classmethod
    def level_step(cls, level: float) -> float:
        """Return the spacing of its levels around one, in V; 0 if it is too fine to matter."""
        return 0.0

    @classmethod
    def level_miss(cls, level: float, reach: float) -> float:
        """Return by how much its output misses a level in the range for +-reach V, in V."""
        return 0.0

    def release(self, channel: int) -> None:
        """Leave a channel that is at 0 V; by default it stays on, so as not to float."""

    def pace(self, channel: int) -> Pace:
        """Read how fast the channel can follow, and change nothing; by default at once."""
        return Pace()

    def halt(self, channel: int) -> None:
        """Stop a ramp that the instrument is running by itself, at the level it has reached."""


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
    idle_swing: ClassVar[float] = 0.0
    """The wave that it still gives when stopped; `output` reports that as no swing."""

    @classmethod
    def swing_step(cls, swing: float) -> float:
        """Return the spacing of its swings around one, in V; 0 if it is too fine to matter."""
        return 0.0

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
    """What to expect of an amplifier at one gain.

    Attributes
    ----------
    bandwidth, noise, saturation
        In Hz, in A/sqrt(Hz) at the input, and its largest output in V.
    input_resistance
        In ohm. A current through it lifts the output electrode above 0 V.
    """

    bandwidth: float
    noise: float
    saturation: float
    input_resistance: float = 0.0


class Amplifier(Driver, ABC):
    """Turns the output current into a voltage, and holds the output electrode at 0 V."""

    gains: ClassVar[tuple[float, ...]] = ()
    """The gains that it can be set to, in V/A and rising; empty if they are not listed."""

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
        How many would resolve it. A record holds all that the scope took, more or fewer.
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
    """Records drive and response together. A span is the height of the screen, in V.

    Attributes
    ----------
    max_points, sure_points
        The most points in a record, and how many it holds with any settings, if fewer.
    trigger_floor, trigger_share
        Its trigger needs a wave of so many V peak to peak, and of this share of the span.
    """

    channel_count: ClassVar[int]
    bits: ClassVar[int]
    min_span: ClassVar[float]
    max_span: ClassVar[float]
    max_sample_rate: ClassVar[float]
    max_points: ClassVar[int]
    max_length: ClassVar[float]
    sure_points: ClassVar[int] = sys.maxsize
    trigger_floor: ClassVar[float] = 0.0
    trigger_share: ClassVar[float] = 0.0

    @classmethod
    def span_for(cls, level: float, swing: float) -> float:
        """Return the span that shows a drive of level +- swing V, with room to spare."""
        # An offset is true to about 1 %, which would push a wave off a much finer screen.
        return min(max(2 * SCREEN_HEADROOM * swing + cls.min_span, abs(level)), cls.max_span)

    @classmethod
    def triggers_on(cls, level: float, swing: float) -> bool:
        """Tell whether a drive of level +- swing V is large enough to trigger it."""
        needed = max(cls.trigger_floor, cls.trigger_share * cls.span_for(level, swing))
        return 2 * swing >= _TRIGGER_MARGIN * needed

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
    line_cycles: ClassVar[tuple[float, ...]] = (0.02, 0.06, 0.2, 1, 10, 100)
    """The integration times that it offers, in mains periods."""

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
        """Aim at a temperature in K; without `heater_range`, the range stays as it is.

        Raises `DeviceError`, and sends nothing, if the loop cannot see a temperature.
        """

    def heater_is_off(self, heater: int) -> bool:
        """Tell whether a heater is known to be switched off."""
        return False

    def switch_heater_off(self, heater: int) -> None:
        """Stop heating, since the loop has lost its temperature."""
        raise DeviceError(
            f"{self.name} has lost its temperature, and its driver cannot stop the heating. "
            f"Switch output {heater} off by hand."
        )
