"""The Yokogawa GS200 voltage source."""

import time
from typing import ClassVar

from instruments.virtual.bench import Ramp, Wiring
from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import Argument, Choice, Integer, Numeric, ScpiError, switch

# Each range with the largest level that it reaches and its resolution, in V.
_RANGES = {
    0.01: (0.012, 1e-7),
    0.1: (0.12, 1e-6),
    1.0: (1.2, 1e-5),
    10.0: (12.0, 1e-4),
    30.0: (32.0, 1e-3),
}
_LONGEST_PROGRAM = 10_000
_END_OF_PROGRAM = 128
_LEVEL = Numeric(-32, 32, "V")


class GS200(Emulator):
    """Sets one control electrode. With its output off, the electrode counts as at 0 V."""

    identity = "YOKOGAWA,GS210,91W434594,2.02"
    error_format = '{:d},"{}"'
    options: ClassVar = {
        "output": Option("OUTPut[:STATe]", switch, False),
        "function": Option("SOURce:FUNCtion", Choice("VOLTage|CURRent"), "VOLT"),
        "current_limit": Option("SOURce:PROTection:CURRent", Numeric(1e-3, 0.2, "A"), 0.2),
        "voltage_limit": Option("SOURce:PROTection:VOLTage", Numeric(1, 30, "V"), 30.0),
        "interval": Option("PROGram:INTerval", Numeric(0.1, 3600, "S"), 1.0),
        "slope": Option("PROGram:SLOPe", Numeric(0, 3600, "S"), 0.0),
        "repeat": Option("PROGram:REPeat", switch, True),
        "step": Option("PROGram:COUNt", Integer(1, _LONGEST_PROGRAM), 1),
        "four_wire": Option("SENSe:REMote", switch, False),
        "guard": Option("SENSe:GUARd", switch, False),
        "socket_in": Option("ROUTe:BNCI", Choice("TRIGger|OUTPut"), "TRIG"),
        "socket_out": Option("ROUTe:BNCO", Choice("TRIGger|OUTPut|READy"), "TRIG"),
    }
    replies: ClassVar = {
        "SYSTem:LFRequency?": "50",
        "STATus:CONDition?": "0",
        "PROGram:LOAD?": '""',
    }

    def __init__(self, bench: Wiring, electrode: str) -> None:
        self._bench, self._electrode = bench, electrode
        super().__init__()

    def reset(self) -> None:
        """Return to the defaults, which switches the output off at once."""
        super().reset()
        self._range = 10.0
        self._level = Ramp(0.0)
        self._program: list[float] = []
        self._editing = self._end_unreported = False

    def number(self, value: float) -> str:
        """Return a number with an exponent that is a multiple of three, as in 100E-3."""
        if 0 < abs(value) < 1:
            return f"{value * 1e3:+.9g}E-3" if abs(value) >= 1e-3 else f"{value * 1e6:+.9g}E-6"
        return f"{value + 0.0:+.9g}E+0"

    def changed(self, cause: str) -> None:
        """Put the level on the electrode."""
        level = self._level if self.get("output") else Ramp(0.0)
        if self.get("function") == "CURR" and level.target:
            # The chip takes next to no current, so a current source runs into its limiter.
            level = Ramp(self.get("voltage_limit") * (1 if level.target > 0 else -1))
        self._bench.set_level(self._electrode, level, cause)

    @command("SOURce:FUNCtion")
    def _set_function(self, argument: Argument) -> None:
        function = self.options["function"].read(argument)
        if function != self.get("function"):
            self.values["function", 1], self.values["output", 1] = function, False
            self._level = Ramp(0.0)

    @command("SOURce:RANGe")
    def _set_range(self, argument: Argument) -> None:
        wanted = abs(Numeric(-32, 32, "V", {"MINimum": 0.01})(argument))
        self._switch_range(next((span for span in _RANGES if wanted <= span), 30.0))

    @command("SOURce:RANGe?")
    def _get_range(self) -> str:
        return self.number(self._range).removeprefix("+")

    @command("SOURce:LEVel[:FIX]")
    def _set_level(self, argument: Argument) -> None:
        largest, step = _RANGES[self._range]
        level = round(round(Numeric(-largest, largest, "V")(argument) / step) * step, 9)
        if not self._editing:
            self._level = Ramp(level)
        elif len(self._program) < _LONGEST_PROGRAM:
            self._program.append(level)
        else:
            raise ScpiError(-223)

    @command("SOURce:LEVel:AUTO")
    def _set_level_and_range(self, argument: Argument) -> None:
        level = abs(_LEVEL(argument))
        self._switch_range(next(span for span, (most, _) in _RANGES.items() if level <= most))
        self._set_level(argument)

    @command("SOURce:LEVel[:FIX]?", "SOURce:LEVel:AUTO?")
    def _get_level(self) -> float:
        return self._level.now()

    @command("PROGram:EDIT:STARt")
    def _start_editing(self) -> None:
        self._program, self._editing = [], True

    @command("PROGram:EDIT:END")
    def _end_editing(self) -> None:
        self._editing = False

    @command("PROGram:RUN")
    def _run_program(self) -> None:
        if self._editing or len(self._program) != 1 or not self.get("output"):
            raise ScpiError(-200)
        target, start, slope = self._program[0], self._level.now(), self.get("slope")
        self._end_unreported = True
        if slope and target != start:
            self._level = Ramp(target, start, abs(target - start) / slope, time.perf_counter())
        else:
            self._level = Ramp(target)

    @command("STATus:EVENt?")
    def _read_events(self) -> int:
        ended = self._end_unreported and self._level.now() == self._level.target
        self._end_unreported &= not ended
        return _END_OF_PROGRAM * ended

    @command("PROGram:HOLD", "PROGram:PAUSe")
    def _hold_program(self) -> None:
        self._level = Ramp(self._level.now())

    def _switch_range(self, span: float) -> None:
        if span != self._range:
            self._range = span
            self._bench.set_level(self._electrode, Ramp(0.0), "glitch of a range change")
            largest = _RANGES[span][0]
            self._level = Ramp(min(max(self._level.now(), -largest), largest))
