"""The `sine` protocol: harmonics, THD and admittance at one or many frequencies."""

import math
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from protocols.analysis.harmonics import (
    DEFAULT_HARMONICS,
    Spectrum,
    fundamental,
    resolvable_harmonics,
    spectrum,
)
from protocols.analysis.noise import root_of
from protocols.analysis.rows import UNKNOWN, Row, averaging_warnings, entries, temperature_of
from protocols.device import Capabilities
from protocols.experiment import Analysis, Experiment, Plan
from protocols.experiments.sizes import MAX_CYCLES, check_size
from protocols.measurement import Point, Request
from protocols.settings import Count, Hertz, Integer, OneOrMany, Voltage
from protocols.signals import Sinusoid
from protocols.stimulus import Observable, Stimulus
from protocols.trace import Estimate
from protocols.units import Thresholds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

SINE_UNITS = {
    "frequency": "Hz",
    "amplitude": "V",
    "temperature": "K",
    "mean_current": "A",
    "amplitudes": "A",
    "phases": "rad",
    "admittance": "S",
}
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


def first_cycles(capabilities: Capabilities, cycle_time: float) -> int:
    """Return the cycles worth averaging in each repeat of a first look."""
    return min(max(math.ceil(capabilities.first_time / cycle_time - 1e-9), 1), _MAX_FIRST_CYCLES)


class SineDriven(Experiment):
    """The keys and steps of every protocol that drives the input with a sine."""

    amplitude: Magnitude = Thresholds(2.0)
    """The peak value."""
    harmonics: Annotated[Count, Field(le=100)] = DEFAULT_HARMONICS
    samples_per_period: Annotated[Integer, Field(ge=3, le=10_000)] | None = None
    """By default 40, or more if the harmonics need it."""
    periods: Periods | None = None
    """Periods kept in each repeat. If given, `precision` adds repeats instead of periods."""
    settle_periods: SettlePeriods | None = None
    """Periods dropped first; by default the device decides."""
    observables: tuple[Observable, ...] = ()
    """What to record besides the current."""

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
    ) -> Stimulus:
        """Return the first look at one frequency in Hz; `controls` in V replace the file's."""
        samples = self.samples_per_period or max(_USUAL_SAMPLES, 4 * self.harmonics + 4)
        return Stimulus.on_input(
            Sinusoid(capabilities.volts(self.amplitude), frequency),
            np.linspace(0.0, 1 / frequency, samples + 1),
            self.control_levels(capabilities) if controls is None else controls,
            temperature=temperature,
            settle_cycles=self.settle_periods,
            cycles=self.periods or first_cycles(capabilities, 1 / frequency),
            repeats=self.repeats or capabilities.first_repeats,
            observables=frozenset(self.observables),
            draw=(draw,),
        )

    @property
    def grown(self) -> Literal["cycles", "repeats"]:
        """The count that `precision` raises."""
        return "repeats" if self.periods else "cycles"

    def request(self, stimulus: Stimulus) -> Request:
        """Return the request that averages a stimulus until A_1 is precise."""
        # Without a drive there is no fundamental to wait for.
        if not _amplitude_of(stimulus):
            return Request(stimulus)
        return Request(stimulus, goal=self.goal(fundamental, grow=self.grown))

    def spectrum(self, point: Point, observable: Observable = Observable.CURRENT) -> Spectrum:
        """Return as many of the wanted harmonics as a point's samples resolve."""
        frequency = frequency_of(point.stimulus)
        count = min(self.harmonics, max(resolvable_harmonics(point.trace, frequency), 1))
        return spectrum(point.trace, count, frequency, observable)

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.sine import figures

        return figures(record, analysis)

    def analyse(self, points: Sequence[Point]) -> Analysis:
        rows = [sine_row(point, self.spectrum(point)) for point in points]
        return Analysis(rows, {}, averaging_warnings(points) + thd_warnings(rows), SINE_UNITS)


class Sine(SineDriven):
    """Drive the input with a sine, and report the harmonics of the output current.

    `precision` refers to the amplitude of the fundamental.
    """

    protocol: Literal["sine"] = "sine"
    frequency: OneOrMany[Frequency]

    @model_validator(mode="after")
    def _fits_in_a_run(self) -> Self:
        check_size(self, len(self.frequency), self.periods or 1)
        return self

    def plan(self, capabilities: Capabilities) -> Plan:
        conditions = enumerate(product(self.temperatures(), self.frequency))
        yield [
            self.request(self.stimulus(capabilities, frequency, temperature, draw))
            for draw, (temperature, frequency) in conditions
        ]


def sine_row(point: Point, harmonics: Spectrum) -> Row:
    """Return the metrics of one sine-driven point."""
    amplitude = _amplitude_of(point.stimulus)
    per_volt = 1 / amplitude if amplitude else math.nan
    swing = root_of(harmonics.variance)
    return {
        "frequency": frequency_of(point.stimulus),
        "amplitude": amplitude,
        "temperature": temperature_of(point),
        **entries("amplitude", harmonics.amplitudes),
        **entries("phase", harmonics.phases),
        **entries("thd", harmonics.thd if amplitude else UNKNOWN),
        "thd_floor": harmonics.thd_floor if amplitude else math.nan,
        **entries("admittance", Estimate(swing.value * per_volt, swing.error * per_volt)),
        **entries("mean_current", harmonics.mean_current),
    }


def thd_warnings(rows: Sequence[Row]) -> list[str]:
    """Return warnings on distortions that are undefined or lost in the noise."""
    undefined = sum(math.isnan(row["thd"]) and len(row["amplitudes"]) > 1 for row in rows)
    buried = sum(row["thd"] < row["thd_floor"] for row in rows)
    warnings = []
    if undefined:
        warnings.append(
            f"THD is undefined at {undefined} of {len(rows)} points, where no fundamental stands "
            "clear of the noise. Raise the amplitude or average longer."
        )
    if buried:
        warnings.append(
            f"THD is below its noise floor at {buried} of {len(rows)} points; "
            "read it there as an upper limit, or average longer."
        )
    return warnings


def frequency_of(stimulus: Stimulus) -> float:
    """Return the frequency of the drive, in Hz."""
    drive = stimulus.drive
    return drive.frequency if isinstance(drive, Sinusoid) else 1 / stimulus.cycle_time


def _amplitude_of(stimulus: Stimulus) -> float:
    low, high = stimulus.drive.extremes()
    return (high - low) / 2
