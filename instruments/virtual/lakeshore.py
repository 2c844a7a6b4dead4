"""The Lake Shore 372 and 336 temperature controllers, on a cryostat that settles quickly."""

import math
from typing import ClassVar

from instruments.virtual.bench import Ramp, Wiring
from instruments.virtual.emulator import Emulator, Option, Table, command
from instruments.virtual.scpi import (
    Argument,
    Choice,
    Integer,
    Numeric,
    Parameter,
    ScpiError,
    text_of,
)

_BASE_TEMPERATURE = 0.01
# Seconds of real time in which the chip follows a step of the setpoint.
_SETTLING_TIME = 0.05
# Ramps of the setpoint run this many times faster than asked.
_SPEED_UP = 6000.0
# A reading of zero would mean "no curve".
_LOWEST_READING = 1e-4
# Where a loop that reads 0 K takes the chip.
_RUNAWAY_TEMPERATURE = 400.0


def _input_key(names: tuple[str, ...]) -> Parameter:
    choice = Choice("|".join(names))
    return lambda argument: choice(text_of(argument).lstrip("0"))


def _shared_tables(inputs: tuple[str, ...], outputs: range) -> dict[str, Table]:
    sensor, heater = _input_key(inputs), Integer(outputs[0], outputs[-1])
    return {
        "INNAME": Table(sensor, "Sensor"),
        "INCRV": Table(sensor, "21"),
        "TLIMIT": Table(sensor, "+0.0000"),
        "FILTER": Table(sensor, "0,018,10"),
        "ALARM": Table(sensor, "0,+1000.0,+0.0,+1.0,0,1,1,1"),
        "CRVHDR": Table(Integer(1, 59), "RUOX,VIRTUAL,4,+400.000,1"),
        "MOUT": Table(heater, "+0.000"),
        "PID": Table(heater, "+50.0,+20.0,+0.0"),
    }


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
    zone_mode: ClassVar[str]
    no_sensor_status: ClassVar[int]
    options: ClassVar = {
        "interface_mode": Option("MODE", Integer(0, 2), 1),
        "interface": Option("INTSEL", Integer(0, 2), 1),
        "address": Option("IEEE", Integer(1, 30), 12),
    }
    replies: ClassVar = {"HTRST?": "0", "ALARMST?": "0,0", "RELAYST?": "0", "LOCK?": "0,123"}
    ignored = ("ALMRST", "MNMXRST")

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
        super().reset()
        self._ranges = dict.fromkeys(self.outputs, 0)
        self._ramps = dict.fromkeys(self.outputs, (0, 1.0))
        self._modes = dict.fromkeys(self.outputs, self.closed_loop)

    def changed(self, cause: str) -> None:
        """Steer the chip to the setpoint if the loop is closed and the heater on, else to base."""
        setpoint, cryostat = self._setpoints[self._heater], self._bench.temperature
        mode = self._modes[self._heater][0]
        heating = self._ranges[self._heater] and mode in (self.closed_loop[0], self.zone_mode)
        target = max(setpoint.target, self._base) if heating else self._base
        if heating and self.control_input() not in self.on_chip:
            # An input flagged as invalid stops the heater; one that only reads zero does not.
            target = self._base if self.no_sensor_status else _RUNAWAY_TEMPERATURE
        if target != cryostat.target:
            rate = abs(target - cryostat.now()) / _SETTLING_TIME or math.inf
            self._bench.temperature = cryostat.towards(target, min(rate, setpoint.rate))

    def control_input(self) -> str:
        """Return the field of ``OUTMODE`` that names the input of the chip's heater."""
        return self._modes[self._heater].split(",")[1].lstrip("0")

    def next_error(self) -> str:
        """Refuse: these controllers have no error queue."""
        raise ScpiError(-113)

    def _read_status(self) -> str:
        return super()._read_status().zfill(3)

    @command("KRDG?")
    def read_kelvin(self, channel: Argument = "A") -> str:
        """Return the temperature of an input, or of all for 0; zero where there is no curve."""
        return ",".join(map(self.number, self._readings(channel)))

    @command("SRDG?")
    def read_ohms(self, channel: Argument) -> str:
        """Return the resistance of a typical ruthenium oxide sensor."""
        ohms = (kelvin and 1e3 * math.exp(kelvin**-0.25) for kelvin in self._readings(channel))
        return ",".join(map(self.number, ohms))

    @command("RDGST?")
    def _reading_status(self, channel: Argument) -> str:
        return f"{0 if self._input(channel) in self.on_chip else self.no_sensor_status:03d}"

    @command("SETP")
    def _set_setpoint(self, output: Argument, value: Argument) -> None:
        number, kelvin = self._output(output), Numeric(0, 1500)(value)
        ramping, per_minute = self._ramps[number]
        rate = per_minute / 60 * _SPEED_UP if ramping and per_minute else math.inf
        self._setpoints[number] = self._setpoints[number].towards(kelvin, rate)
        if self._modes[number][0] == self.zone_mode:
            self._ranges[number] = self.highest_range - 1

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

    @command("HTR?", "AOUT?")
    def _heater_output(self, output: Argument | None = None) -> str:
        number = self._heater if output is None else self._output(output)
        return "+025.000" if self._ranges[number] else "+000.000"

    @command("OUTMODE")
    def _set_mode(self, output: Argument, mode: Argument, *others: Argument) -> None:
        kept = self._modes[self._output(output)].split(",")
        fields = [str(Integer(0, 6)(mode)), *(text_of(field)[:3] for field in others)]
        self._modes[self._output(output)] = ",".join(fields[: len(kept)] + kept[len(fields) :])

    @command("OUTMODE?")
    def _get_mode(self, output: Argument) -> str:
        return self._modes[self._output(output)]

    def _readings(self, channel: Argument) -> list[float]:
        kelvin = max(self._bench.temperature.now(), _LOWEST_READING)
        names = self.inputs if channel == "0" else [self._input(channel)]
        return [kelvin if name in self.on_chip else 0.0 for name in names]

    def _input(self, argument: Argument) -> str:
        return str(self.tables["INNAME"].key(argument))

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
    zone_mode = "3"
    no_sensor_status = 0
    options: ClassVar = LakeShore.options | {
        "emulating": Option("EMUL", Integer(0, 1), 0),
        "common_mode_reduction": Option("CMR", Integer(0, 1), 1),
        "beeper": Option("BEEP", Integer(0, 1), 1),
        "still": Option("STILL", Numeric(0, 100), 0.0),
    }
    tables: ClassVar = _shared_tables(inputs, outputs) | {
        "INTYPE": Table(_input_key(inputs), "1,04,1,14,0,1"),
        "INSET": Table(_input_key(inputs), "1,010,003,21,1"),
        "FREQ": Table(_input_key(inputs), "2"),
        "HTRSET": Table(Integer(0, 2), "+120.000,0,+0.000,1"),
    }
    replies: ClassVar = LakeShore.replies | {"QRDG?": "+0.00000E+00", "RDGPWR?": "+1.00000E-15"}

    def reset(self) -> None:
        """Return to the power-up settings."""
        super().reset()
        self._scan = "01,0"

    def number(self, value: float) -> str:
        """Return six digits with an exponent that is a multiple of three."""
        power = 3 * math.floor(math.log10(value) / 3) if value else 0
        return f"{value / 10.0**power:+#.6g}E{power:+03d}"

    def _identify(self) -> str:
        identity = super()._identify()
        return identity.replace("372", "370", 1) if self.get("emulating") else identity

    @command("RDGR?")
    def _read_resistance(self, channel: Argument) -> str:
        return self.read_ohms(channel)

    @command("RDGK?")
    def _read(self, channel: Argument) -> str:
        return self.read_kelvin(channel)

    @command("SCAN")
    def _set_scan(self, channel: Argument, automatic: Argument) -> None:
        self._scan = f"{Integer(1, 16)(channel):02d},{Integer(0, 1)(automatic)}"

    @command("SCAN?")
    def _get_scan(self) -> str:
        return self._scan

    def _set_setpoint(self, output: Argument, value: Argument) -> None:
        # With ohms as its preferred unit, the loop chases a resistance that no sensor has.
        in_ohms = self.row("INTYPE", "A")[-1] == "2"
        super()._set_setpoint(output, "0" if in_ohms else value)


class LakeShore336(LakeShore):
    """The chip's sensor is on input A."""

    identity = "LSCI,MODEL336,LSA1R3K/#######,2.9"
    inputs = ("A", "B", "C", "D")
    on_chip = ("A",)
    outputs = range(1, 5)
    highest_range = 3
    closed_loop = "1,1,0"
    zone_mode = "2"
    no_sensor_status = 1
    tables: ClassVar = _shared_tables(inputs, outputs) | {
        "INTYPE": Table(_input_key(inputs), "0,0,0,0,1"),
        "HTRSET": Table(Integer(1, 4), "1,0,+1.000,1"),
    }
    replies: ClassVar = LakeShore.replies | {"TEMP?": "+295.00", "TUNEST?": "0,1,0,00"}

    def reset(self) -> None:
        """Return to the power-up settings, with a sensor on input A."""
        super().reset()
        self.row("INTYPE", "A")[:] = ["3", "1", "0", "1", "1"]

    def control_input(self) -> str:
        """Return the input of the chip's heater, which ``OUTMODE`` gives as a number."""
        return dict(zip("1234", self.inputs, strict=True)).get(super().control_input(), "")

    def number(self, value: float) -> str:
        """Return a plain decimal number."""
        return f"{value:+.4f}"

    @command("CRDG?")
    def _read_celsius(self, channel: Argument) -> str:
        return ",".join(self.number(kelvin - 273.15) for kelvin in self._readings(channel))
