"""The channel, time base and trigger settings of the Keysight DSO-X 3024T."""

from typing import ClassVar

from instruments.virtual.acquisition import Vertical
from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import Argument, Choice, Integer, Numeric, ScpiError, label, switch

CHANNEL_NAMES = "CHANnel1|CHANnel2|CHANnel3|CHANnel4"

_VERTICAL_DIVISIONS = 8
_HORIZONTAL_DIVISIONS = 10
# Below 10 mV a division, a trigger needs a division and 5 mV. Above, it needs this many divisions.
_FINE_DIVISION, _TRIGGER_FLOOR, _COARSE_TRIGGER = 0.01, 5e-3, 0.35
_REFERENCES = {"LEFT": 0.1, "CENT": 0.5, "RIGH": 0.9}
_VOLTS = Numeric(unit="V")
_TRIGGER_SOURCE = Choice(CHANNEL_NAMES + "|EXTernal|LINE")


class ScopeControls(Emulator):
    """Ranges and offsets are in volts as displayed, so they include the probe factor."""

    channels = 4
    options: ClassVar = {
        "probe": Option("CHANnel#:PROBe", Numeric(0.1, 10000), 10.0),
        "span": Option("CHANnel#:RANGe", _VOLTS, 40.0),
        "offset": Option("CHANnel#:OFFSet", _VOLTS, 0.0),
        "coupling": Option("CHANnel#:COUPling", Choice("AC|DC"), "DC"),
        "impedance": Option("CHANnel#:IMPedance", Choice("ONEMeg|FIFTy"), "ONEM"),
        "shown": Option("CHANnel#:DISPlay", switch, False),
        "inverted": Option("CHANnel#:INVert", switch, False),
        "bandwidth_limit": Option("CHANnel#:BWLimit", switch, False),
        "label": Option("CHANnel#:LABel", label, '""'),
        "units": Option("CHANnel#:UNITs", Choice("VOLT|AMPere"), "VOLT"),
        "time_mode": Option("TIMebase:MODE", Choice("MAIN|WINDow|XY|ROLL"), "MAIN"),
        "duration": Option("TIMebase:RANGe", Numeric(2e-8, 500, "S"), 1e-3),
        "reference": Option("TIMebase:REFerence", Choice("LEFT|CENTer|RIGHt"), "CENT"),
        "position": Option("TIMebase:POSition", Numeric(-500, 500, "S"), 0.0),
        "trigger_mode": Option("TRIGger:MODE", Choice("EDGE"), "EDGE"),
        "trigger": Option("TRIGger[:EDGE]:SOURce", _TRIGGER_SOURCE, "CHAN1"),
        "level": Option("TRIGger[:EDGE]:LEVel", _VOLTS, 0.0),
        "slope": Option("TRIGger[:EDGE]:SLOPe", Choice("POSitive|NEGative|EITHer"), "POS"),
        "trigger_coupling": Option("TRIGger[:EDGE]:COUPling", Choice("AC|DC|LFReject"), "DC"),
        "sweep": Option("TRIGger:SWEep", Choice("AUTO|NORMal"), "AUTO"),
        "holdoff": Option("TRIGger:HOLDoff", Numeric(4e-8, 10, "S"), 4e-8),
        "noise_reject": Option("TRIGger:NREJect", switch, False),
        "high_reject": Option("TRIGger:HFReject", switch, False),
        "external_probe": Option("EXTernal:PROBe", Numeric(0.1, 10000), 1.0),
        "kind": Option("ACQuire:TYPE", Choice("NORMal|AVERage|HRESolution"), "NORM"),
        "averages": Option("ACQuire:COUNt", Integer(2, 65536), 8),
        "acquire_mode": Option("ACQuire:MODE", Choice("RTIMe"), "RTIM"),
        "complete": Option("ACQuire:COMPlete", Integer(100, 100), 100),
    }

    def reset(self) -> None:
        """Return to the defaults: channel 1 shown, and a 10:1 probe assumed on each."""
        super().reset()
        self.values["shown", 1] = True

    def number(self, value: float) -> str:
        """Return a number with nine digits."""
        return f"{value:+.8E}"

    def window_start(self) -> float:
        """Return the time at the left edge of the screen, in s from the trigger."""
        return self.get("position") - _REFERENCES[self.get("reference")] * self.get("duration")

    def vertical(self, channel: int) -> Vertical:
        """Return a channel's settings. A 50 ohm input halves what a 50 ohm source gives."""
        scale = self.get("probe", channel) * (-1 if self.get("inverted", channel) else 1)
        scale /= 2 if self.get("impedance", channel) == "FIFT" else 1
        span, offset = self.get("span", channel), self.get("offset", channel)
        probe, division = self.get("probe", channel), span / _VERTICAL_DIVISIONS
        fine = division < _FINE_DIVISION * probe
        least = max(division, _TRIGGER_FLOOR * probe) if fine else _COARSE_TRIGGER * division
        return Vertical(span, offset, scale, self.get("coupling", channel) == "AC", least)

    @command("CHANnel#?")
    def _describe_channel(self, channel: int) -> str:
        names = {"RANG": "span", "OFFS": "offset", "COUP": "coupling", "IMP": "impedance"}
        names |= {"DISP": "shown", "BWL": "bandwidth_limit", "INV": "inverted", "LAB": "label"}
        names |= {"UNIT": "units", "PROB": "probe"}
        return f":CHAN{channel}:{self._listed(names, channel)};PROB:SKEW +0.00E+00;STYP SING"

    @command("TIMebase?")
    def _describe_time_base(self) -> str:
        names = {"MODE": "time_mode", "REF": "reference", "MAIN:RANG": "duration"}
        return f":TIM:{self._listed(names | {'POS': 'position'}, 1)}"

    def _listed(self, names: dict[str, str], channel: int) -> str:
        return ";".join(
            f"{header} {self._encode(self.get(name, channel)).decode('latin-1')}"
            for header, name in names.items()
        )

    @command("CHANnel#:PROBe")
    def _set_probe(self, channel: int, argument: Argument) -> None:
        probe = self.options["probe"].read(argument)
        for name in ("span", "offset"):
            self.values[name, channel] *= probe / self.get("probe", channel)
        self.values["probe", channel] = probe

    @command("CHANnel#:RANGe")
    def _set_span(self, channel: int, argument: Argument) -> None:
        self._store_span(channel, _VOLTS(argument))

    @command("CHANnel#:SCALe")
    def _set_scale(self, channel: int, argument: Argument) -> None:
        self._store_span(channel, _VERTICAL_DIVISIONS * _VOLTS(argument))

    @command("CHANnel#:SCALe?")
    def _get_scale(self, channel: int) -> float:
        return self.get("span", channel) / _VERTICAL_DIVISIONS

    @command("CHANnel#:OFFSet")
    def _set_offset(self, channel: int, argument: Argument) -> None:
        self._store_offset(channel, _VOLTS(argument))

    @command("TIMebase:SCALe")
    def _set_time_scale(self, argument: Argument) -> None:
        self.values["duration", 1] = _HORIZONTAL_DIVISIONS * Numeric(2e-9, 50, "S")(argument)

    @command("TIMebase:SCALe?")
    def _get_time_scale(self) -> float:
        return self.get("duration") / _HORIZONTAL_DIVISIONS

    @command("TRIGger[:EDGE]:LEVel")
    def _set_level(self, level: Argument, source: Argument | None = None) -> None:
        if source is None or _TRIGGER_SOURCE(source) == self.get("trigger"):
            self.values["level", 1] = _VOLTS(level)

    def _store_span(self, channel: int, span: float) -> None:
        least, most = (volts * self.get("probe", channel) for volts in (8e-3, 40.0))
        self.values["span", channel] = min(max(span, least), most)
        self._store_offset(channel, self.get("offset", channel))
        if not least * 0.999 <= span <= most * 1.001:
            raise ScpiError(-222)

    def _store_offset(self, channel: int, offset: float) -> None:
        probe = self.get("probe", channel)
        most = probe * (2.0 if self.get("span", channel) <= 1.6 * probe else 50.0)
        self.values["offset", channel] = min(max(offset, -most), most)
