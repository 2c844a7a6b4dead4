"""The amplitude, offset, load and voltage limits of the Keysight 33522B."""

import math
from typing import ClassVar

from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import Argument, Choice, Numeric, ScpiError, switch

_SOURCE_IMPEDANCE = 50.0
# In V into an open circuit, as all stored voltages are.
_PEAK = 10.0
_LEAST_AMPLITUDE = 2e-3
_SLACK = 1e-9
# The largest voltage in each position of the attenuators, which are 10 dB apart.
_RANGES = tuple(_PEAK / 10 ** (step / 2) for step in reversed(range(7)))
_VOLTS = Numeric(unit="V", names={"MINimum": -math.inf, "MAXimum": math.inf})
_LOAD = Numeric(1, 1e38, "OHM", {"INFinity": math.inf, "MAXimum": 1e4, "DEFault": 50.0})
_VOLTAGE = "[SOURce#:]VOLTage"
_AMPLITUDE = (
    _VOLTAGE + "[:LEVel][:IMMediate][:AMPLitude]",
    "[SOURce#:]FUNCtion:ARBitrary:PTPeak",
)


class OutputStage(Emulator):
    """The real output always has 50 ohm; the load setting only scales what is said and asked."""

    channels = 2
    options: ClassVar = {
        "output": Option("OUTPut#[:STATe]", switch, False),
        "load": Option("OUTPut#:LOAD", _LOAD, 50.0),
        "unit": Option(_VOLTAGE + ":UNIT", Choice("VPP|VRMS"), "VPP"),
        "autorange": Option(_VOLTAGE + ":RANGe:AUTO", switch, True),
        "polarity": Option("OUTPut#:POLarity", Choice("NORMal|INVerted"), "NORM"),
        "limited": Option(_VOLTAGE + ":LIMit:STATe", switch, False),
    }

    def reset(self) -> None:
        """Return to 100 mVpp into 50 ohm, with the output off at once."""
        super().reset()
        defaults = {"amplitude": 0.2, "offset": 0.0, "highest": _PEAK, "lowest": -_PEAK}
        self.values |= {(name, n): value for name, value in defaults.items() for n in (1, 2)}
        self._range = _RANGES[0]

    def reach(self, channel: int) -> tuple[float, float]:
        """Return the waveform's extremes around the offset, as shares of the amplitude."""
        return (0.0, 0.0) if self.get("function", channel) == "DC" else (-0.5, 0.5)

    def switch_range(self) -> bool:
        """Fit the attenuators of channel 1 to its wave, and tell whether they had to switch."""
        peak = max(map(abs, self._extremes(1)))
        fitting = next((size for size in _RANGES if peak <= size + _SLACK), _PEAK)
        before = self._range
        self._range = fitting if self.get("autorange") else max(fitting, before)
        return self._range != before

    def fit_amplitude(self, channel: int) -> None:
        """Shrink the amplitude until the waveform is within its bounds, and report it."""
        if self.get("amplitude", channel) > (most := self._most_amplitude(channel)) + _SLACK:
            self.values["amplitude", channel] = most
            self.report(ScpiError(-221))

    @command(*_AMPLITUDE)
    def set_amplitude(self, channel: int, argument: Argument) -> None:
        """Set the amplitude, or the nearest one that is possible."""
        wanted = _VOLTS(argument) / self._amplitude_scale(channel)
        most = self._most_amplitude(channel)
        self._store("amplitude", channel, float(f"{wanted:.4g}"), _LEAST_AMPLITUDE, most)

    @command(*(header + "?" for header in _AMPLITUDE))
    def _get_amplitude(self, channel: int) -> float:
        return self.get("amplitude", channel) * self._amplitude_scale(channel)

    @command(_VOLTAGE + "[:LEVel][:IMMediate]:OFFSet")
    def set_offset(self, channel: int, argument: Argument) -> None:
        """Set the offset, or the nearest one that is possible."""
        below, above = (share * self.get("amplitude", channel) for share in self.reach(channel))
        lowest, highest = self._bounds(channel)
        wanted = _VOLTS(argument) / self._scale(channel)
        self._store("offset", channel, wanted, lowest - below, highest - above)

    @command(_VOLTAGE + "[:LEVel][:IMMediate]:OFFSet?")
    def _get_offset(self, channel: int) -> float:
        return self.get("offset", channel) * self._scale(channel)

    @command(_VOLTAGE + "[:LEVel][:IMMediate]:HIGH")
    def _set_high(self, channel: int, argument: Argument) -> None:
        high = self._level(channel, argument)
        self._set_levels(channel, self._levels(channel)[0], high, keep_high=True)

    @command(_VOLTAGE + "[:LEVel][:IMMediate]:LOW")
    def _set_low(self, channel: int, argument: Argument) -> None:
        low = self._level(channel, argument)
        self._set_levels(channel, low, self._levels(channel)[1], keep_high=False)

    @command(_VOLTAGE + "[:LEVel][:IMMediate]:HIGH?")
    def _get_high(self, channel: int) -> float:
        return self._levels(channel)[1] * self._scale(channel)

    @command(_VOLTAGE + "[:LEVel][:IMMediate]:LOW?")
    def _get_low(self, channel: int) -> float:
        return self._levels(channel)[0] * self._scale(channel)

    @command(_VOLTAGE + ":LIMit:HIGH")
    def _set_high_limit(self, channel: int, argument: Argument) -> None:
        least = self._extremes(channel)[1] if self.get("limited", channel) else -_PEAK
        self._store("highest", channel, _VOLTS(argument) / self._scale(channel), least, _PEAK)

    @command(_VOLTAGE + ":LIMit:LOW")
    def _set_low_limit(self, channel: int, argument: Argument) -> None:
        most = self._extremes(channel)[0] if self.get("limited", channel) else _PEAK
        self._store("lowest", channel, _VOLTS(argument) / self._scale(channel), -_PEAK, most)

    @command(_VOLTAGE + ":LIMit:HIGH?")
    def _get_high_limit(self, channel: int) -> float:
        return self.get("highest", channel) * self._scale(channel)

    @command(_VOLTAGE + ":LIMit:LOW?")
    def _get_low_limit(self, channel: int) -> float:
        return self.get("lowest", channel) * self._scale(channel)

    @command(_VOLTAGE + ":LIMit:STATe")
    def _set_limited(self, channel: int, argument: Argument) -> None:
        low, high = self._extremes(channel)
        excess = max(high - self.get("highest", channel), self.get("lowest", channel) - low)
        if switch(argument) and excess > _SLACK:
            raise ScpiError(-221)
        self.values["limited", channel] = switch(argument)

    @command("OUTPut#:LOAD")
    def _set_load(self, channel: int, argument: Argument) -> None:
        load = _LOAD(argument)
        if 1e4 < load < 9e37:
            raise ScpiError(-222)
        load = math.inf if load > 1e4 else load
        if self.get("limited", channel) and load != self.get("load", channel):
            raise ScpiError(-221)
        self.values["load", channel] = load

    def _scale(self, channel: int) -> float:
        """Return the stated volts for each volt that an open circuit gets."""
        return 1 / (1 + _SOURCE_IMPEDANCE / self.get("load", channel))

    def _amplitude_scale(self, channel: int) -> float:
        crest = {"SIN": 2**0.5, "RAMP": 3**0.5, "TRI": 3**0.5}.get(self.get("function", channel), 1)
        return self._scale(channel) / (2 * crest if self.get("unit", channel) == "VRMS" else 1)

    def _bounds(self, channel: int) -> tuple[float, float]:
        if self.get("limited", channel):
            return self.get("lowest", channel), self.get("highest", channel)
        return -_PEAK, _PEAK

    def _most_amplitude(self, channel: int) -> float:
        offset = self.get("offset", channel)
        pairs = zip(self._bounds(channel), self.reach(channel), strict=True)
        room = [(bound - offset) / share for bound, share in pairs if share]
        return max(min([2 * _PEAK, *room]), _LEAST_AMPLITUDE)

    def _extremes(self, channel: int) -> tuple[float, float]:
        (below, above), offset = self.reach(channel), self.get("offset", channel)
        amplitude = self.get("amplitude", channel)
        return offset + below * amplitude, offset + above * amplitude

    def _levels(self, channel: int) -> tuple[float, float]:
        offset, peak = self.get("offset", channel), self.get("amplitude", channel) / 2
        return offset - peak, offset + peak

    def _level(self, channel: int, argument: Argument) -> float:
        return self._nearest(_VOLTS(argument) / self._scale(channel), *self._bounds(channel))

    def _set_levels(self, channel: int, low: float, high: float, *, keep_high: bool) -> None:
        if high - low < _LEAST_AMPLITUDE - _SLACK:
            self.report(ScpiError(-221))
            low = high - _LEAST_AMPLITUDE if keep_high else low
            high = low + _LEAST_AMPLITUDE
        self.values["amplitude", channel] = high - low
        self.values["offset", channel] = (high + low) / 2

    def _store(self, name: str, channel: int, wanted: float, least: float, most: float) -> None:
        self.values[name, channel] = self._nearest(wanted, least, most)

    def _nearest(self, wanted: float, least: float, most: float) -> float:
        """Return the nearest possible value; one that had to be adjusted also queues an error."""
        if math.isfinite(wanted) and not least - _SLACK <= wanted <= most + _SLACK:
            self.report(ScpiError(-222))
        return min(max(wanted, least), most)
