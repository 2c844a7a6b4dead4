"""The SRS SR570 current amplifier, which listens and never answers."""

import re
from collections.abc import Callable
from typing import ClassVar

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.bench import Wiring
from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import Integer

# Per decade of sensitivity from 1 pA/V to 1 mA/V: Hz in each mode, A/sqrt(Hz), and ohm.
_LOW_NOISE_BANDWIDTHS = (10.0, 10.0, 10.0, 15.0, 200.0, 2e3, 2e4, 2e5, 5e5, 1e6)
_HIGH_BANDWIDTHS = (10.0, 20.0, 100.0, 200.0, 2e3, 2e4, 2e5, 8e5, 1e6, 1e6)
_NOISE = (5e-15, 5e-15, 5e-15, 1e-14, 6e-14, 1e-13, 6e-13, 2e-12, 6e-11, 1.5e-10)
_INPUT_OHMS = (1e6, 1e6, 1e6, 1e6, 1e4, 1e4, 100.0, 100.0, 1.0, 1.0)
_OUTPUT_LIMIT = 5.0
# The numbers of (high-pass, low-pass) poles for each value of FLTT.
_POLES = ((1, 0), (2, 0), (1, 1), (0, 1), (0, 2), (0, 0))
_SETTINGS = {
    "SENS": (0, 27, 18),
    "SUCM": (0, 1, 0),
    "SUCV": (0, 100, 100),
    "GNMD": (0, 2, 0),
    "FLTT": (0, 5, 5),
    "LFRQ": (0, 15, 15),
    "HFRQ": (0, 11, 0),
    "INVT": (0, 1, 0),
    "BSON": (0, 1, 0),
    "BSLV": (-5000, 5000, 0),
    "IOON": (0, 1, 0),
    "IOLV": (0, 29, 0),
    "IOSN": (0, 1, 1),
    "BLNK": (0, 1, 0),
}


class SR570(Emulator):
    """Takes the output electrode's current. A bad command is dropped without a word."""

    identity = ""
    options: ClassVar = {
        name: Option(name, Integer(low, high), default)
        for name, (low, high, default) in _SETTINGS.items()
    }

    def __init__(self, bench: Wiring, bandwidth: float | None = None) -> None:
        """`bandwidth`, in Hz, replaces that of every sensitivity."""
        self._bench, self._bandwidth = bench, bandwidth
        super().__init__()
        self.changed("power-up")

    def execute(self, message: bytes, abandoned: Callable[[], bool] = lambda: True) -> None:
        """Carry out a message, in which the space after a command is optional."""
        super().execute(re.sub(rb"([A-Za-z]{4})(?=[-+\d])", rb"\1 ", message), abandoned)

    def changed(self, cause: str) -> None:
        """Apply the settings."""
        high_poles, low_poles = _POLES[self.get("FLTT")]
        decade = self.get("SENS") // 3
        bandwidths = _HIGH_BANDWIDTHS if self.get("GNMD") == 1 else _LOW_NOISE_BANDWIDTHS
        sign = 0 if self.get("BLNK") else -1 if self.get("INVT") else 1
        offset = _one_two_five(self.get("IOLV")) * (1 if self.get("IOSN") else -1)
        state = AmplifierState(
            gain=sign / _one_two_five(self.get("SENS")),
            bandwidth=self._bandwidth or bandwidths[decade],
            noise=_NOISE[decade],
            limit=_OUTPUT_LIMIT,
            input_resistance=_INPUT_OHMS[decade],
            low_passes=(_corner(self.get("LFRQ")),) * low_poles,
            high_passes=(_corner(self.get("HFRQ")),) * high_poles,
            offset=offset * self.get("IOON"),
            bias=self.get("BSLV") * self.get("BSON") / 1000,
        )
        self._bench.set_amplifier(state, cause)

    @command("ROLD")
    def _clear_overload(self) -> None:
        """Do nothing: the emulated filters recover at once."""


def _one_two_five(index: int) -> float:
    """Return the index-th of 1, 2, 5, 10, 20 ... pA."""
    return (1, 2, 5)[index % 3] * 10.0 ** (index // 3 - 12)


def _corner(index: int) -> float:
    """Return the index-th of 0.03, 0.1, 0.3, 1 ... Hz."""
    return (0.03, 0.1)[index % 2] * 10.0 ** (index // 2)
