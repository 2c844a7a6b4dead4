"""The record of every voltage that reaches the chip."""

import csv
import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from protocols.errors import InputError

_COLUMNS = ("time (s)", "electrode", "low (V)", "high (V)", "cause", "slew rate (V/s)")
_LONGEST_CAUSE = 200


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


class VoltageLog:
    """Keeps the last `history` changes in memory, and all of them in a file if it has one.

    Attributes
    ----------
    spans, peaks
        For each electrode, its lowest and highest voltage now, and its largest magnitude ever.
    """

    def __init__(self, electrodes: Sequence[str], history: int) -> None:
        self.spans = dict.fromkeys(electrodes, (0.0, 0.0))
        self.peaks = dict.fromkeys(electrodes, 0.0)
        self._entries: deque[LogEntry] = deque(maxlen=history)
        self._file: TextIO | None = None
        self._lock = threading.Lock()

    @property
    def entries(self) -> list[LogEntry]:
        """The last changes, in order."""
        with self._lock:
            return list(self._entries)

    @contextmanager
    def writing_to(self, path: Path) -> Iterator[None]:
        """Write the entries so far to a new CSV file, and each later one at once."""
        try:
            self._file = path.open("x", encoding="utf-8", newline="")
        except OSError as error:
            message = f"{path} cannot be created ({error.strerror}); choose another name."
            raise InputError(message) from None
        with self._file:
            for row in (_COLUMNS, *self.entries):
                self._write(row)
            try:
                yield
            finally:
                self._file = None

    def note(
        self, electrode: str, span: tuple[float, float], cause: str, slew_rate: float = math.inf
    ) -> None:
        """Add an entry, unless the electrode has that span already."""
        with self._lock:
            if span != self.spans[electrode]:
                self.spans[electrode] = span
                self.peaks[electrode] = max(self.peaks[electrode], -span[0], span[1])
                now = time.perf_counter()
                entry = LogEntry(now, electrode, *span, cause[:_LONGEST_CAUSE], slew_rate)
                self._entries.append(entry)
                self._write(entry)

    def _write(self, row: tuple[object, ...]) -> None:
        if self._file:
            csv.writer(self._file).writerow(row)
            self._file.flush()
