"""The Keithley 2400 source meter."""

import math
from typing import ClassVar

import numpy as np

from instruments.virtual.emulator import Option, command
from instruments.virtual.scpi import (
    Argument,
    Choice,
    Integer,
    Numeric,
    ScpiError,
    switch,
    switch_or_once,
)
from instruments.virtual.source_meter import (
    FUNCTION,
    FUNCTIONS,
    OFF_STATE,
    OVERRANGE,
    Ranges,
    Reading,
    SourceMeter,
    filter_options,
    shared_options,
)

_NOT_MEASURED = 9.91e37
_MOST_READINGS = 2500
_ELEMENT = Choice("VOLTage|CURRent|RESistance|TIME|STATus")
_ELEMENTS = ("VOLT", "CURR", "RES", "TIME", "STAT")
_STATUS_BITS = {"filter": 2, "FRON": 4, "compliance": 8, "range": 65536}
_MEASURED_BITS = {"VOLT": 2048, "CURR": 4096, "RES": 8192}
_SOURCE_BITS = {"VOLT": 16384, "CURR": 32768}
_BUFFER_FULL = 65
_STATISTICS = {"MEAN": "mean", "MAX": "max", "MIN": "min", "SDEV": "std"}
_DELAY = Numeric(0, 999.9999)


class Keithley2400(SourceMeter):
    """States every range 5 % above its nominal size, and gives five numbers for each reading."""

    identity = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,1248014,C30   Mar 17 2006 09:29:29/A02  /K/J"
    resolution = 1e-5
    ranges: ClassVar = {
        "VOLT": Ranges((0.2, 2.0, 20.0, 200.0), OVERRANGE),
        "CURR": Ranges(tuple(10.0**power for power in range(-6, 1)), OVERRANGE),
        "RES": Ranges(tuple(2 * 10.0**power for power in range(1, 9)), OVERRANGE),
    }
    options: ClassVar = {
        **shared_options(ranges),
        **filter_options("SENSe[1]", ""),
        "CURR limit": Option(
            "[SENSe[1]:]CURRent[:DC]:PROTection[:LEVel]", Numeric(-1.05, 1.05), 1.05e-4
        ),
        "VOLT limit": Option(
            "[SENSe[1]:]VOLTage[:DC]:PROTection[:LEVel]", Numeric(-210, 210), 21.0
        ),
        "concurrent": Option("[SENSe[1]:]FUNCtion:CONCurrent", switch, True),
        "ohms mode": Option("[SENSe[1]:]RESistance:MODE", Choice("MANual|AUTO"), "MAN"),
        "off state": Option("OUTPut[1]:SMODe", OFF_STATE, "NORM"),
        "auto off": Option("SOURce[1]:CLEar:AUTO", switch, False),
        "VOLT mode": Option("SOURce[1]:VOLTage:MODE", Choice("FIXed|LIST|SWEep"), "FIX"),
        "CURR mode": Option("SOURce[1]:CURRent:MODE", Choice("FIXed|LIST|SWEep"), "FIX"),
        "protection": Option(
            "SOURce[1]:VOLTage:PROTection[:LEVel]", Numeric(0, 210, names={"NONE": 210.0}), 210.0
        ),
        "delay": Option("SOURce[1]:DELay", _DELAY, 1e-3, "auto delay"),
        "auto delay": Option("SOURce[1]:DELay:AUTO", switch, True),
        "four wires": Option("SYSTem:RSENse", switch, False),
        "autozero": Option("SYSTem:AZERo[:STATe]", switch_or_once, True),
        "mains": Option("SYSTem:LFRequency", Integer(50, 60), 50),
        "auto mains": Option("SYSTem:LFRequency:AUTO", switch, True),
        "beeper": Option("SYSTem:BEEPer:STATe", switch, True),
        "display": Option("DISPlay:ENABle", switch, True),
        "format": Option("FORMat[:DATA]", Choice("ASCii"), "ASC"),
        "triggers": Option("TRIGger[:SEQuence]:COUNt", Integer(1, _MOST_READINGS), 1),
        "trigger delay": Option("TRIGger[:SEQuence]:DELay", _DELAY, 0.0),
        "trigger": Option("TRIGger[:SEQuence]:SOURce", Choice("IMMediate|TLINk"), "IMM"),
        "trigger out": Option("TRIGger:OUTPut", Choice("SOURce|DELay|SENSe|NONE"), "NONE"),
        "arms": Option("ARM[:SEQuence]:COUNt", Integer(1, _MOST_READINGS), 1),
        "arm": Option("ARM[:SEQuence]:SOURce", Choice("IMMediate|TLINk|TIMer|MANual|BUS"), "IMM"),
        "arm timer": Option("ARM[:SEQuence]:TIMer", Numeric(1e-3, 99999.99), 0.1),
        "arm out": Option("ARM:OUTPut", Choice("TENTer|TEXit|NONE"), "NONE"),
        **{
            f"{layer} {line}": Option(f"{layer}:{line}", Integer(1, 4), 1)
            for layer in ("TRIGger", "ARM")
            for line in ("ILINe", "OLINe")
        },
        "buffer size": Option("TRACe:POINts", Integer(1, _MOST_READINGS), 100),
        "feed": Option("TRACe:FEED", Choice("SENSe|SENSe1"), "SENS"),
        "storing": Option("TRACe:FEED:CONTrol", Choice("NEXT|NEVer"), "NEV"),
        "statistic": Option("CALCulate3:FORMat", Choice("MEAN|MAXimum|MINimum|SDEViation"), "MEAN"),
    }
    ignored = (
        "STATus:PRESet",
        "STATus:MEASurement:ENABle",
        "STATus:QUEue:CLEar",
        "SYSTem:BEEPer[:IMMediate]",
        "SYSTem:LOCal",
        "TRIGger:CLEar",
    )

    def reset(self) -> None:
        """Return to the defaults, which switches the output off and allows 105 uA."""
        super().reset()
        self._measured = {"CURR"}
        self._elements = set(_ELEMENTS)
        self._readings: list[dict[str, float]] = []
        self._buffer: list[dict[str, float]] = []
        self._armed = False

    def averaged(self) -> int:
        """Return the filter's count, if it is on."""
        return self.get("filter count") if self.get("filter") else 1

    def current_limit(self) -> tuple[float, str]:
        """Return the compliance, or a fixed range that is below it."""
        compliance = super().current_limit()
        in_range = (self.get("CURR range"), "range")
        return compliance if self.get("CURR auto") else min(compliance, in_range)

    def changed(self, cause: str) -> None:
        """Keep the compliance and the measuring range to each other, too."""
        sizes = self.ranges["CURR"]
        if abs(self.get("CURR limit")) < 1e-3 * sizes.sizes[0] * (1 - 1e-9):
            self.values["CURR limit", 1] = self._accepted["CURR limit", 1]
            self.report(ScpiError(-222))
        if self.get("CURR range") > (highest := sizes.holding(self.get("CURR limit"))):
            if self._differs("CURR range") and not self.get("CURR auto"):
                self.report(ScpiError(824))
            self.values["CURR range", 1] = highest
        super().changed(cause)

    @command("[SENSe[1]:]FUNCtion[:ON]")
    def _enable(self, first: Argument, *others: Argument) -> None:
        named = {FUNCTION(name).removesuffix(":DC") for name in (first, *others)}
        self._measured = self._measured | named if self.get("concurrent") else named

    @command("[SENSe[1]:]FUNCtion:OFF")
    def _disable(self, *names: Argument) -> None:
        self._measured -= {FUNCTION(name).removesuffix(":DC") for name in names}

    @command("[SENSe[1]:]FUNCtion[:ON]:ALL")
    def _enable_all(self) -> None:
        self._measured = set(FUNCTIONS)

    @command("[SENSe[1]:]FUNCtion:OFF:ALL")
    def _disable_all(self) -> None:
        self._measured = set()

    @command("[SENSe[1]:]FUNCtion[:ON]?")
    def _list_functions(self) -> str:
        names = [name for name in FUNCTIONS if name in self._measured]
        return ",".join(f'"{name}"' if name == "RES" else f'"{name}:DC"' for name in names) or '""'

    @command("[SENSe[1]:]CURRent[:DC]:PROTection:TRIPped?")
    def _current_tripped(self) -> bool:
        return self.is_limited("VOLT")

    @command("[SENSe[1]:]VOLTage[:DC]:PROTection:TRIPped?")
    def _voltage_tripped(self) -> bool:
        return self.is_limited("CURR")

    @command("FORMat:ELEMents[:SENSe[1]]")
    def _choose_elements(self, first: Argument, *others: Argument) -> None:
        self._elements = {_ELEMENT(name) for name in (first, *others)}

    @command("FORMat:ELEMents[:SENSe[1]]?")
    def _list_elements(self) -> str:
        return ",".join(name for name in _ELEMENTS if name in self._elements)

    @command("SOURce[1]:CLEar[:IMMediate]")
    def _switch_off(self) -> None:
        self.values["output", 1] = False

    @command("CONFigure:CURRent[:DC]")
    def _configure_current(self) -> None:
        self._configure({"CURR"})

    @command("CONFigure:VOLTage[:DC]")
    def _configure_voltage(self) -> None:
        self._configure({"VOLT"})

    @command("MEASure?")
    def _measure(self) -> str:
        return self._configure_and_read(self._measured)

    @command("MEASure:CURRent[:DC]?")
    def _measure_current(self) -> str:
        return self._configure_and_read({"CURR"})

    @command("MEASure:VOLTage[:DC]?")
    def _measure_voltage(self) -> str:
        return self._configure_and_read({"VOLT"})

    @command("MEASure:RESistance?")
    def _measure_resistance(self) -> str:
        return self._configure_and_read({"RES"})

    @command("READ?")
    def _read(self) -> str:
        if self.get("arm") == "BUS":
            raise ScpiError(-214)
        self._initiate()
        return self._fetch()

    @command("INITiate[:IMMediate]")
    def _initiate(self) -> None:
        if not (self.get("output") or self.get("auto off")):
            raise ScpiError(803)
        if self.get("triggers") * self.get("arms") > _MOST_READINGS:
            raise ScpiError(-221)
        self._readings, self._armed = [], True
        if self.get("arm") in ("IMM", "TIM") and self.get("trigger") == "IMM":
            self._trigger()

    @command("*TRG")
    def _trigger(self) -> None:
        if not self._armed:
            raise ScpiError(-211)
        self._armed = False
        self._switch(True, "a reading")
        readings = self.take(self.get("triggers") * self.get("arms"))
        self._readings = [self._fields(reading) for reading in readings]
        self._switch(not self.get("auto off"), "end of a reading")
        if self.get("storing") == "NEXT":
            self._buffer = (self._buffer + self._readings)[: self.get("buffer size")]

    @command("ABORt")
    def _abort(self) -> None:
        self._armed = False

    @command("FETCh?")
    def _fetch(self) -> str:
        return self._listed(self._readings)

    @command("TRACe:DATA?")
    def _read_buffer(self) -> str:
        return self._listed(self._buffer)

    @command("TRACe:CLEar")
    def _clear_buffer(self) -> None:
        self._buffer = []

    @command("TRACe:POINts:ACTual?")
    def _count_stored(self) -> int:
        return len(self._buffer)

    @command("CALCulate3:DATA?")
    def _statistic(self) -> str:
        if not self._buffer:
            raise ScpiError(-230)
        columns = np.array([[row[name] for name in FUNCTIONS] for row in self._buffer]).T
        values = getattr(columns, _STATISTICS[self.get("statistic")])(axis=1)
        values[columns.max(axis=1) == _NOT_MEASURED] = _NOT_MEASURED
        return ",".join(f"{value:+.6E}" for value in values)

    def _status_byte(self) -> str:
        full = len(self._buffer) >= self.get("buffer size")
        return str(int(super()._status_byte()) + _BUFFER_FULL * full)

    def _configure(self, functions: set[str]) -> None:
        """Prepare a single reading with default settings, and switch the output on."""
        self._measured = set(functions)
        fresh = [f"{name} {setting}" for name in functions for setting in ("auto", "cycles")]
        for name in (*fresh, "triggers", "arms", "trigger", "arm"):
            self.values[name, 1] = self.options[name].default
        self._switch(True, "CONF or MEAS?")

    def _configure_and_read(self, functions: set[str]) -> str:
        self._configure(functions)
        return self._read()

    def _switch(self, on: bool, cause: str) -> None:
        self.values["output", 1] = on
        self.changed(cause)

    def _fields(self, reading: Reading) -> dict[str, float]:
        source = self.get("source")
        values = {"VOLT": reading.voltage, "CURR": reading.current, "RES": reading.resistance}
        # What is sourced and not measured is given as programmed, even in compliance.
        fields = dict.fromkeys(FUNCTIONS, _NOT_MEASURED) | {source: self.get(f"{source} level")}
        fields |= {name: values[name] for name in self._measured if math.isfinite(values[name])}
        flags = (reading.limited, self.get("terminals"), self.get("filter") and "filter")
        status = sum(_STATUS_BITS.get(flag, 0) for flag in flags) + _SOURCE_BITS[source]
        status += sum(_MEASURED_BITS[name] for name in self._measured)
        return fields | {"TIME": reading.time % 1e5, "STAT": status}

    def _listed(self, rows: list[dict[str, float]]) -> str:
        if not rows:
            raise ScpiError(-230)
        names = [name for name in _ELEMENTS if name in self._elements]
        return ",".join(f"{row[name]:+.6E}" for row in rows for name in names)
