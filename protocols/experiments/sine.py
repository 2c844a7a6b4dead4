"""The `sine` protocol: harmonics, THD and admittance, over frequencies and amplitudes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from protocols.analysis.correction import fundamental
from protocols.analysis.harmonics import DEFAULT_HARMONICS, Spectrum
from protocols.analysis.rows import Row, averaging_warnings
from protocols.analysis.sine_metrics import (
    SineMetrics,
    sine_columns,
    sine_warnings,
    spectrum_of,
    swing_of,
)
from protocols.device import Capabilities
from protocols.experiment import Analysis, Experiment, Plan
from protocols.experiments.sizes import MAX_CYCLES, check_size
from protocols.measurement import Point, Request
from protocols.observables import Observable
from protocols.results import Chart, Curve
from protocols.settings import Count, Hertz, Integer, OneOrMany, Voltage
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.units import Thresholds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

_USUAL_SAMPLES = 40
_MAX_FIRST_CYCLES = 4096


def _not_negative(voltage: float | Thresholds) -> float | Thresholds:
    if (voltage.count if isinstance(voltage, Thresholds) else voltage) < 0:
        raise ValueError("should not be negative; give its size without a sign")
    return voltage


def _playable(frequency: float) -> float:
    if not 1e-6 <= frequency <= 1e15:
        raise ValueError(f"{frequency:g} Hz is outside 1e-6 to 1e15 Hz; check its unit")
    return frequency


Magnitude = Annotated[Voltage, AfterValidator(_not_negative)]
Frequency = Annotated[Hertz, AfterValidator(_playable)]
Periods = Annotated[Count, Field(le=MAX_CYCLES)]
SettlePeriods = Annotated[Integer, Field(ge=0, le=MAX_CYCLES)]


_Level = float | Thresholds


@cache
def _magnitudes(many: bool) -> TypeAdapter[_Level | tuple[_Level, ...]]:
    return TypeAdapter(OneOrMany[Magnitude] if many else Magnitude)


def _read_magnitudes(value: object, info: ValidationInfo) -> _Level | tuple[_Level, ...]:
    many = isinstance(value, Mapping | list | tuple | range) or getattr(value, "ndim", 0) > 0
    return _magnitudes(many).validate_python(value, context=info.context)


def _write_magnitudes(value: _Level | tuple[_Level, ...]) -> object:
    return _magnitudes(isinstance(value, tuple)).dump_python(value)


Magnitudes = Annotated[
    float | Thresholds | tuple[_Level, ...],
    PlainValidator(_read_magnitudes),
    PlainSerializer(_write_magnitudes),
]
"""Unlike `OneOrMany`, it keeps a single value single, as programs and records expect."""


def first_cycles(capabilities: Capabilities, cycle_time: float) -> int:
    """Return the cycles worth averaging in each repeat of a first look."""
    return min(max(math.ceil(capabilities.first_time / cycle_time - 1e-9), 1), _MAX_FIRST_CYCLES)


class SineDriven(Experiment):
    """The keys and steps of every protocol that drives the input with a sine."""

    columns = sine_columns()

    amplitude: Magnitude = Thresholds(2.0)
    """The peak value."""
    offset: Voltage = 0.0
    """The level around which the sine swings."""
    harmonics: Annotated[Count, Field(le=100)] = DEFAULT_HARMONICS
    samples_per_period: Annotated[Integer, Field(ge=3, le=10_000)] | None = None
    """By default 40, or more if the harmonics need it."""
    periods: Periods | None = None
    """Periods kept in each repeat. If given, `precision` adds repeats instead of periods."""
    settle_periods: SettlePeriods | None = None
    """Periods dropped first; by default the device decides."""
    observables: tuple[Observable, ...] = ()
    """What to record besides the output."""

    @model_validator(mode="after")
    def _samples_resolve_harmonics(self) -> Self:
        if self.samples_per_period is None:
            return self
        resolved = (self.samples_per_period - 1) // 2
        if self.harmonics > resolved:
            raise ValueError(
                f"samples_per_period = {self.samples_per_period} resolves {resolved} harmonics, "
                f"not {self.harmonics}; raise it to {2 * self.harmonics + 1} or lower harmonics"
            )
        return self

    def stimulus(
        self,
        capabilities: Capabilities,
        frequency: float,
        temperature: float | None,
        draw: int,
        controls: Sequence[float] | None = None,
        amplitude: _Level | None = None,
    ) -> Stimulus:
        """Return the first look at one frequency in Hz.

        `controls` (in V, in the device's order) and `amplitude` replace the experiment's own.
        """
        samples = self.samples_per_period or max(_USUAL_SAMPLES, 4 * self.harmonics + 4)
        peak = capabilities.volts(self.amplitudes()[0] if amplitude is None else amplitude)
        names = self.roles(capabilities).controls
        return self.make_stimulus(
            capabilities,
            Sinusoid(peak, frequency, capabilities.volts(self.offset)),
            np.linspace(0.0, 1 / frequency, samples + 1),
            None if controls is None else dict(zip(names, controls, strict=True)),
            temperature=temperature,
            settle_cycles=self.settle_periods,
            cycles=self.periods or first_cycles(capabilities, 1 / frequency),
            observables=frozenset(self.observables),
            draw=(draw,),
            harmonics=min(self.needed_harmonics, (samples - 1) // 2),
        )

    @property
    def needed_harmonics(self) -> int:
        """How many harmonics the analysis uses."""
        return self.harmonics

    def amplitudes(self) -> tuple[_Level, ...]:
        """Return the peak values to play."""
        return (self.amplitude,)

    @property
    def grown(self) -> Literal["cycles", "repeats"]:
        """The count that `precision` raises."""
        return "repeats" if self.periods else "cycles"

    def request(self, stimulus: Stimulus) -> Request:
        """Return the request that averages a stimulus until the chip's A_1 is precise."""
        # Without a drive there is no fundamental to wait for.
        if not swing_of(stimulus)[0]:
            return Request(stimulus)
        return Request(stimulus, goal=self.goal(fundamental, grow=self.grown))

    def spectrum(self, point: Point, observable: Observable | None = None) -> Spectrum:
        """Return as many of the wanted harmonics as a point's samples resolve."""
        return spectrum_of(point, self.harmonics, observable)

    def metrics(self, points: Sequence[Point]) -> list[SineMetrics]:
        """Return the metrics of each of a run's points."""
        return [SineMetrics(point, self.harmonics, len(points)) for point in points]

    def tabulate(
        self,
        rows: Sequence[Row],
        summary: Mapping[str, object] | None = None,
        warnings: Sequence[str] = (),
    ) -> Analysis:
        analysis = super().tabulate(rows, summary, warnings)
        if self.read == "current":
            return analysis
        further = [one for one in self.columns if one not in sine_columns()]
        return replace(analysis, units={}, columns=(*sine_columns(Observable.VOLTAGE), *further))

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.sine import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        metrics = self.metrics(points)
        warnings = averaging_warnings(points) + sine_warnings(metrics)
        return self.tabulate([one.row for one in metrics], warnings=warnings)


class Sine(SineDriven):
    """Drive the input with a sine, and report the harmonics of the output.

    Frequencies are swept for each amplitude, and amplitudes for each temperature. `precision`
    refers to the amplitude of the fundamental.
    """

    protocol: Literal["sine"] = "sine"
    amplitude: Magnitudes = Thresholds(2.0)  # type: ignore[assignment]
    """One peak value or a list."""
    frequency: OneOrMany[Frequency]

    @model_validator(mode="after")
    def _fits_in_a_run(self) -> Self:
        check_size(self, len(self.frequency) * len(self.amplitudes()), self.periods or 1)
        return self

    def amplitudes(self) -> tuple[_Level, ...]:
        return self.amplitude if isinstance(self.amplitude, tuple) else (self.amplitude,)

    def plan(self, capabilities: Capabilities) -> Plan:
        conditions = enumerate(product(self.temperatures(), self.amplitudes(), self.frequency))
        yield [
            self.request(self.stimulus(capabilities, frequency, temperature, draw, None, amplitude))
            for draw, (temperature, amplitude, frequency) in conditions
        ]

    def charts(self) -> Sequence[Chart]:
        over_amplitude = len(self.amplitudes()) > len(self.frequency)
        x, other = ("amplitude", "frequency") if over_amplitude else ("frequency", "amplitude")
        ratio = "admittance" if self.read == "current" else "voltage_ratio"
        shown = {
            "THD": "thd",
            "THD of the chip alone": "corrected_thd",
            ratio.replace("_", " ").capitalize(): ratio,
            "Phase of the fundamental": "phases.0",
        }
        return [
            Curve(title, x, key, by=("temperature", other), log_x=not over_amplitude)
            for title, key in shown.items()
        ]
