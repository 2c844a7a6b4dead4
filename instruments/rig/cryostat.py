"""Bring the chip to a temperature, and wait until it stays there."""

import logging
import math
import time
from collections.abc import Callable

from instruments.drivers import Thermometer
from instruments.rig.instrument_settings import ThermometerTable
from instruments.rig.link import Link
from instruments.rig.playback import refusal
from instruments.rig.settings import RigSettings
from protocols.errors import DeviceError
from protocols.units import format_quantity

log = logging.getLogger(__name__)

# Controllers renew their readings ten times a second.
_READING_LIFE = 0.1
_SILENT_WAIT = 10.0
_BATH_TOLERANCE = 0.01


def check_temperature(rig: RigSettings, target: float | None) -> None:
    """Raise `LimitError` unless the rig can hold a temperature in K."""
    if target is None:
        return
    if (table := rig.thermometer) is not None:
        if not (table.minimum <= target <= table.maximum and target > 0):
            raise refusal(
                f"The thermometer allows temperatures above {table.minimum:g} K and up to "
                f"{table.maximum:g} K, not {target:g} K."
            )
    elif rig.temperature is None or not math.isclose(
        target, rig.temperature, rel_tol=_BATH_TOLERANCE
    ):
        raise refusal(
            f"This rig has no [thermometer], so it cannot go to {target:g} K. Leave the "
            "temperature out of the experiment, or state it as the bath's in the rig file."
        )


class Cryostat:
    """The temperature controller of a connected rig."""

    def __init__(
        self, link: Link[Thermometer], table: ThermometerTable, pause: Callable[[float], None]
    ) -> None:
        self._link = link
        self._table = table
        self._pause = pause
        self._target: float | None = None
        self._reading: float | None = None
        self._read_at = -math.inf

    def temperature(self) -> float | None:
        """Return the temperature in K, or None if the reading is invalid."""
        if time.monotonic() - self._read_at > _READING_LIFE:
            self._reading = self._link.call(self._read)
            self._read_at = time.monotonic()
        return self._reading

    def reach(self, target: float) -> None:
        """Return once the temperature has stayed near a target in K for the stable time."""
        table = self._table
        if target == self._target and self._is_near(self.temperature(), target):
            return
        heater = table.driver_class.heaters[0] if table.heater is None else table.heater
        # If the wait is cut short, the old target is no longer the controller's.
        self._target = None
        self._link.call(lambda driver: driver.regulate(heater, target, table.heater_range))
        started, since, announced = time.monotonic(), math.inf, False
        self._read_at = -math.inf
        while True:
            reading, now = self.temperature(), time.monotonic()
            since = min(since, now) if self._is_near(reading, target) else math.inf
            if now - since >= table.stable_time:
                self._target = target
                return
            if now - started > table.max_wait:
                shown = "nothing valid" if reading is None else f"{reading:g} K"
                raise DeviceError(
                    f"The temperature did not settle at {target:g} K within {table.max_wait:g} s; "
                    f"{self._link} reads {shown}. Check the sensor and the heater range, "
                    "or raise max_wait or tolerance."
                )
            if now - started > _SILENT_WAIT and not announced:
                announced = True
                log.warning(
                    "Waiting up to %s for a stable %s; the thermometer reads %s.",
                    format_quantity(table.max_wait, "s"),
                    *(format_quantity(kelvin, "K") for kelvin in (target, reading)),
                )
            self._pause(min(max(table.stable_time / 20, _READING_LIFE), 1.0))

    def warnings(self, reading: float | None, target: float | None) -> tuple[str, ...]:
        """Return what is wrong with the reading taken after a point."""
        if reading is None:
            return (f"Sensor {self._table.sensor} gave no valid temperature.",)
        if target is not None and not self._is_near(reading, target):
            return (f"The temperature drifted away from {target:g} K during a point.",)
        return ()

    def _is_near(self, reading: float | None, target: float) -> bool:
        return reading is not None and abs(reading - target) <= self._table.tolerance * target

    def _read(self, thermometer: Thermometer) -> float | None:
        return thermometer.temperature(self._table.sensor)
