"""The SRS SR860 lock-in amplifier."""

import math
from typing import ClassVar

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.demodulator import noise_bandwidth
from instruments.virtual.emulator import Option, Table, command
from instruments.virtual.lock_in import LockIn, polar
from instruments.virtual.scpi import Argument, Integer, Numeric, ScpiError

_INPUT_RANGES = (1.0, 0.3, 0.1, 0.03, 0.01)
# An input overloads at this multiple of its range, which is stated as an rms value.
_CREST = math.sqrt(2)
_OVERRANGE = 1.1
_FASTEST_SYNCHRONOUS = 4.8e3
# For X, Y and R: the bits of the output socket and of the data channel that show it.
_SCALE_BITS = (1 | 256, 2 | 512, 1024)
_FREQUENCY = Numeric(1e-3, 500e3, "HZ")
_FOUR = Integer(0, 3)


def _named(*names: str) -> Integer:
    """Return a setting that takes a number from 0, or that number's name."""
    return Integer(0, len(names) - 1, names={name: number for number, name in enumerate(names)})


_SWITCH = _named("OFF", "ON")
_PARAMETER = _named(
    *("X", "Y", "R", "THeta", "IN1", "IN2", "IN3", "IN4", "XNOise", "YNOise", "OUT1", "OUT2"),
    *("PHAse", "SAMp", "LEVel", "FInt", "FExt"),
)
_SETTINGS = {
    "RSRC": (_named("INT", "EXT", "DUAL", "CHOP"), 0),
    "RTRG": (_named("SIN", "POSttl", "NEGttl"), 0),
    "REFZ": (_named("50ohms", "1Meg"), 0),
    "REFM": (_named("COMmon", "DIFference"), 0),
    "HARM": (Integer(1, 99), 1),
    "HARMDUAL": (Integer(1, 99), 1),
    "IVMD": (_named("VOLTage", "CURRent"), 0),
    "ISRC": (_named("A", "A-B"), 0),
    "ICPL": (_named("AC", "DC"), 0),
    "IGND": (_named("FLOat", "GROund"), 0),
    "IRNG": (_named("1Volt", "300Mvolt", "100Mvolt", "30Mvolt", "10Mvolt"), 0),
    "ICUR": (_named("1MEG", "100MEG"), 0),
    "SCAL": (Integer(0, 27), 0),
    "OFLT": (Integer(0, 21), 10),
    "OFSL": (_FOUR, 0),
    "SYNC": (_SWITCH, 0),
    "ADVFILT": (_SWITCH, 1),
    "OVRM": (_SWITCH, 1),
    "LOCL": (Integer(0, 2), 0),
    "TBMODE": (_named("AUTO", "INternal"), 0),
    "DBLK": (_SWITCH, 0),
    "DLAY": (Integer(0, 5), 0),
    "GSPD": (Integer(0, 16), 0),
    "CAPTURELEN": (Integer(1, 4096), 256),
    "CAPTURECFG": (_named("X", "XY", "RT", "XYRT"), 0),
}


class SR860(LockIn):
    """One side of its sine output drives the chip, and gives the stated voltage."""

    identity = "Stanford_Research_Systems,SR860,003456,V1.47"
    top_frequency = _FREQUENCY.high
    shortest_time_constant = 1e-6
    input_overload = 16
    current_inputs = (
        AmplifierState(1e6, 400e3, 130e-15, limit=10.0),
        AmplifierState(1e8, 2e3, 13e-15, limit=10.0),
    )
    options: ClassVar = {
        **{name: Option(name, read, default) for name, (read, default) in _SETTINGS.items()},
        "FREQ": Option("FREQINT", _FREQUENCY, 1e5),
        "PHAS": Option("PHAS", Numeric(-360000, 360000, "DEG"), 0.0),
        "SLVL": Option("SLVL", Numeric(0, 2, "V"), 0.0),
        "SOFF": Option("SOFF", Numeric(-5, 5, "V"), 0.0),
    }
    tables: ClassVar = {
        **{name: Table(_FOUR, "0") for name in ("AUXV", "PSTF", "PSTA", "PSTL", "CGRF")},
        **{name: Table(_named("X", "Y", "R"), "0") for name in ("COFP", "COFA", "CEXP")},
        "CDSP": Table(_named("DAT1", "DAT2", "DAT3", "DAT4"), "0"),
    }
    replies: ClassVar = {
        **dict.fromkeys(("OAUX?", "ERRS?", "LIAE?"), "0"),
        **dict.fromkeys(("CAPTURESTAT?", "CAPTUREBYTES?", "CAPTUREPROG?"), "0"),
        **dict.fromkeys(("CAPTURERATE?", "CAPTURERATEMAX?"), "1220.703125"),
        "TBSTAT?": "1",
    }
    ignored = ("LIAE", "ERRE", "CAPTURESTOP")

    def reset(self) -> None:
        """Return to the defaults: no sine, and X, Y, R and the phase on the four data channels."""
        super().reset()
        for channel in "0123":
            self.row("CDSP", channel)[0] = channel

    def full_scale(self) -> float:
        """Return the sensitivity, from 1 V down to 1 nV, or from 1 uA down to 1 fA."""
        index = 27 - self.get("SCAL")
        return (1, 2, 5)[index % 3] * 10.0 ** (index // 3 - (15 if self.current_input() else 9))

    def current_input(self) -> AmplifierState | None:
        """Return the current amplifier that ``IVMD`` and ``ICUR`` select."""
        return self.current_inputs[self.get("ICUR")] if self.get("IVMD") else None

    def largest_input(self) -> float:
        """Return what the input range allows, in V peak."""
        return _CREST * _INPUT_RANGES[0 if self.current_input() else self.get("IRNG")]

    def is_internal(self) -> bool:
        """Tell whether ``RSRC`` is 0."""
        return self.get("RSRC") == 0

    def dc_level(self) -> float:
        """Return ``SOFF``."""
        return self.get("SOFF")

    def is_synchronous(self) -> bool:
        """Tell whether that filter is on, at a frequency where it works."""
        return bool(self.get("SYNC")) and self.frequency < _FASTEST_SYNCHRONOUS

    def output_overloads(self, output: complex) -> int:
        """Return the bits for X, Y or R beyond the sensitivity, which does not clip a reading."""
        sizes = zip(polar(output), _SCALE_BITS, strict=False)
        return sum(bits for size, bits in sizes if abs(size) > _OVERRANGE * self.full_scale())

    def changed(self, cause: str) -> None:
        """Round the settings: the sine and its level have three digits."""
        self.values["SLVL", 1] = round(float(f"{self.get('SLVL'):.3g}"), 9)
        self.values["SOFF", 1] = round(float(f"{self.get('SOFF'):.3g}"), 4)
        self.values["FREQ", 1] = round(float(f"{self.get('FREQ'):.6g}"), 4)
        self.values["PHAS", 1] = math.remainder(self.get("PHAS"), 360)
        self.lower_harmonic()
        super().changed(cause)

    @command("FREQ")
    def _set_frequency(self, argument: Argument) -> None:
        self.values["FREQ", 1] = _FREQUENCY(argument)

    @command("FREQ?")
    def _get_frequency(self) -> float:
        return self.frequency

    @command("FREQEXT?")
    def _get_external(self) -> float:
        return self.external()

    @command("FREQDET?")
    def _get_detected(self) -> float:
        return self.frequency * self.get("HARM")

    @command("ENBW?")
    def _noise_bandwidth(self) -> float:
        return noise_bandwidth(self.time_constant, self.poles)

    @command("CUROVLDSTAT?")
    def _read_condition(self) -> int:
        return self.condition(self.measure(fresh=False))

    @command("ILVL?")
    def _read_input_level(self) -> int:
        self.measure(fresh=False)
        return min(math.floor(4 * self.input_level), 4)

    @command("ARNG")
    def _fit_input_range(self) -> None:
        self.values["IRNG", 1] = 0
        self.measure()
        level = self.input_level
        self.values["IRNG", 1] = max(sum(level <= size for size in _INPUT_RANGES) - 1, 0)

    @command("ASCL")
    def _fit_sensitivity(self) -> None:
        size = abs(self.measure())
        for index in reversed(range(28)):
            self.values["SCAL", 1] = index
            if size <= self.full_scale():
                break

    @command("OUTP?")
    def _read_one(self, parameter: Argument) -> str:
        return self._listed([parameter])

    @command("OUTR?")
    def _read_channel(self, channel: Argument) -> str:
        return self._listed([self.row("CDSP", channel)[0]])

    @command("SNAP?")
    def _read_together(self, first: Argument, second: Argument, *others: Argument) -> str:
        if len(others) > 1:
            raise ScpiError(-108)
        return self._listed([first, second, *others])

    @command("SNAPD?")
    def _read_channels(self) -> str:
        return self._listed([self.row("CDSP", channel)[0] for channel in "0123"])

    def _listed(self, parameters: list[Argument]) -> str:
        numbers = [int(_PARAMETER(parameter)) for parameter in parameters]
        # Four unused inputs, the two noise figures and two unused outputs read zero.
        settings = [self.get(name) for name in ("PHAS", "SLVL", "SOFF", "FREQ")]
        values = [*polar(self.measure()), *[0.0] * 8, *settings, self.external()]
        return ",".join(self.number(values[number]) for number in numbers)
