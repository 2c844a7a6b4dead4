"""Source meters: a voltage source that reads the current which it gives."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pyvisa.resources import SerialInstrument

from instruments.drivers.roles import Output, Source
from instruments.drivers.scpi import (
    ReplyError,
    confirmed,
    parse_choice,
    parse_number,
    parse_switch,
)
from protocols.arrays import Floats
from protocols.errors import DeviceError

# A Keithley's ranges reach this far beyond their nominal size, and the 2400 states them so.
_OVERRANGE = 1.05
_SOURCE_STEPS = 40_000


@dataclass(frozen=True, eq=False)
class Currents:
    """Successive readings in A out of the HI terminal, and whether a limit held any of them."""

    values: Floats
    limited: bool


class SourceMeter(Source):
    """Sources a voltage between HI and LO, and reads the current.

    Attributes
    ----------
    current_ranges, least_compliance
        In A; the ranges rise.
    noise_share
        The scatter of a reading over one mains period, as a share of the range.
    """

    current_ranges: ClassVar[tuple[float, ...]]
    least_compliance: ClassVar[float]
    max_readings: ClassVar[int]
    noise_share: ClassVar[float] = 5e-6

    @abstractmethod
    def configure(self, compliance: float, current_range: float | None, line_cycles: float) -> None:
        """Limit the current, and read it in a range (None: its own choice); both are in A."""

    @abstractmethod
    def currents(self, count: int) -> Currents:
        """Take successive readings, and leave the output as it is."""


class _Keithley(SourceMeter):
    error_query = ":SYST:ERR?"
    max_voltage = 210.0
    least_compliance = 1e-9
    _voltage_ranges: ClassVar[tuple[float, ...]]
    _compliance: ClassVar[str]
    _plain_source: ClassVar[dict[str, str]]
    """The settings under which it gives one level over two wires, whatever else is asked."""
    _plain_meter: ClassVar[dict[str, str]]
    _resolution = 5e-3
    _range_is_held = False

    @classmethod
    def level_miss(cls, level: float, reach: float) -> float:
        """Return the distance to its nearest step."""
        return abs(math.remainder(level, cls._range_for(reach) / _SOURCE_STEPS))

    @classmethod
    def _range_for(cls, reach: float) -> float:
        return next(size for size in cls._voltage_ranges if reach <= _OVERRANGE * size)

    def output(self, channel: int) -> Output:
        """Read the present state from the instrument, and change nothing."""
        on, function, size, level = self.ask_all(
            ":OUTP?", ":SOUR:FUNC?", ":SOUR:VOLT:RANG?", ":SOUR:VOLT?"
        )
        enabled = parse_switch(on)
        if parse_choice(function, "VOLT", "CURR", "MEM") != "VOLT":
            if enabled:
                raise DeviceError(
                    f"{self.name} is not sourcing a voltage, so its voltage is unknown. "
                    "Bring it to zero and switch its output off by hand."
                )
            return Output(enabled=False, level=0.0)
        self._resolution = parse_number(size) / _SOURCE_STEPS
        return Output(enabled, parse_number(level))

    def set_level(self, channel: int, level: float) -> None:
        """Step to a level in V, in the range that is set."""
        if not self._range_is_held:
            # It would otherwise change range on the way to zero, with a glitch each time.
            self.set_switch(":SOUR:VOLT:RANG:AUTO", False)
            self._range_is_held = True
        self.set_number(":SOUR:VOLT", level, absolute=self._resolution)
        self.require_no_errors()

    def prepare(self, channel: int, reach: float) -> None:
        """Leave it on at 0 V, in the finest range that gives +-reach V."""
        wanted = self._range_for(reach)
        found = confirmed(lambda: self.output(channel))
        if not found.enabled or not self._has_range(":SOUR:VOLT:RANG", wanted):
            # A change of range may glitch, so the chip is disconnected from it.
            self.set_switch(":OUTP", False)
            self.set_choice(":SOUR:FUNC", "VOLT")
            self.set_number(":SOUR:VOLT", 0.0)
            self._set_range(":SOUR:VOLT:RANG", wanted)
        self.set_choices({":SOUR:VOLT:RANG:AUTO": "0", **self._plain_source})
        self.require_no_errors()
        self.set_switch(":OUTP", True)
        self.require_no_errors()

    def configure(self, compliance: float, current_range: float | None, line_cycles: float) -> None:
        """Limit the current and read nothing else, with automatic zeroing and no filter."""
        self._measure_current()
        # A fixed range that is left over would restrict the compliance.
        self.set_choices({":SENS:CURR:RANG:AUTO": "1", **self._plain_meter})
        self.set_number(self._compliance, compliance, relative=1e-3)
        if current_range is not None:
            self._set_range(":SENS:CURR:RANG", current_range)
        self.set_number(":SENS:CURR:NPLC", line_cycles, relative=1e-2)
        self.require_no_errors()

    @abstractmethod
    def _measure_current(self) -> None:
        """Choose the current as what is read, without touching the output."""

    def _has_range(self, header: str, size: float) -> bool:
        return 0.99 < self.ask_number(f"{header}?") / size < 1.01 * _OVERRANGE

    def _set_range(self, header: str, size: float) -> None:
        self.write(f"{header} {size:g}")
        if not self._has_range(header, size):
            self.require_no_errors()
            raise ReplyError(f"{header} did not change to {size:g}")

    def _readings(self, query: str, count: int, limit_bits: int) -> Currents:
        """Return the readings in a reply that has a status word behind each."""
        numbers = np.array([parse_number(text) for text in self.ask(query).split(",")])
        self.require_no_errors()
        if len(numbers) != 2 * count:
            raise ReplyError(f"{len(numbers)} numbers came for {count} readings")
        return Currents(numbers[::2], any(int(status) & limit_bits for status in numbers[1::2]))


class Keithley2400(_Keithley):
    """Keithley 2400 SourceMeter."""

    model = model_pattern = "2400"
    identity_pattern = r"KEITHLEY.*MODEL 2400"
    current_ranges = tuple(10.0**power for power in range(-6, 1))
    max_readings = 2500
    _voltage_ranges = (0.2, 2.0, 20.0, 200.0)
    _compliance = ":SENS:CURR:PROT"
    # A sweep that is left over would be played by the next reading, and remote sensing without
    # its two wires would let the voltage run away.
    _plain_source: ClassVar = {":SOUR:VOLT:MODE": "FIX", ":SOUR:CLE:AUTO": "0", ":SYST:RSEN": "0"}
    _plain_meter: ClassVar = {
        ":SENS:AVER": "0",
        ":SYST:AZER": "1",
        ":ARM:SOUR": "IMM",
        ":ARM:COUN": "1",
        ":TRIG:SOUR": "IMM",
        ":FORM:DATA": "ASC",
    }
    # Beyond its range, in compliance, at its voltage limit, and held by a fixed range.
    _LIMITED = 1 | 8 | 16 | 65536

    def identify(self) -> str:
        """Return its identity. On a serial port, its replies end in a carriage return."""
        if isinstance(connection := self.adapter.connection, SerialInstrument):
            connection.read_termination = connection.write_termination = "\r"
        return super().identify()

    def halt(self, channel: int) -> None:
        """Leave a sweep or a list, in which the level that it reports need not be the output."""
        if self.ask_choice(":SOUR:VOLT:MODE?", "FIX", "SWE", "LIST") != "FIX":
            self.write(":ABOR")
            self.set_choice(":SOUR:VOLT:MODE", "FIX")

    def currents(self, count: int) -> Currents:
        """Take successive readings; unlike MEAS?, READ? never switches the output on."""
        self.set_number(":TRIG:COUN", count)
        return self._readings(":READ?", count, self._LIMITED)

    def _measure_current(self) -> None:
        self.write(":SENS:FUNC:OFF:ALL;:SENS:FUNC 'CURR';:FORM:ELEM CURR,STAT")
        if self.ask_all(":SENS:FUNC?", ":FORM:ELEM?") != ['"CURR:DC"', "CURR,STAT"]:
            raise ReplyError("it did not change to reading the current with its status")


class Keithley2450(_Keithley):
    """Keithley 2450 SourceMeter, in its SCPI language."""

    model = model_pattern = "2450"
    identity_pattern = r"KEITHLEY.*MODEL 2450"
    current_ranges = tuple(10.0**power for power in range(-8, 1))
    max_readings = 1000
    _voltage_ranges = (0.02, 0.2, 2.0, 20.0, 200.0)
    _compliance = ":SOUR:VOLT:ILIM"
    # Remote sensing without its two wires would let the voltage run away.
    _plain_source: ClassVar = {":SENS:CURR:RSEN": "0"}
    # A resistance chosen on its panel is a current in the unit OHM.
    _plain_meter: ClassVar = {
        ":SENS:CURR:UNIT": "AMP",
        ":CALC:CURR:MATH:STAT": "0",
        ":FORM:DATA": "ASC",
        ":SENS:CURR:AVER": "0",
        ":SENS:CURR:AZER": "1",
        ":SENS:CURR:REL:STAT": "0",
    }
    _LIMITED = 32

    def identify(self) -> str:
        """Return its identity, provided that it speaks SCPI."""
        identity = super().identify()
        if "MODEL 2450" in identity and self.ask_choice("*LANG?", "SCPI", "TSP") != "SCPI":
            raise DeviceError(
                f"{self.name} is set to the TSP language. With its output off, choose SCPI under "
                "MENU, Settings, Command Set, and let it restart."
            )
        return identity

    def halt(self, channel: int) -> None:
        """End a sweep, or any other trigger model that is under way."""
        states = ("IDLE", "EMPTY", "BUILDING", "FAILED", "ABORTING", "ABORTED")
        busy = ("RUNNING", "WAITING", "PAUSED")
        if parse_choice(self.ask(":TRIG:STAT?").split(";")[0], *states, *busy) in busy:
            self.write(":ABOR")
            self.require_no_errors()

    def currents(self, count: int) -> Currents:
        """Take successive readings through its buffer, since READ? gives only the last."""
        self.set_number(":SENS:COUN", count)
        query = f':TRAC:CLE;:TRAC:TRIG;:TRAC:DATA? 1,{count},"defbuffer1",READ,SOURSTAT'
        return self._readings(query, count, self._LIMITED)

    def _measure_current(self) -> None:
        self.write(':SENS:FUNC "CURR"')
        self.ask_choice(":SENS:FUNC?", '"CURR:DC"')
