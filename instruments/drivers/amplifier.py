"""The current amplifier on the output electrode."""

import math
import time
from collections.abc import Mapping
from typing import Any, ClassVar

from pyvisa.constants import StopBits
from pyvisa.resources import SerialInstrument

from instruments.drivers.roles import Amplifier, AmplifierRating
from protocols.units import format_quantity

_SENSITIVITIES = tuple((1, 2, 5)[index % 3] * 10.0 ** (index // 3 - 12) for index in range(28))
_MODES = {"low_noise": 0, "high_bandwidth": 1}
# One entry for each decade from 1 pA/V to 1 mA/V, in Hz, in A/sqrt(Hz) and in ohm.
_BANDWIDTHS = {
    "low_noise": (10, 10, 10, 15, 200, 2e3, 2e4, 2e5, 5e5, 1e6),
    "high_bandwidth": (10, 20, 100, 200, 2e3, 2e4, 2e5, 8e5, 1e6, 1e6),
}
_NOISES = {
    "low_noise": (5e-15, 5e-15, 5e-15, 1e-14, 6e-14, 1e-13, 6e-13, 2e-12, 6e-11, 1.5e-10),
    "high_bandwidth": (5e-15, 1e-14, 1e-14, 6e-14, 1e-13, 6e-13, 2e-12, 6e-11, 1e-10, 1.5e-10),
}
_INPUT_RESISTANCES = (1e6, 1e6, 1e6, 1e6, 1e4, 1e4, 100.0, 100.0, 1.0, 1.0)
_SATURATION = 5.0
# Its settings take 0.1 s to pass a serial line, after the writes have returned; then relays switch.
_SERIAL_DELAY = 0.3


class SR570(Amplifier):
    """Stanford Research SR570, which only listens: nothing can be read back from it."""

    model = model_pattern = "SR570"
    gains = tuple(float(f"{1 / sensitivity:.15g}") for sensitivity in reversed(_SENSITIVITIES))
    link_options: ClassVar[Mapping[str, Any]] = {"write_termination": "\r\n"}
    serial_options: ClassVar[Mapping[str, Any]] = {"baud_rate": 9600, "stop_bits": StopBits.two}

    def identify(self) -> str:
        """Return the model, after an empty line has shown that the link takes a write."""
        self.write("")
        return "SR570 (only listens, so unconfirmed)"

    def pending_errors(self) -> list[str]:
        """Return nothing, since it reports nothing."""
        return []

    @classmethod
    def rating(cls, gain: float, mode: str) -> AmplifierRating:
        """Return the nominal figures of the decade that a gain in V/A falls in."""
        if mode not in _MODES:
            raise ValueError(f"the SR570's mode is {' or '.join(map(repr, _MODES))}, not {mode!r}")
        decade = _sensitivity_index(gain) // 3
        return AmplifierRating(
            _BANDWIDTHS[mode][decade],
            _NOISES[mode][decade],
            _SATURATION,
            _INPUT_RESISTANCES[decade],
        )

    def configure(self, gain: float, mode: str) -> None:
        """Send every setting. The bias goes first, since it lies on the output electrode."""
        commands = ["BSON 0", "BSLV 0", "IOON 0", "SUCM 0", "FLTT 5", "INVT 0", "BLNK 0"]
        commands += [f"GNMD {_MODES[mode]}", f"SENS {_sensitivity_index(gain)}", "ROLD"]
        for command in commands:
            self.write(command)
        if isinstance(self.adapter.connection, SerialInstrument):
            time.sleep(_SERIAL_DELAY)


def _sensitivity_index(gain: float) -> int:
    index = min(range(28), key=lambda index: abs(math.log(_SENSITIVITIES[index] * gain)))
    if not math.isclose(_SENSITIVITIES[index] * gain, 1, rel_tol=1e-6):
        raise ValueError(
            f"the SR570 has no sensitivity of {format_quantity(1 / gain, 'A/V')}; "
            f'the nearest is "{format_quantity(_SENSITIVITIES[index], "A/V")}"'
        )
    return index
