"""The role of a switch that lets one amplifier read several leads."""

from abc import ABC, abstractmethod

from instruments.drivers.scpi import Driver


class Switch(Driver, ABC):
    """Relays between the chip's leads, their sources and the amplifier's input."""

    @abstractmethod
    def select(self, port: int | None) -> None:
        """Put one lead on the amplifier, and every other on its source or, lacking one, on ground.

        With None, no lead is on the amplifier. Every electrode is at 0 V meanwhile. Return once the
        relays have been confirmed.
        """
