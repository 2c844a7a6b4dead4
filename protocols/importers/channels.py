"""The rows of one file as time, drive and current at the chip."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from protocols.arrays import Floats
from protocols.errors import InputError
from protocols.formats import Table
from protocols.importers.options import ImportOptions
from protocols.measurement import Point
from protocols.signals import Constant, Signal, Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Trace, pool

# A control that was measured back is noisy; it is static if it stays within these, in V or shares.
_STATIC_VOLTS = 1e-4
_STATIC_SHARE = 0.005
SAME_TEMPERATURE = 0.02


@dataclass(frozen=True, eq=False)
class Channels:
    """Some `rows` of a table, in SI units at the chip. None stands for what is not known.

    Attributes
    ----------
    controls
        U1 to U6, each with one value for each row; zero where `unknown` lists the controls.
    unknown
        Which of "controls" and "temperature" neither the file nor the user states.
    """

    table: Table
    rows: range
    options: ImportOptions
    time: Floats | None
    drive: Floats | None
    current: Floats
    error: Floats | None
    controls: tuple[Floats, ...]
    temperature: Floats | None
    unknown: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def source(self) -> str:
        """The file, as messages name it."""
        return self.table.source

    @property
    def times(self) -> Floats:
        """The time, which must be known."""
        if self.time is None:
            raise InputError(f"{self.source} has no time axis. Give --time or --sample-interval.")
        return self.time

    @property
    def recorded_drive(self) -> Floats:
        """The drive, which must have been recorded."""
        if self.drive is None:
            raise InputError(
                f"{self.source}: --frequency and --amplitude stand in only for a sine, in a file "
                "with a time axis. Give --drive, or --sample-interval."
            )
        return self.drive

    @property
    def step(self) -> float:
        """The mean time between rows, in s."""
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)

    def where(self, row: int) -> str:
        """Return the file and line of a row, for messages."""
        return self.table.where(self.rows[row])

    def part(self, rows: slice) -> Self:
        """Return some of the rows."""
        arrays: dict[str, Any] = {
            key: one[rows] for key, one in vars(self).items() if isinstance(one, np.ndarray | range)
        }
        return replace(self, controls=tuple(level[rows] for level in self.controls), **arrays)

    def moving_control(self) -> str | None:
        """Return the name of a control that is not static, if there is one."""
        for number, level in enumerate(self.controls, 1):
            if np.ptp(level) and level.std() > _tolerance(_level(level)):
                return f"U{number}"
        return None

    def has_conditions_of(self, other: "Channels") -> bool:
        """Return whether both were taken with the same controls and temperature."""
        for mine, theirs in zip(self.controls, other.controls, strict=True):
            noise = 2 * max(np.ptp(mine), np.ptp(theirs)) / np.sqrt(len(mine))
            if abs(_level(mine) - _level(theirs)) > noise:
                return False
        if self.temperature is None or other.temperature is None:
            return self.temperature is other.temperature
        first, second = _level(self.temperature), _level(other.temperature)
        return abs(first - second) <= SAME_TEMPERATURE * first

    def point(
        self,
        drive: Signal,
        edges: Floats,
        batches: Floats,
        weights: Floats | None = None,
        *,
        labels: Mapping[str, Any] | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> Point:
        """Return batches of current under a drive, at the conditions of these rows."""
        temperature = None if self.temperature is None else _level(self.temperature)
        controls = [_level(level) for level in self.controls]
        periodic = isinstance(drive, Constant | Sinusoid)
        stimulus = Stimulus.on_input(
            drive, edges, controls, temperature=temperature, periodic=periodic
        )
        currents, weights = pool(batches, np.ones(len(batches)) if weights is None else weights)
        trace = Trace(
            stimulus.grid,
            drive.mean(stimulus.grid),
            {Observable.CURRENT: currents},
            weights,
            temperature,
            details={"source": self.source, **(details or {})},
        )
        return Point(stimulus, trace, labels or {})


def _level(values: Floats) -> float:
    """Return the mean, without the rounding that would tell equal settings apart."""
    first = float(values[0])
    return first if len(values) == 1 or not np.ptp(values) else float(values.mean())


def _tolerance(level: float) -> float:
    return max(_STATIC_VOLTS, _STATIC_SHARE * abs(level))
