"""Drivers that hand their work to a lab's own Python objects, and need no address."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from instruments.drivers.handle import Handle
from instruments.drivers.roles import Output, Source, Thermometer
from instruments.drivers.scpi import Driver, ReplyError
from protocols.errors import DeviceError


class Meter(Driver, ABC):
    """Gives one number at a time."""

    @abstractmethod
    def reading(self) -> float:
        """Take a new reading, in A or V."""


class Bridged(Driver):
    """Reads and sets one quantity through its `handle`."""

    needs_resource = False
    handle: ClassVar[Handle]
    lead: ClassVar[str]

    def identify(self) -> str:
        """Return where its quantity comes from, which tells it from others for the lock."""
        return f"{self.handle.name} on {self.lead} ({self.handle.origin})"

    def pending_errors(self) -> list[str]:
        """Return nothing; its code raises its errors."""
        return []


class BridgedSource(Bridged, Source):
    """A voltage that is set and read back.

    Attributes
    ----------
    resolution
        By how much a reading may miss the level that was set, in V.
    switch_on
        Is called once, at 0 V.
    """

    resolution: ClassVar[float]
    switch_on: ClassVar[tuple[Callable[[], object], ...]] = ()
    _level = 0.0

    def output(self, channel: int) -> Output:
        """Read the level. One within the resolution of the last is the same, but for noise."""
        if not math.isfinite(found := self.handle.get()):
            raise ReplyError(f"it reads {found}")
        if abs(found - self._level) > self.resolution:
            self._level = found
        return Output(True, self._level)

    def set_level(self, channel: int, level: float) -> None:
        """Step to a level in V and read it back, since many drivers clip silently."""
        self.handle.set(level)
        if not abs((found := self.handle.get()) - level) <= self.resolution:
            raise ReplyError(
                f"it reads {found:g} V after being set to {level:g} V; check its range, or state "
                f"a coarser resolution than {self.resolution:g} V"
            )
        self._level = level

    def prepare(self, channel: int, reach: float) -> None:
        """Switch it on, if the lab has said how."""
        for call in self.switch_on:
            call()


class BridgedMeter(Bridged, Meter):
    """A current or a voltage that is read."""

    def reading(self) -> float:
        """Take a new reading."""
        return self.handle.get()


class BridgedThermometer(Bridged, Thermometer):
    """A temperature that is read, and perhaps a `setpoint`; without one it is changed by hand."""

    sensors, heaters, max_heater_range = ("A",), (0,), 0
    setpoint: ClassVar[Handle | None] = None

    def temperature(self, sensor: str) -> float | None:
        """Return a reading in K; None for zero, NaN or nothing, which are no temperatures."""
        kelvin = self.handle.get()
        return kelvin if 0 < kelvin < math.inf else None

    def regulate(self, heater: int, target: float, heater_range: int | None) -> None:
        """Send the setpoint in K, provided that there is a temperature to regulate."""
        if self.setpoint is None:
            return
        if self.temperature("A") is None:
            raise DeviceError(
                f"{self.name} gives no temperature, so it could heat without end. No setpoint was "
                "sent. Check its sensor."
            )
        self.setpoint.set(target)
