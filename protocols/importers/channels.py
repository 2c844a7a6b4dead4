"""The rows of one file as time, drive and current at the chip."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from protocols.arrays import Floats
from protocols.electrodes import Roles
from protocols.errors import InputError
from protocols.formats import Table
from protocols.formats.wording import option
from protocols.importers.options import ImportOptions
from protocols.importers.shapes import is_static, varies
from protocols.importers.wiring import Wiring
from protocols.measurement import Point
from protocols.signals import Constant, Signal, Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Trace, pool

SAME_TEMPERATURE = 0.02
MOVING_TEMPERATURE = 0.05


@dataclass(frozen=True, eq=False)
class Channels:
    """Some `rows` of a table, in SI units at the chip. None stands for what is not known.

    Attributes
    ----------
    current
        What is read at the output: in A, or in V if the roles say that a voltage is read.
    controls
        By electrode, one voltage for each row; zero for those that are not stated.
    others
        By heading, the columns that vary without having a role. Rows that differ in them are
        no repeats.
    unknown
        Which of "controls" and "temperature" neither the file nor the user states.
    """

    table: Table
    rows: range
    options: ImportOptions
    wiring: Wiring
    time: Floats | None
    drive: Floats | None
    current: Floats
    error: Floats | None
    controls: Mapping[str, Floats]
    temperature: Floats | None
    others: Mapping[str, Floats]
    unknown: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def roles(self) -> Roles:
        """Which electrode does what."""
        return self.wiring.roles

    @property
    def source(self) -> str:
        """The file, as messages name it."""
        return self.table.source

    @property
    def times(self) -> Floats:
        """The time, which must be known."""
        if self.time is None:
            raise self.without_time()
        return self.time

    @property
    def recorded_drive(self) -> Floats:
        """The drive, which must have been recorded."""
        if self.drive is None:
            raise InputError(
                f"{self.source}: a frequency and an amplitude stand in only for a sine, in a file "
                f"with a time axis. Give {option('drive')}, or {option('sample_interval')}."
            )
        return self.drive

    @property
    def step(self) -> float:
        """The mean time between rows, in s."""
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)

    def where(self, row: int) -> str:
        """Return the file and line of a row, for messages."""
        return self.table.where(self.rows[row])

    def without_time(self) -> InputError:
        """Return the error for a trace that has no time axis."""
        return InputError(
            f"{self.source} has no time axis. Name its column with {option('time')}, or give the "
            f"time between rows with {option('sample_interval', '1 ms')}."
        )

    def part(self, rows: slice) -> Self:
        """Return some of the rows."""
        arrays: dict[str, Any] = {
            key: one[rows] for key, one in vars(self).items() if isinstance(one, np.ndarray | range)
        }
        controls, others = (
            {name: values[rows] for name, values in group.items()}
            for group in (self.controls, self.others)
        )
        return replace(self, controls=controls, others=others, **arrays)

    def moving_controls(self) -> list[str]:
        """Return the names of the controls that are not static."""
        return [name for name, level in self.controls.items() if not is_static(level)]

    def moving_voltages(self) -> list[Floats]:
        """Return the drive if it varies, and the controls that are not static."""
        drive = [self.drive] if self.drive is not None and varies(self.drive) else []
        return drive + [self.controls[name] for name in self.moving_controls()]

    def driven_by_busiest(self) -> Self:
        """Return channels without an input, with the control that changes most often as that."""
        controls = dict(self.controls)
        name = max(self.roles.controls, key=lambda one: np.count_nonzero(np.diff(controls[one])))
        wiring = replace(self.wiring, roles=replace(self.roles, input=name))
        return replace(self, wiring=wiring, drive=controls.pop(name), controls=controls)

    def has_conditions_of(self, other: "Channels") -> bool:
        """Return whether both were taken with the same controls and temperature."""
        ours, theirs = {**self.others, **self.controls}, {**other.others, **other.controls}
        if not all(_agree(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()):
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
        waves: Mapping[str, Signal] | None = None,
        labels: Mapping[str, Any] | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> Point:
        """Return batches of the output under a drive, at the conditions of these rows.

        `waves` are the signals on the controls that move.
        """
        roles = self.roles
        temperature = None if self.temperature is None else _level(self.temperature)
        signals: dict[str, Signal | float] = {
            name: _level(level) for name, level in self.controls.items()
        }
        signals |= {**(waves or {}), **({roles.input: drive} if roles.input else {})}
        periodic = isinstance(drive, Constant | Sinusoid)
        stimulus = Stimulus.by_name(
            roles, signals, edges, temperature=temperature, periodic=periodic
        )
        means, weights = pool(batches, np.ones(len(batches)) if weights is None else weights)
        chain = {"signal_chain": stated} if (stated := self.options.signal_chain) else {}
        grid = stimulus.grid
        trace = Trace(
            grid,
            drive.mean(grid),
            {roles.read: means},
            weights,
            temperature,
            details={"source": self.source, **chain, **(details or {})},
        )
        return Point(stimulus, trace, labels or {})


def temperature_moves(readings: Floats | None) -> bool:
    """Return whether a thermometer shows more than the jitter around one setpoint."""
    if readings is None or not varies(readings):
        return False
    return bool(np.nanmin(readings) < (1 - MOVING_TEMPERATURE) * np.nanmax(readings))


def _level(values: Floats) -> float:
    """Return the mean, without the rounding that would tell equal settings apart."""
    return float(values.mean() if varies(values) else values[0])


def _agree(first: Floats, second: Floats) -> bool:
    """Return whether two means differ by no more than the scatter of the readings explains."""
    spread = max(float(np.ptp(values)) if varies(values) else 0.0 for values in (first, second))
    return not abs(_level(first) - _level(second)) > 2 * spread / np.sqrt(len(first))
