"""The rows, columns and warnings of points that were driven with a sine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from protocols.analysis.correction import Correction, Suspicion
from protocols.analysis.harmonics import Spectrum, resolvable_harmonics, spectrum
from protocols.analysis.mains import MAINS, MAINS_TOLERANCE, Overlap
from protocols.analysis.noise import chance_limit
from protocols.analysis.partial import MEASURED_HARMONICS, PLAYED_AMPLITUDE, lacks_mean
from protocols.analysis.rows import TEMPERATURE_COLUMN, UNKNOWN, Row, entries, temperature_of
from protocols.analysis.stated_chain import StatedChain, is_from_a_lab, may_hide_effects
from protocols.measurement import Point
from protocols.observables import Observable
from protocols.results import Column
from protocols.signals import Sinusoid
from protocols.stimulus import Stimulus
from protocols.trace import Estimate
from protocols.units import format_quantity

# A harmonic below this share of the fundamental changes no metric, whatever mains it holds.
_NEGLIGIBLE_HARMONIC = 1e-3
# The keys of the mean, and of the swing for each volt of drive.
_KEYS = {
    Observable.CURRENT: ("mean_current", "admittance"),
    Observable.VOLTAGE: ("mean_voltage", "voltage_ratio"),
}


def sine_columns(quantity: Observable = Observable.CURRENT) -> tuple[Column, ...]:
    """Return the columns of `SineMetrics.row`, for an output that reads a current or a voltage."""
    unit, (mean, ratio) = quantity.unit, _KEYS[quantity]
    ratio_unit = "S" if quantity is Observable.CURRENT else ""
    correctable = (
        Column("amplitudes", list[float], unit, "A_m, from the fundamental up", error=True),
        Column("phases", list[float], "rad", "Of each harmonic, against the drive", error=True),
        Column("thd", float, "", "Total harmonic distortion, less the noise", error=True),
        Column(ratio, float, ratio_unit, f"The {quantity}'s standard deviation over U", error=True),
    )
    return (
        Column("frequency", float, "Hz", "Of the drive"),
        Column("amplitude", float, "V", "The drive's peak value U"),
        Column("offset", float, "V", "The level around which it swings"),
        TEMPERATURE_COLUMN,
        *correctable[:3],
        Column("thd_floor", float, "", "The THD that noise alone would give"),
        correctable[3],
        Column(mean, float, unit, f"The mean {quantity} over a period", error=True),
        *(corrected_column(one) for one in correctable if quantity is Observable.CURRENT),
    )


def corrected_column(column: Column) -> Column:
    """Return the column that holds the chip's own value of a recorded one."""
    meaning = f"The chip's own {column.name}, where the amplifier or the leads are stated"
    return replace(column, name=f"corrected_{column.name}", meaning=meaning)


def frequency_of(stimulus: Stimulus) -> float:
    """Return the frequency of the drive, in Hz."""
    drive = stimulus.drive
    return drive.frequency if isinstance(drive, Sinusoid) else 1 / stimulus.cycle_time


def swing_of(stimulus: Stimulus) -> tuple[float, float]:
    """Return the amplitude and the offset of the drive, in V."""
    if isinstance(drive := stimulus.drive, Sinusoid):
        return abs(drive.amplitude), drive.offset
    low, high = drive.extremes()
    return (high - low) / 2, (high + low) / 2


def spectrum_of(point: Point, harmonics: int, observable: Observable | None = None) -> Spectrum:
    """Return as many of the wanted harmonics as a point's samples resolve, and were measured."""
    frequency = frequency_of(point.stimulus)
    harmonics = min(harmonics, point.trace.details.get(MEASURED_HARMONICS, harmonics))
    count = min(harmonics, max(resolvable_harmonics(point.trace, frequency), 1))
    return spectrum(point.trace, count, frequency, observable)


@dataclass(frozen=True, eq=False)
class SineMetrics:
    """The metrics of one point, which is one of `points` in its run."""

    point: Point
    harmonics: int
    points: int = 1

    @cached_property
    def recorded(self) -> Spectrum:
        """The harmonics of the output, as recorded."""
        return spectrum_of(self.point, self.harmonics)

    @cached_property
    def correction(self) -> Correction:
        """What leads from those to the chip's own."""
        trace, chain = self.point.trace, StatedChain.of(self.point.trace)
        # Without a recorded drive, nothing says which part of the fundamental is capacitive.
        has_phase = trace.details.get("drive_is_recorded", True)
        is_checked = has_phase and is_from_a_lab(trace) and may_hide_effects(trace)
        looks = self.points if is_checked else 0
        recorded = self.recorded
        if chain.stray.value and not has_phase:
            recorded = replace(recorded, drive=math.nan)
        return Correction(recorded, chain, frequency_of(self.point.stimulus), looks)

    @property
    def is_corrected(self) -> bool:
        """Whether anything is stated that it can be corrected for."""
        return self.correction.chain.is_stated and not math.isnan(self.correction.recorded.drive)

    @cached_property
    def row(self) -> Row:
        """The entries of `sine_columns`."""
        point, recorded = self.point, self.recorded
        (amplitude, offset), (mean, ratio) = swing_of(point.stimulus), _KEYS[point.trace.quantity]
        amplitude = point.trace.details.get(PLAYED_AMPLITUDE, amplitude)

        def thd(found: Spectrum) -> Estimate:
            return found.thd if amplitude else UNKNOWN

        def per_volt(found: Spectrum) -> Estimate:
            return Estimate(*(part / (amplitude or math.nan) for part in found.swing))

        row = {
            "frequency": frequency_of(point.stimulus),
            "amplitude": amplitude,
            "offset": offset,
            "temperature": temperature_of(point),
            **entries("amplitude", recorded.amplitudes),
            **entries("phase", recorded.phases),
            **entries("thd", thd(recorded)),
            "thd_floor": recorded.thd_floor if amplitude else math.nan,
            **entries(ratio, per_volt(recorded)),
            **entries(mean, UNKNOWN if lacks_mean(point.trace) else recorded.mean),
        }
        if not self.is_corrected:
            return row
        corrected = self.correction.estimate
        return row | {
            **entries("corrected_amplitude", corrected(lambda found: found.amplitudes)),
            **entries("corrected_phase", corrected(lambda found: found.phases, is_angle=True)),
            **entries("corrected_thd", corrected(thd)),
            **entries(f"corrected_{ratio}", corrected(per_volt)),
        }

    @property
    def overlaps(self) -> list[Overlap]:
        """The reported harmonics that are there, and cannot be told from the mains."""
        values, errors = self.recorded.amplitudes
        overlaps = [one for one in self._possible_overlaps() if one.harmonic <= len(values)]
        if not overlaps:
            return []
        # The size of a harmonic has the noise of two components.
        noise = 1.2 * chance_limit(len(self.point.trace.weights), self.points) * errors
        least = np.fmax(noise, _NEGLIGIBLE_HARMONIC * values[0])
        return [one for one in overlaps if values[one.harmonic - 1] > least[one.harmonic - 1]]

    def _possible_overlaps(self) -> list[Overlap]:
        details = self.point.trace.details
        if "mains_overlaps" in details:
            return [Overlap(*pair) for pair in details["mains_overlaps"]]
        if not is_from_a_lab(self.point.trace):
            return []
        # No raw trace was searched, as behind a lock-in, so only the frequencies can tell.
        frequency = frequency_of(self.point.stimulus)
        nearest = [Overlap(max(round(mains / frequency), 1), mains) for mains in MAINS]
        return [
            one
            for one in nearest
            if abs(one.harmonic * frequency - one.frequency) <= MAINS_TOLERANCE
        ]


def sine_warnings(metrics: Sequence[SineMetrics]) -> list[str]:
    """Return what a reader of these points' metrics must know."""
    return [*_thd_warnings(metrics), *_chain_warnings(metrics), *_mains_warnings(metrics)]


def _thd_warnings(metrics: Sequence[SineMetrics]) -> list[str]:
    rows = [one.row for one in metrics]
    undefined = sum(
        math.isnan(row["thd"] + row.get("corrected_thd", 0.0)) and len(row["amplitudes"]) > 1
        for row in rows
    )
    buried = sum(row["thd"] < row["thd_floor"] for row in rows)
    warnings = []
    if undefined:
        warnings.append(
            f"THD is undefined at {undefined} of {len(rows)} points, where no fundamental of the "
            "chip stands clear of the noise. Raise the amplitude or average longer."
        )
    if buried:
        warnings.append(
            f"THD is below its noise floor at {buried} of {len(rows)} points; "
            "read it there as an upper limit, or average longer."
        )
    return warnings


def _where(found: Sequence[SineMetrics], metrics: Sequence[SineMetrics]) -> str:
    frequency = format_quantity(found[0].row["frequency"], "Hz")
    others = f" ({len(found)} of {len(metrics)} points are affected)" if len(metrics) > 1 else ""
    return f"At {frequency}{others}"


def _chain_warnings(metrics: Sequence[SineMetrics]) -> list[str]:
    warnings = []
    if any(one.correction.chain.is_stated and not one.is_corrected for one in metrics):
        warnings.append(
            "Stray capacitance cannot be taken out without a recorded drive, so there are no "
            "corrected values. Record the drive on a second channel."
        )
    suspicions = {one: found for one in metrics if (found := one.correction.suspicion)}
    if suspicions:
        # The point that names most causes tells most.
        suspects = sorted(suspicions, key=lambda one: suspicions[one].count(None))
        chain = suspects[0].correction.chain
        consequence = (
            "The errors of the corrected values have been widened to cover that"
            if chain.is_stated
            else "THD, admittance and phases are then not the chip's own"
        )
        warnings.append(
            f"{_where(suspects, metrics)}, the phases point to "
            f"{_causes(suspicions[suspects[0]], chain)}, unless the chip itself is that slow. "
            f"{consequence}. State `stray_capacitance` and the amplifier's `bandwidth` in the rig "
            "file or on import, or use a lower frequency."
        )
    return warnings


def _causes(suspicion: Suspicion, chain: StatedChain) -> str:
    def about(value: float, stated: float | None, unit: str) -> str:
        rounded = format_quantity(float(f"{abs(value):.2g}"), unit)
        return f"about {rounded}" + (f", not {format_quantity(stated, unit)}" if stated else "")

    causes = []
    if suspicion.stray is not None:
        size = about(suspicion.stray, chain.stray_capacitance, "F")
        causes.append(f"a stray capacitance of {size}")
    if suspicion.time_constant:
        size = about(1 / (2 * math.pi * suspicion.time_constant), chain.bandwidth, "Hz")
        causes.append(f"an amplifier bandwidth of {size}")
    return " and ".join(causes)


def _mains_warnings(metrics: Sequence[SineMetrics]) -> list[str]:
    overlaps = {one: found for one in metrics if (found := one.overlaps)}
    if not overlaps:
        return []
    affected = list(overlaps)
    harmonic, line = min(overlaps[affected[0]])
    return [
        f"{_where(affected, metrics)}, harmonic {harmonic} cannot be told from the mains at "
        f"{format_quantity(line, 'Hz')}. Any pick-up there counts as the chip's distortion, and "
        "the errors leave it out. Choose a frequency whose multiples are 1 Hz or more from those "
        "of the mains, or record for longer."
    ]
