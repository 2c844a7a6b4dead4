"""The SRS SR570 current amplifier, which listens and never answers."""

import re
from collections.abc import Callable
from typing import ClassVar

from instruments.virtual.amplifier import AmplifierState, one_two_five
from instruments.virtual.bench import Wiring
from instruments.virtual.emulator import Emulator, Option, command
from instruments.virtual.scpi import Integer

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

    def __init__(self, bench: Wiring) -> None:
        self._bench = bench
        super().__init__()

    def execute(self, message: bytes, abandoned: Callable[[], bool] = lambda: True) -> None:
        """Carry out a message, in which the space after a command is optional."""
        super().execute(re.sub(rb"([A-Za-z]{4})(?=[-+\d])", rb"\1 ", message), abandoned)

    def changed(self, cause: str) -> None:
        """Apply the settings."""
        high_poles, low_poles = _POLES[self.get("FLTT")]
        offset = one_two_five(self.get("IOLV")) * (1 if self.get("IOSN") else -1)
        state = AmplifierState(
            sensitivity=self.get("SENS"),
            high_bandwidth=self.get("GNMD") == 1,
            inverted=bool(self.get("INVT")),
            low_passes=(_corner(self.get("LFRQ")),) * low_poles,
            high_passes=(_corner(self.get("HFRQ")),) * high_poles,
            offset=offset * self.get("IOON"),
            bias=self.get("BSLV") * self.get("BSON") / 1000,
            blanked=bool(self.get("BLNK")),
        )
        self._bench.set_amplifier(state, cause)

    @command("ROLD")
    def _clear_overload(self) -> None:
        """Do nothing: the emulated filters recover at once."""


def _corner(index: int) -> float:
    """Return the index-th of 0.03, 0.1, 0.3, 1 ... Hz."""
    return (0.03, 0.1)[index % 2] * 10.0 ** (index // 2)
