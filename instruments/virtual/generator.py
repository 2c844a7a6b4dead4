"""The Keysight 33522B waveform generator."""

import math
import re
from functools import partial
from typing import ClassVar

import numpy as np

from instruments.virtual.bench import Wiring
from instruments.virtual.drive import Drive
from instruments.virtual.emulator import Option, command
from instruments.virtual.levels import OutputStage
from instruments.virtual.scpi import Argument, Choice, Integer, Numeric, ScpiError, switch, text_of
from instruments.virtual.shapes import arbitrary_cycle, standard_cycle
from protocols.arrays import Floats
from protocols.signals import Constant, Signal

_FUNCTIONS = "SINusoid|SQUare|TRIangle|RAMP|PULSe|ARBitrary|DC"
_MODULATIONS = ("AM", "FM", "PM", "FSKey", "BPSK", "PWM", "SUM", "SWEep")
_FUNCTION = "[SOURce#:]FUNCtion"
_BURST = "[SOURce#:]BURSt"
_DAC_SPAN = 32767
_MEMORY = 1_000_000
_LONGEST_LIST = 65536
_FASTEST_BURST = 6e6
_FASTEST_RAMP = 2e5
_FASTEST_UNFILTERED = 62.5e6
_BUILT_IN = "EXP_RISE"
_CYCLES = Integer(1, 1e8, names={"INFinity": math.inf})


class Generator(OutputStage):
    """Channel 1 drives the input, and its sync a trigger or a reference. Channel 2 is unwired."""

    identity = "Agilent Technologies,33522B,MY57800256,5.00-1.19-2.00-58-00"
    options: ClassVar = OutputStage.options | {
        "function": Option(_FUNCTION, Choice(_FUNCTIONS), "SIN"),
        "frequency": Option("[SOURce#:]FREQuency[:CW]", Numeric(1e-6, 30e6, "HZ"), 1e3),
        "phase": Option("[SOURce#:]PHASe", Numeric(-360, 360, "DEG"), 0.0),
        "duty": Option(_FUNCTION + ":SQUare:DCYCle", Numeric(0.01, 99.99), 50.0),
        "symmetry": Option(_FUNCTION + ":RAMP:SYMMetry", Numeric(0, 100), 100.0),
        "width": Option(_FUNCTION + ":PULSe:WIDTh", Numeric(16e-9, 1e6, "S"), 1e-4),
        "edge": Option(_FUNCTION + ":PULSe:TRANsition[:BOTH]", Numeric(8.4e-9, 1e-6, "S"), 1e-8),
        "hold": Option(_FUNCTION + ":PULSe:HOLD", Choice("WIDTh|DCYCle"), "WIDT"),
        "sample_rate": Option(_FUNCTION + ":ARBitrary:SRATe", Numeric(1e-6, 250e6), 4e4),
        "filter": Option(_FUNCTION + ":ARBitrary:FILTer", Choice("NORMal|STEP|OFF"), "STEP"),
        "advance": Option(_FUNCTION + ":ARBitrary:ADVance", Choice("SRATe"), "SRAT"),
        "burst": Option(_BURST + ":STATe", switch, False),
        "burst_mode": Option(_BURST + ":MODE", Choice("TRIGgered|GATed"), "TRIG"),
        "cycles": Option(_BURST + ":NCYCles", _CYCLES, 1),
        "burst_phase": Option(_BURST + ":PHASe", Numeric(-360, 360, "DEG"), 0.0),
        "burst_period": Option(_BURST + ":INTernal:PERiod", Numeric(1e-6, 8000, "S"), 0.01),
        "trigger": Option("TRIGger#:SOURce", Choice("IMMediate|EXTernal|TIMer|BUS"), "IMM"),
        "trigger_count": Option("TRIGger#:COUNt", Integer(1, 1e6), 1),
        "trigger_delay": Option("TRIGger#:DELay", Numeric(0, 1000, "S"), 0.0),
        "trigger_timer": Option("TRIGger#:TIMer", Numeric(1e-6, 8000, "S"), 1.0),
        "gate": Option(_BURST + ":GATE:POLarity", Choice("NORMal|INVerted"), "NORM"),
        "frequency_mode": Option("[SOURce#:]FREQuency:MODE", Choice("CW|FIXed|LIST|SWEep"), "CW"),
        **{name: Option(f"[SOURce#:]{name}:STATe", switch, False) for name in _MODULATIONS},
        "sync_polarity": Option("OUTPut#:SYNC:POLarity", Choice("NORMal|INVerted"), "NORM"),
        "sync_source": Option("OUTPut:SYNC:SOURce", Choice("CH1|CH2"), "CH1"),
        "trigger_slope": Option("TRIGger#:SLOPe", Choice("POSitive|NEGative"), "POS"),
        "trigger_out": Option("OUTPut:TRIGger[:STATe]", switch, False),
        "trigger_out_source": Option("OUTPut:TRIGger:SOURce", Choice("CH1|CH2"), "CH1"),
        "trigger_out_slope": Option("OUTPut:TRIGger:SLOPe", Choice("POSitive|NEGative"), "POS"),
        "sync": Option("OUTPut:SYNC[:STATe]", switch, True),
        "byte_order": Option("FORMat:BORDer", Choice("NORMal|SWAPped"), "NORM"),
        "display": Option("DISPlay[:STATe]", switch, True),
    }
    ignored = ("SYSTem:BEEPer[:IMMediate]", "DISPlay:TEXT[:CLEar]", "PHASe:SYNChronize")

    def __init__(self, bench: Wiring) -> None:
        self._bench = bench
        super().__init__()

    def reset(self) -> None:
        """Return to a 1 kHz sine, and forget the arbitrary waveforms."""
        super().reset()
        self._tables: dict[int, dict[str, Floats]] = {}
        for channel in (1, 2):
            self._clear_tables(channel)

    def reach(self, channel: int) -> tuple[float, float]:
        """Return the waveform's extremes around the offset, as shares of the amplitude."""
        if self.get("function", channel) != "ARB":
            return super().reach(channel)
        points = self._points(channel)
        span = float(np.ptp(points)) or 2.0
        return float(points.min()) / span, float(points.max()) / span

    def changed(self, cause: str) -> None:
        """Settle conflicts between settings, and put channel 1 on the input electrode."""
        for channel in (1, 2):
            self._settle_conflicts(channel)
        if self.switch_range():
            self._bench.set_drive(Drive(), "glitch of a range change")
        self._bench.set_drive(self._drive(), cause)

    @command("*TRG")
    def _trigger_bus(self) -> None:
        if not any(self.get("trigger", n) == "BUS" and self.get("burst", n) for n in (1, 2)):
            raise ScpiError(-211)
        if self.get("trigger") == "BUS":
            self._trigger(1)

    @command("TRIGger#[:IMMediate]")
    def _trigger(self, channel: int) -> None:
        if channel == 1 and self.get("burst") and self.get("burst_mode") == "TRIG":
            self._bench.fire("triggered burst")

    @command(_FUNCTION + ":PULSe:PERiod", _FUNCTION + ":SQUare:PERiod")
    def _set_period(self, channel: int, argument: Argument) -> None:
        self.values["frequency", channel] = 1 / Numeric(1 / 30e6, 1e6, "S")(argument)

    @command(_FUNCTION + ":PULSe:PERiod?", _FUNCTION + ":SQUare:PERiod?")
    def _get_period(self, channel: int) -> float:
        return 1 / self.get("frequency", channel)

    @command(_FUNCTION + ":PULSe:DCYCle")
    def _set_pulse_duty(self, channel: int, argument: Argument) -> None:
        share = Numeric(0.01, 99.99)(argument) / 100
        self.values["width", channel] = share * self._get_period(channel)

    @command(_FUNCTION + ":PULSe:DCYCle?")
    def _get_pulse_duty(self, channel: int) -> float:
        return 100 * self.get("width", channel) / self._get_period(channel)

    @command("[SOURce#:]DATA:VOLatile:CLEar")
    def _clear_tables(self, channel: int) -> None:
        self._tables[channel] = {_BUILT_IN: np.expm1(np.linspace(0, 5, 250)) / math.expm1(5)}
        self.values["table", channel] = _BUILT_IN

    @command("[SOURce#:]DATA:VOLatile:CATalog?")
    def _list_tables(self, channel: int) -> str:
        return ",".join(f'"{name}"' for name in self._tables[channel])

    @command("[SOURce#:]DATA:VOLatile:FREE?")
    def _free_points(self, channel: int) -> int:
        stored = self._tables[channel].items()
        return _MEMORY - sum(len(points) for name, points in stored if name != _BUILT_IN)

    @command("[SOURce#:]DATA:ARBitrary")
    def _store_floats(self, channel: int, name: Argument, *values: Argument) -> None:
        self._store_table(channel, name, self._numbers(values, "f4"))

    @command("[SOURce#:]DATA:ARBitrary:DAC")
    def _store_codes(self, channel: int, name: Argument, *values: Argument) -> None:
        self._store_table(channel, name, self._numbers(values, "i2") / _DAC_SPAN)

    @command(_FUNCTION + ":ARBitrary")
    def _select_table(self, channel: int, name: Argument) -> None:
        if text_of(name).upper() not in self._tables[channel]:
            raise ScpiError(785)
        self.values["table", channel] = text_of(name).upper()

    @command(_FUNCTION + ":ARBitrary?")
    def _get_table(self, channel: int) -> str:
        return f'"{self.get("table", channel)}"'

    @command(_FUNCTION + ":ARBitrary:POINts?", "[SOURce#:]DATA:ATTRibute:POINts?")
    def _count_points(self, channel: int) -> int:
        return len(self._points(channel))

    @command("[SOURce#:]APPLy:SINusoid")
    def _apply_sine(self, channel: int, *arguments: Argument) -> None:
        self._apply("SIN", channel, *arguments)

    @command("[SOURce#:]APPLy:SQUare")
    def _apply_square(self, channel: int, *arguments: Argument) -> None:
        self._apply("SQU", channel, *arguments)

    @command("[SOURce#:]APPLy:RAMP")
    def _apply_ramp(self, channel: int, *arguments: Argument) -> None:
        self._apply("RAMP", channel, *arguments)

    @command("[SOURce#:]APPLy:PULSe")
    def _apply_pulse(self, channel: int, *arguments: Argument) -> None:
        self._apply("PULS", channel, *arguments)

    @command("[SOURce#:]APPLy:DC")
    def _apply_level(self, channel: int, *arguments: Argument) -> None:
        self._apply("DC", channel, *arguments)

    def _apply(self, function: str, channel: int, *arguments: Argument) -> None:
        if len(arguments) > 3:
            raise ScpiError(-108)
        given = {n: word for n, word in enumerate(arguments) if text_of(word).upper()[:3] != "DEF"}
        frequency = self.options["frequency"].read(given.get(0, "1e3"))
        fixed = {"function": function, "frequency": frequency, "trigger": "IMM", "burst": False}
        fixed["autorange"] = True
        self.values |= {(name, channel): value for name, value in fixed.items()}
        self.values["offset", channel] = 0.0
        self.set_amplitude(channel, given.get(1, "0.1"))
        self.set_offset(channel, given.get(2, "0"))
        self.values["output", channel] = True

    def _numbers(self, values: tuple[Argument, ...], binary_type: str) -> Floats:
        try:
            if len(values) == 1 and isinstance(values[0], bytes):
                order = ">" if self.get("byte_order") == "NORM" else "<"
                with np.errstate(invalid="ignore"):
                    return np.frombuffer(values[0], order + binary_type).astype(float)
            if len(values) > _LONGEST_LIST:
                raise ScpiError(-223)
            return np.array([text_of(value) for value in values], dtype=float)
        except ValueError:
            raise ScpiError(-161 if isinstance(values[0], bytes) else -224) from None

    def _store_table(self, channel: int, name: Argument, points: Floats) -> None:
        label = text_of(name).upper()
        if not re.fullmatch(r"[A-Z]\w{0,11}", label):
            raise ScpiError(-224)
        if label in self._tables[channel]:
            raise ScpiError(786)
        if len(points) > self._free_points(channel):
            raise ScpiError(-223)
        if len(points) < 8 or not np.all(np.abs(points) <= 1):
            raise ScpiError(-222)
        self._tables[channel][label] = np.round(points * _DAC_SPAN) / _DAC_SPAN

    def _points(self, channel: int) -> Floats:
        return self._tables[channel][self.get("table", channel)]

    def _settle_conflicts(self, channel: int) -> None:
        setting = partial(self.get, channel=channel)
        function, finite_burst = setting("function"), setting("burst") and setting("cycles") < 1e9
        ceilings = [
            ("burst", False, function == "DC"),
            ("frequency", _FASTEST_BURST, finite_burst and function in ("SIN", "SQU")),
            ("frequency", _FASTEST_RAMP, function in ("RAMP", "TRI")),
            ("sample_rate", _FASTEST_UNFILTERED, setting("filter") == "OFF"),
        ]
        for name, ceiling, applies in ceilings:
            if applies and setting(name) > ceiling:
                self.values[name, channel] = ceiling
                self.report(ScpiError(-221))
        self.fit_amplitude(channel)

    def _cycle(self) -> tuple[Signal, float | None]:
        if self.get("function") == "DC":
            return Constant(self.get("offset")), None
        if self.get("function") == "ARB":
            points = self._points(1)
            return arbitrary_cycle(self.get, points), len(points) / self.get("sample_rate")
        phase = self.get("burst_phase" if self.get("burst") else "phase")
        return standard_cycle(self.get, phase), self._get_period(1)

    def _drive(self) -> Drive:
        signal, period = self._cycle()
        signal = signal if self.get("output") else Constant()
        if not self.get("burst"):
            sync = period is not None and self.get("sync")
            return Drive(signal, period, sync=sync, sync_falls=self.get("sync_polarity") == "INV")
        trigger_out = self.get("trigger_out") and self.get("trigger_out_source") == "CH1"
        running = self.get("trigger") in ("IMM", "TIM") and self.get("burst_mode") == "TRIG"
        sync = trigger_out or self.get("sync")
        falls = trigger_out and self.get("trigger_out_slope") == "NEG"
        return Drive(signal, period, self.get("cycles"), running, sync, falls)
