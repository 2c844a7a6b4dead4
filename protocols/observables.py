"""The quantities that a device can measure."""

from enum import StrEnum


class Observable(StrEnum):
    """What a trace can hold. Each has the output's current or its voltage."""

    CURRENT = "current"
    VOLTAGE = "voltage"
    TUNNEL_CURRENT = "tunnel_current"
    DISPLACEMENT_CURRENT = "displacement_current"
    POTENTIALS = "potentials"
    CHARGES = "charges"

    @property
    def unit(self) -> str:
        """The unit of its values."""
        if self in (Observable.VOLTAGE, Observable.POTENTIALS):
            return "V"
        return "e" if self is Observable.CHARGES else "A"
