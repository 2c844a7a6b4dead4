"""Lake Shore temperature controllers."""

import logging
import math
import re
import time
from collections.abc import Mapping
from typing import Any, ClassVar

from pyvisa.constants import Parity

from instruments.drivers.roles import Thermometer
from instruments.drivers.scpi import ReplyError, confirmed, parse_number
from protocols.errors import DeviceError

log = logging.getLogger(__name__)

# The query, execution and command error bits of the event status register.
_ERROR_BITS = 4 | 16 | 32
_KELVIN = 1


class _LakeShore(Thermometer):
    serial_options: ClassVar[Mapping[str, Any]] = {
        "baud_rate": 57600,
        "data_bits": 7,
        "parity": Parity.odd,
    }
    message_gap = 0.05
    _reading_query: ClassVar[str]
    _closed_loop: ClassVar[int]
    _zone_loop: ClassVar[int]
    """The closed loop that takes its gains and heater range from a table of temperatures."""
    _last_message = -math.inf

    def ask(self, command: str, query_delay: float | None = None) -> str:
        """Return the reply to a message, keeping the pause that the instrument needs."""
        time.sleep(max(self._last_message + self.message_gap - time.perf_counter(), 0.0))
        try:
            return super().ask(command, query_delay)
        finally:
            self._last_message = time.perf_counter()

    def pending_errors(self) -> list[str]:
        """Clear the event status register, and return its errors; there is no error queue."""
        status = int(self.ask_number("*ESR?"))
        return [f"event status {status}"] if status & _ERROR_BITS else []

    def temperature(self, sensor: str) -> float | None:
        """Return a reading in K; None if it is flagged, or is the zero of a missing curve."""
        return self._last_reading(sensor)

    def regulate(self, heater: int, target: float, heater_range: int | None) -> None:
        """Aim at a temperature in K, provided that the loop is closed and sees one in kelvin."""
        mode, source = confirmed(lambda: self._exchange(f"OUTMODE? {heater}", 1))[0].split(",")[:2]
        if parse_number(mode) not in (self._closed_loop, self._zone_loop):
            raise DeviceError(
                f"Output {heater} of {self.name} is not in closed-loop or zone mode. "
                "Set up the control loop on its panel."
            )
        self._require_kelvin(heater, self._control_sensor(source.strip()))
        self._exchange(f"SETP {heater},{target:.6g}", 0)
        setpoint, ramping = map(parse_number, self._exchange(f"SETP? {heater};RAMPST? {heater}", 2))
        # During a ramp it reports the moving setpoint, not the one that was sent.
        if not ramping and not math.isclose(setpoint, target, rel_tol=1e-4, abs_tol=1e-3):
            raise ReplyError(f"its setpoint reads {setpoint:g} K instead of {target:g} K")
        # In zone mode the setpoint has just chosen the range.
        if heater_range is not None and parse_number(mode) != self._zone_loop:
            found = self._exchange(f"RANGE {heater},{heater_range};RANGE? {heater}", 1)[0]
            if parse_number(found) != heater_range:
                raise ReplyError(f"its heater range reads {found!a} instead of {heater_range}")

    def heater_is_off(self, heater: int) -> bool:
        """Tell whether a heater's range is zero."""
        return parse_number(confirmed(lambda: self._exchange(f"RANGE? {heater}", 1))[0]) == 0

    def switch_heater_off(self, heater: int) -> None:
        """Set a heater's range to zero."""
        self._exchange(f"RANGE {heater},0", 0)
        if not self.heater_is_off(heater):
            raise ReplyError(f"its output {heater} did not switch off")

    def _require_kelvin(self, heater: int, sensor: str) -> None:
        # A loop that reads 0 K would heat at full power, for ever.
        if sensor not in self.sensors or self._last_reading(sensor) is None:
            raise DeviceError(
                f"Output {heater} of {self.name} follows input {sensor}, which gives no "
                "temperature, so it could heat without end. Neither a setpoint nor a range was "
                "sent. Check that input's sensor and curve, or choose another on the panel."
            )
        units = confirmed(lambda: self._exchange(f"INTYPE? {sensor}", 1))[0].split(",")[-1]
        if parse_number(units) != _KELVIN:
            raise DeviceError(
                f"Input {sensor} of {self.name} does not prefer kelvin, so a setpoint would "
                "be taken in other units. Change its preferred units on the panel."
            )

    def _last_reading(self, sensor: str) -> float | None:
        replies = self._exchange(f"{self._reading_query} {sensor};RDGST? {sensor}", 2)
        kelvin, status = map(parse_number, replies)
        return kelvin if status == 0 and kelvin > 0 else None

    def _control_sensor(self, source: str) -> str:
        return source if source == "A" else str(int(parse_number(source)))

    def _exchange(self, message: str, answers: int) -> list[str]:
        *replies, status = self.ask(f"{message};*ESR?").strip().split(";")
        if int(parse_number(status)) & _ERROR_BITS or len(replies) != answers:
            raise ReplyError(f"{message!r} gave {replies!a} and event status {status}")
        return replies


class LakeShore372(_LakeShore):
    """Lake Shore 372 resistance bridge."""

    model = model_pattern = "372"
    identity_pattern = r"LSCI, ?MODEL372"
    sensors = ("A", *map(str, range(1, 17)))
    heaters = (0,)
    max_heater_range = 8
    _reading_query = "RDGK?"
    _closed_loop, _zone_loop = 5, 3

    def identify(self) -> str:
        """Return its identity, after ending an emulation of the Model 370, as its maker does."""
        identity = super().identify()
        # A true 370 does not know the query, and sends only its event status.
        if re.search("MODEL37[02]", identity) and self.ask("EMUL?;*ESR?").startswith("1;"):
            self._exchange("EMUL 0", 0)
            log.warning("%s was emulating a Model 370; EMUL 1 would restore that.", self.name)
            return super().identify()
        return identity

    def temperature(self, sensor: str) -> float | None:
        """Return a reading in K; None also while the scanner is elsewhere and it would be old."""
        if sensor != "A" and parse_number(self._exchange("SCAN?", 1)[0].split(",")[0]) != int(
            sensor
        ):
            return None
        return super().temperature(sensor)


class LakeShore336(_LakeShore):
    """Lake Shore 336 temperature controller."""

    model = model_pattern = "336"
    identity_pattern = r"LSCI, ?MODEL336"
    sensors = ("A", "B", "C", "D")
    heaters = (1, 2)
    max_heater_range = 3
    _reading_query = "KRDG?"
    _closed_loop, _zone_loop = 1, 2

    def _control_sensor(self, source: str) -> str:
        return self.sensors[int(source) - 1] if source in ("1", "2", "3", "4") else "none"
