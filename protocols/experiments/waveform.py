"""The `waveform` protocol: play any drive from a table, and report the trace."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from protocols.analysis.noise import (
    SIGNIFICANCE,
    mean_and_replicas,
    noise_power,
    root_of,
    signal_power,
)
from protocols.analysis.rows import (
    UNKNOWN,
    Row,
    averaging_warnings,
    entries,
    first_and_all,
    temperature_of,
)
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.experiment import Analysis, Experiment, Plan
from protocols.experiments.dc import direct_current
from protocols.experiments.patience import stop_if_no_signal
from protocols.experiments.sine import Periods, SettlePeriods, first_cycles
from protocols.experiments.sizes import check_size
from protocols.measurement import Point, Request
from protocols.settings import Count, OneOrMany, Volts, quantity, source_file
from protocols.signals import Piecewise, Signal
from protocols.stimulus import CONTROLS, ELECTRODES, ControlName, Observable, Stimulus
from protocols.trace import Estimate, Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

MAX_ROWS = 100_000

_UNITS = {"time": "s", "drive": "V", "current": "A", "temperature": "K", "mean_current": "A"}
_DRIVE_NAMES = ("U0", "U", "V", "voltage", "drive", "input", "bias")
_USUAL_SAMPLES = 200

logger = logging.getLogger(__name__)

Moments = Annotated[OneOrMany[Annotated[float, quantity("s")]], Field(max_length=MAX_ROWS)]


class Waveform(Experiment):
    """Play a table of voltages, and report the current in each sample.

    `precision` is the typical error of a sample over the root-mean-square current.
    """

    protocol: Literal["waveform"] = "waveform"
    table: Annotated[Path | None, Field(exclude=True)] = None
    """A file whose numbers fill the next three keys, so that a record never depends on it."""
    times: Moments = ()
    voltages: OneOrMany[Volts] = ()
    control_voltages: dict[ControlName, OneOrMany[Volts]] = Field(default_factory=dict)
    """For controls that also change; they replace their entries of `controls`."""
    interpolation: Literal["linear", "hold"] = "linear"
    """With "hold", the last row lasts as long as the one before."""
    samples: Annotated[Count, Field(le=MAX_ROWS)] | None = None
    """Even samples; by default the rows' intervals, split to give 200 or more."""
    periodic: bool = False
    """Loop the table and report the steady state, instead of playing single shots."""
    periods: Periods | None = None
    settle_periods: SettlePeriods | None = None
    observables: tuple[Observable, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _embed_table(cls, values: Any, info: ValidationInfo) -> Any:
        if not isinstance(values, Mapping) or not isinstance(values.get("table"), str | Path):
            return values
        source = source_file(info)
        if source and values.keys() & {"times", "voltages", "control_voltages"}:
            raise ValueError("give either table, or times and voltages, not both")
        path = Path(values["table"]).expanduser()
        return {**values, **_read_drive(source.parent / path if source else path), "table": None}

    @model_validator(mode="after")
    def _is_playable(self) -> Self:
        check_size(self, 1, self.periods or 1)
        if len(self.times) < 2:
            raise ValueError(
                'table: name a file of two rows or more, with columns like "time (ns)" and '
                '"U0 (mV)", or give the lists times and voltages'
            )
        for name, levels in [("voltages", self.voltages), *self.control_voltages.items()]:
            if len(levels) != len(self.times):
                raise ValueError(f"{name}: give one voltage for each of {len(self.times)} times")
        if np.any(np.diff(np.subtract(self.times, self.times[0])) <= 0):
            raise ValueError("times: should rise from each entry to the next")
        if not self.periodic and (self.periods or self.settle_periods):
            raise ValueError("periods and settle_periods need periodic = true")
        return self

    def plan(self, capabilities: Capabilities) -> Plan:
        times = np.subtract(self.times, self.times[0])
        edges = self._sample_edges(times)
        drive = Piecewise(times, self.voltages, self.interpolation)
        cycles = self.periods or first_cycles(capabilities, edges[-1])
        shot = Stimulus.on_input(
            drive,
            edges,
            self.control_levels(capabilities),
            periodic=self.periodic,
            settle_cycles=self.settle_periods,
            cycles=cycles if self.periodic else 1,
            repeats=self.repeats or capabilities.first_repeats,
            observables=frozenset(self.observables),
        )
        signals: list[Signal] = list(shot.voltages)
        for name, levels in self.control_voltages.items():
            signals[ELECTRODES.index(name)] = Piecewise(times, levels, self.interpolation)
        shot = shot.replace(voltages=tuple(signals))
        goal = self.goal(_size_and_noise, grow="repeats" if self.periods else "cycles")
        yield [
            Request(
                shot.replace(temperature=temperature, draw=(draw,)),
                goal=stop_if_no_signal(goal, _is_faint),
            )
            for draw, temperature in enumerate(self.temperatures())
        ]

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.waveform import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        summaries = [
            {"temperature": temperature_of(point)}
            | entries("mean_current", direct_current(point.trace))
            for point in points
        ]
        rows = [row for point in points for row in _sample_rows(point)]
        summary = first_and_all(summaries or [entries("mean_current", UNKNOWN)])
        return Analysis(rows, summary, averaging_warnings(points), _UNITS)

    def _sample_edges(self, times: Floats) -> Floats:
        if self.interpolation == "hold":
            times = np.append(times, 2 * times[-1] - times[-2])
        if self.samples:
            return np.linspace(0.0, times[-1], self.samples + 1)
        # Keeping the rows as edges puts every step at the start of a sample.
        parts = np.ceil(np.diff(times) / times[-1] * _USUAL_SAMPLES * (1 - 1e-9))
        row_edges = np.concatenate([[0.0], np.cumsum(parts)])
        return np.interp(np.arange(row_edges[-1] + 1), row_edges, times)


def _weighted_currents(trace: Trace) -> Floats:
    return mean_and_replicas(trace) * np.sqrt(
        np.diff(trace.edges) / (trace.edges[-1] - trace.edges[0])
    )


def _size_and_noise(trace: Trace) -> Estimate:
    """Return the root mean squares of the current and of its errors, in A.

    The current counts as zero until its power stands clear of the noise.
    """
    currents = _weighted_currents(trace)
    size, error = root_of(signal_power(currents))
    return Estimate(
        size if size > SIGNIFICANCE * error else 0.0, math.sqrt(noise_power(currents)[0])
    )


def _is_faint(estimate: Estimate) -> bool:
    return estimate.value == 0


def _sample_rows(point: Point) -> list[Row]:
    trace, temperature = point.trace, temperature_of(point)
    columns = (trace.time, trace.drive, trace.current, trace.current_error)
    return [
        dict(zip(("time", "drive", "current", "current_error"), values, strict=True))
        | {"temperature": temperature}
        for values in np.column_stack(columns).tolist()
    ]


def _read_drive(path: Path) -> dict[str, Any]:
    """Return the keys that a table fills, as text with units like those of an experiment file."""
    from protocols.formats import read_table

    table = read_table(path)
    for warning in table.warnings:
        logger.warning(warning)
    if not 2 <= len(table) <= MAX_ROWS:
        raise ValueError(f"table: {path} has {len(table):,} rows; a drive has 2 to {MAX_ROWS:,}")
    times = table.numbers("time", "s")
    if (stalls := np.flatnonzero(np.diff(times) <= 0)).size:
        raise ValueError(
            f"table: {table.where(int(stalls[0]) + 1)}: the time does not rise. "
            'For steps, give one row for each level and set interpolation = "hold".'
        )
    if table.find("U7", unit="V") and table.numbers("U7", "V").any():
        raise ValueError(f"table: {path}: the output U7 stays at 0 V; remove its column")
    controls = [ELECTRODES[index] for index in CONTROLS if table.find(ELECTRODES[index], unit="V")]
    electrodes = [table.find(name, unit="V") for name in ELECTRODES]
    others = [one for one in table.columns if one.unit == "V" and one not in electrodes]
    drive = table.find(*_DRIVE_NAMES, unit="V") or (others[0] if len(others) == 1 else "U0")
    voltages = table.numbers(drive, "V")
    if unused := ", ".join(one.label for one in others if one is not drive):
        logger.warning("%s: %s is not played; name controls U1 to U6.", path, unused)

    def spelled(values: Floats, unit: str) -> list[str]:
        return [f"{value!r} {unit}" for value in values.tolist()]

    return {
        "times": spelled(times, "s"),
        "voltages": spelled(voltages, "V"),
        "control_voltages": {name: spelled(table.numbers(name, "V"), "V") for name in controls},
    }
