"""The Keithley 2450 source meter, in its SCPI language."""

from collections import deque
from typing import ClassVar

import numpy as np

from instruments.virtual.emulator import Option, command
from instruments.virtual.scpi import (
    INFINITY,
    Argument,
    Choice,
    Integer,
    Numeric,
    ScpiError,
    switch,
    text_of,
)
from instruments.virtual.source_meter import (
    FUNCTION,
    FUNCTIONS,
    OFF_STATE,
    Ranges,
    SourceMeter,
    filter_options,
    shared_options,
)

_DEFAULT = "defbuffer1"
_LARGEST_BUFFER = 100_000
_MOST_BUFFERS = 8
_LONGEST_SWEEP = 10_000
_ELEMENT = Choice("READing|SOURce|RELative|SOURSTATus")
# In the source's status: its value was measured; a limit held it back; the output was on.
_READ_BACK, _LIMITED, _OUTPUT_ON = 8, 32, 128
_DELAY = Numeric(0, 1e4)

Buffer = deque[dict[str, float]]


def _own_options() -> dict[str, Option]:
    options: dict[str, Option] = {}
    for short, long in FUNCTIONS.items():
        sense, source = f"[SENSe[1]:]{long}[:DC]", f"SOURce[1]:{long}"
        options |= filter_options(sense, f"{short} ") | {
            f"{short} four wires": Option(sense + ":RSENse", switch, False),
            f"{short} autozero": Option(sense + ":AZERo[:STATe]", switch, True),
            f"{short} relative": Option(sense + ":RELative:STATe", switch, False),
        }
        headers = {"sense": sense} | ({} if short == "RES" else {"source": source})
        for side, header in headers.items():
            for number in range(1, 6):
                name = f"{short} {side} delay {number}"
                options[name] = Option(f"{header}:DELay:USER{number}", _DELAY, 0.0)
        if short != "RES":
            options |= {
                f"{short} off state": Option(f"OUTPut[1]:{long}[:DC]:SMODe", OFF_STATE, "NORM"),
                f"{short} delay": Option(source + ":DELay", _DELAY, 1e-3, f"{short} auto delay"),
                f"{short} auto delay": Option(source + ":DELay:AUTO", switch, True),
                f"{short} read back": Option(source + ":READ:BACK", switch, True),
            }
    return options


class Keithley2450(SourceMeter):
    """Measures one quantity into named buffers; ``READ?`` gives only the last reading."""

    identity = "KEITHLEY INSTRUMENTS,MODEL 2450,04096331,1.7.12b"
    resolution = 1e-6
    ranges: ClassVar = {
        "VOLT": Ranges((0.02, 0.2, 2.0, 20.0, 200.0)),
        "CURR": Ranges(tuple(10.0**power for power in range(-8, 1))),
        "RES": Ranges(tuple(2 * 10.0**power for power in range(1, 9))),
    }
    options: ClassVar = {
        **shared_options(ranges),
        **_own_options(),
        "CURR limit": Option("SOURce[1]:VOLTage:ILIMit[:LEVel]", Numeric(1e-9, 1.05), 1.05e-4),
        "VOLT limit": Option("SOURce[1]:CURRent:VLIMit[:LEVel]", Numeric(0.002, 210), 21.0),
        "count": Option("[SENSe[1]:]COUNt", Integer(1, _LARGEST_BUFFER), 1),
        "unit": Option("[SENSe[1]:]CURRent[:DC]:UNIT", Choice("AMP|OHM|WATT"), "AMP"),
        "math": Option("CALCulate[1]:CURRent[:DC]:MATH:STATe", switch, False),
        "format": Option("FORMat[:DATA]", Choice("ASCii"), "ASC"),
    }
    replies: ClassVar = {"SYSTem:LFRequency?": "50"}
    ignored = (
        "STATus:PRESet",
        "STATus:CLEar",
        "SYSTem:BEEPer[:IMMediate]",
        "[SENSe[1]:]AZERo:ONCE",
    )
    _language = "SCPI"

    def reset(self) -> None:
        """Return to the defaults, which switches the output off and empties the buffers."""
        super().reset()
        self._measured = "CURR"
        self._buffers = {name: Buffer(maxlen=_LARGEST_BUFFER) for name in (_DEFAULT, "defbuffer2")}
        self._sweep: tuple[list[float], Argument] | None = None
        self._endless = self._sweeping = False

    def averaged(self) -> int:
        """Return the count of the current's filter, if it is on."""
        return self.get("CURR filter count") if self.get("CURR filter") else 1

    def next_error(self) -> str:
        """Pop the oldest error, whose text holds its kind and time after semicolons."""
        report = super().next_error()
        return report[:-1] + (';0;0 0"' if report.startswith("0,") else ';1;2020/01/01 00:00:00"')

    @command("*LANG")
    def _set_language(self, name: Argument) -> None:
        """Note the language that a restart would bring."""
        self._language = Choice("SCPI|TSP|SCPI2400")(name)

    @command("*LANG?")
    def _get_language(self) -> str:
        return self._language

    @command("SYSTem:CLEar")
    def _clear_log(self) -> None:
        self._clear_status()

    @command("OUTPut[1]:SMODe")
    def _set_off_states(self, state: Argument) -> None:
        self.values |= {(f"{name} off state", 1): OFF_STATE(state) for name in ("VOLT", "CURR")}

    @command("[SENSe[1]:]FUNCtion[:ON]")
    def _set_function(self, name: Argument) -> None:
        self._measured = FUNCTION(name).removesuffix(":DC")

    @command("[SENSe[1]:]FUNCtion[:ON]?")
    def _get_function(self) -> str:
        return '"RES"' if self._measured == "RES" else f'"{self._measured}:DC"'

    @command("SOURce[1]:VOLTage:ILIMit[:LEVel]:TRIPped?")
    def _current_tripped(self) -> bool:
        return self.is_limited("VOLT")

    @command("SOURce[1]:CURRent:VLIMit[:LEVel]:TRIPped?")
    def _voltage_tripped(self) -> bool:
        return self.is_limited("CURR")

    @command("READ?", "MEASure?")
    def _read(self, buffer: Argument = _DEFAULT, *elements: Argument) -> str:
        self._store(buffer)
        return self._fetch(buffer, *elements)

    @command("MEASure:CURRent[:DC]?")
    def _measure_current(self, *arguments: Argument) -> str:
        self._measured = "CURR"
        return self._read(*arguments)

    @command("MEASure:VOLTage[:DC]?")
    def _measure_voltage(self, *arguments: Argument) -> str:
        self._measured = "VOLT"
        return self._read(*arguments)

    @command("FETCh?")
    def _fetch(self, buffer: Argument = _DEFAULT, *elements: Argument) -> str:
        last = str(len(self._buffer(buffer)))
        return self._read_buffer(last, last, buffer, *elements)

    @command("TRACe:TRIGger")
    def _store(self, buffer: Argument = _DEFAULT) -> None:
        self._buffer(buffer).extend(self._rows_of(self.get("count")))

    @command("TRACe:DATA?")
    def _read_buffer(
        self, first: Argument, last: Argument, buffer: Argument = _DEFAULT, *elements: Argument
    ) -> str:
        rows = list(self._buffer(buffer))
        start, stop = (int(Integer(1, len(rows))(index)) for index in (first, last))
        names = [_ELEMENT(name) for name in elements] or ["READ"]
        return ",".join(self._text(row[name]) for row in rows[start - 1 : stop] for name in names)

    @command("TRACe:ACTual?")
    def _count_stored(self, buffer: Argument = _DEFAULT) -> int:
        return len(self._buffer(buffer))

    @command("TRACe:CLEar")
    def _clear_buffer(self, buffer: Argument = _DEFAULT) -> None:
        self._buffer(buffer).clear()

    @command("TRACe:POINts")
    def _resize_buffer(self, size: Argument, buffer: Argument = _DEFAULT) -> None:
        self._buffer(buffer)
        self._buffers[text_of(buffer)] = Buffer(maxlen=int(Integer(1, _LARGEST_BUFFER)(size)))

    @command("TRACe:POINts?")
    def _buffer_size(self, buffer: Argument = _DEFAULT) -> int:
        return self._buffer(buffer).maxlen or 0

    @command("TRACe:MAKE")
    def _make_buffer(self, name: Argument, size: Argument, style: Argument = "") -> None:
        if text_of(name) in self._buffers or len(self._buffers) >= _MOST_BUFFERS:
            raise ScpiError(-221)
        self._buffers[text_of(name)] = Buffer(maxlen=int(Integer(1, _LARGEST_BUFFER)(size)))

    @command("TRACe:DELete")
    def _delete_buffer(self, name: Argument) -> None:
        self._buffer(name)
        if text_of(name).startswith("defbuffer"):
            raise ScpiError(-221)
        del self._buffers[text_of(name)]

    @command("TRACe:STATistics:AVERage?")
    def _mean(self, buffer: Argument = _DEFAULT) -> float:
        return float(np.mean(self._stored(buffer)))

    @command("TRACe:STATistics:STDDev?")
    def _deviation(self, buffer: Argument = _DEFAULT) -> float:
        return float(np.std(self._stored(buffer)))

    @command("TRACe:STATistics:MAXimum?")
    def _largest(self, buffer: Argument = _DEFAULT) -> float:
        return max(self._stored(buffer))

    @command("TRACe:STATistics:MINimum?")
    def _smallest(self, buffer: Argument = _DEFAULT) -> float:
        return min(self._stored(buffer))

    @command("SOURce[1]:SWEep:VOLTage:LINear")
    def _plan_sweep(
        self, start: Argument, stop: Argument, points: Argument, *others: Argument
    ) -> None:
        level = self.options["VOLT level"].read
        count = int(Integer(2, _LONGEST_SWEEP)(points))
        levels = np.linspace(float(level(start)), float(level(stop)), count).tolist()
        self._endless = len(others) > 1 and Integer(0)(others[1]) == 0
        there_and_back = len(others) > 4 and switch(others[4])
        buffer = others[5] if len(others) > 5 else _DEFAULT
        self._sweep = (levels + levels[::-1] * there_and_back, buffer)

    @command("INITiate[:IMMediate]")
    def _run_sweep(self) -> None:
        """Switch on, step through the sweep without waiting, and switch off at its last level.

        An endless sweep stays on at that level, and counts as running until it is aborted.
        """
        if self._sweep is None:
            return
        levels, buffer = self._sweep
        self._clear_buffer(buffer)
        for level in levels:
            self.values |= {("VOLT level", 1): level, ("output", 1): True}
            self.changed("a sweep")
            self._buffer(buffer).extend(self._rows_of(1))
        self.values["output", 1] = self._sweeping = self._endless

    @command("SOURce[1]:VOLTage[:LEVel][:IMMediate][:AMPLitude]")
    def _set_level(self, volts: Argument) -> None:
        if self._sweeping:
            raise ScpiError(-221)
        self.values["VOLT level", 1] = self.options["VOLT level"].read(volts)

    @command("ABORt")
    def _abort(self) -> None:
        self._sweeping = False

    @command("TRIGger:STATe?")
    def _trigger_state(self) -> str:
        return "RUNNING;RUNNING;3" if self._sweeping else "IDLE;IDLE;0"

    def _buffer(self, name: Argument) -> Buffer:
        if text_of(name) not in self._buffers:
            raise ScpiError(-224)
        return self._buffers[text_of(name)]

    def _stored(self, buffer: Argument) -> list[float]:
        if not self._buffer(buffer):
            raise ScpiError(-230)
        return [row["READ"] for row in self._buffer(buffer)]

    def _text(self, value: float) -> str:
        return str(value) if isinstance(value, int) else self.number(value)

    def _rows_of(self, count: int) -> list[dict[str, float]]:
        source, measured, rows = self.get("source"), self._measured, []
        read_back = self.get(f"{source} read back")
        status = _READ_BACK * read_back + _OUTPUT_ON * self.get("output")
        for reading in self.take(count):
            values = {"VOLT": reading.voltage, "CURR": reading.current, "RES": reading.resistance}
            sizes = self.ranges[measured]
            size = (
                sizes.sizes[-1] if self.get(f"{measured} auto") else self.get(f"{measured} range")
            )
            shown = values[measured]
            if measured == "CURR":
                converted = {"OHM": reading.resistance, "WATT": reading.voltage * reading.current}
                shown = converted.get(self.get("unit"), shown)
            rows.append(
                {
                    "READ": shown if abs(values[measured]) <= sizes.reach(size) else INFINITY,
                    "SOUR": values[source] if read_back else self.get(f"{source} level"),
                    "REL": reading.time,
                    "SOURSTAT": status + _LIMITED * bool(reading.limited),
                }
            )
        return rows
