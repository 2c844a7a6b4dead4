"""Static voltage sources for the control electrodes."""

import math
import time
from collections.abc import Mapping
from typing import Any, ClassVar

from instruments.drivers.roles import Output, Pace, Source
from instruments.drivers.scpi import ReplyError, confirmed, parse_choice, parse_number, parse_switch
from protocols.errors import DeviceError


class GS200(Source):
    """Yokogawa GS200 or GS210."""

    model, model_pattern = "GS200", r"GS2[01]0"
    identity_pattern = r"YOKOGAWA, ?GS2[01]"
    error_query = ":SYST:ERR?"
    max_voltage = 32.0
    # Each range with the largest level that it gives, in V.
    _RANGES = ((0.01, 0.012), (0.1, 0.12), (1.0, 1.2), (10.0, 12.0), (30.0, 32.0))
    _resolution = 1e-3

    @classmethod
    def level_miss(cls, level: float, reach: float) -> float:
        """Return the distance to its nearest step."""
        return abs(math.remainder(level, cls._step_of(cls._range_for(reach))))

    @classmethod
    def _range_for(cls, reach: float) -> float:
        return next(size for size, largest in cls._RANGES if reach <= largest)

    @staticmethod
    def _step_of(size: float) -> float:
        return size * 1e-5 if size <= 10 else 1e-3

    def output(self, channel: int) -> Output:
        """Read the present state from the instrument, and change nothing."""
        on, function, size, level = self.ask_all(
            ":OUTP?", ":SOUR:FUNC?", ":SOUR:RANG?", ":SOUR:LEV?"
        )
        enabled = parse_switch(on)
        if parse_choice(function, "VOLT", "CURR") == "CURR":
            if enabled:
                raise DeviceError(
                    f"{self.name} is sourcing a current, so its voltage is unknown. "
                    "Bring it to zero and switch its output off by hand."
                )
            return Output(enabled=False, level=0.0)
        self._resolution = self._step_of(parse_number(size))
        return Output(enabled, parse_number(level))

    def set_level(self, channel: int, level: float) -> None:
        """Step to a level in V, leaving the range and the output switch as they are."""
        self.set_number(":SOUR:LEV", level, absolute=self._resolution)
        self.require_no_errors()

    def prepare(self, channel: int, reach: float) -> None:
        """Leave the channel on at 0 V, in the finest range that gives +-reach V."""
        wanted = self._range_for(reach)
        found = confirmed(lambda: self.output(channel))
        if not found.enabled or self.ask_number(":SOUR:RANG?") != wanted:
            # A change of range may glitch, so the chip is disconnected from it.
            self.set_switch(":OUTP", False)
            self.set_choice(":SOUR:FUNC", "VOLT")
            self.set_number(":SOUR:LEV", 0.0)
            self.set_number(":SOUR:RANG", wanted)
            self.require_no_errors()
            self.set_switch(":OUTP", True)
        self.require_no_errors()

    def halt(self, channel: int) -> None:
        """Pause a program that is ramping the level."""
        if self.ask_number(":SOUR:LEV?") != self.ask_number(":SOUR:LEV?"):
            self.write(":PROG:PAUS")
            self.require_no_errors()


class QDAC2(Source):
    """QDevil QDAC-II, whose outputs are always on."""

    model, model_pattern = "QDAC-II", r"QDAC(II|2)"
    identity_pattern = r"QDevil, ?QDAC-II"
    serial_options: ClassVar[Mapping[str, Any]] = {"baud_rate": 921600}
    error_query = "SYST:ERR:ALL?"
    channel_count = 24
    max_voltage = 10.0
    _LOW_RANGE = 2.0
    _RESOLUTION = 2e-5
    _LONGEST_STANDSTILL = 2.0
    # The corner of each output filter, in Hz.
    _FILTERS: ClassVar[Mapping[str, float]] = {"DC": 10.0, "MED": 1e4, "MEDIUM": 1e4, "HIGH": 3e5}
    # Each channel adds these generators to its level, and the level query leaves them out.
    _WAVES = ("SINE", "SQU", "TRI", "AWG")
    _without_waves: frozenset[int] = frozenset()

    @classmethod
    def level_miss(cls, level: float, reach: float) -> float:
        """Return the distance to the nearest step of its 20 bits."""
        size = cls._LOW_RANGE if reach <= cls._LOW_RANGE else cls.max_voltage
        return abs(math.remainder(level, 2 * size / 2**20))

    def output(self, channel: int) -> Output:
        """Read the present state from the instrument, and change nothing."""
        mode = self.ask_choice(f"SOUR{channel}:VOLT:MODE?", "FIX", "FIXED", "SWE", "SWEEP", "LIST")
        if not mode.startswith("FIX"):
            raise DeviceError(
                f"Channel {channel} of {self.name} is set to play a sweep or a list. "
                f"Stop it, and send SOUR{channel}:VOLT:MODE FIX to return it to a fixed level."
            )
        if channel not in self._without_waves:
            for wave in self._WAVES:
                if self.ask_number(f"SOUR{channel}:{wave}:NCL?"):
                    raise DeviceError(
                        f"Channel {channel} of {self.name} is playing a wave. "
                        f"Send SOUR{channel}:{wave}:ABOR to stop it."
                    )
            self._without_waves |= {channel}
        return Output(enabled=True, level=self.ask_number(f"SOUR{channel}:VOLT?"))

    def set_level(self, channel: int, level: float) -> None:
        """Step to a level in V, and wait for the instrument's own slew to get there."""
        self.write(f"SOUR{channel}:VOLT {level:.12g}")
        self.require_no_errors()
        nearest, deadline = math.inf, math.inf
        while abs((found := self.ask_number(f"SOUR{channel}:VOLT?")) - level) > self._RESOLUTION:
            if abs(found - level) < nearest:
                nearest, deadline = abs(found - level), time.monotonic() + self._LONGEST_STANDSTILL
            elif time.monotonic() > deadline:
                raise ReplyError(f"channel {channel} reads {found:g} V instead of {level:g} V")
            time.sleep(0.002)

    def pace(self, channel: int) -> Pace:
        """Read the channel's own slew rate and filter."""
        slew = confirmed(lambda: self.ask(f"SOUR{channel}:VOLT:SLEW?")).strip()
        rate = math.inf if slew.upper().startswith("INF") else parse_number(slew)
        if not rate > 0:
            raise ReplyError(f"{slew!a} is not a slew rate")
        corner = self._FILTERS[self.ask_choice(f"SOUR{channel}:FILT?", *self._FILTERS)]
        return Pace(rate, 1 / (2 * math.pi * corner))

    def halt(self, channel: int) -> None:
        """Stop a slew towards an earlier level where it is now."""
        target = self.ask_number(f"SOUR{channel}:VOLT:LAST?")
        before, level = (self.ask_number(f"SOUR{channel}:VOLT?") for _ in range(2))
        if abs(level - target) <= self._RESOLUTION:
            return
        # This reading becomes a level, so it must not be a garbled one.
        if not min(before, target) <= level <= max(before, target):
            raise ReplyError(f"channel {channel} reads {before:g} V and then {level:g} V")
        self.set_level(channel, level)

    def prepare(self, channel: int, reach: float) -> None:
        """Choose the finest range that gives +-reach V."""
        wanted = "LOW" if reach <= self._LOW_RANGE else "HIGH"
        if self.ask_choice(f"SOUR{channel}:RANG?", "LOW", "HIGH") != wanted:
            self.set_choice(f"SOUR{channel}:RANG", wanted)
        self.require_no_errors()
