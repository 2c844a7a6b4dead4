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

# After so many time constants, a filter has settled to within rounding.
_SETTLED = 30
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
    """The state that the instruments share. Each source replaces its own part as a whole."""

    def __init__(self, temperature: float, history: int) -> None:
        self.temperature = Ramp(temperature)
        self.amplifier = AmplifierState()
        self.drive = Drive()
        self.bursts = Bursts()
        self.peaks = dict.fromkeys(ELECTRODES, 0.0)
        self._log: deque[LogEntry] = deque(maxlen=history)
        self._lags = [_Lag() for _ in ELECTRODES]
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

    @property
    def log(self) -> list[LogEntry]:
        """The last changes of a voltage, in order."""
        with self._lock:
            return list(self._log)

    def set_level(self, electrode: int, level: Ramp, cause: str, lag: float = 0.0) -> None:
        """Put a static level on one of U1 to U7, behind a filter of time constant `lag` s."""
        if level != self._levels[electrode]:
            gap = self._felt(electrode) - level.now()
            self._lags[electrode] = _Lag(gap, lag, time.perf_counter())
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
            setup = self.setup()
            self.bursts = Bursts(self.bursts.fired + 1, self.bursts.first or setup, setup)
            self._note(INPUT, self.drive.signal.extremes(), cause)
            self.set_drive(self.drive, "end of burst")

    def take_bursts(self) -> Bursts:
        """Return the bursts so far, and start counting anew."""
        with self._lock:
            bursts, self.bursts = self.bursts, Bursts()
            return bursts

    def setup(self) -> BenchState:
        """Return the present state."""
        levels = tuple(map(self._felt, range(1, len(ELECTRODES))))
        return BenchState(self.drive, levels, self.temperature.now(), self.amplifier)

    def levels(self) -> dict[str, float]:
        """Return each electrode's present voltage; for a waveform, its peak."""
        voltages = (max(self._spans[INPUT], key=abs), *(level.now() for level in self._levels[1:]))
        return dict(zip(ELECTRODES, voltages, strict=True))

    def _felt(self, electrode: int) -> float:
        return self._levels[electrode].now() + self._lags[electrode].now()

    def _note(
        self, electrode: int, span: tuple[float, float], cause: str, slew_rate: float = math.inf
    ) -> None:
        with self._lock:
            if span != self._spans[electrode]:
                self._spans[electrode] = span
                entry = LogEntry(
                    time.perf_counter(), ELECTRODES[electrode], *span, cause, slew_rate
                )
                self._log.append(entry)
                self.peaks[entry.electrode] = max(self.peaks[entry.electrode], -span[0], span[1])
                self._write_row(entry)

    def _write_row(self, row: tuple[object, ...]) -> None:
        if self._log_file:
            csv.writer(self._log_file).writerow(row)
            self._log_file.flush()
