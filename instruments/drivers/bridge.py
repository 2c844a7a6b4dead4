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
    """A voltage that is set and read back, by code that may be wrong about either.

    Attributes
    ----------
    resolution
        By how much a reading may miss the level that was set, in V.
    is_coarse
        Whether the lab has stated that resolution, so that the output itself may miss by as much.
    switch_on
        Is called once, at 0 V.
    presumed_level
        The last level that was read, or that `set` took without complaint, in V.
    """

    resolution: ClassVar[float]
    is_coarse: ClassVar[bool] = False
    switch_on: ClassVar[tuple[Callable[[], object], ...]] = ()
    presumed_level = 0.0
    _level = _sent = 0.0
    _unconfirmed: float | None = None
    _contradiction = ""

    @classmethod
    def level_miss(cls, level: float, reach: float) -> float:
        """Return its resolution, if that was stated."""
        return cls.resolution if cls.is_coarse else 0.0

    def output(self, channel: int) -> Output:
        """Read the level. One within the resolution of the last is the same, but for noise."""
        if abs((found := self._reading()) - self._level) > self.resolution:
            self._level = found
        self.presumed_level = self._level
        return Output(True, self._level)

    def set_level(self, channel: int, level: float) -> None:
        """Step to a level in V and read it back, since many drivers clip silently."""
        self._send(level)
        self._confirm(level, self._reading())

    def step_back(self, level: float) -> None:
        """Take a step towards 0 V, which counts if either `set` takes it or `get` shows it."""
        try:
            self._send(level)
        except (Exception, SystemExit):
            self._confirm(level, self._reading())
            return
        try:
            found = self._reading()
        except (Exception, SystemExit):
            return
        self._confirm(level, found)

    def release(self, channel: int) -> None:
        """Send 0 V unless that was sent last, since a `get` that is stuck would read it anyway."""
        if self._sent:
            self.step_back(0.0)

    def _send(self, level: float) -> None:
        self._unconfirmed = level
        self.handle.set(level)
        self.presumed_level = self._sent = level

    def _confirm(self, level: float, found: float) -> None:
        if abs(found - level) > self.resolution:
            raise ReplyError(
                f"it reads {found:g} V after being set to {level:g} V; check its range, or state "
                f"a coarser resolution than {self.resolution:g} V"
            )
        self._level, self._unconfirmed = level, None

    def _reading(self) -> float:
        """Return a reading that a ramp may start from, or raise."""
        if not math.isfinite(found := self.handle.get()):
            raise ReplyError(f"it reads {found}")
        if self._unconfirmed is not None and not self._contradiction:
            # A step that is late, clipped or lost in a restart ends between these. A ramp from
            # any other reading would multiply a wrong unit with each attempt.
            ends = (0.0, self._level, self._unconfirmed)
            if not min(ends) - self.resolution <= found <= max(ends) + self.resolution:
                self._contradiction = (
                    f"{self.name} reads {found:g} V after being set to {self._unconfirmed:g} V. "
                    "Check that `get` and `set` have the same unit, sign and channel."
                )
        if self._contradiction and (self._sent or abs(found) > self.resolution):
            raise DeviceError(self._contradiction)
        return found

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
