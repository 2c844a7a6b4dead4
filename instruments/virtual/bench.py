"""The wiring of the virtual lab: what each source puts on the chip."""

import math
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.drive import Drive
from instruments.virtual.voltage_log import VoltageLog
from protocols.electrodes import Roles
from protocols.signals import Constant

# After so many time constants, a filter has settled to within rounding.
_SETTLED = 30


@dataclass(frozen=True)
class Ramp:
    """A value that moves to its target at a steady rate per second of real time."""

    target: float
    start: float = 0.0
    rate: float = math.inf
    began: float = 0.0

    def now(self) -> float:
        """Return the present value."""
        distance = self.target - self.start
        elapsed = time.perf_counter() - self.began
        if elapsed >= abs(distance) / self.rate:
            return self.target
        return self.start + math.copysign(self.rate * elapsed, distance)

    def towards(self, target: float, rate: float = math.inf) -> "Ramp":
        """Return the ramp that starts now, from the present value."""
        return Ramp(target, self.now(), rate, time.perf_counter())


@dataclass(frozen=True)
class BenchState:
    """All that decides the chip's response at one moment.

    Attributes
    ----------
    drive, levels
        What the input gets, and the voltage on each other electrode that is held, in V.
    aims
        Where those levels and the temperature are heading.
    """

    drive: Drive
    levels: Mapping[str, float]
    temperature: float
    amplifier: AmplifierState
    aims: tuple[float, ...]

    def untriggered(self) -> "BenchState":
        """Return the state while no burst is triggered."""
        resting = Drive(Constant(self.drive.idle))
        return self if self.drive.running else replace(self, drive=resting)


class Bursts(NamedTuple):
    """How many bursts were fired since the scope last looked, and the first and last of them."""

    fired: int = 0
    first: BenchState | None = None
    last: BenchState | None = None


@dataclass(frozen=True)
class _Lag:
    """What a source's output filter still holds back of its last step: `gap` V at time `since`."""

    gap: float = 0.0
    time_constant: float = 0.0
    since: float = 0.0

    def now(self) -> float:
        elapsed = time.perf_counter() - self.since
        settled = elapsed >= _SETTLED * self.time_constant
        return 0.0 if settled else self.gap * math.exp(-elapsed / self.time_constant)


class Wiring:
    """The state that the instruments share. Each source replaces its own part as a whole.

    Attributes
    ----------
    changed_at
        When a voltage or the amplifier last changed, by `time.perf_counter`.
    """

    def __init__(self, roles: Roles, temperature: float, history: int) -> None:
        self.roles = roles
        self.temperature = Ramp(temperature)
        self.amplifier = AmplifierState()
        self.drive = Drive()
        self.bursts = Bursts()
        self.log = VoltageLog(roles.electrodes, history)
        self.changed_at = time.perf_counter()
        self._input = str(roles.input)
        held = [name for name in roles.electrodes if name not in (self._input, *roles.unconnected)]
        self._levels = dict.fromkeys(held, Ramp(0.0))
        self._lags = dict.fromkeys(held, _Lag())
        self._lock = threading.RLock()

    def set_level(self, electrode: str, level: Ramp, cause: str, lag: float = 0.0) -> None:
        """Put a static level on an electrode, behind a filter of time constant `lag` s."""
        if level != self._levels[electrode]:
            self.changed_at = time.perf_counter()
            self._lags[electrode] = _Lag(self._felt(electrode) - level.now(), lag, self.changed_at)
            self._levels[electrode] = level
            self.log.note(electrode, (level.target, level.target), cause, level.rate)

    def set_amplifier(self, amplifier: AmplifierState, cause: str) -> None:
        """Change the amplifier, whose bias reaches the output electrode."""
        if amplifier != self.amplifier:
            self.amplifier, self.changed_at = amplifier, time.perf_counter()
            self.set_level(self.roles.output, Ramp(amplifier.bias), cause)

    def set_drive(self, drive: Drive, cause: str) -> None:
        """Change what the input electrode gets."""
        if drive != self.drive:
            self.drive, self.changed_at = drive, time.perf_counter()
        resting = (drive.idle, drive.idle)
        self.log.note(self._input, drive.signal.extremes() if drive.running else resting, cause)

    def fire(self, cause: str) -> None:
        """Play one burst of the drive, which takes no real time."""
        with self._lock:
            setup = self.setup()
            self.bursts = Bursts(self.bursts.fired + 1, self.bursts.first or setup, setup)
            self.log.note(self._input, self.drive.signal.extremes(), cause)
            self.set_drive(self.drive, "end of burst")

    def take_bursts(self) -> Bursts:
        """Return the bursts so far, and start counting anew."""
        with self._lock:
            bursts, self.bursts = self.bursts, Bursts()
            return bursts

    def setup(self) -> BenchState:
        """Return the present state."""
        levels = {name: self._felt(name) for name in self._levels}
        aims = tuple(ramp.target for ramp in (*self._levels.values(), self.temperature))
        return BenchState(self.drive, levels, self.temperature.now(), self.amplifier, aims)

    def levels(self) -> dict[str, float]:
        """Return what each electrode's source gives now, in V; for a waveform, its peak."""
        peaks = {name: max(span, key=abs) for name, span in self.log.spans.items()}
        return peaks | {name: level.now() for name, level in self._levels.items()}

    def _felt(self, electrode: str) -> float:
        return self._levels[electrode].now() + self._lags[electrode].now()
