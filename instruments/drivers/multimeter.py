"""The multimeter that reads direct currents."""

import numpy as np

from instruments.drivers.roles import Multimeter
from instruments.drivers.scpi import ReplyError, parse_number
from protocols.arrays import Floats

_RANGES = (0.1, 1.0, 10.0, 100.0, 1000.0)
_OVERLOAD = 9e37


class Keysight34465A(Multimeter):
    """Keysight 34465A or 34470A."""

    model, model_pattern = "34465A", r"344(65|70)A"
    identity_pattern = r"(Agilent|Keysight) Technologies, ?344[67]\dA"
    max_readings = 1000

    def configure(self, reach: float, line_cycles: float) -> None:
        """Read DC volts in a fixed range, since changing range would disturb the readings."""
        self.write("CONF:VOLT:DC")
        if self.ask("FUNC?").strip().strip('"') not in ("VOLT", "VOLT:DC"):
            raise ReplyError("it did not change to DC volts")
        self.set_number("VOLT:DC:RANG", next(size for size in _RANGES if reach <= size))
        self.set_number("VOLT:DC:NPLC", line_cycles)
        # Its usual 10 MOhm would drain a floating electrode.
        self.set_switch("VOLT:DC:IMP:AUTO", True)
        self.require_no_errors()

    def readings(self, count: int) -> Floats:
        """Return successive readings in V; infinity stands for an overload."""
        self.set_number("SAMP:COUN", count)
        volts = np.array([parse_number(text) for text in self.ask("READ?").split(",")])
        self.require_no_errors()
        if len(volts) != count:
            raise ReplyError(f"{len(volts)} readings came instead of {count}")
        return np.where(np.abs(volts) >= _OVERLOAD, np.copysign(np.inf, volts), volts)


class Keysight34461A(Keysight34465A):
    """Keysight 34460A or 34461A, which lack one integration time."""

    model, model_pattern = "34461A", r"3446[01]A"
    line_cycles = (0.02, 0.2, 1, 10, 100)
