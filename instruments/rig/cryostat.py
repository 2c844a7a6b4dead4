"""Bring the chip to a temperature, and wait until it stays there."""

import math
import time

from instruments.drivers import Thermometer
from instruments.rig.instrument_settings import ThermometerTable
from instruments.rig.link import Link, Pause, warn
from instruments.rig.outputs import refusal
from instruments.rig.settings import RigSettings
from protocols.errors import DeviceError
from protocols.units import format_quantity

# Controllers renew their readings ten times a second.
_READING_LIFE = 0.1
_SILENT_WAIT = 10.0
_HEATER_CHECK_INTERVAL = 5.0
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

    def __init__(self, link: Link[Thermometer], table: ThermometerTable, pause: Pause) -> None:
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

    def holds(self, target: float) -> bool:
        """Tell whether a target in K was reached, and the temperature is still near it."""
        return target == self._target and self._is_near(self.temperature(), target)

    def reach(self, target: float) -> None:
        """Return once the temperature has stayed near a target in K for the stable time."""
        table = self._table
        heater = table.driver_class.heaters[0] if table.heater is None else table.heater
        # If the wait is cut short, the old target is no longer the controller's.
        self._target = None
        self._link.call(lambda driver: driver.regulate(heater, target, table.heater_range))
        started, since, announced, checked = time.monotonic(), math.inf, False, -math.inf
        self._read_at = -math.inf
        while True:
            reading, now = self.temperature(), time.monotonic()
            since = min(since, now) if self._is_near(reading, target) else math.inf
            if now - since >= table.stable_time:
                self._target = target
                return
            # Again and again, since a controller switches its heater off when it sees a fault.
            if now - checked > _HEATER_CHECK_INTERVAL and not self._is_near(reading, target):
                self._check_heater(heater, reading, target, is_first=checked < started)
                checked = now
            if now - started > table.max_wait:
                shown = "nothing valid" if reading is None else f"{reading:g} K"
                raise DeviceError(
                    f"The temperature did not settle at {target:g} K within {table.max_wait:g} s; "
                    f"{self._link} reads {shown}. Check the sensor and the heater range, "
                    "or raise max_wait or tolerance."
                )
            if now - started > _SILENT_WAIT and not announced:
                announced = True
                warn(
                    f"Waiting up to {format_quantity(table.max_wait, 's')} for a stable "
                    f"{format_quantity(target, 'K')}; the thermometer reads "
                    f"{format_quantity(reading, 'K')}."
                )
            self._pause(min(max(table.stable_time / 20, _READING_LIFE), 1.0))

    def warnings(self, reading: float | None, target: float | None) -> tuple[str, ...]:
        """Return what is wrong with the reading taken after a point."""
        if reading is None:
            return (f"Sensor {self._table.sensor} gave no valid temperature.",)
        if target is not None and not self._is_near(reading, target):
            return (f"The temperature drifted away from {target:g} K during a point.",)
        return ()

    def _check_heater(
        self, heater: int, reading: float | None, target: float, *, is_first: bool
    ) -> None:
        """Raise `DeviceError` if the heater cannot bring the chip to its target."""
        if self._link.call(lambda driver: driver.heater_is_off(heater)):
            off = f"The heater is off: output {heater} of {self._link} has range 0"
            if reading is not None and reading < target:
                raise DeviceError(
                    f"{off}, so the chip cannot warm from {reading:g} K to {target:g} K. Switch "
                    "it on at the panel, or set heater_range under [thermometer]."
                )
            if is_first:
                warn(f"{off}, so nothing will hold the chip at {target:g} K once it has cooled.")
        elif reading is None and not is_first:
            # This refuses if it is the loop's own input that has gone blind.
            try:
                self._link.call(lambda driver: driver.regulate(heater, target, None))
            except DeviceError as error:
                self._link.call(lambda driver: driver.switch_heater_off(heater))
                raise DeviceError(
                    f"Output {heater} of {self._link} lost its temperature on the way to "
                    f"{target:g} K, so the heater was switched off. Check the loop's sensor."
                ) from error

    def _is_near(self, reading: float | None, target: float) -> bool:
        return reading is not None and abs(reading - target) <= self._table.tolerance * target

    def _read(self, thermometer: Thermometer) -> float | None:
        return thermometer.temperature(self._table.sensor)
