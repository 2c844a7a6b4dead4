"""The wiring of the virtual lab: what each source puts on the chip, and the log of it."""

import csv
import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TextIO

from instruments.virtual.amplifier import AmplifierState
from instruments.virtual.drive import Drive
from protocols.errors import InputError
from protocols.signals import Constant
from protocols.stimulus import ELECTRODES, INPUT, OUTPUT

_REMEMBERED_BURSTS = 65536
_COLUMNS = ("time (s)", "electrode", "low (V)", "high (V)", "cause", "slew rate (V/s)")


class LogEntry(NamedTuple):
    """A change of the voltage on an electrode, in V at the chip.

    `low` and `high` are equal for a static level, and span a waveform. `time` is that of
    `time.perf_counter`, and `slew_rate` (V/s) is infinite for a step.
    """

    time: float
    electrode: str
    low: float
    high: float
    cause: str
    slew_rate: float = math.inf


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
    """All that decides the chip's response at one moment. `levels` are those of U1 to U7."""

    drive: Drive
    levels: tuple[float, ...]
    temperature: float
    amplifier: AmplifierState

    def untriggered(self) -> "BenchState":
        """Return the state while no burst is triggered."""
        resting = Drive(Constant(self.drive.idle))
        return self if self.drive.running else replace(self, drive=resting)


class Wiring:
    """The state that the instruments share. Each source replaces its own part as a whole."""

    def __init__(self, temperature: float) -> None:
        self.temperature = Ramp(temperature)
        self.amplifier = AmplifierState()
        self.drive = Drive()
        self.log: list[LogEntry] = []
        self.bursts_fired = 0
        self._bursts: deque[BenchState] = deque(maxlen=_REMEMBERED_BURSTS)
        self._levels = [Ramp(0.0) for _ in ELECTRODES]
        self._spans = [(0.0, 0.0) for _ in ELECTRODES]
        self._log_file: TextIO | None = None
        self._lock = threading.RLock()

    @contextmanager
    def logging_to(self, path: Path) -> Iterator[None]:
        """Write each new entry of the log to a new CSV file at once."""
        try:
            self._log_file = path.open("x", encoding="utf-8", newline="")
        except OSError as error:
            message = f"{path} cannot be created ({error.strerror}); choose another name."
            raise InputError(message) from None
        with self._log_file:
            self._write_row(_COLUMNS)
            try:
                yield
            finally:
                self._log_file = None

    def set_level(self, electrode: int, level: Ramp, cause: str) -> None:
        """Put a static level on one of U1 to U7."""
        self._levels[electrode] = level
        self._note(electrode, (level.target, level.target), cause, level.rate)

    def set_amplifier(self, amplifier: AmplifierState, cause: str) -> None:
        """Change the amplifier, whose bias reaches the output electrode."""
        self.amplifier = amplifier
        self.set_level(OUTPUT, Ramp(amplifier.bias), cause)

    def set_drive(self, drive: Drive, cause: str) -> None:
        """Change what the generator puts on U0."""
        self.drive = drive
        resting = (drive.idle, drive.idle)
        self._note(INPUT, drive.signal.extremes() if drive.running else resting, cause)

    def fire(self, cause: str) -> None:
        """Play one burst of the drive, which takes no real time."""
        with self._lock:
            self._bursts.append(self.setup())
            self.bursts_fired += 1
            self._note(INPUT, self.drive.signal.extremes(), cause)
            self.set_drive(self.drive, "end of burst")

    def bursts_since(self, count: int) -> list[BenchState]:
        """Return the bursts that followed the first `count`."""
        with self._lock:
            fresh = min(self.bursts_fired - count, len(self._bursts))
            return [self._bursts[index] for index in range(-fresh, 0)]

    def setup(self) -> BenchState:
        """Return the present state."""
        levels = tuple(level.now() for level in self._levels[1:])
        return BenchState(self.drive, levels, self.temperature.now(), self.amplifier)

    def levels(self) -> dict[str, float]:
        """Return each electrode's present voltage; for a waveform, its peak."""
        voltages = (max(self._spans[INPUT], key=abs), *self.setup().levels)
        return dict(zip(ELECTRODES, voltages, strict=True))

    def _note(
        self, electrode: int, span: tuple[float, float], cause: str, slew_rate: float = math.inf
    ) -> None:
        with self._lock:
            if span != self._spans[electrode]:
                self._spans[electrode] = span
                entry = LogEntry(
                    time.perf_counter(), ELECTRODES[electrode], *span, cause, slew_rate
                )
                self.log.append(entry)
                self._write_row(entry)

    def _write_row(self, row: tuple[object, ...]) -> None:
        if self._log_file:
            csv.writer(self._log_file).writerow(row)
            self._log_file.flush()
