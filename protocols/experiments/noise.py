"""The `noise` protocol: a time trace at a steady bias, with its spectrum, mains lines and jumps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from protocols.analysis.noise import upper_bound
from protocols.analysis.rows import (
    TEMPERATURE_COLUMN,
    UNKNOWN,
    Row,
    entries,
    first_and_all,
    moment_of,
    temperature_of,
)
from protocols.analysis.spectra import NoiseSpectrum
from protocols.analysis.telegraph import Jumps, find_jumps
from protocols.constants import BOLTZMANN, ELEMENTARY_CHARGE
from protocols.device import Capabilities
from protocols.experiment import Experiment, Plan
from protocols.measurement import Point, Request
from protocols.results import Analysis, Chart, Column, Curve
from protocols.settings import Count, Hertz, Integer, OneOrMany, Seconds, Voltage
from protocols.stimulus import MAX_SAMPLES
from protocols.trace import MAX_BATCHES, Estimate
from protocols.units import format_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from protocols.records import Record

# The error of the mean comes from this many stretches of each trace, so that slow noise counts.
_STRETCHES = 16
# Below this many kT / e of bias, thermal noise adds to the shot noise.
_THERMAL_BIAS = 10.0
# A mean stay of fewer resolved times than this comes out clearly too long.
_WELL_RESOLVED = 20


class Noise(Experiment):
    """Record the output in real time while every electrode stands still.

    Each row is one sample. With read = "voltage", the summary has V in place of A.
    """

    columns = (
        Column("time", float, "s", "The middle of the sample"),
        Column("current", float, "A", "The mean output current in it"),
        Column("voltage", float, "V", 'The same with read = "voltage"'),
        Column("bias", float, "V", "The voltage on the input"),
        TEMPERATURE_COLUMN,
        Column("repeat", int, "", "The number of the trace, from 1"),
    )
    summary_columns = (
        Column("bias", float, "V", "The voltage on the input"),
        TEMPERATURE_COLUMN,
        Column("mean_current", float, "A", "Over all samples", error=True),
        Column("mean_voltage", float, "V", 'The same with read = "voltage"', error=True),
        Column("white_noise", float, "A^2/Hz", "The mean density in `band`", error=True),
        Column("flat", bool, "", "Whether the density is the same all over that band"),
        Column("fano_factor", float, "", "A flat `white_noise` over 2 e |I|", error=True),
        Column("mains_frequencies", list[float], "Hz", "Of the lines at multiples of 50 or 60 Hz"),
        Column("mains_amplitudes", list[float], "A", "Their peak values", error=True),
        Column("jumps", int, "", "The number of jumps between two levels"),
        Column("jump_height", float, "A", "The distance between those levels", error=True),
        Column("low_dwell_time", float, "s", "The mean stay on the lower one", error=True),
        Column("high_dwell_time", float, "s", "The mean stay on the upper one", error=True),
        Column("frequencies", list[float], "Hz", "Of the spectrum, up to 12 in a decade"),
        Column("spectral_densities", list[float], "A^2/Hz", "One-sided, at each", error=True),
    )

    protocol: Literal["noise"] = "noise"
    bias: OneOrMany[Voltage]
    duration: Annotated[Seconds, Field(ge=1e-12, le=1e6)]
    """Of each trace."""
    samples: Annotated[Integer, Field(ge=64, le=MAX_SAMPLES)] = 4096
    repeats: Annotated[Count, Field(le=MAX_BATCHES)] | None = None
    """Traces whose spectra are averaged; by default one."""
    band: Annotated[OneOrMany[Hertz], Field(min_length=2, max_length=2)] | None = None
    """Where to take the white level; by default up to a quarter of the sample rate."""

    @model_validator(mode="after")
    def _can_be_measured(self) -> Self:
        if self.precision is not None:
            raise ValueError("precision: does not apply to noise; give more samples or repeats")
        total = self.samples * (self.repeats or 1) * len(self.bias) * len(self.temperatures())
        if total > MAX_SAMPLES:
            raise ValueError(
                f"this asks for {total:,} samples, and a run holds {MAX_SAMPLES:,}; take fewer"
            )
        lowest, highest = 2 / self.duration, self.samples / self.duration / 2
        if self.band and not max(self.band[0], lowest) + lowest <= min(self.band[1], highest):
            raise ValueError(
                f"band: these traces resolve {format_quantity(lowest, 'Hz')} to "
                f"{format_quantity(highest, 'Hz')}; give part of that, the lower frequency first"
            )
        return self

    def plan(self, capabilities: Capabilities) -> Plan:
        edges = np.linspace(0.0, self.duration, self.samples + 1)
        yield [
            Request(
                self.make_stimulus(
                    capabilities,
                    capabilities.volts(bias),
                    edges,
                    temperature=temperature,
                    repeats=self.repeats or 1,
                    draw=(draw,),
                    real_time=True,
                )
            )
            for draw, (temperature, bias) in enumerate(product(self.temperatures(), self.bias))
        ]

    def analyse(self, points: Sequence[Point]) -> Analysis:
        rows = [row for point in points for row in _sample_rows(point)]
        findings = [self._findings(point) for point in points]
        summary = first_and_all([summary for summary, _ in findings] or [{}])
        warnings = dict.fromkeys(warning for _, own in findings for warning in own)
        analysis = self.tabulate(rows, summary, list(warnings))
        if self.read == "current":
            return analysis
        in_volts = [replace(one, unit=one.unit.replace("A", "V")) for one in self.summary_columns]
        return replace(analysis, units={}, summary_columns=in_volts)

    def charts(self) -> Sequence[Chart]:
        return [Curve("Time trace", "time", self.read, by=("bias", "temperature", "repeat"))]

    def figures(self, record: "Record", analysis: Analysis) -> dict[str, "Figure"]:
        from protocols.plots.noise import figures

        return figures(record, analysis)

    def _findings(self, point: Point) -> tuple[Row, list[str]]:
        """Return the summary of one point, and its warnings."""
        traces = point.trace.batches[point.trace.quantity]
        spectrum = NoiseSpectrum(traces, point.stimulus.cycle_time / traces.shape[1])
        quiet = spectrum.without_mains()
        stretches = [part.mean(axis=1) for part in np.array_split(quiet, _STRETCHES, axis=1)]
        mean = Estimate(quiet.mean(), np.std(stretches, ddof=1) / math.sqrt(np.size(stretches)))
        white, is_flat = spectrum.white_level(*self.band or (0.0, 0.25 / spectrum.interval))
        has_fano = self.read == "current" and is_flat and upper_bound(mean) is None
        jumps, (frequencies, densities) = find_jumps(quiet, spectrum.interval), spectrum.binned()
        lines = spectrum.mains_lines
        summary = {
            "bias": point.stimulus.drive.extremes()[0],
            "temperature": temperature_of(point),
            **entries(f"mean_{self.read}", mean),
            **entries("white_noise", white),
            "flat": is_flat,
            **entries("fano_factor", _fano_factor(white, mean) if has_fano else UNKNOWN),
            "mains_frequencies": [line.frequency for line in lines],
            "mains_amplitudes": [line.amplitude.value for line in lines],
            "mains_amplitude_errors": [line.amplitude.error for line in lines],
            "jumps": jumps.count if jumps else 0,
            **entries("jump_height", jumps.height if jumps else UNKNOWN),
            **entries("low_dwell_time", jumps.stays[0] if jumps else UNKNOWN),
            **entries("high_dwell_time", jumps.stays[1] if jumps else UNKNOWN),
            "frequencies": frequencies.tolist(),
            "spectral_densities": densities.value.tolist(),
            "spectral_density_errors": densities.error.tolist(),
        }
        warnings = _spectrum_warnings(point, spectrum, is_flat, has_fano)
        return summary, warnings + (_jump_warnings(jumps, point) if jumps else [])


def _sample_rows(point: Point) -> list[Row]:
    trace, name = point.trace, str(point.trace.quantity)
    shared = {"bias": point.stimulus.drive.extremes()[0], "temperature": temperature_of(point)}
    shared |= moment_of(point)
    return [
        {"time": time, name: value, "repeat": repeat, **shared}
        for repeat, values in enumerate(trace.batches[trace.quantity].tolist(), start=1)
        for time, value in zip(trace.time.tolist(), values, strict=True)
    ]


def _fano_factor(white: Estimate, current: Estimate) -> Estimate:
    shot_noise = 2 * ELEMENTARY_CHARGE * abs(current.value)
    error = math.hypot(white.error, white.value * current.error / current.value)
    return Estimate(white.value / shot_noise, error / shot_noise)


def _spectrum_warnings(
    point: Point, spectrum: NoiseSpectrum, is_flat: bool, has_fano: bool
) -> list[str]:
    warnings, is_measured = [], point.timestamp is not None
    if lines := spectrum.mains_lines:
        loudest = max(lines, key=lambda line: line.amplitude.value)
        size = format_quantity(loudest.amplitude.value, point.trace.quantity.unit)
        warnings.append(
            f"The mains are picked up, most strongly at {loudest.frequency:.0f} Hz with {size}. "
            "Look for a ground loop or a gap in the shielding."
        )
    elif is_measured and not spectrum.resolves_mains:
        warnings.append(
            "Mains lines were not looked for: that takes 0.2 s or more, at 140 samples a second "
            "or more."
        )
    if not is_flat:
        warnings.append(
            "The spectrum is not flat, so the white level is only its mean, with a widened error, "
            "and there is no Fano factor. Set `band` to a flat part of it."
        )
    thermal = BOLTZMANN * (temperature_of(point) or 0.0) / ELEMENTARY_CHARGE
    largest = max(map(abs, point.stimulus.levels.values()))
    if has_fano and (is_measured or largest < _THERMAL_BIAS * thermal):
        warnings.append(
            f"The Fano factor includes {'the amplifier' if is_measured else 'thermal'} noise, so "
            "it is an upper limit. Compare it with a trace at zero bias."
        )
    return warnings


def _jump_warnings(jumps: Jumps, point: Point) -> list[str]:
    height = format_quantity(jumps.height.value, point.trace.quantity.unit)
    warnings = [
        f"The output jumps {'once' if jumps.count == 1 else f'{jumps.count} times'} between two "
        f"levels {height} apart, as when a charge moves near the network."
    ]
    if any(stay.value < _WELL_RESOLVED * jumps.resolution for stay in jumps.stays):
        warnings.append(
            f"Stays under about {format_quantity(jumps.resolution, 's')} are missed, so the dwell "
            "times are upper limits."
        )
    return warnings
