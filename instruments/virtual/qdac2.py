"""The QDevil QDAC-II, a 24-channel voltage source."""

import math
from collections.abc import Sequence
from typing import ClassVar

from instruments.virtual.bench import Ramp, Wiring
from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import Argument, Choice, Integer, Numeric, label

_SPANS = {"LOW": 2.0, "HIGH": 10.0}
_BITS = 20
# The corner of each output filter, in Hz.
_FILTERS = {"DC": 10.0, "MED": 1e4, "HIGH": 3e5}
_IDLE_GENERATORS = ("LIST", "SWEep", "SQUare", "TRIangle", "AWG")
_VOLTAGE = "SOURce#[:DC]:VOLTage[:LEVel][:IMMediate][:AMPLitude]"
_SLEW = Numeric(0.01, 2e7, names={"INFinity": math.inf})


class QDAC2(Emulator):
    """Its channels set some electrodes, in turn. Its outputs are always on."""

    identity = "QDevil, QDAC-II, A001234, 11-1.14"
    error_format = '{:d}, "{}"'
    channels = 24
    options: ClassVar = {
        "mode": Option("SOURce#[:DC][:VOLTage]:MODE", Choice("FIXed|SWEep|LIST"), "FIX"),
        "slew": Option("SOURce#[:DC]:VOLTage:SLEW", _SLEW, 2e7),
        "range": Option("SOURce#[:VOLTage]:RANGe", Choice("LOW|HIGH"), "HIGH"),
        "filter": Option("SOURce#[:VOLTage]:FILTer[:LOWPass]", Choice("DC|MEDium|HIGH"), "HIGH"),
        "armed_level": Option("SOURce#[:DC]:VOLTage:TRIGger", Numeric(-10, 10, "V"), 0.0),
        "sense_range": Option("SENSe#:RANGe", Choice("LOW|HIGH"), "HIGH"),
        "sense_cycles": Option("SENSe#:NPLCycles", Integer(1, 100), 1),
        "sense_aperture": Option("SENSe#:APERture", Numeric(0, 2), 0.02),
        "sense_delay": Option("SENSe#:DELay", Numeric(0, 3600), 0.0),
        "sense_count": Option("SENSe#:COUNt", Integer(-1, 1e9), 1),
        "pulse_source": Option("OUTPut:TRIGger#:SOURce", label, '"HOLD"'),
        "pulse_delay": Option("OUTPut:TRIGger#:DELay", Numeric(0, 3600), 0.0),
        "pulse_width": Option("OUTPut:TRIGger#:WIDTh", Numeric(0, 3600), 1e-5),
        "pulse_polarity": Option("OUTPut:TRIGger#:POLarity", Choice("NORMal|INVerted"), "NORM"),
    }
    replies: ClassVar = {
        **{f"SOURce#:RANGe:{name}:MAXimum?": f"{span:g}" for name, span in _SPANS.items()},
        **{f"SOURce#:RANGe:{name}:MINimum?": f"{-span:g}" for name, span in _SPANS.items()},
        # Its current sensors resolve about a microampere, so a chip's current reads as zero.
        **dict.fromkeys(("READ#?", "FETCh#?", "SENSe#:DATA:LAST?"), "0"),
        **dict.fromkeys(("SENSe#:DATA:POINts?", "SENSe#:NCLeft?"), "0"),
        **{f"SOURce#:{generator}:NCLeft?": "0" for generator in _IDLE_GENERATORS},
        "SYSTem:COMMunicate:LAN:MAC?": '"020000000001"',
        "TRACe:CATalog?": "",
    }
    ignored = ("ABORt", "SOURce#:DC:ABORt", "SENSe#:ABORt", "TRACe:REMove:ALL")

    def __init__(self, bench: Wiring, electrodes: Sequence[str]) -> None:
        self._bench, self._electrodes = bench, electrodes
        super().__init__()

    def reset(self) -> None:
        """Return to the defaults, which steps every channel to zero."""
        super().reset()
        self._levels = dict.fromkeys(range(1, self.channels + 1), Ramp(0.0))
        self._sines: set[int] = set()

    def number(self, value: float) -> str:
        """Return a plain decimal number."""
        return f"{value:.9g}"

    def changed(self, cause: str) -> None:
        """Put the levels on the electrodes."""
        for channel, electrode in enumerate(self._electrodes, 1):
            lag = 1 / (2 * math.pi * _FILTERS[self.get("filter", channel)])
            self._bench.set_level(electrode, self._levels[channel], cause, lag)

    @command(_VOLTAGE)
    def _set_level(self, channel: int, argument: Argument) -> None:
        span = _SPANS[self.get("range", channel)]
        step = 2 * span / 2**_BITS
        level = round(Numeric(-span, span, "V")(argument) / step) * step
        if self.get("mode", channel) == "FIX":
            self._levels[channel] = self._levels[channel].towards(level, self.get("slew", channel))

    @command(_VOLTAGE + "?")
    def _get_level(self, channel: int) -> float:
        return self._levels[channel].now()

    @command("SOURce#[:DC]:VOLTage:LAST?")
    def _get_target(self, channel: int) -> float:
        return self._levels[channel].target

    @command("SOURce#[:VOLTage]:RANGe")
    def _set_range(self, channel: int, argument: Argument) -> None:
        # The converter keeps its code, so a level that is not zero jumps with the range.
        name = str(self.options["range"].read(argument))
        factor = _SPANS[name] / _SPANS[self.get("range", channel)]
        self.values["range", channel] = name
        if factor != 1:
            self._levels[channel] = Ramp(self._levels[channel].now() * factor)

    @command("SOURce#:SINE:INITiate[:IMMediate]")
    def _start_sine(self, channel: int) -> None:
        """Report a sine as playing for ever; its voltage is not emulated."""
        self._sines.add(channel)

    @command("SOURce#:SINE:ABORt", "SOURce#:ALL:ABORt")
    def _stop_sine(self, channel: int) -> None:
        self._sines.discard(channel)

    @command("SOURce#:SINE:NCLeft?")
    def _cycles_left(self, channel: int) -> int:
        return -1 if channel in self._sines else 0

    @command("SYSTem:ERRor:ALL?")
    def _all_errors(self) -> str:
        return ", ".join([self.next_error() for _ in range(max(len(self._errors), 1))])

    @command("SYSTem:ERRor:COUNt?")
    def _count_errors(self) -> int:
        return len(self._errors)
