"""The QDevil QDAC-II, a 24-channel voltage source."""

import math
from typing import ClassVar

from instruments.virtual.bench import Ramp, Wiring
from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import Argument, Choice, Numeric
from protocols.stimulus import CONTROLS

_SPANS = {"LOW": 2.0, "HIGH": 10.0}
_BITS = 20
_VOLTAGE = "SOURce#[:DC]:VOLTage[:LEVel][:IMMediate][:AMPLitude]"
_SLEW = Numeric(0.01, 2e7, names={"INFinity": math.inf})


class QDAC2(Emulator):
    """Channel n sets control Un. Its outputs are always on."""

    identity = "QDevil, QDAC-II, A001234, 11-1.14"
    error_format = '{:d}, "{}"'
    channels = 24
    options: ClassVar = {
        "mode": Option("SOURce#[:DC][:VOLTage]:MODE", Choice("FIXed|SWEep|LIST"), "FIX"),
        "slew": Option("SOURce#[:DC]:VOLTage:SLEW", _SLEW, 2e7),
        "range": Option("SOURce#[:VOLTage]:RANGe", Choice("LOW|HIGH"), "HIGH"),
        "filter": Option("SOURce#[:VOLTage]:FILTer[:LOWPass]", Choice("DC|MEDium|HIGH"), "HIGH"),
    }

    def __init__(self, bench: Wiring) -> None:
        self._bench = bench
        super().__init__()

    def reset(self) -> None:
        """Return to the defaults, which steps every channel to zero."""
        super().reset()
        self._levels = dict.fromkeys(range(1, self.channels + 1), Ramp(0.0))

    def number(self, value: float) -> str:
        """Return a plain decimal number."""
        return f"{value:.9g}"

    def changed(self, cause: str) -> None:
        """Put the levels on the electrodes."""
        for electrode in CONTROLS:
            self._bench.set_level(electrode, self._levels[electrode], cause)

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

    @command(*(f"SOURce#:{wave}:NCLeft?" for wave in ("SINE", "SQUare", "TRIangle", "AWG")))
    def _cycles_left(self, channel: int) -> int:
        """Return 0, since its wave generators are not emulated."""
        return 0

    @command("SYSTem:ERRor:ALL?")
    def _all_errors(self) -> str:
        return ", ".join([self.next_error() for _ in range(max(len(self._errors), 1))])

    @command("SYSTem:ERRor:COUNt?")
    def _count_errors(self) -> int:
        return len(self._errors)
