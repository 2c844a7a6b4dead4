"""The Lake Shore 372 and 336 temperature controllers, on a cryostat that settles quickly."""

import math
from typing import ClassVar

from instruments.virtual.bench import Ramp, Wiring
from instruments.virtual.emulator import Emulator, command
from instruments.virtual.scpi import Argument, Choice, Integer, Numeric, ScpiError, text_of

_BASE_TEMPERATURE = 0.01
# Seconds of real time in which the chip follows a step of the setpoint.
_SETTLING_TIME = 0.05
# Ramps of the setpoint run this many times faster than asked.
_SPEED_UP = 6000.0
# A reading of zero would mean "no curve".
_LOWEST_READING = 1e-4


class LakeShore(Emulator):
    """One sensor is on the chip, and one heater holds it. Errors show only in ``*ESR?``."""

    terminator = b"\r\n"
    inputs: ClassVar[tuple[str, ...]]
    on_chip: ClassVar[tuple[str, ...]]
    """The inputs that have a sensor and a curve."""
    outputs: ClassVar[range]
    """The first one heats the chip."""
    highest_range: ClassVar[int]
    closed_loop: ClassVar[str]
    """The reply to ``OUTMODE?`` for a closed loop on input A."""
    no_sensor_status: ClassVar[int]

    def __init__(self, bench: Wiring) -> None:
        self._bench = bench
        start = bench.temperature.now()
        self._base = min(start, _BASE_TEMPERATURE)
        self._heater = self.outputs[0]
        self._setpoints = dict.fromkeys(self.outputs, Ramp(0.0)) | {self._heater: Ramp(start)}
        super().__init__()
        self._ranges[self._heater] = self.highest_range - 1

    def reset(self) -> None:
        """Return to the power-up settings, which switches the heaters off."""
        self._ranges = dict.fromkeys(self.outputs, 0)
        self._ramps = dict.fromkeys(self.outputs, (0, 1.0))
        self._modes = dict.fromkeys(self.outputs, self.closed_loop)
        self._gains = dict.fromkeys(self.outputs, "+50.0,+20.0,+0.0")

    def changed(self, cause: str) -> None:
        """Steer the chip to the setpoint if the loop is closed and the heater on, else to base."""
        setpoint, cryostat = self._setpoints[self._heater], self._bench.temperature
        heating = self._ranges[self._heater] and self._modes[self._heater][0] == self.closed_loop[0]
        target = max(setpoint.target, self._base) if heating else self._base
        if target != cryostat.target:
            rate = abs(target - cryostat.now()) / _SETTLING_TIME or math.inf
            self._bench.temperature = cryostat.towards(target, min(rate, setpoint.rate))

    def next_error(self) -> str:
        """Refuse: these controllers have no error queue."""
        raise ScpiError(-113)

    def _read_status(self) -> str:
        return super()._read_status().zfill(3)

    @command("KRDG?")
    def read_kelvin(self, channel: Argument = "A") -> str:
        """Return an input's temperature, or zero if it has no curve."""
        kelvin = max(self._bench.temperature.now(), _LOWEST_READING)
        return self.number(kelvin if self._input(channel) in self.on_chip else 0.0)

    @command("RDGST?")
    def _reading_status(self, channel: Argument) -> str:
        return f"{0 if self._input(channel) in self.on_chip else self.no_sensor_status:03d}"

    @command("SETP")
    def _set_setpoint(self, output: Argument, value: Argument) -> None:
        number, kelvin = self._output(output), Numeric(0, 1500)(value)
        ramping, per_minute = self._ramps[number]
        rate = per_minute / 60 * _SPEED_UP if ramping and per_minute else math.inf
        self._setpoints[number] = self._setpoints[number].towards(kelvin, rate)

    @command("SETP?")
    def _get_setpoint(self, output: Argument) -> float:
        return self._setpoints[self._output(output)].now()

    @command("RANGE")
    def _set_range(self, output: Argument, value: Argument) -> None:
        self._ranges[self._output(output)] = int(Integer(0, self.highest_range)(value))

    @command("RANGE?")
    def _get_range(self, output: Argument) -> int:
        return self._ranges[self._output(output)]

    @command("RAMP")
    def _set_ramp(self, output: Argument, state: Argument, rate: Argument = "0") -> None:
        self._ramps[self._output(output)] = (int(Integer(0, 1)(state)), Numeric(0, 100)(rate))

    @command("RAMP?")
    def _get_ramp(self, output: Argument) -> str:
        return "{},{:+.3f}".format(*self._ramps[self._output(output)])

    @command("RAMPST?")
    def _ramp_status(self, output: Argument) -> bool:
        setpoint = self._setpoints[self._output(output)]
        return setpoint.now() != setpoint.target

    @command("HTR?")
    def _heater_output(self, output: Argument | None = None) -> str:
        number = self._heater if output is None else self._output(output)
        return "+025.000" if self._ranges[number] else "+000.000"

    @command("OUTMODE")
    def _set_mode(self, output: Argument, mode: Argument, *others: Argument) -> None:
        fields = [str(Integer(0, 6)(mode)), *map(text_of, others)]
        self._modes[self._output(output)] = ",".join(fields)

    @command("OUTMODE?")
    def _get_mode(self, output: Argument) -> str:
        return self._modes[self._output(output)]

    @command("PID")
    def _set_gains(self, output: Argument, p: Argument, i: Argument, d: Argument) -> None:
        gains = [f"{Numeric(0, 10000)(gain):+.1f}" for gain in (p, i, d)]
        self._gains[self._output(output)] = ",".join(gains)

    @command("PID?")
    def _get_gains(self, output: Argument) -> str:
        return self._gains[self._output(output)]

    def _input(self, argument: Argument) -> str:
        return Choice("|".join(self.inputs))(text_of(argument).lstrip("0"))

    def _output(self, argument: Argument) -> int:
        return int(Integer(self.outputs[0], self.outputs[-1])(argument))


class LakeShore372(LakeShore):
    """The chip's sensor is on the control input A and on the scanner's channels 1 and 6."""

    identity = "LSCI,MODEL372,LSA2245,1.3"
    inputs = ("A", *map(str, range(1, 17)))
    on_chip = ("A", "1", "6")
    outputs = range(3)
    highest_range = 8
    closed_loop = "5,A,0,0,0,001"
    no_sensor_status = 0

    def reset(self) -> None:
        """Return to the power-up settings."""
        super().reset()
        self._scan = "01,0"
        self._input_types = dict.fromkeys(self.inputs, "1,04,1,14,0,1")

    def number(self, value: float) -> str:
        """Return six digits with an exponent that is a multiple of three."""
        power = 3 * math.floor(math.log10(value) / 3) if value else 0
        return f"{value / 10.0**power:+#.6g}E{power:+03d}"

    @command("RDGK?")
    def _read(self, channel: Argument) -> str:
        return self.read_kelvin(channel)

    @command("SCAN")
    def _set_scan(self, channel: Argument, automatic: Argument) -> None:
        self._scan = f"{Integer(1, 16)(channel):02d},{Integer(0, 1)(automatic)}"

    @command("SCAN?")
    def _get_scan(self) -> str:
        return self._scan

    @command("INTYPE")
    def _set_input_type(self, channel: Argument, *fields: Argument) -> None:
        if len(fields) != 6:
            raise ScpiError(-109)
        self._input_types[self._input(channel)] = ",".join(str(Integer()(item)) for item in fields)

    @command("INTYPE?")
    def _get_input_type(self, channel: Argument) -> str:
        return self._input_types[self._input(channel)]

    def _set_setpoint(self, output: Argument, value: Argument) -> None:
        # With ohms as its preferred unit, the loop chases a resistance that no sensor has.
        in_ohms = self._input_types["A"].endswith(",2")
        super()._set_setpoint(output, "0" if in_ohms else value)


class LakeShore336(LakeShore):
    """The chip's sensor is on input A."""

    identity = "LSCI,MODEL336,LSA1R3K/#######,2.9"
    inputs = ("A", "B", "C", "D")
    on_chip = ("A",)
    outputs = range(1, 5)
    highest_range = 3
    closed_loop = "1,1,0"
    no_sensor_status = 1

    def number(self, value: float) -> str:
        """Return a plain decimal number."""
        return f"{value:+.4f}"

    @command("INTYPE?")
    def _get_input_type(self, channel: Argument) -> str:
        return "3,1,0,1,1" if self._input(channel) in self.on_chip else "0,0,0,0,1"
