"""Lock-in amplifiers, which read one harmonic at a time and may also give the sine."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from pyvisa.resources import SerialInstrument

from instruments.drivers.roles import AmplifierRating, Generator, Output, SampledWave, SineWave
from instruments.drivers.scpi import ReplyError, parse_number

_PEAK_OVER_RMS = math.sqrt(2)
# The execution and command error bits of the event status register.
_ERROR_BITS = 16 | 32
_UNLOCKED = 8
_FOUR_POLES = 3


@dataclass(frozen=True)
class Detection:
    """What a lock-in listens for.

    Attributes
    ----------
    current_gain
        That of its current input, in V/A; None takes its voltage input.
    sensitivity
        Its full scale, as an rms value in A or V.
    time_constant
        Of each of its filter's four poles, in s.
    is_external
        Whether the rising edge at its reference input sets the phase, and not its own sine.
    """

    harmonic: int
    current_gain: float | None
    sensitivity: float
    time_constant: float
    is_external: bool


@dataclass(frozen=True)
class Troubles:
    """What has gone wrong since it was last asked."""

    overloaded: bool
    unlocked: bool


class LockIn(Generator):
    """Reads one harmonic. As a `Generator` it plays only sines.

    Attributes
    ----------
    current_inputs
        What to expect at each gain of its current input, in V/A.
    time_constants
        In s, rising.
    max_swing
        The peak of its largest sine, in V.
    """

    max_sample_rate, min_points, max_points = 0.0, 0, 0
    current_inputs: ClassVar[Mapping[float, AmplifierRating]]
    time_constants: ClassVar[tuple[float, ...]]
    max_harmonic: ClassVar[int]
    max_swing: ClassVar[float]
    has_level: bool = True
    """Whether a static level is added to its sine; the rig file may change it."""

    @classmethod
    @abstractmethod
    def sensitivities(cls, current_gain: float | None) -> tuple[float, ...]:
        """Return the full scales of an input, in A or V, rising."""

    @abstractmethod
    def detect(self, wanted: Detection) -> None:
        """Listen as described, DC-coupled and without offsets; its sine stays as it is."""

    @abstractmethod
    def phasor(self) -> complex:
        """Return the harmonic's peak value in A or V: its sine part, plus i times its cosine's."""

    @abstractmethod
    def reference_frequency(self) -> float:
        """Return the frequency that it is locked to, in Hz."""

    @abstractmethod
    def troubles(self) -> Troubles:
        """Return, and forget, what has gone wrong."""

    def fire(self) -> None:
        """Refuse, since it has no bursts."""
        raise ReplyError("it plays only sines")


def _one_two_five(count: int, first: int, smallest: float) -> tuple[float, ...]:
    steps = range(first, first + count)
    return tuple(float(f"{(1, 2, 5)[n % 3] * 10 ** (n // 3) * smallest:.1g}") for n in steps)


def _one_three(count: int, smallest: float) -> tuple[float, ...]:
    return tuple(float(f"{(1, 3)[n % 2] * 10 ** (n // 2) * smallest:.1g}") for n in range(count))


def _towards_zero(value: float, step: float) -> float:
    return math.copysign(math.floor(abs(value) / step + 1e-6) * step, value)


class _Stanford(LockIn):
    """Its amplitudes are rms values, it rounds silently, and it has no error queue."""

    _reference: ClassVar[str]
    _internal: ClassVar[int]
    _snap: ClassVar[str]
    _overload_bits: ClassVar[int]
    # It has no switch for its sine, so the smallest one is told from none by this alone.
    _is_playing = False

    def pending_errors(self) -> list[str]:
        """Clear the event status register, and return its errors."""
        status = int(self.ask_number("*ESR?"))
        return [f"event status {status}"] if status & _ERROR_BITS else []

    def output(self, channel: int) -> Output:
        """Read the sine and its level; a sine that cannot be smaller counts as none."""
        swing = _PEAK_OVER_RMS * self.ask_number("SLVL?")
        self._is_playing |= swing > self.idle_swing * (1 + 1e-6)
        return Output(True, self._level(), swing if self._is_playing else 0.0)

    def set_swing(self, channel: int, swing: float) -> None:
        """Step the peak amplitude. Its own rounding could lift it over a limit."""
        peak = max(_towards_zero(swing, self.swing_step(swing)), self.min_swing)
        self._set_rms(peak / _PEAK_OVER_RMS)

    def prepare(self, channel: int, reach: float) -> None:
        """Leave its sine at the smallest, on its own oscillator."""
        self.stop(channel)
        self._send({self._reference: self._internal})

    def start(self, channel: int, wave: SineWave | SampledWave) -> None:
        """Go to the smallest sine, at the wave's frequency."""
        self.retime(channel, wave)
        self.set_swing(channel, self.min_swing)
        self._is_playing = True

    def retime(self, channel: int, wave: SineWave | SampledWave) -> None:
        """Change the frequency."""
        if not isinstance(wave, SineWave):
            raise ReplyError("it plays only sines")
        # It refuses a frequency at which the harmonic that is set would be out of range.
        self._send({self._reference: self._internal, "HARM": 1})
        self.set_number("FREQ", wave.frequency, relative=1e-4, absolute=1e-4)

    def stop(self, channel: int) -> None:
        """Go to no sine, or to the smallest that it has."""
        self._set_rms(self.idle_swing / _PEAK_OVER_RMS)
        self._is_playing = False

    def phasor(self) -> complex:
        """Return X + iY, taken at one instant, as a peak value."""
        parts = [parse_number(text) for text in self.ask(self._snap).split(",")]
        if len(parts) != 2:
            raise ReplyError(f"{len(parts)} numbers came for X and Y")
        return _PEAK_OVER_RMS * complex(*parts)

    def reference_frequency(self) -> float:
        """Return the frequency that it is locked to, in Hz."""
        return self.ask_number("FREQ?")

    def troubles(self) -> Troubles:
        """Read and clear its latched status."""
        status = int(self.ask_number("LIAS?"))
        return Troubles(bool(status & self._overload_bits), bool(status & _UNLOCKED))

    @abstractmethod
    def _level(self) -> float:
        """Read the static level under its sine, in V."""

    def _set_rms(self, volts: float) -> None:
        self.set_number("SLVL", float(f"{volts:.9g}"), relative=1e-3)

    def _send(self, settings: Mapping[str, int]) -> None:
        """Send those that differ, since sending one anew can upset the filter; read all back."""
        for header, value in settings.items():
            if self.ask_number(f"{header}?") != value:
                self.set_number(header, value)

    def _filter(self, wanted: Detection) -> dict[str, int]:
        # The time constant comes last, since a new harmonic may change it.
        reference = 1 - self._internal if wanted.is_external else self._internal
        return {
            self._reference: reference,
            "PHAS": 0,
            "ICPL": 1,
            "SYNC": 0,
            "OFSL": _FOUR_POLES,
            "HARM": wanted.harmonic,
            "OFLT": self.time_constants.index(wanted.time_constant),
        }


class SR830(_Stanford):
    """Stanford Research SR830. Its sine is never below 4 mV rms, and has no level of its own.

    With `has_level`, an external adder is taken to put AUX OUT 1 under the sine.
    """

    model = model_pattern = "SR830"
    identity_pattern = r"Stanford_Research_Systems, ?SR830"
    max_voltage = max_swing = 5 * _PEAK_OVER_RMS
    min_swing = idle_swing = 0.004 * _PEAK_OVER_RMS
    max_frequency = 102e3
    max_harmonic = 19999
    # Longer ones exist only while the detected frequency is below 200 Hz.
    time_constants = _one_three(14, 1e-5)
    current_inputs: ClassVar = {
        1e6: AmplifierRating(70e3, 130e-15, _PEAK_OVER_RMS),
        1e8: AmplifierRating(700.0, 13e-15, _PEAK_OVER_RMS),
    }
    has_level = False
    _reference, _internal, _snap = "FMOD", 1, "SNAP? 1,2"
    # At the input, in the filter, and at the output.
    _overload_bits = 1 | 2 | 4
    _INPUTS: ClassVar = {None: 0, 1e6: 2, 1e8: 3}

    @classmethod
    def sensitivities(cls, current_gain: float | None) -> tuple[float, ...]:
        """Return 2 nV to 1 V, or 2 fA to 1 uA; its higher current gain ends at 10 nA."""
        return _one_two_five(21 if current_gain == 1e8 else 27, 1, 1e-15 if current_gain else 1e-9)

    @classmethod
    def level_step(cls, level: float) -> float:
        """Return the 1 mV of its auxiliary output."""
        return 1e-3

    @classmethod
    def swing_step(cls, swing: float) -> float:
        """Return 2 mV rms."""
        return 0.002 * _PEAK_OVER_RMS

    def identify(self) -> str:
        """Return its identity, after telling it on which port to answer."""
        connection = self.adapter.connection
        if isinstance(connection, SerialInstrument):
            connection.read_termination = "\r"
        self.write(f"OUTX {0 if isinstance(connection, SerialInstrument) else 1}")
        return super().identify()

    def set_level(self, channel: int, level: float) -> None:
        """Step AUX OUT 1."""
        if not self.has_level:
            raise ReplyError("its sine has no level")
        wanted = _towards_zero(level, self.level_step(level))
        self.write(f"AUXV 1,{wanted:.3f}")
        if abs((found := self._level()) - wanted) > 1e-6:
            raise ReplyError(f"AUX OUT 1 reads {found:g} V after being set to {wanted:g} V")

    def detect(self, wanted: Detection) -> None:
        """Listen as described, with the normal reserve and no mains notches."""
        sensitivity = self.sensitivities(wanted.current_gain).index(wanted.sensitivity)
        # The sensitivity comes first, since too coarse a one lowers the current gain.
        self._send({"SENS": sensitivity, "ISRC": self._INPUTS[wanted.current_gain]})
        self._send({"RMOD": 1, "ILIN": 0, "RSLP": 1, **self._filter(wanted)})
        for quantity in (1, 2):
            if any(map(parse_number, self.ask(f"OEXP? {quantity}").split(","))):
                self.write(f"OEXP {quantity},0,0")
                if any(map(parse_number, self.ask(f"OEXP? {quantity}").split(","))):
                    raise ReplyError("the offset of its output did not switch off")
        self.require_no_errors()

    def _level(self) -> float:
        return self.ask_number("AUXV? 1") if self.has_level else 0.0


class SR860(_Stanford):
    """Stanford Research SR860, with one side of its sine output into an open circuit."""

    model = model_pattern = "SR860"
    identity_pattern = r"Stanford_Research_Systems, ?SR860"
    max_voltage = 5.0
    max_swing = 2 * _PEAK_OVER_RMS
    min_swing = 1e-6 * _PEAK_OVER_RMS
    max_frequency = 500e3
    max_harmonic = 99
    time_constants = _one_three(22, 1e-6)
    current_inputs: ClassVar = {
        1e6: AmplifierRating(400e3, 130e-15, _PEAK_OVER_RMS),
        1e8: AmplifierRating(2e3, 13e-15, _PEAK_OVER_RMS),
    }
    _reference, _internal, _snap = "RSRC", 0, "SNAP? 0,1"
    # At the input, and of the two outputs. Those of the data channels concern only the screen.
    _overload_bits = 16 | 1 | 2

    @classmethod
    def sensitivities(cls, current_gain: float | None) -> tuple[float, ...]:
        """Return 1 nV to 1 V, or 1 fA to 1 uA; its higher current gain ends at 10 nA."""
        return _one_two_five(22 if current_gain == 1e8 else 28, 0, 1e-15 if current_gain else 1e-9)

    @classmethod
    def level_step(cls, level: float) -> float:
        """Return the last of three digits, and at least 0.1 mV."""
        return _third_digit(level, 1e-4)

    @classmethod
    def swing_step(cls, swing: float) -> float:
        """Return the last of the three digits of the rms value."""
        return _PEAK_OVER_RMS * _third_digit(swing / _PEAK_OVER_RMS, 1e-9)

    def set_level(self, channel: int, level: float) -> None:
        """Step the level under its sine."""
        self.set_number("SOFF", _towards_zero(level, self.level_step(level)), absolute=1e-6)

    def prepare(self, channel: int, reach: float) -> None:
        """Leave it at 0 V, giving the whole level on each side of its output."""
        super().prepare(channel, reach)
        self._send({"REFM": 0})

    def detect(self, wanted: Detection) -> None:
        """Listen as described, in its widest input range and with a plain filter."""
        gain = wanted.current_gain
        self._send({"IVMD": 1, "ICUR": int(gain == 1e8)} if gain else {"IVMD": 0, "ISRC": 0})
        scale = 27 - self.sensitivities(gain).index(wanted.sensitivity)
        reference = {"RTRG": 1, "REFZ": 1} if wanted.is_external else {}
        self._send({"IRNG": 0, "SCAL": scale, "ADVFILT": 0, **reference, **self._filter(wanted)})
        for quantity in (0, 1):
            if self.ask_switch(f"COFA? {quantity}"):
                self.write(f"COFA {quantity},0")
                if self.ask_switch(f"COFA? {quantity}"):
                    raise ReplyError("the offset of its output did not switch off")
        self.require_no_errors()

    def _level(self) -> float:
        return self.ask_number("SOFF?")


def _third_digit(value: float, least: float) -> float:
    size = max(abs(value), least) * (1 + 1e-9)
    return max(10.0 ** (math.floor(math.log10(size)) - 2), least)
