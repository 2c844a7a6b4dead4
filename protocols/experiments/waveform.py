"""The `waveform` protocol: play any drive from a table, and report the trace."""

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
    noise_share,
    root_of,
    signal_power,
    systematic_share,
    widened,
)
from protocols.analysis.rows import (
    TEMPERATURE_COLUMN,
    UNKNOWN,
    Row,
    averaging_warnings,
    entries,
    first_and_all,
    mean_response,
    temperature_of,
)
from protocols.arrays import Floats
from protocols.device import Capabilities
from protocols.electrodes import ElectrodeName, require_distinct
from protocols.experiment import Analysis, Experiment, Plan
from protocols.experiments.drive_table import MAX_ROWS, read_drive
from protocols.experiments.patience import stop_if_no_signal
from protocols.experiments.sine import Periods, SettlePeriods, first_cycles
from protocols.experiments.sizes import check_size
from protocols.measurement import Point, Request
from protocols.observables import Observable
from protocols.results import Chart, Column, Curve
from protocols.settings import Count, OneOrMany, Volts, quantity, source_file
from protocols.signals import Piecewise, Signal
from protocols.trace import Estimate, Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

_USUAL_SAMPLES = 200

Moments = Annotated[OneOrMany[Annotated[float, quantity("s")]], Field(max_length=MAX_ROWS)]


class Waveform(Experiment):
    """Play a table of voltages, and report the output in each sample.

    `precision` is the typical error of a sample over the root-mean-square output.
    """

    columns = (
        Column("time", float, "s", "The middle of the sample"),
        Column("drive", float, "V", "The mean input voltage in it"),
        Column("current", float, "A", "The mean output current in it", error=True),
        Column("voltage", float, "V", 'The same with read = "voltage"', error=True),
        TEMPERATURE_COLUMN,
        Column("voltages", dict[str, float], "V", "The mean of each control that moves"),
    )
    summary_columns = (
        TEMPERATURE_COLUMN,
        Column("mean_current", float, "A", "Over the whole table", error=True),
        Column("mean_voltage", float, "V", 'The same with read = "voltage"', error=True),
    )

    protocol: Literal["waveform"] = "waveform"
    table: Annotated[Path | None, Field(exclude=True)] = None
    """A file whose numbers fill the next four keys, so that a record never depends on it."""
    times: Moments = ()
    voltages: OneOrMany[Volts] = ()
    control_voltages: dict[ElectrodeName, OneOrMany[Volts]] = Field(default_factory=dict)
    """For controls that also change; they replace their entries of `controls`."""
    spare_voltages: dict[ElectrodeName, OneOrMany[Volts]] = Field(default_factory=dict)
    """Further columns of the table, played only where the device has a control of that name."""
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
        roles = [values.get(key) for key in ("input", "output")]
        named = [name if isinstance(name, str) else None for name in roles]
        keys = read_drive(source.parent / path if source else path, *named)
        return {**values, **keys, "table": None}

    @model_validator(mode="after")
    def _is_playable(self) -> Self:
        check_size(self, 1, self.periods or 1)
        if len(self.times) < 2:
            raise ValueError(
                'table: name a file of two rows or more, with columns like "time (ns)" and '
                '"U0 (mV)", or give the lists times and voltages'
            )
        others = self.control_voltages | self.spare_voltages
        for name, levels in [("voltages", self.voltages), *others.items()]:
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
        shot = self.make_stimulus(
            capabilities,
            drive,
            edges,
            self._others(capabilities, times),
            periodic=self.periodic,
            settle_cycles=self.settle_periods,
            cycles=cycles if self.periodic else 1,
            observables=frozenset(self.observables),
        )
        goal = self.goal(_size_and_noise, grow="repeats" if self.periods else "cycles")
        yield [
            Request(
                shot.replace(temperature=temperature, draw=(draw,)),
                goal=stop_if_no_signal(goal, _is_faint),
            )
            for draw, temperature in enumerate(self.temperatures())
        ]

    def charts(self) -> Sequence[Chart]:
        by = ("temperature",)
        return [Curve("Output", "time", self.read, by), Curve("Drive", "time", "drive", by)]

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.waveform import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        mean = f"mean_{self.read}"
        summaries = [
            {"temperature": temperature_of(point)} | entries(mean, _mean(point.trace))
            for point in points
        ]
        rows = [row for point in points for row in _sample_rows(point)]
        summary = first_and_all(summaries or [entries(mean, UNKNOWN)])
        return self.tabulate(rows, summary, averaging_warnings(points))

    def restate(self, stored: Mapping[str, Any]) -> dict[str, Any]:  # type: ignore[override]
        # A run that began before spare columns were kept did not play them.
        spare = self.model_dump(mode="json", include={"spare_voltages"})
        return super().restate({**spare, **stored})

    def _others(self, capabilities: Capabilities, times: Floats) -> dict[str, Signal | float]:
        """Return the level or the wave of every control."""
        roles = self.roles(capabilities)
        # Headings are read in any letter case, as in every table.
        spelled = {name.casefold(): name for name in roles.electrodes}
        given, spare = (
            {
                name if name in roles.electrodes else spelled.get(name.casefold(), name): levels
                for name, levels in table.items()
            }
            for table in (self.control_voltages, self.spare_voltages)
        )
        spare = {name: levels for name, levels in spare.items() if name in roles.controls}
        taken = {"input": [roles.input or ""], "output": [roles.output], "floating": roles.floating}
        require_distinct(taken | {"control_voltages": given}, roles.electrodes)
        waves = {
            name: Piecewise(times, levels, self.interpolation)
            for name, levels in (spare | given).items()
        }
        return {**self.control_voltages_on(capabilities), **waves}

    def _sample_edges(self, times: Floats) -> Floats:
        if self.interpolation == "hold":
            times = np.append(times, 2 * times[-1] - times[-2])
        if self.samples:
            return np.linspace(0.0, times[-1], self.samples + 1)
        # Keeping the rows as edges puts every step at the start of a sample.
        parts = np.ceil(np.diff(times) / times[-1] * _USUAL_SAMPLES * (1 - 1e-9))
        row_edges = np.concatenate([[0.0], np.cumsum(parts)])
        return np.interp(np.arange(row_edges[-1] + 1), row_edges, times)


def _mean(trace: Trace) -> Estimate:
    mean = mean_response(trace)
    return widened(mean, systematic_share(trace) * abs(mean.value))


def _weighted_response(trace: Trace) -> Floats:
    return mean_and_replicas(trace) * np.sqrt(
        np.diff(trace.edges) / (trace.edges[-1] - trace.edges[0])
    )


def _size_and_noise(trace: Trace) -> Estimate:
    """Return the root mean squares of the output and of its errors.

    The output counts as zero until its power stands clear of the noise.
    """
    response = _weighted_response(trace)
    size, error = root_of(signal_power(response, noise_share(trace)))
    return Estimate(
        size if size > SIGNIFICANCE * error else 0.0, math.sqrt(noise_power(response)[0])
    )


def _is_faint(estimate: Estimate) -> bool:
    return estimate.value == 0


def _sample_rows(point: Point) -> list[Row]:
    trace, stimulus = point.trace, point.stimulus
    size = math.sqrt(np.sum(_weighted_response(trace)[0] ** 2))
    response = widened(
        Estimate(trace.response, trace.response_error), systematic_share(trace) * size
    )
    keys = ("time", "drive", str(trace.quantity), f"{trace.quantity}_error")
    table = np.column_stack([trace.time, trace.drive, *response]).tolist()
    common = {"temperature": temperature_of(point)}
    rows = [dict(zip(keys, values, strict=True)) | common for values in table]
    moving = {
        name: signal.mean(trace.edges).tolist()
        for name, signal in stimulus.signals.items()
        if name != stimulus.roles.input and np.ptp(signal.extremes())
    }
    for row, levels in zip(rows, zip(*moving.values(), strict=True), strict=False):
        row["voltages"] = dict(zip(moving, levels, strict=True))
    return rows
