"""The SRS SR830 lock-in amplifier."""

import math
from collections.abc import Callable
from typing import ClassVar

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.emulator import Option, Table, command
from instruments.virtual.lock_in import LockIn, polar
from instruments.virtual.scpi import Argument, Integer, Numeric, ScpiError

_LEAST_SINE, _SINE_STEP = 0.004, 0.002
_OUTPUT_OVERLOAD, _BAND_CHANGED, _TIME_CONSTANT_CHANGED = 4, 16, 32
# The detected frequency at which it goes down to its low band and up again, in Hz.
_BAND_DOWN, _BAND_UP = 199.21, 203.12
_THIRTY_SECONDS = 13
# Outputs stop at this multiple of the sensitivity, and have 16 bits.
_OVERRANGE, _STEPS = 1.09, 32768
# The rms input that each dynamic reserve bears whatever the sensitivity, in V.
_RESERVES = (1.0, 0.1, 0.003)
_TEN_NANOAMPERES = 20
_AUX = Integer(1, 4)
# Each whole-number setting with its lowest, highest and default value.
_SETTINGS = {
    "FMOD": (0, 1, 1),
    "RSLP": (0, 2, 0),
    "HARM": (1, 19999, 1),
    "ISRC": (0, 3, 0),
    "IGND": (0, 1, 0),
    "ICPL": (0, 1, 0),
    "ILIN": (0, 3, 0),
    "SENS": (0, 26, 26),
    "RMOD": (0, 2, 2),
    "OFLT": (0, 19, 8),
    "OFSL": (0, 3, 1),
    "SYNC": (0, 1, 0),
    "OUTX": (0, 1, 1),
    "OVRM": (0, 1, 1),
    "LOCL": (0, 2, 0),
    "KCLK": (0, 1, 1),
    "ALRM": (0, 1, 1),
    "SRAT": (0, 14, 4),
    "SEND": (0, 1, 1),
    "TSTR": (0, 1, 0),
    "FAST": (0, 2, 0),
}


class SR830(LockIn):
    """Its sine never reaches zero. An adder puts AUX OUT 1 on top of it, as the DC level."""

    identity = "Stanford_Research_Systems,SR830,s/n54436,ver1.07"
    separator = b"\n"
    top_frequency = 102e3
    shortest_time_constant = 1e-5
    input_overload = 1
    current_inputs = (
        AmplifierState(1e6, 70e3, 130e-15, limit=10.0),
        AmplifierState(1e8, 700.0, 13e-15, limit=10.0),
    )
    options: ClassVar = {
        **{name: Option(name, Integer(low, high), n) for name, (low, high, n) in _SETTINGS.items()},
        "FREQ": Option("FREQ", Numeric(1e-3, top_frequency), 1e3),
        "PHAS": Option("PHAS", Numeric(-360, 729.99), 0.0),
        "SLVL": Option("SLVL", Numeric(_LEAST_SINE, 5), 1.0),
    }
    tables: ClassVar = {
        "AUXV": Table(_AUX, "0"),
        "DDEF": Table(Integer(1, 2), "0,0"),
        "FPOP": Table(Integer(1, 2), "1"),
        "OEXP": Table(Integer(1, 3), "0.00,0"),
    }
    replies: ClassVar = {"OAUX?": "0", "ERRS?": "0", "LIAE?": "0", "SPTS?": "0"}
    ignored = ("LIAE", "ERRE", "ARSV", "AOFF", "REST", "PAUS")
    _high_band = True

    def power_up(self) -> None:
        """Start with the smallest sine; ``*RST`` would give 1 V."""
        self.values["SLVL", 1] = _LEAST_SINE

    def execute(self, message: bytes, abandoned: Callable[[], bool] = lambda: True) -> bytes | None:
        """Carry out a message. The socket stands for GPIB, so after ``OUTX 0`` it is mute."""
        reply = super().execute(message, abandoned)
        return reply if self.get("OUTX") else None

    def full_scale(self) -> float:
        """Return the sensitivity, from 2 nV to 1 V, or from 2 fA to 1 uA."""
        index = self.get("SENS") + 1
        return (1, 2, 5)[index % 3] * 10.0 ** (index // 3 - (15 if self.current_input() else 9))

    def current_input(self) -> AmplifierState | None:
        """Return the current amplifier that ``ISRC`` selects."""
        return self.current_inputs[self.get("ISRC") - 2] if self.get("ISRC") > 1 else None

    def largest_input(self) -> float:
        """Return what the sensitivity and the dynamic reserve allow, in V peak."""
        own = self.current_input()
        full_scale = self.full_scale() * (own.gain if own else 1.0)
        return _OVERRANGE * math.sqrt(2) * max(full_scale, _RESERVES[self.get("RMOD")])

    def is_internal(self) -> bool:
        """Tell whether ``FMOD`` is 1."""
        return self.get("FMOD") == 1

    def dc_level(self) -> float:
        """Return the voltage of AUX OUT 1."""
        return float(self.row("AUXV", "1")[0])

    def is_synchronous(self) -> bool:
        """Tell whether that filter is on; it works only in the low band."""
        return bool(self.get("SYNC")) and not self._high_band

    def output_overloads(self, output: complex) -> int:
        """Return the bit for X or Y beyond the sensitivity."""
        largest = max(abs(output.real), abs(output.imag))
        return _OUTPUT_OVERLOAD * (largest > _OVERRANGE * self.full_scale())

    def changed(self, cause: str) -> None:
        """Round the settings, and follow the band of the detected frequency."""
        self.values["SLVL", 1] = round(round(self.get("SLVL") / _SINE_STEP) * _SINE_STEP, 3)
        self.values["PHAS", 1] = round(math.remainder(self.get("PHAS"), 360), 2)
        if self.get("ISRC") == 3 and self.get("SENS") > _TEN_NANOAMPERES:
            self.values["ISRC", 1] = 2
        self.lower_harmonic()
        detected = self.frequency * self.get("HARM")
        high_band = detected > (_BAND_DOWN if self._high_band else _BAND_UP)
        self.latched |= _BAND_CHANGED * (high_band != self._high_band)
        self._high_band = high_band
        if high_band and self.get("OFLT") > _THIRTY_SECONDS:
            self.values["OFLT", 1] = _THIRTY_SECONDS
            self.latched |= _TIME_CONSTANT_CHANGED
        super().changed(cause)

    @command("FREQ")
    def _set_frequency(self, argument: Argument) -> None:
        frequency = Numeric(1e-3, self.top_frequency / self.get("HARM"))(argument)
        if not self.is_internal():
            raise ScpiError(-221)
        self.values["FREQ", 1] = round(float(f"{frequency:.5g}"), 4)

    @command("FREQ?")
    def _get_frequency(self) -> float:
        return self.frequency

    @command("ISRC")
    def _set_input(self, argument: Argument) -> None:
        self.values["ISRC", 1] = self.options["ISRC"].read(argument)
        if self.get("ISRC") == 3:
            self.values["SENS", 1] = min(self.get("SENS"), _TEN_NANOAMPERES)

    @command("AUXV")
    def _set_aux(self, output: Argument, volts: Argument) -> None:
        self.row("AUXV", output)[0] = f"{Numeric(-10.5, 10.5)(volts):.3f}"

    @command("AGAN")
    def _fit_sensitivity(self) -> None:
        size = abs(self.measure())
        for index in range(27):
            self.values["SENS", 1] = index
            if size <= self.full_scale():
                break

    @command("OUTP?")
    def _read_one(self, number: Argument) -> float:
        return self._readings()[int(Integer(1, 4)(number)) - 1]

    @command("OUTR?")
    def _read_display(self, number: Argument) -> float:
        return self._readings()[int(Integer(1, 2)(number)) + 8]

    @command("SNAP?")
    def _read_together(self, first: Argument, second: Argument, *others: Argument) -> str:
        if len(others) > 4:
            raise ScpiError(-108)
        numbers = [int(Integer(1, 11)(number)) for number in (first, second, *others)]
        readings = self._readings()
        return ",".join(self.number(readings[number - 1]) for number in numbers)

    def _readings(self) -> list[float]:
        """Return X, Y, R, the phase, four unused inputs, the frequency and the two displays."""
        output, step = self.measure(), _OVERRANGE * self.full_scale() / _STEPS
        parts = (output.real, output.imag)
        x, y = (step * min(max(round(part / step), -_STEPS), _STEPS) for part in parts)
        values = polar(complex(x, y))
        displays = [values[n + 2 * (self.row("DDEF", str(n + 1))[0] == "1")] for n in (0, 1)]
        return [*values, 0.0, 0.0, 0.0, 0.0, self.frequency, *displays]
