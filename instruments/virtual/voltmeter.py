"""The Keysight 34465A multimeter, on the amplifier's output or on a floating electrode."""

from typing import ClassVar

import numpy as np

from instruments.virtual.bench import Wiring
from instruments.virtual.chip import Chip, amplified
from instruments.virtual.course import Sampling
from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import (
    INFINITY,
    Argument,
    Choice,
    Integer,
    Numeric,
    ScpiError,
    label,
    switch,
    switch_or_once,
    text_of,
)

_RANGES = (0.1, 1.0, 10.0, 100.0, 1000.0)
# Each integration time in mains periods, with its resolution as a share of the range.
_LINE_CYCLES = {0.02: 3e-6, 0.06: 1.5e-6, 0.2: 7e-7, 1.0: 3e-7, 10.0: 1e-7, 100.0: 3e-8}
_MAINS_PERIOD = 0.02
_OVERRANGE = 1.2
_MEMORY = 50_000
# The noise of a reading over one mains period, as a share of the range.
_NOISE = 2e-7
_DC = "[SENSe:]VOLTage[:DC]:"


class Voltmeter(Emulator):
    """Measures DC volts only."""

    identity = "Keysight Technologies,34465A,MY54505281,A.03.00-02.40-03.00-00.52-02-01"
    measures, sources = True, False
    options: ClassVar = {
        "range": Option(_DC + "RANGe", Numeric(0, 1000, "V", {"DEFault": 1000}), 1000.0),
        "autorange": Option(_DC + "RANGe:AUTO", switch_or_once, True),
        "line_cycles": Option(_DC + "NPLCycles", Numeric(0.02, 100, names={"DEFault": 10}), 10.0),
        "autozero": Option(_DC + "ZERO:AUTO", switch_or_once, True),
        "high_impedance": Option(_DC + "IMPedance:AUTO", switch, False),
        "samples": Option("SAMPle:COUNt", Integer(1, 1e9), 1),
        "triggers": Option("TRIGger:COUNt", Integer(1, 1e9), 1),
        "trigger": Option("TRIGger:SOURce", Choice("IMMediate|BUS|EXTernal"), "IMM"),
        "delay": Option("TRIGger:DELay", Numeric(0, 3600, "S"), 0.0),
        "automatic_delay": Option("TRIGger:DELay:AUTO", switch, True),
        "display": Option("DISPlay[:STATe]", switch, True),
        "text": Option("DISPlay:TEXT[:DATA]", label, '""'),
        "by_aperture": Option(_DC + "APERture:ENABled", switch, False),
        "aperture": Option(_DC + "APERture", Numeric(2e-5, 2, "S", {"DEFault": 0.1}), 0.1),
        "trigger_slope": Option("TRIGger:SLOPe", Choice("POSitive|NEGative"), "NEG"),
        "trigger_level": Option("TRIGger:LEVel", Numeric(-1000, 1000, "V"), 0.0),
        "pretrigger": Option("SAMPle:COUNt:PRETrigger", Integer(0, _MEMORY - 1), 0),
        "sample_source": Option("SAMPle:SOURce", Choice("IMMediate|TIMer"), "IMM"),
        "sample_timer": Option("SAMPle:TIMer", Numeric(0, 3600, "S"), 1.0),
    }
    replies: ClassVar = {"SYSTem:LICense:CATalog?": '""', "SYSTem:LFRequency?": "+50"}

    def __init__(self, bench: Wiring, chip: Chip) -> None:
        self._bench, self._chip = bench, chip
        super().__init__()

    def reset(self) -> None:
        """Return to the defaults: autorange, 10 mains periods, one reading."""
        super().reset()
        self._readings: list[float] = []
        self._awaited = 0

    def number(self, value: float) -> str:
        """Return a number with nine digits."""
        return f"{value:+.8E}"

    @command(_DC + "RANGe")
    def _set_range(self, argument: Argument) -> None:
        wanted = float(self.options["range"].read(argument))
        self.values["range", 1] = next(span for span in _RANGES if wanted <= span)
        self.values["autorange", 1] = False

    @command(_DC + "NPLCycles")
    def _set_line_cycles(self, argument: Argument) -> None:
        wanted = float(self.options["line_cycles"].read(argument))
        self.values["line_cycles", 1] = next(count for count in _LINE_CYCLES if wanted <= count)
        self.values["by_aperture", 1] = False

    @command(_DC + "APERture")
    def _set_aperture(self, argument: Argument) -> None:
        self.values["aperture", 1] = self.options["aperture"].read(argument)
        self.values["by_aperture", 1] = True

    @command(_DC + "RESolution")
    def _set_resolution(self, argument: Argument) -> None:
        share = Numeric(0, 1000, "V")(argument) / self.get("range")
        enough = (count for count, step in _LINE_CYCLES.items() if step <= 1.001 * share)
        self._set_line_cycles(str(next(enough, 100)))

    @command(_DC + "RESolution?")
    def _get_resolution(self) -> float:
        return self.get("range") * _LINE_CYCLES[self.get("line_cycles")]

    @command("SAMPle:TIMer?")
    def _get_sample_timer(self, bound: Argument | None = None) -> float:
        return self.get("sample_timer") if bound is None else self._aperture()

    @command("DISPlay:TEXT:CLEar")
    def _clear_text(self) -> None:
        self.values["text", 1] = '""'

    @command("[SENSe:]FUNCtion[:ON]")
    def _set_function(self, name: Argument) -> None:
        Choice("VOLTage|VOLTage:DC")(name)

    @command("[SENSe:]FUNCtion[:ON]?")
    def _get_function(self) -> str:
        return '"VOLT"'

    @command("CONFigure[:VOLTage][:DC]")
    def _configure(self, span: Argument = "AUTO", resolution: Argument = "DEF") -> None:
        impedance = self.get("high_impedance")
        self.reset()
        self.values["high_impedance", 1] = impedance
        if text_of(span).upper() not in ("AUTO", "DEF", "DEFAULT"):
            self._set_range(span)

    @command("MEASure[:VOLTage][:DC]?")
    def _measure(self, span: Argument = "AUTO", resolution: Argument = "DEF") -> str:
        self._configure(span, resolution)
        return self._read()

    @command("READ?")
    def _read(self) -> str:
        if self.get("trigger") != "IMM":
            raise ScpiError(-221)
        self._initiate()
        return self._fetch()

    @command("INITiate[:IMMediate]")
    def _initiate(self) -> None:
        if self.get("samples") * self.get("triggers") > _MEMORY:
            raise ScpiError(-223)
        self._readings, self._awaited = [], self.get("triggers")
        if self.get("trigger") == "IMM":
            self._awaited = 0
            self._take(self.get("samples") * self.get("triggers"))

    @command("*TRG")
    def _trigger(self) -> None:
        if not self._awaited or self.get("trigger") != "BUS":
            raise ScpiError(-211)
        self._awaited -= 1
        self._take(self.get("samples"))

    @command("ABORt")
    def _abort(self) -> None:
        self._awaited = 0

    @command("FETCh?")
    def _fetch(self) -> str:
        if not self._readings:
            raise ScpiError(-230)
        return ",".join(map(self.number, self._readings))

    @command("DATA:POINts?")
    def _count_readings(self) -> int:
        return len(self._readings)

    def _aperture(self) -> float:
        by_cycles = self.get("line_cycles") * _MAINS_PERIOD
        return self.get("aperture") if self.get("by_aperture") else by_cycles

    def _take(self, count: int) -> None:
        setup = self._bench.setup().untriggered()
        aperture = self._aperture()
        course = self._chip.respond(setup, 0.0, count * aperture, count)
        generator = np.random.default_rng(self._chip.noise_seed())
        sampling = Sampling(aperture / 2, aperture, count, aperture)
        volts = amplified([course], setup.amplifier, sampling, generator)
        if self.get("autorange"):
            peak = np.abs(volts).max()
            self.values["range", 1] = next(span for span in _RANGES if peak <= _OVERRANGE * span)
        span = self.get("range")
        volts += generator.normal(0, _NOISE * span * (_MAINS_PERIOD / aperture) ** 0.5, count)
        overloaded = np.abs(volts) > _OVERRANGE * span
        self._readings += np.where(overloaded, np.sign(volts) * INFINITY, volts).tolist()
